//! Turns rejects into the input of a job that takes them on from where they were stopped.

use std::collections::BTreeMap;
use std::path::PathBuf;

use encoding_rs::Encoding;
use serde_json::Value;

use super::annotate::RecordedLoad;
use super::batch::{RejectForm, RetriedRow, RetryBatch};
use crate::error::{Error, ErrorKind, Result};
use crate::options::{Keys, Options, Pair};
use crate::pipeline::job::{Job, Mode};
use crate::pipeline::recorded::recorded_job;
use crate::source::{
    Destination, Inference, InputFormat, PathResolver, Pins, ReadContext, ReadOptions, SourceListing, TextHeader,
};
use crate::table::log::Log;
use crate::table::record::CommitRecord;
use crate::table::rejects::RejectedRow;
use crate::table::{StepRecord, Table, Version};
use crate::types;

/// The options that say where rows are, or what to do with whole sources. A reject is past all that.
pub(crate) const KEYS_OF_SOURCES: &[&str] = &[
    "cursor",
    "cursor-from",
    "follow",
    "force",
    "header",
    "header-rows",
    "include",
    "input-format",
    "json-path",
    "kafka-metadata",
    "kafka-option",
    "lookback",
    "no-header",
    "on-resend",
    "query",
    "range",
    "schema-registry",
    "sheet",
    "skip-deleted",
    "skip-footer",
    "skip-rows",
    "source-table",
    "timeout",
    "trigger",
    "widths",
];
/// The other keys of a recorded job that do not carry over to a retry, which only ever adds its rows.
const KEYS_OF_THE_LOAD: &[&str] = &[
    "calendar",
    "delete-missing",
    "encoding",
    "max-rejects",
    "on-bad-row",
    "partition-by",
    "property",
    "refresh-by",
    "replace-where",
    "sql",
    "tables",
];
/// The steps that make the same of a row whichever rows come with it.
const ROW_BY_ROW_STEPS: &[&str] = &[
    "cast",
    "date-parts",
    "delete",
    "derive",
    "drop",
    "drop-nulls",
    "explode",
    "filter",
    "parse-dates",
    "rename",
    "replace",
    "select",
    "sort",
    "split",
    "unpivot",
    "update",
];

/// Sorts rejects, which are in order, into batches with the same job.
pub(super) async fn plan_retry(table: &Table, rejects: &[RejectedRow], given: &ReadOptions) -> Result<Vec<RetryBatch>> {
    given.check()?;
    if let Some(key) = given
        .to_keys()
        .keys()
        .find(|key| KEYS_OF_SOURCES.contains(&key.as_str()))
    {
        return Err(Error::usage(format!(
            "--{key} has no use in a retry, which reads only the rejected rows"
        )));
    }
    let mut batches: Vec<RetryBatch> = Vec::new();
    for (record, of_version) in by_load(table, rejects).await? {
        let version = of_version[0].id.version;
        let cannot = |error: Error| {
            let way_on = format!(
                "load them by hand, and then `limno rejects {} --dismiss`",
                table.location
            );
            error
                .at(format_args!("cannot retry the rejects of version {version}"))
                .or_hint(way_on)
        };
        let commit = RejectingCommit::read(table, record, of_version).await.map_err(cannot)?;
        for batch in commit.batches(of_version, given).map_err(cannot)? {
            match batches.iter_mut().find(|other| other.identity() == batch.identity()) {
                Some(other) => other.rows.extend(batch.rows),
                None => batches.push(batch),
            }
        }
    }
    Ok(batches)
}

/// The rejects of each load, with its record. A commit that published a branch may have those of several.
pub(in crate::pipeline) async fn by_load<'a>(
    table: &Table,
    rejects: &'a [RejectedRow],
) -> Result<Vec<(CommitRecord, &'a [RejectedRow])>> {
    let mut loads = Vec::new();
    for of_version in rejects.chunk_by(|a, b| a.id.version == b.id.version) {
        let entry = Log::of(&table.location).entry(of_version[0].id.version).await?;
        let record = entry.and_then(|entry| entry.record).unwrap_or_default();
        let record = record.complete(&table.location).await?;
        let load_of = |reject: &RejectedRow| record.of_reject(reject.id.position);
        let of_loads = of_version.chunk_by(|a, b| std::ptr::eq(load_of(a), load_of(b)));
        loads.extend(of_loads.map(|of_load| (load_of(&of_load[0]).clone(), of_load)));
    }
    Ok(loads)
}

