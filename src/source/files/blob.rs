//! The bytes of a file, wherever it is, for code that reads by blocking.

use std::collections::HashMap;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};

use bytes::{Buf, Bytes};
use object_store::{GetOptions, ObjectMeta};
use tempfile::{NamedTempFile, TempPath};
use xxhash_rust::xxh3::Xxh3;

use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::parquet::read::ParquetFile;
use crate::source::decompress::Compression;
use crate::storage::{Location, Object};

/// The hint of an error that says no more than that a file was rotated or truncated at the wrong moment.
pub(crate) const CHANGED_MEANWHILE: &str = "run this again, to read the file as it is now";

pub(crate) trait ReadSeek: Read + Seek + Send {}

impl<T: Read + Seek + Send> ReadSeek for T {}

/// A file up to the length that it had when it was listed. What is written to it later belongs to the next load.
#[derive(Debug, Clone, serde::Serialize, serde::Deserialize)]
pub(crate) struct Blob {
    object: Object,
    local: Option<PathBuf>,
    e_tag: Option<String>,
    pub size: u64,
    /// The inode and the length of a local file, as it was listed.
    #[serde(skip)]
    inode: Option<u64>,
    #[serde(skip)]
    listed_size: u64,
    /// Filled in by whoever first reads it from end to end.
    #[serde(skip)]
    hash: Arc<OnceLock<String>>,
    #[serde(serialize_with = "crate::exec::serialize::unless_temporary", skip_deserializing)]
    temporary: Option<Arc<TempPath>>,
}

impl Blob {
    /// A file that was found in or at `place`.
    pub fn found(place: &Location, meta: &ObjectMeta) -> Self {
        let inside = place.name_of(&meta.location);
        let local = place
            .local_path()
            .map(|path| if inside.is_empty() { path } else { path.join(inside) });
        // The ETag of a local file starts with its inode.
        let inode = meta.e_tag.as_ref().and_then(|tag| tag.split('-').next());
        Self {
            object: place.object(meta.location.clone()),
            inode: inode.and_then(|inode| u64::from_str_radix(inode, 16).ok()),
            local,
            e_tag: meta.e_tag.clone(),
            size: meta.size,
            listed_size: meta.size,
            hash: Arc::default(),
            temporary: None,
        }
    }

    /// A temporary file, which lasts as long as the blob.
    pub fn spool(session: &Session, fill: impl FnOnce(&mut std::fs::File) -> Result<()>) -> Result<Self> {
        let mut file = NamedTempFile::new().at("a temporary file")?;
        fill(file.as_file_mut())?;
        Self::temporary(session, file)
    }

    pub fn temporary(session: &Session, file: NamedTempFile) -> Result<Self> {
        let size = file.as_file().metadata()?.len();
        let place = session.locate(&file.path().to_string_lossy())?;
        Ok(Self {
            object: place.object(place.path().clone()),
            local: place.local_path(),
            e_tag: None,
            inode: None,
            listed_size: size,
            size,
            hash: Arc::default(),
            temporary: Some(Arc::new(file.into_temp_path())),
        })
    }

    /// Its first `size` bytes.
    pub fn prefix(&self, size: u64) -> Self {
        if size == self.size {
            self.clone()
        } else {
            Self {
                size,
                hash: Arc::default(),
                ..self.clone()
            }
        }
    }

    pub fn is_local(&self) -> bool {
        self.local.is_some()
    }

    pub fn as_parquet(&self, name: &str) -> ParquetFile {
        ParquetFile {
            temporary: self.temporary.clone(),
            ..ParquetFile::new(self.object.clone(), name.into(), self.size)
        }
    }

    /// Must be called where blocking is allowed.
    pub fn open(&self) -> Result<Box<dyn ReadSeek>> {
        let bytes: Box<dyn ReadSeek> = match &self.local {
            Some(path) => Box::new(self.open_local(path)?),
            None => Box::new(ObjectReader {
                blob: self.clone(),
                runtime: tokio::runtime::Handle::current(),
                position: 0,
                ready: Bytes::new(),
                stride: 64 << 10,
            }),
        };
        Ok(Box::new(BlobReader {
            bytes,
            size: self.size,
            position: 0,
            hasher: self.hash.get().is_none().then(Box::default),
            hash: self.hash.clone(),
        }))
    }

