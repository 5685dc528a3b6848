//! Sources. Each yields a lazy frame, and afterwards an account of how far it has read.

mod calendar;
mod chunks;
mod columnar;
mod delimited;
mod delta;
mod encoding;
mod evidence;
mod excel;
mod files;
mod formats;
mod json;
#[cfg(feature = "kafka")]
mod kafka;
mod limits;
mod listing;
mod names;
mod options;
mod postgres;
mod reshape;
mod resolver;
mod text_source;
mod typing;

use std::sync::Arc;
use std::sync::atomic::Ordering;

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::prelude::DataFrame;

pub use self::calendar::Calendar;
pub(crate) use self::delta::input_of;
use self::formats::Formats;
pub(crate) use self::listing::{OpenedSources, ReadSummary, SourceListing};
pub use self::options::{InputFormat, ReadOptions};
pub(crate) use self::resolver::{PathResolver, Pins};
#[cfg(feature = "cluster")]
pub(crate) use self::text_source::TextPartition;
use self::text_source::TextReadState;
use crate::error::Result;
use crate::exec::Session;
use crate::exec::rejects::Rejects;
use crate::storage::Location;
use crate::storage::postgres::is_postgres;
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

/// All that reading a source depends on.
#[derive(Clone)]
pub(crate) struct ReadContext {
    session: Session,
    options: ReadOptions,
    resolver: PathResolver,
    target: Option<Location>,
    progress: Progress,
    adds_rows: bool,
    keys: Vec<String>,
    upserts: bool,
    formats: Formats,
    /// The types that columns of these names must have.
    expected: Option<SchemaRef>,
    declared: Vec<(String, DataType)>,
    known_columns: Vec<String>,
    /// Whether to look at every row before choosing types, rather than guess and check.
    thorough: bool,
    chunk_bytes: usize,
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
        let formats: Formats = progress.get(formats::KEY)?.unwrap_or_default();
        let remembered = formats.columns.iter().map(|column| column.name.clone());
        // A file without a header has the columns of the first file, whatever steps have added to the table since.
        let known_columns = match &schema {
            Some(schema) if formats.columns.is_empty() => {
                schema.fields().iter().map(|field| field.name().clone()).collect()
            }
            _ => remembered.collect(),
        };
        Ok(Self {
            session: session.clone(),
            options: if adds_rows {
                formats.complete(options)
            } else {
                options.clone()
            },
            resolver: resolver.clone(),
            expected: adds_rows.then(|| formats.expected(schema, is_empty)),
            declared: options.declared_types()?,
            thorough: false,
            chunk_bytes: 256 << 10,
            target: table,
            progress,
            adds_rows,
            keys,
            upserts,
            formats,
            known_columns,
        })
    }

    /// Whether what was loaded before is left out.
    fn skips_loaded(&self) -> bool {
        self.adds_rows && !self.options.force
    }

    fn declared(&self, column: &str) -> Option<&DataType> {
        let names = |name: &str| {
            same_name(name.trim(), column) || (self.options.clean_names && names::snake_case(name) == column)
        };
        self.declared
            .iter()
            .find(|(name, _)| names(name))
            .map(|(_, data_type)| data_type)
    }

    fn known_columns(&self) -> &[String] {
        &self.known_columns
    }
}

/// What was learnt in reading.
#[derive(Debug, Clone, Default)]
pub(crate) struct Findings {
    /// Each a few words, such as "decimal commas".
    detected: Vec<String>,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
    formats: Formats,
}

impl Findings {
    fn note(&mut self, detected: impl Into<String>) {
        let detected = detected.into();
        if !self.detected.contains(&detected) && self.detected.len() < 40 {
            self.detected.push(detected);
        }
    }

    fn merge(&mut self, other: Self) {
        other.detected.into_iter().for_each(|detected| self.note(detected));
        self.notes.extend(other.notes);
        self.warnings.extend(other.warnings);
        other
            .formats
            .columns
            .into_iter()
            .for_each(|column| self.formats.learn(column));
        self.formats.headerless |= other.formats.headerless;
        self.formats.encoding = self.formats.encoding.take().or(other.formats.encoding);
    }
}

/// The rows of the sources of one format.
struct Part {
    frame: DataFrame,
    /// For text, whose reading has more to tell than its rows.
    read_state: Option<Arc<TextReadState>>,
    /// Whether its types come from a sample.
    guessed: bool,
    served: Option<Served>,
}

/// What was read from a server, which cannot be asked for the same again.
struct Served {
    name: String,
    /// Its entry in the table's progress.
    key: String,
    entry: serde_json::Value,
    rejects: Rejects,
}

fn is_server(reference: &str) -> bool {
    is_postgres(reference) || reference.starts_with("kafka://")
}

#[cfg(not(feature = "kafka"))]
mod kafka {
    use super::{Arc, Findings, Part, ReadContext, Result};

    pub(super) async fn open(_: &str, _: &Arc<ReadContext>, _: &mut Findings) -> Result<Option<Part>> {
        Err(crate::error::Error::missing_feature("kafka"))
    }
}

impl Part {
    fn typed(frame: DataFrame) -> Self {
        Self {
            frame,
            read_state: None,
            guessed: false,
            served: None,
        }
    }

    fn guess_failed(&self) -> bool {
        self.read_state
            .as_ref()
            .is_some_and(|read_state| read_state.guess_failed.load(Ordering::Relaxed))
    }
}
