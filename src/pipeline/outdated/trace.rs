//! Follows the rows of a half-written line through the steps that a table's log has for them.

use arrow::array::RecordBatch;
use arrow::datatypes::{FieldRef, Schema};
use datafusion::prelude::DataFrame;
use futures::FutureExt;

use super::difference::surplus;
use super::history::{JobCommit, LoadHistory};
use super::rejects::OpenRejects;
use crate::error::{Error, ErrorKind, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::dialect::SqlDialect;
use crate::exec::materialize::{materialize, scan_batch};
use crate::exec::operators::counter::BadRowAction;
use crate::exec::operators::retype::align;
use crate::exec::rejects::Rejects;
use crate::exec::run::{collect_rows, count_rows};
use crate::pipeline::inputs::Inputs;
use crate::pipeline::job::{Job, WriteOptions};
use crate::pipeline::target;
use crate::source::delta::rows_added;
use crate::source::{OutdatedRows, PathResolver, SourceListing};
use crate::step::{PlannedStep, RowScope, Step};
use crate::table::file::except;
use crate::table::rejects::RejectId;
use crate::table::rewrite::{FoundRows, column_names, equals_one_of};
use crate::table::{Table, Version};
use crate::types::convert;
use crate::types::names::find;

/// Whether trying again could end otherwise.
pub(in crate::pipeline) fn may_pass(error: &Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::Storage | ErrorKind::Conflict | ErrorKind::Memory
    )
}

/// The rows in the types of those of their columns that `schema` has, but for the `ignored` ones.
pub(super) fn in_types_of(schema: &Schema, rows: &RecordBatch, ignored: &[String]) -> Result<RecordBatch> {
    let mut columns = Vec::new();
    for (name, column) in column_names(rows).iter().zip(rows.columns()) {
        if let Some(field) = find(schema, name).filter(|_| !ignored.contains(name)) {
            columns.push((field.name(), convert::exactly(column, field.data_type())?));
        }
    }
    if columns.is_empty() {
        return Err(Error::unsupported("its steps leave no column to know it by"));
    }
    Ok(RecordBatch::try_from_iter(columns)?)
}

/// What a commit's steps make of some rows.
pub(super) struct TransformedRows {
    pub frame: DataFrame,
    planned: Vec<PlannedStep>,
    /// Whether a step looks at other rows than the one at hand.
    pub mixes_rows: bool,
}

/// The search for what one line became.
pub(super) struct Trace<'a> {
    pub outdated: &'a OutdatedRows,
    pub history: &'a LoadHistory,
    pub listing: &'a SourceListing,
    pub resolver: &'a PathResolver,
    /// The newest version.
    pub table: &'a Table,
    /// The columns whose values cannot be computed again, as those of a clock or a lookup cannot.
    pub unknown: Vec<String>,
    pub superseded: Vec<RejectId>,
}

/// What a load made of a line by itself.
pub(super) struct LoadedLine {
    /// In the table's types.
    pub rows: RecordBatch,
    /// Those of them that no check has quarantined.
    pub admitted: RecordBatch,
    pub mixes_rows: bool,
}

