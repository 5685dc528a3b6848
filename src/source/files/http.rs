//! Downloads a file, whole or not at all.

use std::io::Write;
use std::time::Duration;

use reqwest::header::{ETAG, IF_NONE_MATCH};
use reqwest::{Client, StatusCode};

use super::Blob;
use crate::error::{At, Error, ErrorKind, Result};
use crate::exec::Session;
use crate::storage::redact;

const ATTEMPTS: u32 = 4;

/// Why one try at a download failed.
struct DownloadFailure {
    error: Error,
    /// Whether another try could end differently.
    is_transient: bool,
}

impl From<Error> for DownloadFailure {
    fn from(error: Error) -> Self {
        Self {
            error,
            is_transient: false,
        }
    }
}

impl From<reqwest::Error> for DownloadFailure {
    fn from(error: reqwest::Error) -> Self {
        let hint = if error.is_timeout() {
            "the server was silent for too long; --timeout allows it more"
        } else {
            "check the address, and that the server is up"
        };
        Self {
            is_transient: !error.is_timeout() && !error.is_builder() && !error.is_redirect(),
            error: Error::wrap(ErrorKind::Storage, error.without_url()).with_hint(hint),
        }
    }
}

impl From<StatusCode> for DownloadFailure {
    fn from(status: StatusCode) -> Self {
        let kind = if status == StatusCode::NOT_FOUND {
            ErrorKind::NotFound
        } else {
            ErrorKind::Storage
        };
        let is_busy = matches!(status, StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT);
        Self {
            error: Error::new(kind, format!("the server answered {status}")),
            is_transient: is_busy || status.is_server_error(),
        }
    }
}

/// Gives the file and its ETag, or nothing if it still has the ETag `known`.
pub(super) async fn download(
    session: &Session,
    url: &str,
    known: Option<&str>,
    timeout: Duration,
) -> Result<Option<(Blob, Option<String>)>> {
    let client = Client::builder()
        .user_agent(concat!("limno/", env!("CARGO_PKG_VERSION")))
        .connect_timeout(timeout)
        .read_timeout(timeout);
    let client = client.build().map_err(|error| DownloadFailure::from(error).error)?;
    let mut attempt = 1;
    loop {
        match try_download(session, &client, url, known).await {
            Ok(fetched) => return Ok(fetched),
            Err(failure) if !failure.is_transient || attempt == ATTEMPTS => return Err(failure.error.at(redact(url))),
            Err(failure) => tracing::info!("{}: {}; trying again", redact(url), failure.error),
        }
        let jitter = 0.5 + rand::random::<f64>();
        tokio::time::sleep(Duration::from_millis(125 << attempt).mul_f64(jitter)).await;
        attempt += 1;
    }
}

async fn try_download(
    session: &Session,
    client: &Client,
    url: &str,
    known: Option<&str>,
) -> Result<Option<(Blob, Option<String>)>, DownloadFailure> {
    let mut request = client.get(url);
    if let Some(tag) = known {
        request = request.header(IF_NONE_MATCH, tag);
    }
    let mut response = request.send().await?;
    match response.status() {
        StatusCode::NOT_MODIFIED if known.is_some() => return Ok(None),
        StatusCode::OK | StatusCode::NON_AUTHORITATIVE_INFORMATION => {}
        status => return Err(status.into()),
    }
    let tag = response.headers().get(ETAG).and_then(|tag| tag.to_str().ok());
    let tag = tag.map(String::from);
    let cut_off = |error: reqwest::Error| {
        let mut failure = DownloadFailure::from(error);
        failure.error = failure.error.at("the download was cut off");
        failure
    };
    let mut file = tempfile::NamedTempFile::new().at("a temporary file")?;
    while let Some(bytes) = response.chunk().await.map_err(cut_off)? {
        file.write_all(&bytes).at("a temporary file")?;
    }
    Ok(Some((Blob::temporary(session, file)?, tag)))
}
