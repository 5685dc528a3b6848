//! Downloads a URL, whole or not at all, through redirects and retries.

use std::io::Write;
use std::time::Duration;

use base64::Engine;
use percent_encoding::percent_decode_str;
use reqwest::header::{ACCEPT_ENCODING, AUTHORIZATION, ETAG, HeaderMap, HeaderValue, IF_NONE_MATCH, LOCATION};
use reqwest::{Client, Response, StatusCode, redirect};
use url::Url;

use super::next_page::{self, NextPage};
use super::retry_after::retry_after;
use super::{UrlIdentity, content_encoding, parse_headers};
use crate::error::{At, Error, ErrorKind, Result};
use crate::exec::Session;
use crate::source::context::ReadContext;
use crate::source::files::Blob;
use crate::storage::redact;

const ATTEMPTS: u32 = 4;
/// A server that says when to come back is given more.
const ATTEMPTS_WHEN_ASKED: u32 = 10;
/// The longest `Retry-After` that is waited for, unless `--timeout` is longer.
const LONGEST_WAIT: Duration = Duration::from_secs(300);
const MOST_REDIRECTS: usize = 10;

/// Makes the requests for one source.
pub(in crate::source) struct WebClient {
    session: Session,
    client: Client,
    timeout: Duration,
    /// The URL that the user gave, without its user and password.
    pub start: Url,
    /// They go only to the server of `start`.
    headers: HeaderMap,
    /// Whether the body of a 404 is a download too, for a server that says in it what is missing.
    pub downloads_not_found: bool,
}

pub(in crate::source) struct Download {
    pub content: Blob,
    /// The bytes that came, if they had a `Content-Encoding`.
    pub encoded: Option<Blob>,
    /// Its ETag, and after a redirect also whose that is, since an ETag says nothing about another URL.
    pub stamp: Option<String>,
    /// Where it was found.
    pub url: Url,
    pub headers: HeaderMap,
}

/// Why one try at a download failed.
struct DownloadFailure {
    error: Error,
    /// Whether another try could end differently.
    is_transient: bool,
    retry_after: Option<Duration>,
}

impl From<Error> for DownloadFailure {
    fn from(error: Error) -> Self {
        Self {
            error,
            is_transient: false,
            retry_after: None,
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
            is_transient: !error.is_timeout() && !error.is_builder(),
            error: Error::wrap(ErrorKind::Storage, error.without_url()).with_hint(hint),
            retry_after: None,
        }
    }
}

impl WebClient {
    pub fn new(url: &str, context: &ReadContext) -> Result<Self> {
        let timeout = context.options.timeout_duration()?;
        let client = Client::builder()
            .user_agent(concat!("limno/", env!("CARGO_PKG_VERSION")))
            .default_headers(HeaderMap::from_iter([(
                ACCEPT_ENCODING,
                HeaderValue::from_static("gzip"),
            )]))
            .redirect(redirect::Policy::none())
            .connect_timeout(timeout)
            .read_timeout(timeout);
        let mut start =
            Url::parse(url).map_err(|error| Error::usage(format!("`{}` is no URL: {error}", redact(url))))?;
        let mut headers = parse_headers(&context.options.http_header)?;
        if let Some(login) = take_login(&mut start) {
            headers.entry(AUTHORIZATION).or_insert(login);
        }
        Ok(Self {
            session: context.session.clone(),
            client: client.build().map_err(|error| DownloadFailure::from(error).error)?,
            timeout,
            start,
            headers,
            downloads_not_found: false,
        })
    }

    /// Gives nothing if it still has the stamp `known`.
    pub async fn download(&self, url: &Url, known: Option<&str>) -> Result<Option<Download>> {
        let mut attempt = 1;
        loop {
            let failure = match self.try_download(url, known).await {
                Ok(download) => return Ok(download),
                Err(failure) => failure,
            };
            let most = failure.retry_after.map_or(ATTEMPTS, |_| ATTEMPTS_WHEN_ASKED);
            if !failure.is_transient || attempt >= most {
                return Err(failure.error);
            }
            let asked = failure.retry_after.unwrap_or_default();
            if asked > LONGEST_WAIT.max(self.timeout) {
                let seconds = asked.as_secs();
                let hint =
                    format!("it asks for a wait of {seconds} seconds; try again then, or --timeout {seconds}s waits");
                return Err(failure.error.with_hint(hint));
            }
            let backoff = Duration::from_millis(125 << attempt.min(3)).mul_f64(0.5 + rand::random::<f64>());
            let wait = backoff.max(asked);
            tracing::info!(
                "{}: {}; trying again in {wait:.1?}",
                redact(url.as_str()),
                failure.error
            );
            tokio::time::sleep(wait).await;
            attempt += 1;
        }
    }