impl Trace<'_> {
    pub fn session(&self) -> &Session {
        &self.table.session
    }

    pub async fn table_at(&self, version: Version) -> Result<Table> {
        if version == self.table.version {
            return Ok(self.table.clone());
        }
        Table::load(self.session(), &self.table.location, version).boxed().await
    }

    /// Reads the line again, and notes the rejects that it gave. Nothing if it gave no row to the steps.
    pub async fn load_again(&mut self) -> Result<Option<LoadedLine>> {
        let load = &self.history.load;
        let opened = match self.outdated {
            OutdatedRows::Line(line) => self.listing.read_again(line, line.bytes()).boxed().await?,
            OutdatedRows::OfTable(source) => self.listing.read_rows(source.rows.clone()).boxed().await?,
        };
        let Some(frame) = &opened.frame else { return Ok(None) };
        let read = collect_rows(self.session(), frame).await?;
        let mut rejects = opened.summary().await?.rejects;
        let mut loaded = None;
        if read.num_rows() > 0 {
            let stepped = self.run_steps(load, scan_batch(self.session(), read)?).await?;
            let then = self.table_at(load.version).await?;
            let mut names = stepped.frame.names();
            names.retain(|name| find(&then.layout.schema, name).is_some());
            let action = BadRowAction::Quarantine { source: String::new() };
            let fitted = target::extend(&then, stepped.frame.only(&names)?, &WriteOptions::new(), action)?;
            loaded = Some((collect_rows(self.session(), &fitted.frame).await?, stepped.mixes_rows));
            add_rejects(&mut rejects, stepped.planned);
            rejects.extend(
                fitted
                    .misfits
                    .and_then(|misfits| misfits.totals())
                    .unwrap_or_default()
                    .rejects,
            );
        }
        let mut open = OpenRejects::of(load, self.table, &self.unknown, &mut self.superseded).await?;
        open.find(&rejects).await?;
        let Some((rows, mixes_rows)) = loaded else {
            return Ok(None);
        };
        Ok(Some(LoadedLine {
            admitted: open.without_stopped(&rows)?,
            rows,
            mixes_rows,
        }))
    }

    /// Plans a commit's steps on other rows, with the statistics that they used.
    pub async fn run_steps(&mut self, commit: &JobCommit, frame: DataFrame) -> Result<TransformedRows> {
        let mut stepped = TransformedRows {
            frame,
            planned: Vec::new(),
            mixes_rows: false,
        };
        for index in 0..commit.job.steps.len() {
            stepped.mixes_rows |= self.mixes_rows(commit, index, &stepped.frame)?;
            let (frame, planned) = self.run_step(commit, index, stepped.frame).await?;
            stepped.frame = frame;
            stepped.planned.push(planned);
        }
        Ok(stepped)
    }

    fn session_of(&self, commit: &JobCommit) -> Session {
        let session = self.session().with_sql_functions(commit.record.functions.clone());
        session.with_dialect(commit.job.dialect.unwrap_or(SqlDialect::Default))
    }

    fn mixes_rows(&self, commit: &JobCommit, index: usize, input: &DataFrame) -> Result<bool> {
        let scope = commit.job.steps[index].0.row_scope(input, &self.session_of(commit))?;
        Ok(matches!(scope, RowScope::Group(_)))
    }

    async fn run_step(
        &mut self,
        commit: &JobCommit,
        index: usize,
        input: DataFrame,
    ) -> Result<(DataFrame, PlannedStep)> {
        let (session, (step, _)) = (self.session_of(commit), &commit.job.steps[index]);
        let inputs = Inputs::new(&session, self.resolver, commit.job.options_for_inputs());
        let fitted = commit.record.steps.get(index).map(|step| step.fitted.clone());
        let names = input.names();
        let (output, planned) = step
            .run(commit.job.step_name(index), input, &session, &inputs, fitted)
            .boxed()
            .await?;
        let varies = !Job::new("")
            .step(step.clone())
            .varying_calls(&commit.record.functions)
            .is_empty();
        let options = serde_json::Value::from(step.to_keys()).to_string().to_lowercase();
        let words = || options.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
        let reads_unknown = self
            .unknown
            .iter()
            .any(|name| words().any(|word| word == name.to_lowercase()));
        if step.name() == "rename" {
            for name in &mut self.unknown {
                if let Some((_, new)) = planned.renamed.iter().find(|(old, _)| old == name) {
                    name.clone_from(new);
                }
            }
        } else if varies || reads_unknown || step.name() == "join" {
            self.unknown.extend(written_by(step, &names, &output));
        }
        Ok((output, planned))
    }

    /// What the steps of the load make of the other rows that it read from the line's source, and of those with the line.
    async fn load_with_and_without(&mut self) -> Result<(DataFrame, Option<DataFrame>)> {
        let (history, listing) = (self.history, self.listing);
        let mut frames = Vec::new();
        for has_line in [true, false] {
            let opened = match self.outdated {
                OutdatedRows::Line(line) => {
                    let end = if has_line { line.bytes().end } else { line.bytes().start };
                    listing
                        .read_again(line, history.input.start.unwrap_or(0).min(end)..end)
                        .boxed()
                        .await?
                }
                OutdatedRows::OfTable(source) => {
                    let until = history.input.version.unwrap_or(source.version);
                    let left_out = Some(&source.rows).filter(|_| !has_line);
                    let rows = rows_added(&source.table, history.version_before, until, left_out)
                        .boxed()
                        .await?;
                    listing.read_rows(rows).boxed().await?
                }
            };
            if let Some(frame) = opened.frame {
                let stepped = self.run_steps(&history.load, frame).await?.frame;
                frames.push(materialize(self.session(), &stepped.clone().only(&stepped.names())?).await?);
            }
        }
        let mut frames = frames.into_iter();
        let with_line = frames
            .next()
            .ok_or_else(|| Error::data("its load cannot be read again"))?;
        Ok((with_line, frames.next()))
    }

    /// Where steps look at several rows: the rows that the load made because of the line, and those that it lacks for it.
    pub async fn effect_on_load(&mut self) -> Result<(RecordBatch, Option<RecordBatch>)> {
        let (with_line, without) = self.load_with_and_without().await?;
        let session = self.session();
        let Some(without) = without else {
            return Ok((collect_rows(session, &with_line).await?, None));
        };
        let without = align(without, with_line.schema().as_arrow())?;
        let mut columns = with_line.names();
        columns.retain(|name| !self.unknown.contains(name));
        let made = surplus(&with_line, &without, &columns, session).await?;
        let lacking = surplus(&without, &with_line, &columns, session).await?;
        Ok((made, Some(lacking).filter(|rows| rows.num_rows() > 0)))
    }

    /// Adds to `found` what has become of rows that the load made.
    pub async fn find(&mut self, rows: RecordBatch, found: &mut FoundRows) -> Result<()> {
        let history = self.history;
        let mut rows = self.as_written(rows).await?;
        let mut may_be_gone = false;
        for commit in history.steps_in_place() {
            if rows.num_rows() > 0 {
                may_be_gone |= commit.has_dropped_rows();
                rows = self
                    .after_steps_in_place(commit, rows, &mut may_be_gone)
                    .boxed()
                    .await?;
            }
        }
        if rows.num_rows() == 0 {
            return Ok(());
        }
        let rows = in_types_of(&self.table.layout.schema, &rows, &self.unknown)?;
        let other_files = except(&self.table.files, &history.load.adds);
        let own_files = except(&self.table.files, &other_files);
        let left = found.add_one_each(&rows, &own_files).await?;
        let left = found.add_one_each(&left, &other_files).await?;
        if left.num_rows() > 0 && !may_be_gone {
            return Err(Error::not_found("it has been changed or removed since"));
        }
        Ok(())
    }

    /// The rows as the load wrote them, with all the table's columns.
    async fn as_written(&mut self, rows: RecordBatch) -> Result<RecordBatch> {
        let load = &self.history.load;
        let then = self.table_at(load.version).await?.with_files(load.adds.clone());
        let schema = then.schema();
        let mut written = FoundRows::none(&then);
        match written
            .add_one_each(&in_types_of(&schema, &rows, &self.unknown)?, &load.adds)
            .await
        {
            Ok(left) if left.num_rows() > 0 && !load.has_dropped_rows() => {
                Err(Error::not_found("its load did not write what its steps make of it now"))
            }
            Ok(_) => {
                self.unknown.clear();
                collect_rows(self.session(), &written.selected().values()?).await
            }
            Err(error) if may_pass(&error) => Err(error),
            // Its files have been compacted and vacuumed.
            Err(_) => {
                let is_lacking = |field: &&FieldRef| find(rows.schema_ref(), field.name()).is_none();
                self.unknown.extend(
                    schema
                        .fields()
                        .iter()
                        .filter(is_lacking)
                        .map(|field| field.name().clone()),
                );
                collect_rows(self.session(), &align(scan_batch(self.session(), rows)?, &schema)?).await
            }
        }
    }

    /// A step that looks at several rows cannot be run on all of them again, so what it writes is not known.
    async fn after_steps_in_place(
        &mut self,
        commit: &JobCommit,
        mut rows: RecordBatch,
        may_be_gone: &mut bool,
    ) -> Result<RecordBatch> {
        let mut rejects = Rejects::default();
        for (index, ((step, _), record)) in commit.job.steps.iter().zip(&commit.record.steps).enumerate() {
            let input = scan_batch(self.session(), rows.clone())?;
            let mixes_rows = self.mixes_rows(commit, index, &input)?;
            if mixes_rows && step.operation() == "DELETE" {
                let has_dropped = record.rows_in != record.rows_out;
                *may_be_gone |= has_dropped;
                if has_dropped && step.name() == "dedupe" && self.had_twins(commit, index, &rows).await? {
                    rows = rows.slice(0, 0);
                }
                continue;
            }
            let (output, planned) = self.run_step(commit, index, input).await?;
            if mixes_rows {
                let mut written = written_by(step, &column_names(&rows), &output);
                let has_no_null = |name: &String| {
                    rows.column_by_name(name)
                        .is_some_and(|own| own.logical_null_count() == 0)
                };
                written.retain(|name| step.name() != "fill" || !has_no_null(name));
                self.unknown.extend(written);
            }
            let after = collect_rows(self.session(), &output).await?;
            if mixes_rows && after.num_rows() > rows.num_rows() {
                return Err(Error::unsupported(format!(
                    "the step {} has mixed it with other rows",
                    step.name()
                )));
            }
            rows = after;
            add_rejects(&mut rejects, vec![planned]);
        }
        let mut open = OpenRejects::of(commit, self.table, &self.unknown, &mut self.superseded).await?;
        open.find(&rejects).await?;
        open.without_stopped(&rows)
    }

    /// Whether a step was given equal rows besides these, so that those which it kept stand for them.
    async fn had_twins(&mut self, commit: &JobCommit, step: usize, rows: &RecordBatch) -> Result<bool> {
        let before = self.table_at(commit.version.saturating_sub(1)).await?;
        let scope = commit.record.scope.as_ref();
        let mut seen = before.files.to_vec();
        seen.retain(|file| scope.is_none_or(|scope| scope.contains(&file.path)));
        let mut given = before.with_files(seen).frame()?;
        let unknown = self.unknown.clone();
        for earlier in 0..step {
            given = self.run_step(commit, earlier, given).await?.0;
        }
        self.unknown = unknown;
        let is_equal = equals_one_of(&in_types_of(given.schema().as_arrow(), rows, &self.unknown)?)?;
        Ok(count_rows(self.session(), &given.filter(is_equal)?).await? > rows.num_rows() as u64)
    }
}

fn add_rejects(rejects: &mut Rejects, steps: Vec<PlannedStep>) {
    for step in steps {
        rejects.extend(step.finish(None).1);
    }
}

/// The columns of `output` that a step has made or changed. A query is taken to keep those that it got.
fn written_by(step: &Step, input: &[String], output: &DataFrame) -> Vec<String> {
    let mut names = output.names();
    names.retain(|name| !input.contains(name) || (step.name() != "sql" && step.may_write(name)));
    names
}
