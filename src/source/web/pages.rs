//! Goes through the pages of a web API, with one of them in memory at a time.

use std::collections::HashSet;
use std::io::Read;
use std::sync::Arc;

use url::Url;
use xxhash_rust::xxh3::xxh3_128;

use super::client::{Download, WebClient, resolve};
use super::next_page::{self, NextPage};
use super::page_records::{PageRecords, RecordCollector};
use crate::error::{At, Error, Result};
use crate::source::context::ReadContext;
use crate::source::files::Document;
use crate::source::findings::Findings;
use crate::source::{InputFormat, ReadOptions, json};
use crate::storage::redact;

/// After so many empty pages in a row, an API is taken to have no last page.
const MOST_EMPTY_PAGES: u64 = 1000;

/// All that a web API has.
pub(super) struct ApiPages {
    pub records: PageRecords,
    pub count: u64,
    /// Whether the only page had nothing, not even a null, at the path of `--next-page`.
    pub lacks_path: bool,
}

struct PageReader {
    context: Arc<ReadContext>,
    collector: RecordCollector,
    count: u64,
    empty_in_a_row: u64,
    lacks_path: bool,
    /// The hashes of the pages' URLs, and of their records.
    seen: HashSet<u128>,
}

impl ApiPages {
    pub async fn read(url: &str, context: &Arc<ReadContext>) -> Result<Self> {
        let client = WebClient::new(url, context)?;
        let mut reader = PageReader {
            context: context.clone(),
            collector: RecordCollector::new()?,
            count: 0,
            empty_in_a_row: 0,
            lacks_path: false,
            seen: HashSet::from([xxh3_128(client.start.as_str().as_bytes())]),
        };
        let mut next = Some(client.start.clone());
        while let Some(url) = next {
            let place = format!("page {}, {}", reader.count + 1, redact(url.as_str()));
            tracing::debug!("reading {place}");
            let download = client.download(&url, None).await.at(&place)?;
            let page = download.ok_or_else(|| Error::internal("a page was not sent"))?;
            let read = move || reader.read(&page).map(|next| (reader, next));
            (reader, next) = tokio::task::spawn_blocking(read).await?.at(&place)?;
        }
        Ok(Self {
            records: reader.collector.finish()?,
            count: reader.count,
            lacks_path: reader.lacks_path,
        })
    }
}

/// A server that fails may send no text, or a null for the records. Neither proves that the pages have ended.
fn is_blank(body: &[u8], options: &ReadOptions) -> Result<bool> {
    let records = match &options.json_path {
        Some(path) => next_page::values_at(body, &json::plain_path(path))?,
        None => Vec::new(),
    };
    Ok(body.trim_ascii().is_empty() || matches!(records.as_slice(), [only] if only.get() == "null"))
}

impl PageReader {
    /// Takes a page's records, and gives the URL of the next. Must be called where blocking is allowed.
    fn read(&mut self, page: &Download) -> Result<Option<Url>> {
        let (body, kind) = self.text_of(page)?;
        let options = &self.context.options;
        let next = match options.next_page.as_deref().unwrap_or("link") {
            "link" => next_page::in_headers(&page.headers),
            path => next_page::in_body(&body, &json::plain_path(path))?,
        };
        self.count += 1;
        if self.count > 1 && next == NextPage::Unsaid && is_blank(&body, options)? {
            let error = Error::data("it has neither records, nor an empty list of them, nor a next page");
            return Err(error.with_hint("the server may have failed, so nothing was loaded; try again"));
        }
        self.lacks_path = self.count == 1 && next == NextPage::Unsaid;
        let next = match next {
            NextPage::At(reference) => Some(resolve(&page.url, &reference).at("its next page")?),
            NextPage::End | NextPage::Unsaid => None,
        };
        let hint = "the pages might never end, so nothing was loaded; check --next-page and the URL's parameters";
        let endless = |problem: String| Err(Error::data(problem).with_hint(hint));
        match self.collector.add_page(&body, kind, next.is_none(), options)? {
            Some(hash) if !self.seen.insert(hash) => {
                return endless("it repeats the records of an earlier page".into());
            }
            Some(_) => self.empty_in_a_row = 0,
            None => self.empty_in_a_row += 1,
        }
        match next {
            Some(url) if !self.seen.insert(xxh3_128(url.as_str().as_bytes())) => endless(format!(
                "its next page repeats an earlier one, {}",
                redact(url.as_str())
            )),
            Some(_) if self.empty_in_a_row >= MOST_EMPTY_PAGES => {
                endless(format!("it is the last of {MOST_EMPTY_PAGES} empty pages in a row"))
            }
            next => Ok(next),
        }
    }

    /// Its bytes, decompressed and without a byte order mark, and their format.
    fn text_of(&self, page: &Download) -> Result<(Vec<u8>, InputFormat)> {
        let whole = Document::new(page.url.path().into(), page.content.clone());
        let documents = whole.unpack(&self.context, &mut Findings::default())?;
        let [document] = documents.as_slice() else {
            return Err(Error::unsupported(
                "a page must be JSON or delimited text, and this is an archive",
            ));
        };
        let mut body = Vec::new();
        document.open()?.read_to_end(&mut body)?;
        if body.starts_with(b"\xEF\xBB\xBF") {
            body.drain(..3);
        }
        Ok((body, document.format))
    }
}
