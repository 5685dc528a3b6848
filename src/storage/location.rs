//! A folder or file in some store, and the small reads and writes made there.

use std::collections::{BTreeMap, HashSet};
use std::fmt;
use std::path::{Component, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, PutMode};
use url::{Position, Url};

use super::branch::{BranchId, BranchStore};
use super::bucket_url::{BucketUrl, respell_bucket};
use super::glue_name::GlueName;
use super::redaction::redact;
use crate::error::{At, Error, Result};

/// A place in a store. It prints as the user spelt it, without any password.
#[derive(Debug, Clone)]
pub(crate) struct Location {
    store: Arc<dyn ObjectStore>,
    /// Ends with a slash.
    url: Url,
    path: Path,
    name: String,
    dry_run: bool,
    branch: Option<Arc<BranchView>>,
    glue_name: Option<Arc<GlueName>>,
}

/// What a table's location has if it is seen from a branch.
#[derive(Debug)]
struct BranchView {
    id: BranchId,
    /// The store that shows the table's main line.
    main_store: Arc<dyn ObjectStore>,
}

/// The URL of a path or URL. A local path is made absolute, with links resolved as far as it exists.
pub(crate) fn to_url(text: &str) -> Result<Url> {
    let wrong = |why: &dyn fmt::Display| Error::usage(format!("`{}` is no path or URL: {why}", redact(text)));
    if let Some(url) = BucketUrl::parse(text) {
        return url.to_url().map_err(|why| wrong(&why));
    }
    let path = if text.contains("://") {
        let url = Url::parse(text).map_err(|error| wrong(&error))?;
        if url.scheme() != "file" {
            return Ok(url);
        }
        url.to_file_path().map_err(|()| wrong(&"it names another host"))?
    } else {
        std::path::absolute(text).map_err(|error| wrong(&error))?
    };
    let mut resolved = PathBuf::new();
    for component in path.components() {
        match component {
            Component::ParentDir => _ = resolved.pop(),
            other => resolved.push(other),
        }
        if resolved.is_symlink() {
            resolved = resolved.canonicalize().unwrap_or(resolved);
        }
    }
    Url::from_file_path(&resolved).map_err(|()| wrong(&"it is not absolute"))
}

impl Location {
    pub(super) fn new(store: Arc<dyn ObjectStore>, mut url: Url, name: String, dry_run: bool) -> Result<Self> {
        let path = Path::from_url_path(url.path())
            .map_err(|error| Error::usage(format!("`{name}` is no usable path: {error}")))?;
        if !url.path().ends_with('/') {
            url.set_path(&format!("{}/", url.path()));
        }
        Ok(Self {
            store,
            url,
            path,
            name,
            dry_run,
            branch: None,
            glue_name: None,
        })
    }

    /// The same table, as it was found in Glue.
    pub fn with_glue_name(self, name: GlueName) -> Self {
        Self {
            name: name.to_string(),
            glue_name: Some(Arc::new(name)),
            ..self
        }
    }

    pub fn glue_name(&self) -> Option<&GlueName> {
        self.glue_name.as_deref()
    }

    /// The same table, as seen from one of its branches.
    pub fn on_branch(&self, id: BranchId) -> Result<Self> {
        let main_line = self.main_line();
        let main_store = main_line.store.clone();
        Ok(Self {
            store: Arc::new(BranchStore::over(main_store.clone(), &self.path, &id)?),
            branch: Some(Arc::new(BranchView { id, main_store })),
            ..main_line
        })
    }

    /// The same table, as seen from no branch.
    pub fn main_line(&self) -> Self {
        let store = self.branch.as_ref().map_or(&self.store, |view| &view.main_store);
        Self {
            store: store.clone(),
            branch: None,
            ..self.clone()
        }
    }

    pub fn branch(&self) -> Option<&BranchId> {
        self.branch.as_ref().map(|view| &view.id)
    }

    /// The name to give a new file of a table. A branch keeps its files in its own folder.
    pub fn own_name(&self, name: &str) -> String {
        match self.branch() {
            Some(branch) => format!("{}/{name}", branch.folder()),
            None => name.into(),
        }
    }

    pub fn store(&self) -> &Arc<dyn ObjectStore> {
        &self.store
    }

    pub fn url(&self) -> &Url {
        &self.url
    }

