//! Folders named `key=value`, as columns.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::DataType;
use serde::{Deserialize, Serialize};

use super::{Blob, Document};
use crate::error::{Error, Result};
use crate::source::chunks::misfit;
use crate::source::context::ReadContext;
use crate::source::evidence::{Candidates, Evidence};
use crate::source::findings::Findings;
use crate::source::names;
use crate::source::typing::TypeChooser;
use crate::types::names::{find, same_name};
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
    /// A key that is also one of the files' `own` columns is left to the files.
    pub fn type_of<'a>(
        documents: impl Iterator<Item = &'a Document>,
        own: &[String],
        context: &ReadContext,
        findings: &mut Findings,
    ) -> Result<Self> {
        let (documents, mut folders): (Vec<&Document>, _) = (documents.collect(), Self::default());
        let spelt = |key: &str| {
            if context.options.clean_names {
                names::snake_case(key)
            } else {
                key.into()
            }
        };
        for (key, _) in documents.iter().flat_map(|document| &document.folders) {
            let name = spelt(key);
            if own
                .iter()
                .chain(folders.0.iter().map(|(known, _)| known))
                .any(|known| same_name(known, &name))
            {
                continue;
            }
            let value = |document: &&'a Document| {
                document
                    .folders
                    .iter()
                    .rfind(|(other, _)| same_name(other, key))?
                    .1
                    .as_deref()
                    .map(str::as_bytes)
            };
            let (values, candidates, mut evidence): (Vec<_>, _, _) = (
                documents.iter().map(value).collect(),
                Candidates::new(&context.options)?,
                Evidence::default(),
            );
            values
                .iter()
                .flatten()
                .for_each(|value| evidence.observe(value, (0, 0), &candidates));
            let mut chooser = TypeChooser::new(context, &candidates, &[]);
            let reading = chooser
                .decide(
                    &name,
                    &evidence,
                    context
                        .expected
                        .as_ref()
                        .and_then(|schema| find(schema, &name))
                        .map(|field| field.data_type()),
                )?
                .reading;
            let mut bad = Vec::new();
            let array = reading.read(values.iter().copied(), &mut bad)?;
            if let Some(index) = bad.first() {
                return Err(Error::data(misfit(&name, values[*index].unwrap_or_default(), &reading))
                    .at(format_args!("the folder of {}", documents[*index].name)));
            }
            findings.note(format!("`{name}` from the folders"));
            folders.0.push((name, Values::new(array)?));
        }
        if let Some(name) = &context.options.source_column {
            let mut taken = own.iter().chain(folders.0.iter().map(|(name, _)| name));
            if taken.any(|other| same_name(other, name)) {
                let error = Error::usage(format!("the source has a column `{name}` already"));
                return Err(error.with_hint("give --source-column another name"));
            }
            let sources = StringArray::from_iter_values(documents.iter().map(|document| &document.source));
            folders.0.push((name.clone(), Values::new(Arc::new(sources))?));
        }
        Ok(folders)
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