/// A commit that has rejects.
struct RejectingCommit<'a> {
    table: &'a Table,
    record: CommitRecord,
    load: RecordedLoad,
}

impl<'a> RejectingCommit<'a> {
    async fn read(table: &'a Table, record: CommitRecord, rejects: &[RejectedRow]) -> Result<Self> {
        if let Some(load) = record.retry.clone() {
            let load = serde_json::from_value(load)?;
            return Ok(Self { table, record, load });
        }
        let mut commit = Self {
            table,
            load: RecordedLoad {
                job: record.job.clone().unwrap_or_default(),
                steps: record.steps.iter().map(|step| step.step.clone()).collect(),
                ..RecordedLoad::default()
            },
            record,
        };
        if commit.is_followed_by_its_steps(rejects[0].id.version).await? {
            return Err(Error::unsupported(
                "their job committed each step, and no commit has all of it",
            ));
        }
        if rejects
            .iter()
            .any(|reject| reject.line.is_some() && !is_json(&reject.raw))
        {
            commit.load.headers = commit.headers_in_files(rejects).await?;
        }
        Ok(commit)
    }

    async fn is_followed_by_its_steps(&self, version: Version) -> Result<bool> {
        let next = Log::of(&self.table.location).entry(version + 1).await?;
        let next = next.and_then(|entry| entry.record).unwrap_or_default();
        let is_in_place = next
            .job
            .as_ref()
            .is_some_and(|job| !job.contains_key("from") && !job.contains_key("sql"));
        Ok(is_in_place && next.definition.is_some() && next.definition == self.record.definition)
    }

    /// The headers of a commit that recorded none, from its files if they are still as they were.
    async fn headers_in_files(&self, rejects: &[RejectedRow]) -> Result<BTreeMap<String, TextHeader>> {
        let job = self.job_of(self.load.job.clone(), 0)?;
        let mut headers = BTreeMap::new();
        for input in self
            .record
            .inputs
            .iter()
            .filter(|input| input.hash.is_some() && !input.unrepeatable)
        {
            let mut input = input.clone();
            input.location = self.table.location.resolve_relative(&input.location);
            let is_of = |name: &str, reject: &RejectedRow| name.ends_with(reject.source.trim_start_matches(['.', '/']));
            let file_name = input.location.rsplit('/').next().unwrap_or_default();
            if !rejects.iter().any(|reject| reject.source.contains(file_name)) {
                continue;
            }
            let reference = input.reference.clone();
            let resolver = PathResolver {
                pins: Pins::Replay(vec![input]),
                ..PathResolver::default()
            };
            let context = ReadContext::new(&self.table.session, &job.read, Destination::default(), &resolver)?;
            let listing = SourceListing::of(&[reference], context).await?;
            listing.open(Inference::Sample).await?;
            for (name, header) in listing.details().headers {
                if let Some(reject) = rejects.iter().find(|reject| is_of(&name, reject)) {
                    headers.insert(reject.source.clone(), header);
                }
            }
        }
        Ok(headers)
    }

    fn batches(&self, rejects: &[RejectedRow], given: &ReadOptions) -> Result<Vec<RetryBatch>> {
        let mut batches: Vec<RetryBatch> = Vec::new();
        let spelt = PathResolver {
            folder: self.load.spelt_folder.clone(),
            ..PathResolver::default()
        };
        for reject in rejects {
            let form = self.form_of(reject)?;
            let row = RetriedRow {
                text: text_of(reject, form, given)?,
                header: reject.line.and(self.load.headers.get(&reject.source).cloned()),
                source: spelt.as_in_job(&reject.source),
                reject: reject.clone(),
            };
            match batches.iter_mut().find(|batch| batch.form == form) {
                Some(batch) => batch.rows.push(row),
                None => batches.push(self.batch(form, row, given)?),
            }
        }
        Ok(batches)
    }