    /// The URL to give Delta's kernel. It looks for a `file:` URL on the real disk, where a dry run's tables and
    /// a branch's log are not.
    pub fn kernel_url(&self) -> Url {
        let hidden = Url::parse(&format!("memory://{}", self.url.path())).ok();
        hidden
            .filter(|_| (self.dry_run || self.branch.is_some()) && self.url.scheme() == "file")
            .unwrap_or_else(|| self.url.clone())
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn local_path(&self) -> Option<PathBuf> {
        (self.url.scheme() == "file")
            .then(|| self.url.to_file_path().ok())
            .flatten()
            .map(|path| path.components().collect())
    }

    /// Where a file of this folder is on the disk once all links are followed. Nothing if it is not on the disk.
    pub fn real_path(&self, name: &str) -> Option<PathBuf> {
        self.local_path()?;
        let path = LocalFileSystem::new()
            .path_to_filesystem(&self.child(name).ok()?)
            .ok()?;
        path.canonicalize().ok()
    }

    /// The absolute path, or the URL: the same text however the user spelt the place. A branch has that of its folder.
    pub fn canonical(&self) -> String {
        let table = match self.local_path() {
            Some(path) => path.to_string_lossy().into(),
            None => format!("{}/{}", self.root(), self.path),
        };
        match self.branch() {
            Some(branch) => format!("{table}/{}", branch.folder()),
            None => table,
        }
    }

    /// The absolute path, or the URL with nothing escaped, of a file that is named as for [`Self::child`].
    pub fn absolute(&self, name: &str) -> Result<String> {
        let path = self.child(name)?;
        Ok(match self.local_path() {
            Some(_) => LocalFileSystem::new()
                .path_to_filesystem(&path)?
                .to_string_lossy()
                .into(),
            None => format!("{}/{path}", self.root()),
        })
    }

    /// The URL of its store: the scheme and the bucket.
    pub(super) fn root(&self) -> &str {
        &self.url[..Position::BeforePath]
    }

    /// Whether a file that was found in the store of `other` is inside this folder.
    pub fn holds(&self, other: &Self, path: &Path) -> bool {
        self.root() == other.root() && path.prefix_matches(&self.path)
    }

    /// How to name `canonical` from this folder: by a relative path if both are local, so that they can move together.
    pub fn relative_path_to(&self, canonical: &str) -> String {
        let Some(here) = self.local_path().filter(|_| !canonical.contains("://")) else {
            return canonical.into();
        };
        let there = std::path::Path::new(canonical);
        let shared = here
            .components()
            .zip(there.components())
            .take_while(|(a, b)| a == b)
            .count();
        let relative: PathBuf = here
            .components()
            .skip(shared)
            .map(|_| Component::ParentDir)
            .chain(there.components().skip(shared))
            .collect();
        if relative.as_os_str().is_empty() {
            ".".into()
        } else {
            relative.to_string_lossy().into()
        }
    }

    /// The inverse of [`Self::relative_path_to`].
    pub fn resolve_relative(&self, relative: &str) -> String {
        let joined = self
            .local_path()
            .filter(|_| !relative.contains("://"))
            .map(|here| here.join(relative).to_string_lossy().into_owned());
        let resolved = joined.and_then(|joined| to_url(&joined).ok()?.to_file_path().ok());
        resolved.map_or_else(|| respell_bucket(relative).into(), |path| path.to_string_lossy().into())
    }

    /// The store's path for a name inside this folder, or for a whole URL in the same store. `..` is refused.
    pub fn child(&self, name: &str) -> Result<Path> {
        let path = match name
            .split_once(":/")
            .filter(|(scheme, _)| scheme.bytes().all(|byte| byte.is_ascii_alphanumeric()))
        {
            Some(_) => match self.path_in_store(name) {
                Some(path) => Path::parse(path.trim_start_matches('/')),
                None => {
                    return Err(Error::unsupported(format!(
                        "{self} refers to {name}, which is in another store"
                    )));
                }
            },
            None => Path::parse(format!("{}/{name}", self.path)),
        };
        path.map_err(|error| Error::data(format!("{self} refers to an impossible file name: {error}")))
    }

    /// The path of a URL, if that is in the same store.
    fn path_in_store<'a>(&self, url: &'a str) -> Option<&'a str> {
        match BucketUrl::parse(url) {
            Some(url) => (url.bucket == self.root()).then_some(url.path),
            None => url.strip_prefix("file:").filter(|_| self.url.scheme() == "file"),
        }
    }

    /// A folder inside this one, whose name needs no escaping.
    pub fn folder(&self, name: &str) -> Result<Self> {
        let mut url = self.url.clone();
        url.set_path(&format!("{}{name}", self.url.path()));
        Self::new(self.store.clone(), url, self.describe(name), self.dry_run)
    }

    /// The name of `path` inside this folder.
    pub fn name_of<'a>(&self, path: &'a Path) -> &'a str {
        path.as_ref()
            .strip_prefix(self.path.as_ref())
            .unwrap_or(path.as_ref())
            .trim_start_matches('/')
    }

    /// A file's name for a message.
    pub fn describe(&self, name: &str) -> String {
        format!("{}/{name}", self.name.trim_end_matches('/'))
    }

    pub async fn read(&self, name: &str) -> Result<Option<Bytes>> {
        match self.store.get(&self.child(name)?).await {
            Ok(found) => Ok(Some(found.bytes().await.at(self.describe(name))?)),
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            Err(error) => Err(Error::from(error).at(self.describe(name))),
        }
    }

    pub async fn head(&self, name: &str) -> Result<Option<ObjectMeta>> {
        match self.store.head(&self.child(name)?).await {
            Ok(meta) => Ok(Some(meta)),
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            Err(error) => Err(Error::from(error).at(self.describe(name))),
        }
    }

    pub async fn write(&self, name: &str, content: impl Into<Bytes>) -> Result<()> {
        self.store
            .put(&self.child(name)?, content.into().into())
            .await
            .map(drop)
            .at(self.describe(name))
    }

    /// Writes a file unless it exists. Of several racing callers exactly one gets `true`.
    pub async fn create(&self, name: &str, content: impl Into<Bytes>) -> Result<bool> {
        match self
            .store
            .put_opts(&self.child(name)?, content.into().into(), PutMode::Create.into())
            .await
        {
            Ok(_) => Ok(true),
            Err(object_store::Error::AlreadyExists { .. } | object_store::Error::Precondition { .. }) => Ok(false),
            Err(error) => Err(Error::from(error).at(self.describe(name))),
        }
    }

    /// Copies a file without reading it: on a disk by a second link, and in a cloud on the server.
    pub async fn copy(&self, from: &str, to: &str) -> Result<()> {
        let copied = self.store.copy(&self.child(from)?, &self.child(to)?).await;
        copied.at(self.describe(from))
    }

    /// Deletes files. One that is gone already is no error.
    pub async fn delete(&self, names: &[String]) -> Result<()> {
        let paths = names.iter().map(|name| self.child(name)).collect::<Result<Vec<_>>>()?;
        let mut deleted = self.store.delete_stream(futures::stream::iter(paths).map(Ok).boxed());
        while let Some(outcome) = deleted.next().await {
            match outcome {
                Ok(_) | Err(object_store::Error::NotFound { .. }) => {}
                Err(error) => return Err(Error::from(error).at(self)),
            }
        }
        Ok(())
    }

    /// Every file under `folder`, at any depth.
    pub async fn list(&self, folder: &str) -> Result<Vec<ObjectMeta>> {
        self.store.list(Some(&self.child(folder)?)).try_collect().await.at(self)
    }

    /// Those of `names` that do not exist. It lists each of their folders once.
    pub async fn missing(&self, names: impl IntoIterator<Item = String>) -> Result<Vec<String>> {
        let mut folders: BTreeMap<Path, Vec<(Path, String)>> = BTreeMap::new();
        for name in names {
            let path = self.child(&name)?;
            folders
                .entry(path.parent().unwrap_or_default())
                .or_default()
                .push((path, name));
        }
        let listings = futures::stream::iter(folders).map(|(folder, wanted)| {
            let store = self.store.clone();
            async move {
                let found: HashSet<Path> = store
                    .list_with_delimiter(Some(&folder))
                    .await?
                    .objects
                    .into_iter()
                    .map(|meta| meta.location)
                    .collect();
                Ok::<_, Error>(
                    wanted
                        .into_iter()
                        .filter(|(path, _)| !found.contains(path))
                        .map(|(_, name)| name)
                        .collect::<Vec<_>>(),
                )
            }
        });
        listings.boxed().buffered(16).try_concat().await.at(self)
    }

    /// Removes the local folders that deleting `names` left empty, this one included.
    pub fn remove_empty_folders(&self, names: &[String]) {
        let Some(root) = self.local_path().filter(|_| !self.dry_run) else {
            return;
        };
        for name in names {
            let file = root.join(name);
            // Removing a folder fails while anything is in it, which is the test wanted.
            _ = file
                .ancestors()
                .skip(1)
                .take_while(|folder| folder.starts_with(&root))
                .try_for_each(std::fs::remove_dir);
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.branch() {
            Some(branch) => write!(f, "{}@{}", self.name, branch.name),
            None => f.write_str(&self.name),
        }
    }
}
