//! A file behind a URL, and which of a table's loaded files it may be.

use super::{Blob, LoadedFile, LoadedFiles, SourceFile};
use crate::error::{At, Result};
use crate::source::context::ReadContext;
use crate::source::web::{Download, UrlIdentity, WebClient};
use crate::storage::{redact, redact_to_last_at};
use crate::sync::lock;

/// The file at a URL, which is not downloaded if its server says that it is as the table has loaded it.
pub(super) async fn find(url: &str, context: &ReadContext) -> Result<SourceFile> {
    let identity = UrlIdentity::of(url);
    let loaded = LoadedFiles::of(context);
    let own = loaded.at(&identity.0)?.into_iter().next();
    let stamp = own.as_ref().and_then(|own| own.stamp.clone());
    let mut file = fetch(url, stamp, context).await?;
    let Some(content) = file.blob.clone() else {
        return Ok(file);
    };
    // The first release stored a URL as messages show it.
    let shown = own.is_none().then(|| redact_to_last_at(url));
    let mut earlier = loaded.all()?;
    earlier.retain(|other| identity.resembles(&other.location) || shown.as_ref() == Some(&other.location));
    let encoded = lock(&context.resolver.fetched.0)
        .get(&encoded_key(url, context))
        .cloned();
    if let Some((encoded, _)) = encoded {
        earlier = tokio::task::spawn_blocking(move || as_decoded(earlier, &encoded, &content)).await??;
    }
    earlier.retain(|other| Some(other) != own.as_ref());
    // Another URL's ETag says nothing about this one.
    let as_own = |other: LoadedFile| LoadedFile {
        location: identity.0.clone(),
        relative_path: identity.0.clone(),
        stamp: None,
        ..other
    };
    file.loaded_elsewhere = earlier.into_iter().map(as_own).collect();
    Ok(file)
}

/// The first release stored the hash of the bytes that came, with their `Content-Encoding`. It may block.
fn as_decoded(mut loaded: Vec<LoadedFile>, encoded: &Blob, content: &Blob) -> Result<Vec<LoadedFile>> {
    for file in loaded.iter_mut().filter(|file| file.size == encoded.size) {
        if file.hash == encoded.hash()? {
            file.size = content.size;
            file.hash = content.hash()?;
        }
    }
    Ok(loaded)
}

/// Downloads a file, unless its server says that it still has the stamp `known`.
pub(in crate::source) async fn fetch(url: &str, known: Option<String>, context: &ReadContext) -> Result<SourceFile> {
    let cache = &context.resolver.fetched.0;
    let key = content_key(url, context);
    let mut fetched = lock(cache).get(&key).cloned();
    if fetched.is_none() {
        let client = WebClient::new(url, context)?;
        let download = client.download(&client.start, known.as_deref()).await.at(redact(url))?;
        if let Some(download) = download {
            let mut cache = lock(cache);
            if download.has_next_page() {
                cache.insert(first_page_key(url, context), (download.content.clone(), None));
            }
            let Download {
                content,
                encoded,
                stamp,
                ..
            } = download;
            cache.extend(encoded.map(|encoded| (encoded_key(url, context), (encoded, None))));
            cache.insert(key, (content.clone(), stamp.clone()));
            fetched = Some((content, stamp));
        }
    }
    let (blob, stamp) = fetched.map_or((None, known), |(blob, stamp)| (Some(blob), stamp));
    let mut file = SourceFile::new(url, redact(url), Some(UrlIdentity::of(url).0), blob);
    file.stamp = stamp;
    file.has_next_page = lock(cache).contains_key(&first_page_key(url, context));
    Ok(file)
}

/// Its key among what a run has fetched. Other headers may give other content.
fn content_key(url: &str, context: &ReadContext) -> String {
    format!("{url}\n{}", context.options.http_header.join("\n"))
}

fn first_page_key(url: &str, context: &ReadContext) -> String {
    format!("first page {}", content_key(url, context))
}

fn encoded_key(url: &str, context: &ReadContext) -> String {
    format!("encoded {}", content_key(url, context))
}
