//! The local disk, made durable: a file and its folder are synced before a write returns.

use std::fmt;
use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::thread::JoinHandle;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryStreamExt};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore, PutMode,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, UploadPart,
};

use super::replacing::{behind_links, create_like};

#[derive(Debug)]
pub(super) struct DurableStore(LocalFileSystem);

impl DurableStore {
    pub fn new() -> Self {
        Self(LocalFileSystem::new())
    }
}

/// A file being written under a hidden name beside its target. Dropping it removes it.
#[derive(Debug)]
struct TemporaryFile {
    file: File,
    path: PathBuf,
    target: PathBuf,
}

impl TemporaryFile {
    fn beside(mut target: PathBuf, mode: &PutMode) -> io::Result<Self> {
        let replaces = *mode == PutMode::Overwrite;
        if replaces {
            target = behind_links(target)?;
        }
        let folder = target.parent().ok_or(io::ErrorKind::InvalidInput)?;
        let path = folder.join(format!(".{}.tmp", uuid::Uuid::new_v4().simple()));
        let create = || {
            if replaces {
                create_like(&path, &target)
            } else {
                File::create_new(&path)
            }
        };
        let mut tries = 0;
        loop {
            // Another process may remove the folder, while it is still empty, between the two calls.
            match make_folder(folder).and_then(|()| create()) {
                Err(error) if error.kind() == io::ErrorKind::NotFound && tries < 5 => tries += 1,
                created => {
                    return Ok(Self {
                        file: created?,
                        path,
                        target,
                    });
                }
            }
        }
    }

    fn write(&mut self, payload: &PutPayload) -> io::Result<()> {
        payload.iter().try_for_each(|bytes| self.file.write_all(bytes))
    }

    fn publish(self, mode: &PutMode) -> io::Result<()> {
        self.file.sync_all()?;
        if *mode == PutMode::Overwrite {
            fs::rename(&self.path, &self.target)
        } else {
            fs::hard_link(&self.path, &self.target)
        }?;
        self.target.parent().map_or(Ok(()), sync_folder)
    }
}

impl Drop for TemporaryFile {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.path);
    }
}

fn make_folder(folder: &std::path::Path) -> io::Result<()> {
    let Some(parent) = folder.parent().filter(|_| !folder.is_dir()) else {
        return Ok(());
    };
    make_folder(parent)?;
    match fs::create_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists && !folder.is_dir() => Err(io::Error::other(
            format!("{} is a file, not a folder", folder.display()),
        )),
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
        _ => sync_folder(parent),
    }
}

fn sync_folder(folder: &std::path::Path) -> io::Result<()> {
    if cfg!(unix) {
        File::open(folder)?.sync_all()
    } else {
        Ok(())
    }
}

fn failed(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::AlreadyExists => Error::AlreadyExists {
            path: String::new(),
            source: error.into(),
        },
        _ => Error::Generic {
            store: "disk",
            source: error.into(),
        },
    }
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> io::Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await?.map_err(failed)
}

/// A large file on its way. What is written goes to the disk meanwhile, so that little is left for the last sync.
#[derive(Debug)]
struct Upload {
    file: Option<TemporaryFile>,
    syncing: Option<JoinHandle<io::Result<()>>>,
}

impl Upload {
    fn write(&mut self, payload: &PutPayload) -> io::Result<()> {
        let staged = self.file.as_mut().ok_or(io::ErrorKind::BrokenPipe)?;
        staged.write(payload)?;
        if self.syncing.as_ref().is_none_or(JoinHandle::is_finished) {
            let file = staged.file.try_clone()?;
            let earlier = self.syncing.take();
            let sync = move || end_of_sync(earlier).and_then(|()| file.sync_data());
            self.syncing = Some(std::thread::Builder::new().spawn(sync)?);
        }
        Ok(())
    }
}

/// The system reports a failed write to only one sync, so the result of each one counts.
fn end_of_sync(sync: Option<JoinHandle<io::Result<()>>>) -> io::Result<()> {
    let ended = sync.map_or(Ok(Ok(())), JoinHandle::join);
    ended.unwrap_or_else(|_| Err(io::Error::other("a sync was cut short")))
}

#[async_trait]
impl MultipartUpload for Upload {
    fn put_part(&mut self, payload: PutPayload) -> UploadPart {
        // Writing to the page cache here, not on another thread, keeps the parts in order.
        std::future::ready(self.write(&payload).map_err(failed)).boxed()
    }

