//! For each cell of some rows: which commit last changed it, and from what.

use std::collections::HashSet;

use arrow::array::{RecordBatch, UInt64Array};
use arrow::compute::take_record_batch;
use chrono::{DateTime, Utc};
use futures::FutureExt;
use serde::Serialize;
use serde_json::{Map, Value};

use super::blame_rows::MatchedRows;
use crate::error::{Error, ErrorKind, Result};
use crate::exec::batches::batch_column;
use crate::exec::columns::Columns;
use crate::exec::run::first_rows;
use crate::source::delta::changes_rows;
use crate::sql::plan_condition;
use crate::step::Step;
use crate::table::log::{Log, LogEntry, optional_millisecond_text, restored_version};
use crate::table::record::CommitRecord;
use crate::table::renames::{Renames, steps_in_place};
use crate::table::{AsOf, Commit, Table, Version};
use crate::types::names::{field_of, find};
use crate::types::render;

const MOST_ROWS: usize = 10_000;

/// The last change to one cell.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Blamed {
    /// The keys of its row.
    pub keys: Map<String, Value>,
    /// Its column.
    pub column: String,
    /// What it holds.
    pub value: Value,
    /// The version that gave it that value. Absent if that is not known.
    pub version: Option<Version>,
    /// `added` with its row or column, `changed`, or `unknown`.
    pub change: &'static str,
    /// What it held before, if it was changed.
    pub previous: Value,
    /// When that version was committed.
    #[serde(serialize_with = "optional_millisecond_text")]
    pub timestamp: Option<DateTime<Utc>>,
    /// Delta's name for its operation.
    pub operation: Option<String>,
    /// What it did, in a line.
    pub step: Option<String>,
    /// What its author said of it.
    pub message: Option<String>,
    /// Why the version is not known, if it is not.
    pub unknown_because: Option<String>,
}

impl Blamed {
    fn open(keys: &Map<String, Value>, column: String, value: Value) -> Self {
        Self {
            keys: keys.clone(),
            column,
            value,
            version: None,
            change: "unknown",
            previous: Value::Null,
            timestamp: None,
            operation: None,
            step: None,
            message: None,
            unknown_because: None,
        }
    }

    /// Without a `previous` value, the commit added the cell.
    fn attribute_to(&mut self, commit: &Commit, previous: Option<Value>) {
        self.change = if previous.is_some() { "changed" } else { "added" };
        self.previous = previous.unwrap_or_default();
        self.version = Some(commit.version);
        self.timestamp = Some(commit.timestamp);
        self.operation = Some(commit.operation.clone());
        self.step = Some(commit.summary.clone());
        self.message.clone_from(&commit.message);
    }
}

impl Table {
    /// Follows the rows where `condition` holds back through the table's history, knowing them by `keys`. Commits of
    /// other engines count; a rewrite, a rename or a cast that leaves a value as it was does not.
    pub async fn blame(&self, keys: &[impl AsRef<str>], condition: &str) -> Result<Vec<Blamed>> {
        let session = &self.session;
        let frame = self.frame()?;
        let keys = frame.resolve(&keys.iter().map(|key| key.as_ref().into()).collect::<Vec<_>>())?;
        let condition = plan_condition(session, condition, &frame)?;
        let chosen = first_rows(session, &frame.filter(condition)?, MOST_ROWS + 1).await?;
        if chosen.num_rows() > MOST_ROWS || keys.is_empty() {
            return Err(Error::usage("blame needs --keys, and follows at most 10,000 rows")
                .with_hint("narrow --where, or use `limno diff`"));
        }
        let mut search = BlameSearch::start(self, chosen, keys)?;
        let log = Log::of(&self.location);
        let mut version = self.version;
        while !search.open.is_empty() {
            match log.entry(version).await? {
                None => search.give_up(&format!("the log before version {} was vacuumed", version + 1)),
                Some(entry) if version == 0 || changes_rows(&entry) => search.go_back(&entry, &log).boxed().await?,
                Some(_) => {}
            }
            version = version.saturating_sub(1);
        }
        Ok(search.cells)
    }
}

/// A cell that no commit is blamed for yet.
struct OpenCell {
    /// Among all the cells.
    position: usize,
    /// The name of its column in the version that the search has reached.
    column: String,
}

/// The rows that have open cells, as they are in the version that the search has reached.
struct BlameSearch {
    table: Table,
    keys: Vec<String>,
    rows: RecordBatch,
    /// For each of those rows.
    open: Vec<Vec<OpenCell>>,
    cells: Vec<Blamed>,
}

