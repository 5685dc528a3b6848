//! The rows of a table that a write replaces.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use arrow::array::AsArray;
use arrow::datatypes::{DataType, Int64Type};
use datafusion::prelude::{DataFrame, Expr, ident};
use futures::TryStreamExt;
use roaring::{RoaringBitmap, RoaringTreemap};

use crate::error::Result;
use crate::exec::columns::Columns;
use crate::exec::expr::{idents, null_of};
use crate::exec::functions::InternalFunction;
use crate::exec::run::stream_rows;
use crate::parquet::selection::RowFilter;
use crate::table::Table;
use crate::table::extra_columns::ExtraColumn;
use crate::table::file::{DataFile, except};
use crate::table::layout::TableLayout;
use crate::table::scan::FileRead;
use crate::table::schema::SchemaField;
use crate::types;
use crate::types::names::carried;

/// The carried column of addresses: the position of a row's file among the table's in the high 32 bits, and that of the
/// row in its file in the low.
pub(crate) const ADDRESS: &str = "__limno_carried_address";
/// The carried column with a hash of the values that a row had.
pub(super) const OLD_HASH: &str = "__limno_carried_hash";

/// The carried column with the value that a computed column had.
pub(super) fn old_value(column: &str) -> String {
    carried(format_args!("old_{column}"))
}

pub(super) fn hash_of_row(layout: &TableLayout) -> Expr {
    let names: Vec<String> = layout
        .schema
        .fields()
        .iter()
        .map(|field| field.name().clone())
        .collect();
    InternalFunction::RowHash.call(idents(&names))
}

/// The columns whose values the table makes: the generated and the identity columns.
pub(super) fn computed_columns(layout: &TableLayout) -> impl Iterator<Item = &SchemaField> {
    layout
        .columns
        .iter()
        .filter(|column| column.generation_expression().is_some() || column.is_identity())
}

/// Whether a write must tell the rows that it changes from those that it leaves as they are.
pub(super) fn compares_rows(layout: &TableLayout) -> bool {
    let recomputes = computed_columns(layout).next().is_some();
    layout.has_deletion_vectors() || layout.has_change_feed() || layout.tracks_rows() || recomputes
}

/// Some rows of one version of a table.
#[derive(Clone)]
pub(crate) struct SelectedRows {
    /// With the layout that the rows are read in.
    pub(super) table: Table,
    /// By the position of the file among the table's.
    pub(super) files: BTreeMap<u32, RowFilter>,
}

impl Table {
    /// Its rows with their [`ADDRESS`].
    pub(crate) fn frame_with_addresses(&self) -> Result<DataFrame> {
        let all = SelectedRows::whole_files(self, &self.files);
        self.scan(vec![address_column()], all.reads())
    }
}

fn address_column() -> ExtraColumn {
    ExtraColumn::computed(types::field(ADDRESS, DataType::Int64))
}

impl SelectedRows {
    pub fn whole_files(table: &Table, files: &[DataFile]) -> Self {
        let keys: HashSet<_> = files.iter().map(DataFile::key).collect();
        let positions = (0..)
            .zip(table.files.iter())
            .filter(|(_, file)| keys.contains(&file.key()));
        Self {
            table: table.clone(),
            files: positions.map(|(position, _)| (position, RowFilter::All)).collect(),
        }
    }

    /// The rows for which `condition` is true.
    pub async fn matching(table: &Table, condition: Expr) -> Result<Self> {
        Self::at_addresses(table, table.frame_with_addresses()?.filter(condition)?).await
    }

    /// The rows whose addresses are in `found`, which comes from [`Table::frame_with_addresses`].
    pub async fn at_addresses(table: &Table, found: DataFrame) -> Result<Self> {
        let mut addresses = RoaringTreemap::new();
        let mut batches = stream_rows(&table.session, &found.select([ident(ADDRESS)])?).await?;
        while let Some(batch) = batches.try_next().await? {
            addresses.extend(
                batch
                    .column(0)
                    .as_primitive::<Int64Type>()
                    .iter()
                    .flatten()
                    .map(i64::cast_unsigned),
            );
        }
        Ok(Self::of_addresses(table, &addresses))
    }

    pub fn of_addresses(table: &Table, addresses: &RoaringTreemap) -> Self {
        let filter = |(position, rows): (u32, &RoaringBitmap)| {
            let is_whole = table.files[position as usize].rows() == Some(rows.len());
            (
                position,
                if is_whole {
                    RowFilter::All
                } else {
                    RowFilter::Only(Arc::new(rows.clone()))
                },
            )
        };
        let files = addresses.bitmaps().filter(|(_, rows)| !rows.is_empty());
        Self {
            table: table.clone(),
            files: files.map(filter).collect(),
        }
    }

