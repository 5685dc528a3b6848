//! The columns that have one value for each document: `key=value` folders, the source column, and the markers of
//! columns that a document lacks.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, StringArray, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::DataType;
use datafusion::prelude::{DataFrame, ident};
use serde::{Deserialize, Serialize};

use super::{Blob, Document};
use crate::error::{Error, Result};
use crate::exec::columns::{Columns, all_names};
use crate::exec::functions::{InternalFunction, text_of};
use crate::exec::operators::counter::{RowCounter, with_counter};
use crate::source::candidates::Candidates;
use crate::source::chunks::misfit;
use crate::source::context::ReadContext;
use crate::source::detection::ValueOrigin;
use crate::source::evidence::{Evidence, ValueKind, ValuePlace};
use crate::source::findings::Findings;

use crate::source::typing::TypeChooser;
use crate::text::counted;
use crate::types::names::{absent_marker, same_name, working};
use crate::types::render;

/// The keys and values in the folders of a relative path.
pub(super) fn in_path(path: &str) -> Vec<(String, Option<String>)> {
    let decoded = |text: &str| {
        percent_encoding::percent_decode_str(text)
            .decode_utf8_lossy()
            .into_owned()
    };
    let pairs = path
        .rsplit_once('/')
        .map_or("", |(folders, _)| folders)
        .split('/')
        .filter_map(|folder| folder.split_once('='))
        .filter(|(key, _)| !key.is_empty());
    pairs
        .map(|(key, value)| {
            (
                decoded(key),
                Some(decoded(value)).filter(|value| !value.is_empty() && value != "__HIVE_DEFAULT_PARTITION__"),
            )
        })
        .collect()
}

impl Document {
    /// The file at `path` in this archive.
    pub fn member(&self, path: &str, blob: Blob) -> Self {
        Self {
            source: format!("{}/{path}", self.source),
            part: path.into(),
            folders: [self.folders.clone(), in_path(path)].concat(),
            ..Self::new(format!("{}/{path}", self.name), blob)
        }
    }
}

/// For each key, its value for each document.
#[derive(Debug, Default, Clone, Serialize, Deserialize)]
pub(crate) struct Folders(Vec<(String, Values)>);

/// One column.
#[derive(Debug, Clone, Serialize, Deserialize)]
struct Values(#[serde(with = "crate::exec::serialize::inline")] RecordBatch);

impl Values {
    fn new(array: ArrayRef) -> Result<Self> {
        Ok(Self(RecordBatch::try_from_iter([("", array)])?))
    }

    fn array(&self) -> &ArrayRef {
        self.0.column(0)
    }
}

impl Folders {
    /// The columns of the folders and of `--source-column`. A key that is also one of the files' `own` columns is left
    /// to the files, and a load gets its text in a working column, for [`count_overruled`].
    pub fn type_of<'a>(
        documents: impl Iterator<Item = &'a Document>,
        own: &[String],
        context: &ReadContext,
        findings: &mut Findings,
    ) -> Result<Self> {
        let documents: Vec<&Document> = documents.collect();
        let mut folders = Self::default();
        let is_taken = |folders: &Self, name: &str| {
            own.iter()
                .chain(folders.0.iter().map(|(known, _)| known))
                .any(|known| same_name(known, name))
        };
        for (key, _) in documents.iter().flat_map(|document| &document.folders) {
            let name = context.spelt(key);
            if !is_taken(&folders, &name) {
                findings.note(format!("`{name}` from the folders"));
                let values = values_of_key(key, &name, &documents, context)?;
                folders.0.push((name, Values::new(values)?));
            } else if own.iter().any(|own| same_name(own, &name)) && !is_taken(&folders, &overruled(&name)) {
                findings.note(format!("`{name}` from the files, not from their folders"));
                if context.target.is_some() {
                    let texts: StringArray = documents.iter().map(|document| text_of_key(key, document)).collect();
                    folders.0.push((overruled(&name), Values::new(Arc::new(texts))?));
                }
            }
        }
        if let Some(name) = &context.options.source_column {
            if is_taken(&folders, name) {
                let error = Error::usage(format!("the source has a column `{name}` already"));
                return Err(error.with_hint("give --source-column another name"));
            }
            let sources = StringArray::from_iter_values(documents.iter().map(|document| &document.source));
            folders.0.push((name.clone(), Values::new(Arc::new(sources))?));
        }
        Ok(folders)
    }

    /// Adds a marker for each column that some documents lack, so that the table's value or default stands there.
    /// `positions` has, for each document, the positions in `names` of its columns.
    pub fn mark_absent(&mut self, names: &[String], positions: &[Vec<usize>], context: &ReadContext) -> Result<()> {
        if !context.marks_absent_columns || positions.iter().all(|own| own.len() == names.len()) {
            return Ok(());
        }
        for (position, name) in names.iter().enumerate() {
            let is_absent: BooleanArray = positions.iter().map(|own| Some(!own.contains(&position))).collect();
            if is_absent.true_count() > 0 {
                self.0.push((absent_marker(name), Values::new(Arc::new(is_absent))?));
            }
        }
        Ok(())
    }

    pub fn columns(&self) -> impl Iterator<Item = (String, DataType)> {
        self.0
            .iter()
            .map(|(name, values)| (name.clone(), values.array().data_type().clone()))
    }

    /// A document's values, each repeated for its rows.
    pub fn arrays(&self, document: usize, rows: usize) -> Result<Vec<ArrayRef>> {
        self.0
            .iter()
            .map(|(_, values)| {
                Ok(take(
                    values.array(),
                    &UInt32Array::from_value(document as u32, rows),
                    None,
                )?)
            })
            .collect()
    }

    /// The values of some of the documents.
    pub fn of(&self, documents: impl Iterator<Item = usize>) -> Result<Self> {
        let picks = UInt32Array::from_iter_values(documents.map(|document| document as u32));
        let pick =
            |(name, values): &(String, Values)| Ok((name.clone(), Values::new(take(values.array(), &picks, None)?)?));
        self.0.iter().map(pick).collect::<Result<_>>().map(Self)
    }

    pub fn texts(&self, document: usize) -> Result<Vec<(String, Option<String>)>> {
        self.0
            .iter()
            .map(|(name, values)| Ok((name.clone(), render::text(values.array(), document)?)))
            .collect()
    }
}