    async fn complete(&mut self) -> Result<PutResult> {
        let (staged, syncing) = (self.file.take(), self.syncing.take());
        blocking(move || {
            end_of_sync(syncing)?;
            staged.ok_or(io::ErrorKind::BrokenPipe)?.publish(&PutMode::Overwrite)
        })
        .await?;
        Ok(PutResult {
            e_tag: None,
            version: None,
        })
    }

    async fn abort(&mut self) -> Result<()> {
        self.file = None;
        Ok(())
    }
}

/// The files after `offset` in a folder. Names are compared before anything else is asked of the disk, so that a long
/// log costs little more than a short one.
fn list_after(folder: &std::path::Path, prefix: &Path, offset: &Path, found: &mut Vec<ObjectMeta>) -> io::Result<()> {
    let entries = match fs::read_dir(folder) {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => return Ok(()),
        entries => entries?,
    };
    let first = offset
        .as_ref()
        .strip_prefix(prefix.as_ref())
        .and_then(|rest| rest.strip_prefix('/'))
        .unwrap_or_default();
    for entry in entries {
        let entry = entry?;
        let name = entry.file_name();
        let Some(name) = name.to_str().filter(|name| *name > first || first.starts_with(name)) else {
            continue;
        };
        let Ok(location) = Path::parse(format!("{prefix}/{name}")) else {
            continue;
        };
        match fs::metadata(entry.path()) {
            Ok(metadata) if metadata.is_dir() => list_after(&entry.path(), &location, offset, found)?,
            Ok(metadata) if location > *offset => {
                found.push(ObjectMeta {
                    location,
                    last_modified: metadata.modified()?.into(),
                    size: metadata.len(),
                    e_tag: None,
                    version: None,
                });
            }
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => {}
        }
    }
    Ok(())
}

#[async_trait]
impl ObjectStore for DurableStore {
    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let target = self.0.path_to_filesystem(location)?;
        blocking(move || {
            let mut staged = TemporaryFile::beside(target, &options.mode)?;
            staged.write(&payload)?;
            staged.publish(&options.mode)
        })
        .await?;
        Ok(PutResult {
            e_tag: None,
            version: None,
        })
    }

    async fn put_multipart_opts(&self, location: &Path, _: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        let target = self.0.path_to_filesystem(location)?;
        Ok(Box::new(Upload {
            file: Some(blocking(move || TemporaryFile::beside(target, &PutMode::Overwrite)).await?),
            syncing: None,
        }))
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        self.0.get_opts(location, options).await
    }

    async fn get_ranges(&self, location: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        self.0.get_ranges(location, ranges).await
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.0.delete_stream(locations)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.0.list(prefix)
    }

    fn list_with_offset(&self, prefix: Option<&Path>, offset: &Path) -> BoxStream<'static, Result<ObjectMeta>> {
        let Some((prefix, Ok(folder))) = prefix.map(|prefix| (prefix.clone(), self.0.path_to_filesystem(prefix)))
        else {
            return self.0.list_with_offset(prefix, offset);
        };
        let offset = offset.clone();
        let listed = blocking(move || {
            // A folder that is read while files appear may show a later commit and miss an earlier one. Whatever the
            // first reading showed existed before the second began, so up to there the second is whole.
            let mut first = Vec::new();
            list_after(&folder, &prefix, &offset, &mut first)?;
            let version = |meta: &ObjectMeta| meta.location.filename()?.strip_suffix(".json")?.parse::<u64>().ok();
            let mut versions: Vec<u64> = first.iter().filter_map(version).collect();
            versions.sort_unstable();
            if versions.windows(2).all(|pair| pair[0] + 1 == pair[1]) {
                return Ok(first);
            }
            let mut second = Vec::new();
            list_after(&folder, &prefix, &offset, &mut second)?;
            second.retain(|meta| version(meta) <= versions.last().copied());
            Ok(second)
        });
        listed
            .into_stream()
            .map_ok(|mut found| {
                // Delta's kernel counts on the order of a cloud store wherever it does not know that it reads a disk.
                found.sort_unstable_by(|a, b| a.location.cmp(&b.location));
                futures::stream::iter(found).map(Ok)
            })
            .try_flatten()
            .boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.0.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        let folder = self.0.path_to_filesystem(&to.parent().unwrap_or_default())?;
        let new_folder = folder.clone();
        blocking(move || make_folder(&new_folder)).await?;
        self.0.copy_opts(from, to, options).await?;
        blocking(move || sync_folder(&folder)).await
    }
}

impl fmt::Display for DurableStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("local disk")
    }
}