    /// Those of them for which `condition` is true.
    pub async fn narrowed(&self, condition: Expr) -> Result<Self> {
        Self::at_addresses(&self.table, self.with_addresses()?.filter(condition)?).await
    }

    /// Their values and their [`ADDRESS`].
    pub fn with_addresses(&self) -> Result<DataFrame> {
        self.of_files().scan(vec![address_column()], self.reads())
    }

    /// With all the rows of their files, unless deletion vectors spare those a rewrite. A file then keeps its order.
    pub fn with_rows_to_rewrite(mut self) -> Self {
        if !self.table.layout.has_deletion_vectors() {
            self.files.values_mut().for_each(|rows| *rows = RowFilter::All);
        }
        self
    }

    /// The same rows, to be read in a layout that has the table's columns and perhaps more.
    pub fn read_as(mut self, layout: &Arc<TableLayout>) -> Self {
        self.table.layout = layout.clone();
        self
    }

    /// The table as if it had only the files that they are in.
    pub(super) fn of_files(&self) -> Table {
        self.table.with_files(
            self.files
                .keys()
                .map(|position| self.table.files[*position as usize].clone())
                .collect(),
        )
    }

    fn reads(&self) -> Vec<FileRead> {
        let read = |(position, rows): (&u32, &RowFilter)| FileRead {
            rows: rows.clone(),
            constants: Vec::new(),
            numberings: vec![(ADDRESS.into(), i64::from(*position) << 32)],
        };
        self.files.iter().map(read).collect()
    }

    pub fn layout(&self) -> &Arc<TableLayout> {
        &self.table.layout
    }

    pub fn file_count(&self) -> usize {
        self.files.len()
    }

    pub fn is_whole_files(&self) -> bool {
        self.files.values().all(|rows| matches!(rows, RowFilter::All))
    }

    pub fn is_whole_table(&self) -> bool {
        self.files.len() == self.table.files.len() && self.is_whole_files()
    }

    pub async fn count(&self) -> Result<u64> {
        let mut whole = Vec::new();
        let mut count = 0;
        for (position, rows) in &self.files {
            match rows {
                RowFilter::Only(rows) => count += rows.len(),
                _ => whole.push(self.table.files[*position as usize].clone()),
            }
        }
        Ok(count + self.table.with_files(whole).count().await?)
    }

    /// Their values, and nothing else.
    pub fn values(&self) -> Result<DataFrame> {
        self.of_files().scan(Vec::new(), self.reads())
    }

    /// Their values, with the carried columns by which [`super::replace_rows`] knows them again.
    pub fn rows(&self) -> Result<DataFrame> {
        let layout = &self.table.layout;
        if !compares_rows(layout) {
            return self.values();
        }
        let mut columns = vec![(OLD_HASH.into(), hash_of_row(layout))];
        columns.extend(computed_columns(layout).map(|column| (old_value(&column.name), ident(&column.name))));
        self.of_files()
            .scan_with_ids(vec![address_column()], self.reads())?
            .with(columns)
    }

    /// Gives `rows` the carried columns of [`Self::rows`] that it lacks. Their nulls make every row a new one.
    pub(super) fn with_carried_columns(&self, rows: DataFrame) -> Result<DataFrame> {
        let model = self.rows()?;
        let mut missing = Vec::new();
        for name in model
            .carried_names()
            .into_iter()
            .filter(|name| rows.field(name).is_err())
        {
            let null = null_of(model.field(&name)?.data_type())?;
            missing.push((name, null));
        }
        rows.with(missing)
    }

    /// The other rows of the files that they are in.
    fn rest_of_files(&self) -> Self {
        let rest = |(position, rows): (&u32, &RowFilter)| match rows {
            RowFilter::Only(rows) => Some((*position, RowFilter::Except(rows.clone()))),
            _ => None,
        };
        Self {
            table: self.table.clone(),
            files: self.files.iter().filter_map(rest).collect(),
        }
    }

    /// The other rows of the files that they are in, for copying. Nothing if there are none.
    pub(super) fn rows_to_copy(&self) -> Result<Option<DataFrame>> {
        let rest = self.rest_of_files();
        (!rest.files.is_empty())
            .then(|| rest.of_files().scan_with_ids(Vec::new(), rest.reads()))
            .transpose()
    }

    /// All the other rows of the table.
    pub fn other_rows(&self) -> Result<DataFrame> {
        let mut others = Self::whole_files(&self.table, &except(&self.table.files, &self.of_files().files));
        others.files.extend(self.rest_of_files().files);
        others.values()
    }
}
