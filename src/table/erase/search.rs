//! Finds the rows that match a condition in data files of any age, also those that a deletion vector hides.

use std::collections::{HashMap, HashSet};

use arrow::array::AsArray;
use arrow::datatypes::Int64Type;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::Operator;
use datafusion::prelude::{DataFrame, Expr, ident};
use futures::TryStreamExt;
use roaring::{RoaringBitmap, RoaringTreemap};

use super::lines::{BranchHistory, listed_name};
use super::values::{CandidateValues, ErasedValues};
use crate::error::{Error, ErrorKind, Result};
use crate::exec::Session;
use crate::exec::functions::InternalFunction;
use crate::exec::run::stream_rows;
use crate::sql::plan_condition;
use crate::table::Table;
use crate::table::deletion_vectors::FileRows;
use crate::table::file::{DataFile, except};
use crate::table::renames::{ColumnNames, lasting_columns};
use crate::table::rewrite::{ADDRESS, SelectedRows};
use crate::types::names::{find, same_name};
use crate::types::render;

/// Whether an error says that a condition does not suit some rows, and not that they could not be fetched.
pub(super) fn is_mismatch(error: &Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::Usage | ErrorKind::UnknownColumn | ErrorKind::Data
    )
}

/// The values of a column of longs in the rows where a condition is true.
pub(super) async fn numbers_where(
    session: &Session,
    rows: DataFrame,
    sql: &str,
    column: &str,
) -> Result<RoaringTreemap> {
    let condition = plan_condition(session, sql, &rows)?;
    let mut batches = stream_rows(session, &rows.filter(condition)?.select([ident(column)])?).await?;
    let mut numbers = RoaringTreemap::new();
    while let Some(batch) = batches.try_next().await? {
        let values = batch.column(0).as_primitive::<Int64Type>();
        numbers.extend(values.iter().flatten().map(i64::cast_unsigned));
    }
    Ok(numbers)
}

/// What has been found so far. No file is searched twice under the same columns.
pub(super) struct RowSearch {
    pub condition: String,
    /// The positions of the matching rows in each file that has any.
    pub positions: HashMap<String, RoaringBitmap>,
    /// The files in which the condition could be evaluated.
    pub searched: HashSet<String>,
    /// For each schema, the files that were searched under it.
    searched_as: HashMap<String, HashSet<String>>,
    candidates: CandidateValues,
    has_named_values: bool,
    pub values: ErasedValues,
}

impl RowSearch {
    pub fn new(condition: &str) -> Self {
        Self {
            condition: condition.into(),
            positions: HashMap::new(),
            searched: HashSet::new(),
            searched_as: HashMap::new(),
            candidates: CandidateValues::default(),
            has_named_values: false,
            values: ErasedValues::default(),
        }
    }

    /// Searches the files of a version. `main` is the newest of the table, whose names the condition is read in first.
    pub async fn search(&mut self, table: &Table, main: &Table) -> Result<()> {
        let schema = &table.layout.metadata.schema_string;
        let mut names = HashSet::new();
        let mut files = Vec::new();
        for file in table.files.iter() {
            let name = listed_name(file, &table.location);
            if !self.searched_as.get(schema).is_some_and(|known| known.contains(&name)) && names.insert(name) {
                files.push(with_deleted_rows(file));
            }
        }
        let table = table.with_files(files);
        let addresses = self.matches(&table, main).await?;
        for (file, rows) in addresses.bitmaps() {
            let name = listed_name(&table.files[file as usize], &table.location);
            *self.positions.entry(name).or_default() |= rows;
        }
        let mut batches = stream_rows(
            &table.session,
            &SelectedRows::of_addresses(&table, &addresses).values()?,
        )
        .await?;
        while let Some(batch) = batches.try_next().await? {
            self.candidates.add_rows(&batch, &table.layout.stored)?;
        }
        self.searched.extend(names.iter().cloned());
        self.searched_as.entry(schema.clone()).or_default().extend(names);
        Ok(())
    }

    /// Tries the columns under their newest names, then in their newest types too, and then as they were.
    async fn matches(&mut self, table: &Table, main: &Table) -> Result<RoaringTreemap> {
        let own = table.frame_with_addresses()?;
        let mut readings = Vec::new();
        if table.layout.columns != main.layout.columns {
            let names = names_in_main(table, main).await?;
            readings.push(renamed(own.clone(), &names, None)?);
            readings.push(renamed(own.clone(), &names, Some(main))?);
        }
        // An old name may be another column's now, so it counts only in a condition that the newest names do not suit.
        if readings.is_empty() || plan_condition(&table.session, &self.condition, &main.frame()?).is_err() {
            readings.push(own);
        }
        let mut first_error = None;
        for rows in readings {
            match numbers_where(&table.session, rows.clone(), &self.condition, ADDRESS).await {
                Ok(addresses) => {
                    self.note_named_values(&plan_condition(&table.session, &self.condition, &rows)?)?;
                    return Ok(addresses);
                }
                Err(error) if is_mismatch(&error) => _ = first_error.get_or_insert(error),
                Err(error) => return Err(error),
            }
        }
        Err(first_error.unwrap_or_else(|| Error::internal("the condition was not tried")))
    }