    fn form_of(&self, reject: &RejectedRow) -> Result<RejectForm> {
        let steps = self.load.steps.len();
        let is_source_of_query = !self.load.job.contains_key("from") && reject.line.is_some();
        if is_source_of_query {
            return Err(Error::unsupported(
                "they are lines of a file that a query read, and not rows of its result",
            ));
        }
        if reject.line.is_some() && self.load.job.contains_key("schema-registry") {
            return Err(Error::unsupported("they are Avro messages that could not be decoded"));
        }
        if reject.line.is_some() {
            return match self.load.headers.get(&reject.source) {
                Some(&TextHeader { delimiter, quote, .. }) => Ok(RejectForm::Cells { delimiter, quote }),
                None if self.record.retry.is_some() || is_json(&reject.raw) => Ok(RejectForm::JsonRecord),
                None => Err(Error::not_found(format!(
                    "the header of {} is not known",
                    reject.source
                ))),
            };
        }
        let next_step = if let Some(step) = reject.source.strip_prefix("step ") {
            let number = step.split(' ').next().and_then(|number| number.parse::<usize>().ok());
            number
                .filter(|_| steps > 1)
                .map_or(0, |number| number.saturating_sub(1))
        } else if reject.source != "checks" && self.declares_type_in(&reject.reason) {
            0
        } else {
            steps
        };
        Ok(RejectForm::Row { next_step })
    }

    /// Whether a value did not fit a type that the read options gave, which happens before any step.
    fn declares_type_in(&self, reason: &str) -> bool {
        let pairs = ReadOptions::from_known(&self.load.job)
            .map(|read| read.types)
            .unwrap_or_default();
        let declared = Pair::split(&pairs, "types").unwrap_or_default();
        declared.iter().any(|(column, name)| {
            let names_column = reason
                .to_lowercase()
                .starts_with(&format!("column `{}`", column.trim().to_lowercase()));
            let wanted = types::parse(name).map(|wanted| format!("the type {}", types::name(&wanted)));
            names_column && wanted.is_ok_and(|wanted| reason.ends_with(&wanted))
        })
    }

    fn batch(&self, form: RejectForm, row: RetriedRow, given: &ReadOptions) -> Result<RetryBatch> {
        let first_step = match form {
            RejectForm::Row { next_step } => next_step.min(self.load.steps.len()),
            _ => 0,
        };
        let original = self.job_of(self.load.job.clone(), first_step)?;
        let saw_all_rows = original.mode() == Mode::Overwrite;
        if let Some((step, _)) = original
            .steps
            .iter()
            .find(|(step, _)| saw_all_rows && mixes_rows(&step.to_keys()))
        {
            let problem = format!(
                "the step {} saw all the table's rows, and cannot take a few alone",
                step.name()
            );
            return Err(Error::new(ErrorKind::Unsupported, problem)
                .with_hint("correct the source or the read options, and build the table again"));
        }
        let folders = self.record.inputs.iter().flat_map(|input| &input.folders);
        let mut folder_keys: Vec<String> = folders.map(|(key, _)| key.clone()).collect();
        folder_keys.sort();
        folder_keys.dedup();
        folder_keys.retain(|_| !matches!(form, RejectForm::Row { .. }));
        Ok(RetryBatch {
            job: self.job_of(self.retry_keys(form, given), first_step)?,
            functions: self.record.functions.clone(),
            form,
            rows: vec![row],
            is_overwritten_by_pipeline: saw_all_rows && !original.is_in_place() && self.record.definition.is_some(),
            folder_keys,
        })
    }

