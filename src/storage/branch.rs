//! The store through which a table is seen from one of its branches.
//!
//! It shows the table's log up to the branch's base, and the branch's own log after that. So whatever reads or commits
//! to a table works on a branch unchanged. Data files are not redirected: the branch's log has their real names.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};

/// Has a folder for each branch of a table.
pub(crate) const BRANCHES: &str = "_limno/branches";
/// Has a branch's commits and checkpoints. Nothing that looks for Delta tables takes it for one.
pub(crate) const BRANCH_LOG: &str = "log";
const TABLE_LOG: &str = "_delta_log";
const TABLE_PROGRESS: &str = "_limno/progress";
const NO_BASE: &str = "new";

/// All that it takes to find a branch's files. The name of its folder says it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct BranchId {
    pub name: String,
    /// The last version that it shares with the table. There is none if the table did not exist.
    pub base: Option<u64>,
    /// Tells it from an earlier branch of the same name.
    pub token: String,
}

impl BranchId {
    /// Its folder, inside the table's.
    pub fn folder(&self) -> String {
        let base = self.base.map_or(NO_BASE.into(), |base| format!("v{base}"));
        format!("{BRANCHES}/{}.{base}.{}", self.name, self.token)
    }

    /// The first version that is its own.
    pub fn first_version(&self) -> u64 {
        self.base.map_or(0, |base| base + 1)
    }

    /// The table and the branch, if a path or URL is that of a branch's folder.
    pub fn split(place: &str) -> Option<(&str, Self)> {
        let (parent, folder) = place.rsplit_once('/')?;
        let table = parent.strip_suffix(BRANCHES)?.strip_suffix('/')?;
        Some((table, Self::parse(folder)?))
    }

    /// The branch whose folder has a file, and the file's name in that folder.
    pub fn of_file(name: &str) -> Option<(Self, &str)> {
        let (folder, file) = name.strip_prefix(BRANCHES)?.strip_prefix('/')?.split_once('/')?;
        Some((Self::parse(folder)?, file))
    }

    fn parse(folder: &str) -> Option<Self> {
        let (rest, token) = folder.rsplit_once('.')?;
        let (name, base) = rest.rsplit_once('.')?;
        let base = match base {
            NO_BASE => None,
            version => Some(version.strip_prefix('v')?.parse().ok()?),
        };
        token.bytes().all(|byte| byte.is_ascii_hexdigit()).then(|| Self {
            name: name.into(),
            base,
            token: token.into(),
        })
    }
}

/// A folder of the table, and the one of the branch that continues it.
#[derive(Debug, Clone)]
struct BranchedFolder {
    shown: Path,
    own: Path,
}

impl BranchedFolder {
    fn own_path(&self, path: &Path) -> Option<Path> {
        Some(self.own.parts().chain(path.prefix_match(&self.shown)?).collect())
    }

    fn shown_path(&self, path: &Path) -> Option<Path> {
        Some(self.shown.parts().chain(path.prefix_match(&self.own)?).collect())
    }
}

#[derive(Debug, Clone)]
pub(super) struct BranchStore {
    beneath: Arc<dyn ObjectStore>,
    first_version: u64,
    log: BranchedFolder,
    /// Progress files are named by their ids alone, so the branch's are looked for first, and then the table's.
    progress: BranchedFolder,
}

impl BranchStore {
    pub fn over(beneath: Arc<dyn ObjectStore>, table: &Path, branch: &BranchId) -> crate::error::Result<Self> {
        let path = |name: &str| Path::parse(format!("{table}/{name}")).map_err(Error::from);
        let pair = |shown: &str, own: &str| -> Result<BranchedFolder> {
            Ok(BranchedFolder {
                shown: path(shown)?,
                own: path(&format!("{}/{own}", branch.folder()))?,
            })
        };
        Ok(Self {
            beneath,
            first_version: branch.first_version(),
            log: pair(TABLE_LOG, BRANCH_LOG)?,
            progress: pair(TABLE_PROGRESS, TABLE_PROGRESS)?,
        })
    }

    /// Whether a file of the table's log is part of the branch's history too.
    fn is_inherited(&self, path: &Path) -> bool {
        let name = path.filename().unwrap_or_default();
        if path.parent().as_ref() != Some(&self.log.shown) {
            return true;
        }
        let version = name.split('.').next().and_then(|digits| digits.parse::<u64>().ok());
        // A summary of several commits may reach past the base.
        version.is_some_and(|version| version < self.first_version) && !name.contains(".compacted.")
    }