    /// Notes the values that the condition wants something to equal.
    fn note_named_values(&mut self, condition: &Expr) -> Result<()> {
        if std::mem::replace(&mut self.has_named_values, true) {
            return Ok(());
        }
        let mut operands: Vec<&Expr> = Vec::new();
        condition.apply(|part| {
            match part {
                Expr::Not(_) => return Ok(TreeNodeRecursion::Jump),
                Expr::BinaryExpr(both) if both.op == Operator::Eq => operands.extend([&*both.left, &*both.right]),
                Expr::InList(list) if !list.negated => operands.extend(&list.list),
                _ => {}
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
        let mut literals = Vec::new();
        for operand in operands.into_iter().filter(|operand| !operand.any_column_refs()) {
            operand.apply(|part| {
                literals.extend(part.as_literal().cloned());
                Ok(TreeNodeRecursion::Continue)
            })?;
        }
        for literal in literals {
            if let Some(text) = render::text(&literal.to_array()?, 0)? {
                self.candidates.add_named(&text);
            }
        }
        Ok(())
    }

    /// The files of a version that hold matching rows.
    pub fn holding(&self, table: &Table) -> Vec<DataFile> {
        let holds = |file: &&DataFile| self.positions.contains_key(&listed_name(file, &table.location));
        table.files.iter().filter(holds).cloned().collect()
    }

    /// The addresses of the matching rows that a version shows.
    pub async fn rows_in(&self, table: &Table) -> Result<RoaringTreemap> {
        let mut bitmaps = Vec::new();
        for (position, file) in (0..).zip(table.files.iter()) {
            if let Some(rows) = self.positions.get(&listed_name(file, &table.location)) {
                bitmaps.push((position, rows - &FileRows::of(table, file).await?.deleted));
            }
        }
        Ok(RoaringTreemap::from_bitmaps(
            bitmaps.into_iter().filter(|(_, rows)| !rows.is_empty()),
        ))
    }

    /// Counts as erased the values that were found, and that no row has which stays in the table or on a branch.
    pub async fn settle_values(&mut self, lines: &[BranchHistory]) -> Result<()> {
        let mut seen: Vec<DataFile> = Vec::new();
        for line in lines {
            let table = line.newest.with_files(except(&line.newest.files, &seen));
            if self.candidates.is_empty() {
                break;
            }
            let staying = SelectedRows::of_addresses(&table, &self.rows_in(&table).await?).other_rows()?;
            let mut batches = stream_rows(&table.session, &staying).await?;
            while let Some(batch) = batches.try_next().await? {
                self.candidates.remove_rows(&batch, &table.layout.stored)?;
            }
            seen.extend(table.files.iter().cloned());
        }
        self.values.extend(std::mem::take(&mut self.candidates));
        Ok(())
    }
}

/// The bounds of a file with a deletion vector may be those of the rows that are left.
fn with_deleted_rows(file: &DataFile) -> DataFile {
    DataFile {
        deletion_vector: None,
        stats: file.stats.clone().filter(|_| file.deletion_vector.is_none()),
        ..file.clone()
    }
}

/// The columns of a version, on any line, that the table's newest still has.
async fn names_in_main(table: &Table, main: &Table) -> Result<Vec<ColumnNames>> {
    let Some(branch) = table
        .location
        .branch()
        .filter(|branch| table.version >= branch.first_version())
    else {
        return lasting_columns(&table.layout, table.version, main).await;
    };
    let Some(version) = branch.base else {
        return Ok(Vec::new());
    };
    let base = Table::load(&table.session, &table.location, version).await?;
    let on_branch = lasting_columns(&base.layout, version, table).await?;
    let in_main = lasting_columns(&base.layout, version, main).await?;
    let across = |own: ColumnNames| {
        let new = in_main.iter().find(|names| names.old == own.old)?.new.clone();
        Some(ColumnNames { old: own.new, new })
    };
    Ok(on_branch.into_iter().filter_map(across).collect())
}

/// The rows under their new names, and in the types of a table if one is given.
fn renamed(rows: DataFrame, names: &[ColumnNames], types_of: Option<&Table>) -> Result<DataFrame> {
    let mut columns = Vec::new();
    for field in rows.schema().fields() {
        let is_taken = names.iter().any(|names| same_name(&names.new, field.name()));
        let name = match names.iter().find(|names| names.old == *field.name()) {
            Some(names) => &names.new,
            None if is_taken => continue,
            None => field.name(),
        };
        let value = match types_of.and_then(|table| find(&table.layout.schema, name)) {
            Some(wanted) => InternalFunction::WhereExact(wanted.data_type().clone()).call(vec![ident(field.name())]),
            None => ident(field.name()),
        };
        columns.push(value.alias(name));
    }
    Ok(rows.select(columns)?)
}