    async fn try_download(&self, url: &Url, known: Option<&str>) -> Result<Option<Download>, DownloadFailure> {
        let mut url = url.clone();
        let mut owner = String::new();
        for _ in 0..=MOST_REDIRECTS {
            let mut request = self.client.get(url.clone());
            if self.is_own_server(&url) {
                request = request.headers(self.headers.clone());
            }
            let tag = known.and_then(|stamp| tag_of(stamp, &owner));
            if let Some(tag) = tag {
                request = request.header(IF_NONE_MATCH, tag);
            }
            let response = request.send().await?;
            match (response.status().as_u16(), response.headers().get(LOCATION)) {
                (304, _) if tag.is_some() => return Ok(None),
                (200 | 203 | 204, _) => return self.receive(response, url, &owner).await.map(Some),
                (404, _) if self.downloads_not_found => return self.receive(response, url, &owner).await.map(Some),
                (301..=303 | 307 | 308, Some(location)) => {
                    url = resolve(&url, &String::from_utf8_lossy(location.as_bytes())).at("it redirects")?;
                    owner = UrlIdentity::of(url.as_str()).digest();
                }
                _ => return Err(self.refusal(&response, &url)),
            }
        }
        Err(Error::storage(format!("it redirects more than {MOST_REDIRECTS} times")).into())
    }

    /// The same scheme, host and port, or the step from http to https on the usual ports.
    fn is_own_server(&self, url: &Url) -> bool {
        let is_upgrade = url.scheme() == "https" && url.port().is_none() && self.start.port().is_none();
        url.origin() == self.start.origin() || (is_upgrade && url.host() == self.start.host())
    }

    fn refusal(&self, response: &Response, url: &Url) -> DownloadFailure {
        let status = response.status();
        let kind = if status == StatusCode::NOT_FOUND {
            ErrorKind::NotFound
        } else {
            ErrorKind::Storage
        };
        let mut error = Error::new(kind, format!("the server answered {status}"));
        let retry_after = retry_after(response.headers());
        if matches!(status.as_u16(), 401 | 403) && !self.headers.is_empty() && !self.is_own_server(url) {
            let other = url.origin().ascii_serialization();
            error = error.with_hint(format!(
                "that was {other}, and headers go only to the server that the source names"
            ));
        }
        // Some APIs answer 403 to a client that is too fast.
        let is_busy =
            matches!(status.as_u16(), 408 | 429) || (status == StatusCode::FORBIDDEN && retry_after.is_some());
        DownloadFailure {
            error,
            is_transient: is_busy || status.is_server_error(),
            retry_after,
        }
    }

    async fn receive(&self, mut response: Response, url: Url, owner: &str) -> Result<Download, DownloadFailure> {
        let cut_off = |error: reqwest::Error| {
            let mut failure = DownloadFailure::from(error);
            failure.error = failure.error.at("the download was cut off");
            failure
        };
        let mut file = tempfile::NamedTempFile::new().at("a temporary file")?;
        while let Some(bytes) = response.chunk().await.map_err(cut_off)? {
            file.write_all(&bytes).at("a temporary file")?;
        }
        let headers = std::mem::take(response.headers_mut());
        let tag = headers.get(ETAG).and_then(|tag| tag.to_str().ok());
        let mut download = Download {
            content: Blob::temporary(&self.session, file)?,
            encoded: None,
            stamp: tag.map(|tag| {
                if owner.is_empty() {
                    tag.into()
                } else {
                    format!("{tag}\n{owner}")
                }
            }),
            url,
            headers,
        };
        let codings = content_encoding::codings(&download.headers);
        if !codings.is_empty() {
            let (session, sent) = (self.session.clone(), download.content.clone());
            let decoded = tokio::task::spawn_blocking(move || content_encoding::decode(&session, &sent, &codings));
            let decoded = decoded.await.map_err(Error::from)??;
            download.encoded = Some(std::mem::replace(&mut download.content, decoded));
        }
        Ok(download)
    }
}

impl Download {
    /// Whether its `Link` header names one.
    pub fn has_next_page(&self) -> bool {
        matches!(next_page::in_headers(&self.headers), NextPage::At(_))
    }
}

/// The ETag in a stamp, if it is that of `owner`, which is empty for the URL that was asked for.
fn tag_of<'a>(stamp: &'a str, owner: &str) -> Option<&'a str> {
    let (tag, stamped) = stamp.split_once('\n').unwrap_or((stamp, ""));
    (stamped == owner).then_some(tag)
}

/// The URL that a server refers to from the one at `base`.
pub(super) fn resolve(base: &Url, reference: &str) -> Result<Url> {
    let mut url = base
        .join(reference)
        .map_err(|error| Error::data(format!("that is no URL: {error}")))?;
    if !["http", "https"].contains(&url.scheme()) {
        return Err(Error::data(format!(
            "that is a {}: URL, and not one of HTTP",
            url.scheme()
        )));
    }
    url.set_fragment(None);
    Ok(url)
}

/// Takes the user and the password out of a URL, as a value for the header `Authorization`.
fn take_login(url: &mut Url) -> Option<HeaderValue> {
    if url.username().is_empty() && url.password().is_none() {
        return None;
    }
    let login = format!("{}:{}", url.username(), url.password().unwrap_or_default());
    let encoded = base64::engine::general_purpose::STANDARD.encode(percent_decode_str(&login).collect::<Vec<u8>>());
    _ = url.set_username("");
    _ = url.set_password(None);
    let mut value = HeaderValue::from_str(&format!("Basic {encoded}")).ok()?;
    value.set_sensitive(true);
    Some(value)
}