    /// The keys of the recorded job, made to add rejects of this form under the options that are `given` now.
    fn retry_keys(&self, form: RejectForm, given: &ReadOptions) -> Keys {
        let mut keys = self.load.job.clone();
        keys.retain(|key, _| !KEYS_OF_SOURCES.contains(&key.as_str()) && !KEYS_OF_THE_LOAD.contains(&key.as_str()));
        if keys
            .get("mode")
            .is_none_or(|mode| mode == "append" || mode == "overwrite")
        {
            keys.insert("mode".into(), "append".into());
            keys.shift_remove("keys");
        }
        keys.insert("from".into(), "rejects".into());
        keys.insert("on-bad-row".into(), "quarantine".into());
        let mut read = ReadOptions::new().input_format(InputFormat::Jsonl);
        match form {
            RejectForm::Cells { delimiter, quote } => {
                let text = |mark: Option<u8>| mark.map_or("none".into(), |mark| char::from(mark).to_string());
                read.input_format = Some(InputFormat::Csv);
                read.delimiter = Some(text(delimiter));
                read.quote = Some(text(quote));
                read.header = true;
                read.skip_rows = Some(0);
            }
            RejectForm::JsonRecord => {}
            // It has been read once, and only the types that it did not fit still apply.
            RejectForm::Row { next_step } => {
                let read_keys = ReadOptions::known_keys();
                keys.retain(|key, _| {
                    key == "on-bad-row" || (key == "types" && next_step == 0) || !read_keys.contains(key)
                });
            }
        }
        keys.extend(read.to_keys());
        let mut given = given.to_keys();
        if let (Some(Value::Array(now)), Some(Value::Array(recorded))) = (given.get_mut("types"), keys.get("types")) {
            now.extend(recorded.iter().cloned());
        }
        if given.contains_key("day-first") || given.contains_key("month-first") {
            keys.retain(|key, _| key != "day-first" && key != "month-first");
        }
        keys.extend(given);
        keys.insert("encoding".into(), "utf-8".into());
        keys
    }

    fn job_of(&self, keys: Keys, first_step: usize) -> Result<Job> {
        let step = |keys: &Keys| StepRecord {
            step: keys.clone(),
            ..StepRecord::default()
        };
        let record = CommitRecord {
            job: Some(keys),
            steps: self.load.steps[first_step..].iter().map(step).collect(),
            ..CommitRecord::default()
        };
        let job = recorded_job(&record, &self.table.location.canonical())?;
        let mut job = job.ok_or_else(|| Error::data("their commit recorded no job"))?;
        let folder = self.load.folder.as_ref();
        job.folder = folder.map(|folder| PathBuf::from(self.table.location.resolve_relative(folder)));
        Ok(job)
    }
}

fn is_json(raw: &[u8]) -> bool {
    raw.trim_ascii_start().starts_with(b"{")
}

pub(in crate::pipeline) fn mixes_rows(step: &Keys) -> bool {
    match step.get("do").and_then(Value::as_str).unwrap_or_default() {
        "fill" => step.contains_key("method"),
        "join" => step.get("how").is_some_and(|how| how == "right" || how == "full"),
        name => !ROW_BY_ROW_STEPS.contains(&name),
    }
}

/// A reject as one record of UTF-8, as far as the encoding that is given now makes it that.
fn text_of(reject: &RejectedRow, form: RejectForm, given: &ReadOptions) -> Result<Vec<u8>> {
    let mut text = reject.raw.clone();
    if let Some(label) = given.encoding.as_ref().filter(|_| std::str::from_utf8(&text).is_err()) {
        let encoding = Encoding::for_label(label.as_bytes());
        let encoding = encoding.ok_or_else(|| Error::usage(format!("`{label}` is no standard name of an encoding")))?;
        if let Some(decoded) = encoding.decode_without_bom_handling_and_without_replacement(&reject.raw) {
            text = decoded.as_bytes().to_vec();
        }
    }
    if !matches!(form, RejectForm::Cells { .. }) {
        for byte in text.iter_mut().filter(|byte| matches!(**byte, b'\r' | b'\n')) {
            *byte = b' ';
        }
    }
    Ok(text)
}
