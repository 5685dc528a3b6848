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
    let client = client.build().map_err(failed)?;
    let mut attempt = 0;
    loop {
        attempt += 1;
        match fetch(session, &client, url, known).await {
            Err((error, worth_retrying)) if !worth_retrying || attempt == ATTEMPTS => return Err(error.at(redact(url))),
            Err(_) => {
                tokio::time::sleep(Duration::from_millis(125 << attempt).mul_f64(0.5 + rand::random::<f64>())).await
            }
            Ok(fetched) => return Ok(fetched),
        }
    }
}

fn failed(error: reqwest::Error) -> Error {
    let hint = if error.is_timeout() {
        "the server was silent for too long; --timeout allows it more"
    } else {
        "check the address, and that the server is up"
    };
    Error::wrap(ErrorKind::Storage, error.without_url()).with_hint(hint)
}

/// An error comes with whether another try could end differently.
async fn fetch(
    session: &Session,
    client: &Client,
    url: &str,
    known: Option<&str>,
) -> Result<Option<(Blob, Option<String>)>, (Error, bool)> {
    let request = known
        .into_iter()
        .fold(client.get(url), |request, tag| request.header(IF_NONE_MATCH, tag));
    let transient = |error: &reqwest::Error| !error.is_timeout() && !error.is_builder() && !error.is_redirect();
    let mut response = request
        .send()
        .await
        .map_err(|error| (transient(&error), failed(error)))
        .map_err(|(again, error)| (error, again))?;
    match response.status() {
        StatusCode::NOT_MODIFIED if known.is_some() => return Ok(None),
        StatusCode::OK | StatusCode::NON_AUTHORITATIVE_INFORMATION => {}
        status => {
            let kind = if status == StatusCode::NOT_FOUND {
                ErrorKind::NotFound
            } else {
                ErrorKind::Storage
            };
            let again = status.is_server_error()
                || matches!(status, StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT);
            return Err((Error::new(kind, format!("the server answered {status}")), again));
        }
    }
    let tag = response
        .headers()
        .get(ETAG)
        .and_then(|tag| tag.to_str().ok())
        .map(Into::into);
    let mut file = tempfile::NamedTempFile::new()
        .at("a temporary file")
        .map_err(|error| (error, false))?;
    let cut_off = |error: reqwest::Error| (transient(&error), failed(error).at("the download was cut off"));
    while let Some(bytes) = response
        .chunk()
        .await
        .map_err(cut_off)
        .map_err(|(again, error)| (error, again))?
    {
        file.write_all(&bytes)
            .at("a temporary file")
            .map_err(|error| (error, false))?;
    }
    Ok(Some((
        Blob::temporary(session, file).map_err(|error| (error, false))?,
        tag,
    )))
}