/// What a commit may have done to the keys of rows.
#[derive(Clone, Copy, PartialEq)]
enum KeyStability {
    /// It removed no row, so a row that differs from every earlier one is new.
    OnlyAdds,
    /// A row with new keys is new.
    Stable,
    /// A row with new keys may be an old one.
    MayBeReplaced,
    /// Besides, a row may have taken the keys of another.
    MayBeExchanged,
}

impl BlameSearch {
    /// The keys are cells only if there are no others.
    fn start(table: &Table, rows: RecordBatch, keys: Vec<String>) -> Result<Self> {
        let mut cells = Vec::new();
        let mut open = Vec::new();
        let mut seen = HashSet::new();
        for row in render::objects(&rows)? {
            let mut row_keys = row.clone();
            row_keys.retain(|name, _| keys.contains(name));
            if !seen.insert(serde_json::to_string(&row_keys)?) {
                let problem = format!("more than one row has {}", render::sentence(&row_keys));
                return Err(Error::data(problem).with_hint("add a column to --keys"));
            }
            let mut of_row = Vec::new();
            for (column, value) in row {
                if !keys.contains(&column) || keys.len() == rows.num_columns() {
                    let position = cells.len();
                    cells.push(Blamed::open(&row_keys, column.clone(), value));
                    of_row.push(OpenCell { position, column });
                }
            }
            open.push(of_row);
        }
        Ok(Self {
            table: table.clone(),
            keys,
            rows,
            open,
            cells,
        })
    }

    fn give_up(&mut self, reason: &str) {
        for cell in self.open.drain(..).flatten() {
            self.cells[cell.position].unknown_because = Some(reason.into());
        }
    }

    fn all_added_by(&mut self, commit: &Commit) {
        for cell in self.open.drain(..).flatten() {
            self.cells[cell.position].attribute_to(commit, None);
        }
    }

    /// Blames a commit for the cells that differ from the version before it, and moves on to that version.
    async fn go_back(&mut self, entry: &LogEntry, log: &Log) -> Result<()> {
        let commit = Commit::of(entry, log.time_of(entry).await?);
        let version = entry.version;
        if version == 0 {
            self.all_added_by(&commit);
            return Ok(());
        }
        let Some(before) = readable_equal_of(&self.table, version - 1, log).await? else {
            self.give_up(&format!("the versions before {version} were vacuumed"));
            return Ok(());
        };
        let renames = Renames::between(&before, &self.table).await?;
        let earlier = renames.apply(before.frame()?)?;
        if let Some(key) = self.keys.iter().find(|key| earlier.field(key).is_err()).cloned() {
            if before.files.is_empty() || replaces_with_other_rows(entry, &before) {
                self.all_added_by(&commit);
            } else {
                self.give_up(&format!("the key `{key}` was not there before version {version}"));
            }
            return Ok(());
        }
        let stability = self.key_stability(entry, &before, &renames).boxed().await;
        let matched = MatchedRows::find(&before.session, earlier, &self.rows, &self.keys).await?;
        let mut earlier_rows = Vec::new();
        for (row, cells) in std::mem::take(&mut self.open).into_iter().enumerate() {
            if let Some((earlier_row, cells)) = self.settle(row, cells, &matched, stability, &commit)? {
                earlier_rows.push(earlier_row as u64);
                self.open.push(cells);
            }
        }
        let rows = take_record_batch(&matched.earlier, &UInt64Array::from(earlier_rows))?;
        self.move_to(before, &rows, &renames)
    }