    /// Fails if the file has been rotated since it was listed, so that the bytes of two files are never mixed.
    fn open_local(&self, path: &Path) -> Result<std::fs::File> {
        let file = match std::fs::File::open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Err(changed_meanwhile("it was removed")),
            opened => opened?,
        };
        let metadata = file.metadata()?;
        // Some file systems number a file anew from time to time.
        let is_other = inode_of(&metadata)
            .zip(self.inode)
            .is_some_and(|(now, then)| now != then);
        if is_other && metadata.len() != self.listed_size {
            return Err(changed_meanwhile("another file took its place"));
        }
        Ok(file)
    }

    /// Its compression, if it has one that can be read. Must be called where blocking is allowed.
    pub fn compression(&self) -> Result<Option<Compression>> {
        let mut start = Vec::new();
        self.open()?.take(8).read_to_end(&mut start)?;
        Ok(Compression::of(&start).unwrap_or_default())
    }

    /// Must be called where blocking is allowed.
    pub fn open_decompressed(&self) -> Result<Box<dyn Read + Send>> {
        let bytes = self.open()?;
        match self.compression()? {
            Some(compression) => compression.open(bytes, self.size),
            None => Ok(bytes),
        }
    }

    /// Whether its hash is still unknown, and it is where another machine can read it.
    pub fn can_be_hashed_elsewhere(&self) -> bool {
        self.hash.get().is_none() && self.temporary.is_none()
    }

    /// Takes the hash that another machine found.
    pub fn set_hash(&self, hash: String) {
        _ = self.hash.set(hash);
    }

    /// Must be called where blocking is allowed.
    pub fn hash(&self) -> Result<String> {
        if self.hash.get().is_none() {
            io::copy(
                &mut io::BufReader::with_capacity(256 << 10, self.open()?),
                &mut io::sink(),
            )?;
        }
        self.hash
            .get()
            .cloned()
            .ok_or_else(|| Error::internal("a file was read without being hashed"))
    }
}

#[cfg(unix)]
fn inode_of(metadata: &std::fs::Metadata) -> Option<u64> {
    Some(std::os::unix::fs::MetadataExt::ino(metadata))
}

#[cfg(not(unix))]
fn inode_of(_: &std::fs::Metadata) -> Option<u64> {
    None
}

/// It is no fault of the data, so a command that follows its sources tries again.
fn changed_meanwhile(what: &str) -> Error {
    Error::storage(format!("{what} while it was being read")).with_hint(CHANGED_MEANWHILE)
}

fn hash_text(hasher: &Xxh3) -> String {
    format!("xxh3:{:032x}", hasher.digest128())
}

/// The hashes of the first so many bytes, for lengths in rising order. They end where the bytes do.
pub(super) fn prefix_hashes(mut bytes: impl Read, lengths: &[u64]) -> io::Result<Vec<String>> {
    let mut hasher = Xxh3::new();
    let mut block = Vec::new();
    let mut position = 0;
    let mut hashes = Vec::new();
    for length in lengths {
        while position < *length {
            block.clear();
            let wanted = (length - position).min(256 << 10);
            if bytes.by_ref().take(wanted).read_to_end(&mut block)? == 0 {
                return Ok(hashes);
            }
            hasher.update(&block);
            position += block.len() as u64;
        }
        hashes.push(hash_text(&hasher));
    }
    Ok(hashes)
}

struct BlobReader {
    bytes: Box<dyn ReadSeek>,
    size: u64,
    position: u64,
    /// Gone after a seek.
    hasher: Option<Box<Xxh3>>,
    hash: Arc<OnceLock<String>>,
}

impl Read for BlobReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = usize::try_from(self.size.saturating_sub(self.position))
            .unwrap_or(usize::MAX)
            .min(buffer.len());
        let count = if wanted == 0 {
            0
        } else {
            self.bytes.read(&mut buffer[..wanted])?
        };
        if count == 0 && wanted > 0 {
            return Err(io::Error::other(changed_meanwhile("it became shorter")));
        }
        self.position += count as u64;
        self.hasher
            .iter_mut()
            .for_each(|hasher| hasher.update(&buffer[..count]));
        if let Some(hasher) = self.hasher.take_if(|_| self.position == self.size) {
            self.hash.get_or_init(|| hash_text(&hasher));
        }
        Ok(count)
    }
}

impl Seek for BlobReader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::End(offset) => self.size.checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        (self.hasher, self.position) = (
            None,
            self.bytes
                .seek(SeekFrom::Start(position.ok_or(io::ErrorKind::InvalidInput)?))?,
        );
        Ok(self.position)
    }
}

/// An object in a cloud store, fetched in ranges that grow while it is read in order.
struct ObjectReader {
    blob: Blob,
    runtime: tokio::runtime::Handle,
    position: u64,
    ready: Bytes,
    stride: u64,
}

impl Read for ObjectReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.ready.is_empty() {
            let range = self.position..self.blob.size.min(self.position + self.stride);
            // If the object is replaced meanwhile, its ranges must not be mixed.
            let options = GetOptions {
                range: Some(range.into()),
                if_match: self.blob.e_tag.clone(),
                ..GetOptions::default()
            };
            let fetched = self.runtime.block_on(async {
                self.blob
                    .object
                    .store
                    .get_opts(&self.blob.object.path, options)
                    .await?
                    .bytes()
                    .await
            });
            (self.ready, self.stride) = (
                fetched.map_err(|error| io::Error::other(Error::from(error)))?,
                (self.stride * 4).min(16 << 20),
            );
        }
        let count = self.ready.len().min(buffer.len());
        self.ready.copy_to_slice(&mut buffer[..count]);
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for ObjectReader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let SeekFrom::Start(position) = to else {
            return Err(io::ErrorKind::Unsupported.into());
        };
        if position != self.position {
            (self.position, self.ready, self.stride) = (position, Bytes::new(), 64 << 10);
        }
        Ok(position)
    }
}

/// What can be read only once, or slowly, kept for as long as a job may need to start again.
#[derive(Default)]
pub(crate) struct Fetched(pub(super) Mutex<HashMap<String, (Blob, Option<String>)>>);
