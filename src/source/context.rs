//! All that reading a source depends on.

use arrow::datatypes::{DataType, FieldRef, SchemaRef};

use super::names::{self, WantedName};
use super::options::{OnResend, ReadOptions};
use super::remembered::{self, RememberedFormats};
use super::resolver::PathResolver;
use crate::error::Result;
use crate::exec::Session;
use crate::storage::Location;
use crate::table::progress::Progress;
use crate::types;
use crate::types::names::{find, same_name};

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
    /// Whether a column that a file lacks must be told from one that it has as null.
    pub marks_absent_columns: bool,
    /// Whether the table has no data, so that a column which has never had a value can still change type.
    pub is_empty: bool,
}

/// Which rows the types of text are chosen from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Inference {
    /// The first few. The rest are checked as they are read, and may prove the guess wrong. JSON is read
    /// whole, since any record may bring a column.
    Sample,
    /// Likewise, and the first records of JSON stand for all in their keys too. Any error may then be that guess's.
    SampleOfKeys,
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
    pub(super) marks_absent_columns: bool,
    pub(super) remembered: RememberedFormats,
    /// The types that columns of these names must have.
    pub(super) expected: Option<SchemaRef>,
    /// Whether `expected` is the table's own schema, rather than what it remembers of a source that goes through steps.
    pub(super) expects_table_types: bool,
    /// Whether there is no table yet, or one without rows that this load replaces.
    pub(super) creates_table: bool,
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
            marks_absent_columns,
            is_empty,
        } = destination;
        let remembered: RememberedFormats = progress.get(remembered::KEY)?.unwrap_or_default();
        let names = remembered.columns.iter().map(|column| column.name.clone());
        // A file without a header has the columns of the first file, whatever steps have added to the table since.
        let known_columns = match &schema {
            Some(schema) if remembered.columns.is_empty() => {
                schema.fields().iter().map(|field| field.name().clone()).collect()
            }
            _ => names.collect::<Vec<String>>(),
        };
        let source_column = options.source_column.as_ref().or(remembered.source_column.as_ref());
        let known_columns = known_columns
            .into_iter()
            .filter(|name| Some(name) != source_column)
            .collect();
        Ok(Self {
            session: session.clone(),
            options: if adds_rows {
                remembered.complete(options)
            } else {
                options.clone()
            },
            resolver: resolver.clone(),
            expects_table_types: schema.is_some(),
            creates_table: table.is_some() && !adds_rows && is_empty,
            expected: adds_rows.then(|| remembered.expected(schema, is_empty)),
            declared: options.declared_types()?,
            inference: Inference::Sample,
            chunk_bytes: 256 << 10,
            target: table,
            progress,
            adds_rows,
            keys,
            upserts,
            marks_absent_columns,
            remembered,
            known_columns,
        })
    }

    /// Whether what was loaded before is left out.
    pub(super) fn skips_loaded(&self) -> bool {
        self.adds_rows && !self.options.force
    }

    /// Whether a loaded file that comes with other content is loaded as new, beside its old rows.
    pub(super) fn keeps_resent(&self) -> bool {
        self.options.on_resend.is_none_or(|action| action == OnResend::Keep)
    }

    /// What a name in the source is called in the table, unless it has to be numbered.
    pub(super) fn spelt(&self, name: &str) -> String {
        if !self.options.clean_names {
            return name.trim().into();
        }
        let cleaned = names::snake_case(name);
        if !self.adds_rows || !name.contains(names::is_combining) {
            return cleaned;
        }
        // A table whose names were once cut at such marks keeps them so.
        let cut = names::snake_case_keeping(name, |_| false);
        let is_known = |name: &String| self.known_columns.contains(name);
        if is_known(&cut) && !is_known(&cleaned) {
            cut
        } else {
            cleaned
        }
    }

    /// The name that the column at a position in a source asks for.
    pub(super) fn wanted_name(&self, source: &str, position: usize) -> WantedName {
        WantedName::at(position, source, self.spelt(source))
    }

    /// The type that `--types` or `--all-text` gives a column.
    pub(super) fn declared_or_text(&self, column: &str) -> Option<&DataType> {
        let is_named =
            |name: &str| same_name(name.trim(), column) || (self.options.clean_names && self.spelt(name) == column);
        let declared = self.declared.iter().find(|(name, _)| is_named(name));
        declared
            .map(|(_, data_type)| data_type)
            .or(self.options.all_text.then_some(&DataType::Utf8))
    }

    /// The type that a column must have to join the table.
    pub(super) fn expected_type(&self, column: &str) -> Option<&DataType> {
        Some(find(self.expected.as_ref()?, column)?.data_type())
    }

    /// Whether the table has a column or field that has never had a value, so that any type fits it.
    pub(super) fn is_undecided(&self, column: &str) -> bool {
        self.adds_rows && self.remembered.column(column).is_some_and(|column| column.undecided)
    }

    /// With `--flatten`, the table's columns that would be fields of an object of this name, by their names in it.
    pub(super) fn flattened_fields(&self, object: &str) -> Vec<FieldRef> {
        let is_column = self.expected_type(object).is_some() || self.is_undecided(object);
        let Some(schema) = self.expected.as_ref().filter(|_| self.options.flatten && !is_column) else {
            return Vec::new();
        };
        let prefix = format!("{object}_");
        let inner = |field: &FieldRef| {
            Some(types::field(
                field.name().strip_prefix(&prefix)?,
                field.data_type().clone(),
            ))
        };
        schema.fields().iter().filter_map(inner).collect()
    }

    pub(super) fn known_columns(&self) -> &[String] {
        &self.known_columns
    }
}
