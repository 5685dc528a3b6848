//! Web APIs that answer in pages, as a source. The new records of all the pages of a URL are read as one file.

use std::sync::Arc;

use futures::future::BoxFuture;
use tokio::sync::OnceCell;

use super::UrlIdentity;
use super::loaded_records::{KnownRecords, LoadedRecords, MOST_REMEMBERED};
use super::page_records::PageRecords;
use super::pages::ApiPages;
use crate::error::{At, Error, Result};
use crate::exec::rejects::Rejects;
use crate::source::context::ReadContext;
use crate::source::files::{Document, LoadedFiles};
use crate::source::findings::Findings;
use crate::source::interface::{NewRows, ReadProgress, Source};
use crate::source::{InputFormat, format, json};
use crate::storage::redact;
use crate::text::{counted, grouped};

/// All the URLs of a job that has `--next-page`. They are one source, so that their types are chosen together.
pub(in crate::source) struct PagedSource {
    urls: Vec<String>,
    /// Kept, since a load starts again when its guess of the types fails.
    fetched: OnceCell<FetchedRecords>,
}

#[derive(Default)]
struct FetchedRecords {
    documents: Vec<Document>,
    progress: ReadProgress,
    findings: Findings,
}

impl PagedSource {
    pub fn new(urls: Vec<String>) -> Self {
        Self {
            urls,
            fetched: OnceCell::new(),
        }
    }

    async fn fetch(&self, context: &Arc<ReadContext>) -> Result<FetchedRecords> {
        let mut fetched = FetchedRecords::default();
        let mut identities = Vec::new();
        for url in &self.urls {
            let identity = UrlIdentity::of(url);
            if identities.contains(&identity) {
                continue;
            }
            identities.push(identity);
            let pages = ApiPages::read(url, context).await?;
            let (url, context) = (url.clone(), context.clone());
            let add = move || fetched.add(&url, &pages, &context).at(redact(&url)).map(|()| fetched);
            fetched = tokio::task::spawn_blocking(add).await??;
        }
        Ok(fetched)
    }

    async fn new_rows(&self, context: &Arc<ReadContext>, findings: &mut Findings) -> Result<Option<NewRows>> {
        let fetched = self.fetched.get_or_try_init(|| self.fetch(context)).await?;
        findings.merge(fetched.findings.clone());
        if fetched.documents.is_empty() {
            return Ok(None);
        }
        // The records are out of their pages, and any header is on the first line.
        let mut plain = (**context).clone();
        plain.options.json_path = None;
        plain.options.header = !plain.options.lacks_header();
        let parts = format::read_documents(&fetched.documents, &Arc::new(plain), findings).await?;
        Ok(Some(NewRows::new(
            parts,
            std::future::ready(Ok(fetched.progress.clone())),
        )))
    }
}

impl Source for PagedSource {
    fn read_new<'a>(
        &'a self,
        context: &'a Arc<ReadContext>,
        findings: &'a mut Findings,
    ) -> BoxFuture<'a, Result<Option<NewRows>>> {
        Box::pin(self.new_rows(context, findings))
    }
}

impl FetchedRecords {
    /// Takes those of the records that are to be loaded. Must be called where blocking is allowed.
    fn add(&mut self, url: &str, pages: &ApiPages, context: &ReadContext) -> Result<()> {
        let name = redact(url);
        let records = &pages.records;
        let identity = UrlIdentity::of(url);
        let prefix = format!("pages:{}:", json::records_path(&context.options).unwrap_or_default());
        let (earlier, known) = match context.skips_loaded() {
            true => recall(&prefix, &identity, records, context)?.unzip(),
            false => (None, None),
        };
        self.describe(&name, pages, context);
        if earlier.is_none() && context.skips_loaded() && !LoadedFiles::of(context).at(&identity.0)?.is_empty() {
            let warning = format!("{name} was loaded before without --next-page, and its first page is loaded again");
            self.findings.warn(warning);
        }
        let now = LoadedRecords::after(records, earlier.as_ref())?;
        let mut known = match (&earlier, known.flatten()) {
            (Some(earlier), _) if earlier.has_records_of(&now) => return Ok(()),
            (None, _) => KnownRecords::none(),
            // A record may have gone back to an earlier state, which an upsert must see.
            _ if context.upserts => KnownRecords::none(),
            (_, Some(known)) if known.count == records.count => return Ok(()),
            (_, Some(known)) => known,
            (_, None) => return Err(too_many_to_compare()),
        };
        if known.count > 0 {
            let note = format!("passed over {} already loaded", counted(known.count, "record"));
            self.findings.notes.push(note);
        }
        let blob = records.to_file(&context.session, |hash| known.is_new(hash))?;
        let mut document = Document::new(name.clone(), blob);
        document.format = records.input_format();
        self.documents.push(document);
        let key = format!("{prefix}{}", identity.0);
        let progress = ReadProgress::of_server(name, key, serde_json::to_value(now)?, Rejects::default());
        self.progress.inputs.extend(progress.inputs);
        self.progress.entries.extend(progress.entries);
        Ok(())
    }

    fn describe(&mut self, name: &str, pages: &ApiPages, context: &ReadContext) {
        let options = &context.options;
        let records = &pages.records;
        let note = format!(
            "{name} has {} on {}",
            counted(records.count, "record"),
            counted(pages.count, "page")
        );
        self.findings.notes.push(note);
        let path = options.next_page.as_deref().unwrap_or_default();
        if pages.lacks_path {
            let warning = format!("{name} has nothing at the --next-page `{path}`, so only its first page was read");
            self.findings.warn(warning);
        }
        let is_json = records.input_format() == InputFormat::Json;
        if is_json && options.json_path.is_none() && path != "link" && pages.count > 1 && records.count == pages.count {
            let warning = format!("each page of {name} is one row; --json-path says where the records are in a page");
            self.findings.warn(warning);
        }
    }
}

/// What was loaded from a URL, and which of `records` that is, if it can be told. What was loaded with other
/// credentials counts if most of it is there.
fn recall(
    prefix: &str,
    identity: &UrlIdentity,
    records: &PageRecords,
    context: &ReadContext,
) -> Result<Option<(LoadedRecords, Option<KnownRecords>)>> {
    let count = |known: &Option<KnownRecords>| known.as_ref().map(|known| known.count);
    let mut best: Option<(LoadedRecords, Option<KnownRecords>)> = None;
    for key in context.progress.entries().into_keys() {
        let Some(stored) = key.strip_prefix(prefix).filter(|stored| identity.resembles(stored)) else {
            continue;
        };
        let Some(loaded) = context.progress.get::<LoadedRecords>(key)? else {
            continue;
        };
        let known = loaded.find_in(records)?;
        let is_own = stored == identity.0;
        let is_same_api = is_own || known.as_ref().is_some_and(|known| loaded.is_mostly(known));
        let is_better = best.as_ref().is_none_or(|(_, best)| count(&known) > count(best));
        // An upsert must compare with what it last loaded, and has no use for a guess.
        if is_same_api && is_better && (is_own || !context.upserts) {
            best = Some((loaded, known));
        }
    }
    Ok(best)
}

fn too_many_to_compare() -> Error {
    Error::data(format!(
        "some of the records that were loaded have changed or gone, and with more than {} of them the new ones cannot \
         be told from the old",
        grouped(MOST_REMEMBERED)
    ))
    .with_hint("--mode upsert --keys, or --mode overwrite, keeps the table like the API; --force appends every record")
}