    /// Where a file is written, and looked for first.
    fn real_path(&self, path: &Path) -> Path {
        let in_log = self.log.own_path(path).filter(|_| !self.is_inherited(path));
        let own = in_log.or_else(|| self.progress.own_path(path));
        own.unwrap_or_else(|| path.clone())
    }

    fn pair_at(&self, folder: Option<&Path>) -> Option<BranchedFolder> {
        let mut pairs = [&self.log, &self.progress].into_iter();
        pairs.find(|pair| Some(&pair.shown) == folder).cloned()
    }

    /// The files after `offset` in both folders of a pair, in order.
    fn list_pair(&self, pair: BranchedFolder, offset: Path) -> BoxStream<'static, Result<ObjectMeta>> {
        let store = self.clone();
        let listed = async move {
            let own_offset = pair.own_path(&offset).unwrap_or_else(|| pair.own.clone());
            let inherited = store.beneath.list_with_offset(Some(&pair.shown), &offset);
            let own = store.beneath.list_with_offset(Some(&pair.own), &own_offset);
            let (mut found, own): (Vec<ObjectMeta>, Vec<ObjectMeta>) =
                futures::try_join!(inherited.try_collect(), own.try_collect())?;
            found.retain(|meta| store.is_inherited(&meta.location));
            found.extend(own.into_iter().filter_map(|meta| {
                let location = pair.shown_path(&meta.location)?;
                Some(ObjectMeta { location, ..meta })
            }));
            found.sort_unstable_by(|a, b| a.location.cmp(&b.location));
            Ok::<_, Error>(futures::stream::iter(found).map(Ok))
        };
        listed.into_stream().try_flatten().boxed()
    }
}

#[async_trait]
impl ObjectStore for BranchStore {
    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        self.beneath.put_opts(&self.real_path(location), payload, options).await
    }

    async fn put_multipart_opts(&self, path: &Path, options: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        self.beneath.put_multipart_opts(&self.real_path(path), options).await
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        let mut found = match self.beneath.get_opts(&self.real_path(location), options.clone()).await {
            Err(Error::NotFound { .. }) if location.prefix_matches(&self.progress.shown) => {
                self.beneath.get_opts(location, options).await?
            }
            found => found?,
        };
        found.meta.location = location.clone();
        Ok(found)
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        let store = self.clone();
        let real_paths = locations.map_ok(move |path| store.real_path(&path));
        self.beneath.delete_stream(real_paths.boxed())
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        match self.pair_at(prefix) {
            Some(pair) => self.list_pair(pair.clone(), pair.shown),
            None => self.beneath.list(prefix),
        }
    }

    fn list_with_offset(&self, prefix: Option<&Path>, offset: &Path) -> BoxStream<'static, Result<ObjectMeta>> {
        match self.pair_at(prefix) {
            Some(pair) => self.list_pair(pair, offset.clone()),
            None => self.beneath.list_with_offset(prefix, offset),
        }
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        if self.pair_at(prefix).is_none() {
            return self.beneath.list_with_delimiter(prefix).await;
        }
        let mut objects: Vec<ObjectMeta> = self.list(prefix).try_collect().await?;
        objects.retain(|meta| meta.location.parent().as_ref() == prefix);
        Ok(ListResult {
            common_prefixes: Vec::new(),
            objects,
        })
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        let (from, to) = (self.real_path(from), self.real_path(to));
        self.beneath.copy_opts(&from, &to, options).await
    }
}

impl fmt::Display for BranchStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.beneath.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_name_of_its_folder_says_all_of_a_branch() {
        for (folder, base) in [("try.v1.v12.0a", Some(12)), ("try.v1.new.0a", None)] {
            let place = format!("s3://lake/t/_limno/branches/{folder}");
            let (table, branch) = BranchId::split(&place).unwrap();
            assert_eq!(
                (table, branch.name.as_str(), branch.base),
                ("s3://lake/t", "try.v1", base)
            );
            assert_eq!(format!("{table}/{}", branch.folder()), place);
        }
        assert_eq!(BranchId::split("lake/branches/try.v1.0a"), None);
    }
}
