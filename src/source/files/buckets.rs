//! Tells files from folders in a bucket, which has only keys: a folder is there while a key is under it.

use futures::TryStreamExt;

use super::LoadedFiles;
use crate::error::{At, Error, Result};
use crate::source::context::ReadContext;
use crate::storage::{Location, respell_bucket};

/// Whether `place` is in a bucket, and is the prefix of some key.
pub(super) async fn has_keys_under(place: &Location) -> Result<bool> {
    if place.local_path().is_some() {
        return Ok(false);
    }
    let first = place.store().list(Some(place.path())).try_next().await;
    Ok(first.at(place)?.is_some())
}

/// Refuses a name in a bucket that is neither a key nor a folder. An inbox that has been emptied is still a folder, as
/// is any name that ends in a slash.
pub(super) async fn check_is_folder(reference: &str, place: &Location, context: &ReadContext) -> Result<()> {
    let is_named_as_folder = reference.ends_with('/') || place.path().as_ref().is_empty();
    if place.local_path().is_some() || is_named_as_folder || has_keys_under(place).await? {
        return Ok(());
    }
    let prefix = format!("{}/", place.canonical());
    let loaded = LoadedFiles::of(context).all()?;
    if loaded
        .iter()
        .any(|file| respell_bucket(&file.location).starts_with(&prefix))
    {
        return Ok(());
    }
    let hint = if reference.contains('%') {
        "a key is written as the bucket lists it, so %20 is no space"
    } else {
        "if it is a folder that may be empty, end it with a slash"
    };
    Err(Error::not_found(format!("there is no file, folder or table at {place}")).with_hint(hint))
}