    /// Blames the commit for what it did to one row. Gives the earlier row with the cells that stay open, if any do.
    fn settle(
        &mut self,
        row: usize,
        cells: Vec<OpenCell>,
        matched: &MatchedRows,
        stability: KeyStability,
        commit: &Commit,
    ) -> Result<Option<(usize, Vec<OpenCell>)>> {
        let candidates = matched.candidates(row);
        let is_equal = |earlier: &usize| matched.shared.iter().all(|name| matched.agree(*earlier, row, name));
        let version = commit.version;
        let earlier = match (candidates.iter().copied().find(is_equal), candidates, stability) {
            (Some(equal), ..) => Ok(Some(equal)),
            (None, _, KeyStability::OnlyAdds) | (None, [], KeyStability::Stable) => Ok(None),
            (None, [], _) | (None, _, KeyStability::MayBeExchanged) => Err(format!("version {version} changed keys")),
            (None, [only], _) => Ok(Some(*only)),
            (None, ..) => Err(format!("several rows had these keys before version {version}")),
        };
        let mut unchanged = Vec::new();
        for cell in cells {
            let blamed = &mut self.cells[cell.position];
            match &earlier {
                Err(reason) => blamed.unknown_because = Some(reason.clone()),
                Ok(Some(earlier)) if matched.agree(*earlier, row, &cell.column) => unchanged.push(cell),
                Ok(Some(earlier)) if matched.shared.contains(&cell.column) => {
                    let field = field_of(matched.earlier.schema_ref(), &cell.column)?;
                    let previous = render::value(batch_column(&matched.earlier, field.name())?, *earlier)?;
                    blamed.attribute_to(commit, Some(previous));
                }
                Ok(_) => blamed.attribute_to(commit, None),
            }
        }
        let earlier = earlier.ok().flatten().filter(|_| !unchanged.is_empty());
        Ok(earlier.map(|earlier| (earlier, unchanged)))
    }

    /// `rows` are from `before`, and still have the later names.
    fn move_to(&mut self, before: Table, rows: &RecordBatch, renames: &Renames) -> Result<()> {
        let schema = before.schema();
        let open_names = self.open.iter_mut().flatten().map(|cell| &mut cell.column);
        for name in self.keys.iter_mut().chain(open_names) {
            if let Some(field) = find(&schema, renames.old_name(name).unwrap_or(name)) {
                name.clone_from(field.name());
            }
        }
        let fields = rows.schema_ref().fields().iter();
        let names = fields.map(|field| renames.old_name(field.name()).unwrap_or(field.name()));
        self.rows = RecordBatch::try_from_iter(names.zip(rows.columns().iter().cloned()))?;
        self.table = before;
        Ok(())
    }

    async fn key_stability(&self, entry: &LogEntry, before: &Table, renames: &Renames) -> KeyStability {
        if entry.removes.is_empty() {
            return KeyStability::OnlyAdds;
        }
        let steps = steps_in_place(entry).iter();
        let mut steps: Vec<Step> = steps.filter_map(|record| Step::from_keys(&record.step).ok()).collect();
        // A step before a rename knows the keys by their old names.
        let writes =
            |step: &Step, key: &str| step.may_write(key) || step.may_write(renames.old_name(key).unwrap_or(key));
        steps.retain(|step| {
            !["rename", "cast", "union"].contains(&step.name()) && self.keys.iter().any(|key| writes(step, key))
        });
        if steps.iter().any(|step| ["update", "derive"].contains(&step.name())) {
            return KeyStability::MayBeExchanged;
        }
        if !steps.is_empty() || reads_own_table(entry, before) {
            let diff = before.diff(&self.table, &self.keys).await;
            let has_new_keys = !diff.is_ok_and(|diff| diff.added == 0);
            if has_new_keys {
                return KeyStability::MayBeExchanged;
            }
        }
        if entry.operation() == "UPDATE" {
            return KeyStability::MayBeReplaced;
        }
        KeyStability::Stable
    }
}

fn reads_own_table(entry: &LogEntry, table: &Table) -> bool {
    let is_query = |record: &&CommitRecord| record.job.as_ref().is_some_and(|job| job.contains_key("sql"));
    let mut inputs = entry.record.iter().filter(is_query).flat_map(|record| &record.inputs);
    inputs.any(|input| input.table_id.as_deref() == Some(table.id()))
}

/// Whether a commit's rows come from a source or from an old version, and not from those of the version `before`.
fn replaces_with_other_rows(entry: &LogEntry, before: &Table) -> bool {
    let has_inputs = entry.record.as_ref().is_some_and(|record| !record.inputs.is_empty());
    let is_load = has_inputs && steps_in_place(entry).is_empty() && !reads_own_table(entry, before);
    is_load || restored_version(entry).is_some()
}

/// A version, or if that was vacuumed, an earlier one with the same content, as one before a compaction has.
async fn readable_equal_of(table: &Table, mut version: Version, log: &Log) -> Result<Option<Table>> {
    loop {
        match table.as_of(AsOf::Version(version)).await {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            opened => return opened.map(Some),
        }
        match log.entry(version).await? {
            Some(entry) if version > 0 && !changes_rows(&entry) => version -= 1,
            _ => return Ok(None),
        }
    }
}
