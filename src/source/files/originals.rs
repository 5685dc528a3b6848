//! The files that commits have read, as far as their bytes are still to be had.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;

use super::blob::{Blob, prefix_hashes};
use super::find::file_at;
use super::http;
use super::loaded::LoadedFiles;
use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::source::ReadOptions;
use crate::source::context::{Destination, ReadContext};
use crate::source::resolver::PathResolver;
use crate::source::web::is_http;
use crate::table::Table;
use crate::table::record::Input;

/// As much of a file as commits have read.
#[derive(Clone)]
pub(crate) struct OriginalFile {
    pub location: String,
    /// The recorded hashes of the contents that it starts with.
    pub hashes: BTreeSet<String>,
    /// Whether the file goes on past the longest of those.
    pub has_grown: bool,
    blob: Blob,
}

impl OriginalFile {
    /// The file at a path or URL, if it starts with any of the `wanted` contents. The error says why not.
    pub async fn find(session: &Session, location: &str, wanted: &[&Input]) -> Result<Self> {
        let context = context_for(session, Destination::default())?;
        let file = if is_http(location) {
            http::fetch(location, None, &context).await.map(Some)
        } else {
            file_at(location, &context).await
        };
        let blob = file.at("cannot be read")?.and_then(|file| file.blob);
        let blob = blob.ok_or_else(|| Error::not_found("is gone"))?;
        let lengths: BTreeSet<u64> = wanted.iter().filter_map(|input| input.size).collect();
        let lengths = Vec::from_iter(lengths);
        let source = blob.clone();
        let hash_all = move || {
            let hashes = prefix_hashes(source.open()?, &lengths)?;
            Ok::<HashMap<String, u64>, Error>(hashes.into_iter().zip(lengths).collect())
        };
        let mut found = tokio::task::spawn_blocking(hash_all).await?.at("cannot be read")?;
        found.retain(|hash, _| wanted.iter().any(|input| input.hash.as_ref() == Some(hash)));
        let size = found.values().copied().max();
        let size = size.ok_or_else(|| Error::not_found("has changed since"))?;
        Ok(Self {
            location: location.into(),
            hashes: found.into_keys().collect(),
            has_grown: blob.size > size,
            blob: blob.prefix(size),
        })
    }

    /// Where a table last saw each content that it has loaded, by its hash. That follows files that were moved.
    pub async fn last_places(table: &Table) -> Result<HashMap<String, Vec<String>>> {
        let destination = Destination {
            progress: table.progress().await?,
            ..Destination::default()
        };
        let context = context_for(&table.session, destination)?;
        let mut places: HashMap<String, Vec<String>> = HashMap::new();
        for loaded in LoadedFiles::of(&context).all()? {
            let from_table = table.location.resolve_relative(&loaded.relative_path);
            places
                .entry(loaded.hash)
                .or_default()
                .extend([from_table, loaded.location]);
        }
        Ok(places)
    }

    pub fn size(&self) -> u64 {
        self.blob.size
    }

    pub async fn copy_to(&self, path: &Path) -> Result<()> {
        let (blob, target) = (self.blob.clone(), path.to_path_buf());
        let copy = move || {
            std::fs::create_dir_all(target.parent().unwrap_or(&target))?;
            let mut file = std::fs::File::create(&target)?;
            std::io::copy(
                &mut std::io::BufReader::with_capacity(256 << 10, blob.open()?),
                &mut file,
            )?;
            Ok::<_, Error>(file.sync_all()?)
        };
        let copied = tokio::task::spawn_blocking(copy).await?;
        copied.at(format_args!("copying {} to {}", self.location, path.display()))
    }
}

fn context_for(session: &Session, destination: Destination) -> Result<ReadContext> {
    ReadContext::new(session, &ReadOptions::new(), destination, &PathResolver::default())
}
