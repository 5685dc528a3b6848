//! Loading only what is new, by a column that never goes down.
//!
//! A query asks for the last value again, since more rows may have arrived with it, and for rows whose cursor is
//! null. Those that were loaded are known by their hashes.

use super::interface::{Database, DatabaseColumn};
use super::rank::{CursorKind, LowerBound};
use super::ties::{CursorPosition, RowHasher, RowHashes, StoredColumn, TieCounts, row_hash, take_hash};
use super::value::{DatabaseRow, DatabaseValue};
use crate::error::{At, Error, Result};
use crate::source::context::ReadContext;
use crate::types;
use crate::types::names::{field_of, same_name};

const MOST_SAMPLES: usize = 16;

/// The cursor among a source's columns.
pub(super) struct CursorColumn<'a> {
    columns: &'a [DatabaseColumn],
    context: &'a ReadContext,
    index: usize,
    /// Absent if its type does not say, and it has no value to tell by.
    kind: Option<CursorKind>,
    /// The columns that tell tied rows apart, unless all do.
    keys: Vec<usize>,
}

/// What a source has of the rows at a position.
#[derive(Default)]
pub(super) struct TieSurvey {
    tied: TieCounts,
    nulls: TieCounts,
    /// Whether one of the last rows that were loaded is there as it was.
    pub has_a_last_row: bool,
    /// Whether there are rows with the position's value, which cannot be compared for lack of a column.
    pub may_have_a_last_row: bool,
}

impl<'a> CursorColumn<'a> {
    pub async fn find(
        name: &str,
        columns: &'a [DatabaseColumn],
        database: &mut dyn Database,
        context: &'a ReadContext,
    ) -> Result<Self> {
        let schema = types::schema(
            columns
                .iter()
                .map(|column| (column.name.clone(), column.data_type.clone())),
        );
        let position = |name: &str| -> Result<usize> { Ok(schema.index_of(field_of(&schema, name)?.name())?) };
        let index = position(name).at("--cursor")?;
        let data_type = &columns[index].data_type;
        let kind = match CursorKind::of_type(data_type) {
            Some(kind) => Some(kind),
            None if data_type.is_null() => database.cursor_kind(index).await?,
            None => {
                let read_as = types::name(data_type);
                let problem = format!("a cursor must be a number or a time, and `{name}` is read as {read_as}");
                return Err(Error::usage(problem).with_hint("cast it in a --query"));
            }
        };
        // An upsert wants a tied row again if any of it has changed.
        let keys = context.keys.iter().filter(|_| !context.upserts);
        Ok(Self {
            keys: keys.map(|key| position(key)).collect::<Result<_>>().at("--keys")?,
            columns,
            context,
            index,
            kind,
        })
    }

    pub fn name(&self) -> &str {
        &self.columns[self.index].name
    }

    fn kind_at(&self, position: &CursorPosition) -> CursorKind {
        let is_time = |value: &String| CursorKind::Time.rank(value.as_bytes()).is_some();
        match self.kind {
            Some(kind) => kind,
            None if position.value.iter().all(is_time) => CursorKind::Time,
            None => CursorKind::Float,
        }
    }

    fn hasher_for(&self, position: &CursorPosition) -> RowHasher {
        if !position.columns.is_empty() {
            return RowHasher::new(&position.columns, &position.keys, self.columns);
        }
        let is_in_source = |name: &String| {
            let mut names = self.columns.iter().map(|column| self.context.spelt(&column.name));
            names.any(|own| same_name(&own, name))
        };
        let mut hasher = RowHasher::legacy(&self.keys, self.columns);
        hasher.is_unreliable |= self.keys.is_empty() && !self.context.known_columns().iter().all(is_in_source);
        hasher
    }

    /// Reads the rows from a position on, only to compare them with those that were loaded.
    pub async fn survey(&self, position: &CursorPosition, database: &mut dyn Database) -> Result<TieSurvey> {
        let kind = self.kind_at(position);
        let value = position.value.as_deref().unwrap_or_default();
        let boundary = kind.rank(value.as_bytes());
        let hasher = self.hasher_for(position);
        let whole_rows = RowHasher::new(&position.columns, &[], self.columns);
        let (mut tied, mut nulls) = (position.tied.clone(), position.nulls.clone());
        let mut survey = TieSurvey::default();
        survey.tied.loaded = tied.values().sum();
        survey.nulls.loaded = nulls.values().sum();
        let mut has_a_sample = false;
        let mut compare = |row: DatabaseRow| {
            let (loaded, counts) = match row[self.index].text().and_then(|text| kind.rank(text)) {
                None => (&mut nulls, &mut survey.nulls),
                rank if rank == boundary => (&mut tied, &mut survey.tied),
                _ => return Ok(()),
            };
            has_a_sample |= whole_rows.hashes(&row).any(|hash| position.samples.contains(&hash));
            *counts.present.entry(row_hash(&row)).or_default() += 1;
            if hasher.take(&row, loaded) {
                counts.recognised += 1;
            } else {
                counts.unrecognised += 1;
            }
            Ok(())
        };
        let bound = kind.lower_bound(self.index, value, None)?;
        database.read(bound.as_ref(), &mut compare).await?;
        let last_rows = if boundary.is_some() {
            &survey.tied
        } else {
            &survey.nulls
        };
        survey.has_a_last_row = has_a_sample || (position.samples.is_empty() && last_rows.recognised > 0);
        survey.may_have_a_last_row =
            whole_rows.has_lost_a_column() && last_rows.recognised + last_rows.unrecognised > 0;
        Ok(survey)
    }