/// The working column with what the folders say of a column that the files have themselves.
fn overruled(column: &str) -> String {
    working(format_args!("folder_{column}"))
}

/// Counts the rows whose own value in a column is not that of their folder.
pub(crate) struct OverruledFolders {
    columns: Vec<String>,
    counter: Arc<RowCounter>,
}

/// Takes the working columns of [`Folders::type_of`] out of a frame, if it has any.
pub(in crate::source) fn count_overruled(frame: DataFrame) -> Result<(DataFrame, Option<OverruledFolders>)> {
    let present: HashSet<String> = all_names(&frame).iter().map(|name| name.to_lowercase()).collect();
    let mut columns = frame.names();
    columns.retain(|name| present.contains(&overruled(name).to_lowercase()));
    if columns.is_empty() {
        return Ok((frame, None));
    }
    let mut flags = Vec::new();
    for name in &columns {
        let text = ident(frame.field(&overruled(name))?.name());
        let data_type = frame.field(name)?.data_type().clone();
        let mut agrees = text_of(ident(name)).eq(text.clone()).is_true();
        if !data_type.is_nested() && !data_type.is_null() {
            let value = InternalFunction::WhereExact(data_type).call(vec![text.clone()]);
            agrees = agrees.or(ident(name).eq(value).is_true());
        }
        flags.push(text.is_not_null().and(!agrees));
    }
    let (frame, counter) = with_counter(frame, flags, None)?;
    Ok((frame.without_working()?, Some(OverruledFolders { columns, counter })))
}

impl OverruledFolders {
    /// Call it once the frame has been read.
    pub fn warnings(&self) -> Vec<String> {
        let counts = self.counter.totals().unwrap_or_default().flagged;
        let differing = self.columns.iter().zip(counts).filter(|(_, rows)| *rows > 0);
        let warning = |(name, rows): (&String, u64)| {
            format!(
                "the files' own `{name}` is not what their `{name}=` folder says in {}, and was loaded instead of it; \
                 --source-column keeps the path",
                counted(rows, "row")
            )
        };
        differing.map(warning).collect()
    }
}

fn text_of_key<'a>(key: &str, document: &'a Document) -> Option<&'a str> {
    document
        .folders
        .iter()
        .rfind(|(other, _)| same_name(other, key))?
        .1
        .as_deref()
}

/// The value of a key for each document, in the type of the column `name`.
fn values_of_key(key: &str, name: &str, documents: &[&Document], context: &ReadContext) -> Result<ArrayRef> {
    let texts = documents.iter().map(|document| text_of_key(key, document));
    let values: Vec<Option<&[u8]>> = texts.map(|text| text.map(str::as_bytes)).collect();
    let candidates = Candidates::new(&context.options)?;
    let mut evidence = Evidence::default();
    for value in values.iter().flatten() {
        evidence.observe(value, ValueKind::Untyped, ValuePlace::default(), &candidates);
    }
    let mut chooser = TypeChooser::new(context, &candidates, &[], ValueOrigin::Cells);
    let reading = chooser.decide_pooled(name, &evidence, context.expected_type(name))?;
    let mut bad = Vec::new();
    let array = reading.read(values.iter().copied(), &mut bad)?;
    let Some(index) = bad.first() else { return Ok(array) };
    let error = Error::data(misfit(name, values[*index].unwrap_or_default(), &reading));
    Err(error.at(format_args!("the folder of {}", documents[*index].name)))
}
