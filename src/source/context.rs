//! All that reading a source depends on.

use arrow::datatypes::{DataType, SchemaRef};

use super::names;
use super::options::ReadOptions;
use super::remembered::{self, RememberedFormats};
use super::resolver::PathResolver;
use crate::error::Result;
use crate::exec::Session;
use crate::storage::Location;
use crate::table::progress::Progress;
use crate::types::names::same_name;

/// Where the rows are going, as far as that bears on reading them.
#[derive(Clone, Default)]
pub(crate) struct Destination {
    pub table: Option<Location>,
    pub progress: Progress,
    /// Whether the rows join those that are there, rather than replace them.
    pub adds_rows: bool,
    /// The table's columns, if the rows go straight into them.
    pub schema: Option<SchemaRef>,
    /// The columns that identify a row.
    pub keys: Vec<String>,
    pub upserts: bool,
    /// Whether the table has no data, so that a column which has never had a value can still change type.
    pub is_empty: bool,
}

/// Which rows the types of text are chosen from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Inference {
    /// The first few. The rest are checked as they are read, and may prove the guess wrong.
    Sample,
    /// All of them, which costs a further pass.
    AllRows,
}

/// The options of a read, and what its table remembers of earlier ones.
#[derive(Clone)]
pub(crate) struct ReadContext {
    pub(super) session: Session,
    pub(super) options: ReadOptions,
    pub(super) resolver: PathResolver,
    pub(super) target: Option<Location>,
    pub(super) progress: Progress,
    pub(super) adds_rows: bool,
    pub(super) keys: Vec<String>,
    pub(super) upserts: bool,
    pub(super) remembered: RememberedFormats,
    /// The types that columns of these names must have.
    pub(super) expected: Option<SchemaRef>,
    pub(super) declared: Vec<(String, DataType)>,
    pub(super) known_columns: Vec<String>,
    pub(super) inference: Inference,
    pub(super) chunk_bytes: usize,
}

impl ReadContext {
    pub fn new(
        session: &Session,
        options: &ReadOptions,
        destination: Destination,
        resolver: &PathResolver,
    ) -> Result<Self> {
        let Destination {
            table,
            progress,
            adds_rows,
            schema,
            keys,
            upserts,
            is_empty,
        } = destination;
        let remembered: RememberedFormats = progress.get(remembered::KEY)?.unwrap_or_default();
        let names = remembered.columns.iter().map(|column| column.name.clone());
        // A file without a header has the columns of the first file, whatever steps have added to the table since.
        let known_columns = match &schema {
            Some(schema) if remembered.columns.is_empty() => {
                schema.fields().iter().map(|field| field.name().clone()).collect()
            }
            _ => names.collect(),
        };
        Ok(Self {
            session: session.clone(),
            options: if adds_rows {
                remembered.complete(options)
            } else {
                options.clone()
            },
            resolver: resolver.clone(),
            expected: adds_rows.then(|| remembered.expected(schema, is_empty)),
            declared: options.declared_types()?,
            inference: Inference::Sample,
            chunk_bytes: 256 << 10,
            target: table,
            progress,
            adds_rows,
            keys,
            upserts,
            remembered,
            known_columns,
        })
    }

    /// Whether what was loaded before is left out.
    pub(super) fn skips_loaded(&self) -> bool {
        self.adds_rows && !self.options.force
    }

    pub(super) fn declared(&self, column: &str) -> Option<&DataType> {
        let names = |name: &str| {
            same_name(name.trim(), column) || (self.options.clean_names && names::snake_case(name) == column)
        };
        self.declared
            .iter()
            .find(|(name, _)| names(name))
            .map(|(_, data_type)| data_type)
    }

    pub(super) fn known_columns(&self) -> &[String] {
        &self.known_columns
    }
}