    /// The cursor of a load that goes on from a position.
    pub async fn resume(&self, before: CursorPosition, database: &mut dyn Database) -> Result<Cursor> {
        let kind = self.kind_at(&before);
        let value = before.value.as_deref();
        let boundary = value.and_then(|value| kind.rank(value.as_bytes()));
        if let (Some(value), None) = (value, boundary) {
            let problem = format!(
                "the cursor is at `{value}`, which is no value of `{}` any more",
                self.name()
            );
            let hint = "cast the column to its old type in a --query; or --force loads every row again";
            return Err(Error::data(problem).with_hint(hint));
        }
        let lookback = self.context.options.lookback.as_deref();
        let bound = kind.lower_bound(self.index, value.unwrap_or_default(), lookback)?;
        let mut hasher = self.hasher_for(&before);
        if self.context.upserts {
            hasher = hasher.of_whole_rows(self.columns.len());
        }
        let (mut tied, mut nulls) = (None, None);
        if hasher.is_unreliable && !(before.tied.is_empty() && before.nulls.is_empty()) {
            let survey = self.survey(&before, database).await?;
            tied = self.by_count(survey.tied, "the cursor's last value")?;
            nulls = self.by_count(survey.nulls, "no cursor")?;
        }
        // Without the last rows, the earlier ones of a lookback would take their place.
        let tied = tied.or(lookback.map(|_| LoadedRows::Stored(RowHashes::new())));
        let now = CursorPosition {
            value: before.value,
            columns: self.columns.iter().map(StoredColumn::of).collect(),
            keys: self.keys.clone(),
            ..CursorPosition::default()
        };
        Ok(Cursor {
            column: self.index,
            tied: tied.unwrap_or(LoadedRows::Stored(before.tied)),
            nulls: nulls.unwrap_or(LoadedRows::Stored(before.nulls)),
            greatest: boundary,
            has_reached_boundary: boundary.is_none(),
            has_new_columns: hasher.is_unreliable && !before.columns.is_empty(),
            kind,
            bound,
            boundary,
            hasher,
            now,
        })
    }

    fn by_count(&self, counts: TieCounts, having: &str) -> Result<Option<LoadedRows>> {
        let Some(are_all_loaded) = counts.are_all_loaded() else {
            let problem = format!(
                "the columns have changed, so it is not known which of the {} rows with {having} in `{}` are the {} that were loaded",
                counts.recognised + counts.unrecognised,
                self.name(),
                counts.loaded
            );
            return Err(Error::data(problem).with_hint("load once with --mode upsert --keys COLUMNS"));
        };
        let is_counted = are_all_loaded && counts.unrecognised > 0;
        Ok(is_counted.then_some(LoadedRows::Counted(counts.present)))
    }
}

/// Which of the tied rows, or of the nulls, are passed over.
enum LoadedRows {
    /// By the hashes of the stored position.
    Stored(RowHashes),
    /// By the hashes of whole rows, which a survey has found to be the loaded ones.
    Counted(RowHashes),
}

/// Follows the rows of one load.
pub(super) struct Cursor {
    column: usize,
    kind: CursorKind,
    pub bound: Option<LowerBound>,
    /// The rank of the last load's value.
    boundary: Option<i128>,
    hasher: RowHasher,
    tied: LoadedRows,
    nulls: LoadedRows,
    pub now: CursorPosition,
    greatest: Option<i128>,
    /// Whether a row has had the last load's value, or a greater one.
    pub has_reached_boundary: bool,
    /// Whether the columns have changed so that `now` is worth storing even with no new row.
    pub has_new_columns: bool,
}

impl Cursor {
    /// Whether rows are passed over only because there are as many as were loaded.
    pub fn counts_rows(&self) -> bool {
        matches!(self.tied, LoadedRows::Counted(_)) || matches!(self.nulls, LoadedRows::Counted(_))
    }

    /// Notes a row, and gives whether it is still to be loaded.
    pub fn is_new(&mut self, row: &[DatabaseValue]) -> bool {
        let text = row[self.column].text();
        let rank = text.and_then(|text| self.kind.rank(text));
        if rank > self.greatest {
            self.greatest = rank;
            self.now.value = text.map(|text| String::from_utf8_lossy(text).into());
            self.now.tied.clear();
            self.now.samples.clear();
        }
        if rank.is_none() || rank == self.greatest {
            self.remember(row, rank.is_some());
        }
        self.has_reached_boundary |= rank >= self.boundary;
        let loaded = match rank {
            None => &mut self.nulls,
            _ if rank == self.boundary => &mut self.tied,
            Some(rank) => return self.bound.as_ref().is_none_or(|bound| rank >= bound.rank),
        };
        match loaded {
            LoadedRows::Counted(hashes) => !take_hash(&row_hash(row), hashes),
            LoadedRows::Stored(hashes) => hashes.is_empty() || !self.hasher.take(row, hashes),
        }
    }

    fn remember(&mut self, row: &[DatabaseValue], has_rank: bool) {
        let now = &mut self.now;
        let hash = if now.keys.is_empty() {
            row_hash(row)
        } else {
            row_hash(now.keys.iter().map(|key| &row[*key]))
        };
        let hashes = if has_rank { &mut now.tied } else { &mut now.nulls };
        *hashes.entry(hash).or_default() += 1;
        if has_rank && !now.keys.is_empty() {
            now.samples.insert(row_hash(row));
            if now.samples.len() > MOST_SAMPLES {
                now.samples.pop_last();
            }
        }
    }
}
