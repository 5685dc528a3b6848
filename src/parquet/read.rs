//! Reads a list of Parquet files as one run of rows, cut into even, consecutive partitions.

use std::fmt;
use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray, UInt64Array, new_null_array};
use arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef, TimeUnit};
use datafusion::common::ScalarValue;
use datafusion::physical_optimizer::pruning::PruningPredicate;
use futures::{FutureExt, StreamExt, TryFutureExt, TryStreamExt};
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, RowSelection};
use parquet::arrow::{PARQUET_FIELD_ID_META_KEY, ParquetRecordBatchStreamBuilder, ProjectionMask};
use parquet::file::metadata::ParquetMetaData;
use serde::{Deserialize, Serialize};

use super::checksum::VerifyingReader;
use super::prune::{Bounds, may_match};
use crate::error::{At, Error, ErrorKind, Result};
use crate::exec::Batches;
use crate::exec::serialize::unless;
use crate::exec::source::{BatchSource, ScanRequest, SourcePartition};
use crate::storage::{Location, Object};
use crate::types::convert;
use crate::types::names::same_name;

/// Gives the sorted positions of a file's deleted rows. It may block.
pub(crate) type Deletions = Arc<dyn Fn() -> Result<Vec<u64>> + Send + Sync>;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ParquetFile {
    pub object: Object,
    pub size: u64,
    /// What to call it in a message.
    pub name: String,
    /// Columns whose one value is known from outside the file, as text.
    pub constants: Vec<(String, Option<String>)>,
    /// The checksum of its footer, if limno wrote it.
    pub checksum: Option<String>,
    #[serde(serialize_with = "unless_deleted", skip_deserializing)]
    pub deletions: Option<Deletions>,
    /// Keeps a temporary file from being removed while it may be read.
    #[serde(serialize_with = "crate::exec::serialize::unless_temporary", skip_deserializing)]
    pub temporary: Option<Arc<tempfile::TempPath>>,
}

fn unless_deleted<S: serde::Serializer>(deletions: &Option<Deletions>, serializer: S) -> Result<S::Ok, S::Error> {
    unless(
        deletions,
        "a table has deletion vectors, which `limno optimize` would remove",
        serializer,
    )
}

impl fmt::Debug for ParquetFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

/// Plain Parquet files, whose columns are matched to `schema` by name.
#[derive(Debug)]
pub(crate) struct ParquetSource {
    pub schema: SchemaRef,
    pub files: Vec<ParquetFile>,
    pub rows: Option<usize>,
}

impl BatchSource for ParquetSource {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn estimated_rows(&self) -> Option<usize> {
        self.rows
    }

    fn partitions(self: Arc<Self>, request: ScanRequest) -> Result<Vec<Arc<dyn SourcePartition>>> {
        partitions(self.files.clone(), &self.schema, &self.schema, &request)
    }
}

/// Cuts files into partitions. `stored` is `schema` with the names that the files use, which column mapping makes differ.
pub(crate) fn partitions(
    files: Vec<ParquetFile>,
    schema: &Schema,
    stored: &Schema,
    request: &ScanRequest,
) -> Result<Vec<Arc<dyn SourcePartition>>> {
    const LEAST_SHARE: u64 = 1 << 20;
    let share = files
        .iter()
        .map(|file| file.size)
        .sum::<u64>()
        .div_ceil(request.partitions as u64)
        .max(LEAST_SHARE);
    let (mut shares, mut room) = (Vec::<Vec<_>>::new(), 0);
    for file in files {
        let mut start = 0;
        loop {
            if room == 0 {
                shares.push(Vec::new());
                room = share;
            }
            let end = file.size.min(start + room);
            shares
                .last_mut()
                .into_iter()
                .for_each(|share| share.push((file.clone(), start..end)));
            (room, start) = (room - (end - start), end);
            if end == file.size {
                break;
            }
        }
    }
    let (schema, stored) = (
        Arc::new(schema.project(&request.columns)?),
        Arc::new(stored.project(&request.columns)?),
    );
    let wanted = Arc::new(Wanted {
        schema,
        stored,
        filter: request.filter.clone(),
    });
    Ok(shares
        .into_iter()
        .map(|parts| {
            Arc::new(ParquetPartition {
                parts,
                wanted: wanted.clone(),
            }) as Arc<dyn SourcePartition>
        })
        .collect())
}

#[derive(Serialize, Deserialize)]
struct Wanted {
    schema: SchemaRef,
    stored: SchemaRef,
    #[serde(skip)]
    filter: Option<Arc<PruningPredicate>>,
}

/// Reads the row groups whose middles lie in the given byte ranges.
#[derive(Serialize, Deserialize)]
pub(crate) struct ParquetPartition {
    parts: Vec<(ParquetFile, Range<u64>)>,
    wanted: Arc<Wanted>,
}

impl SourcePartition for ParquetPartition {
    fn open(&self) -> Batches {
        let wanted = self.wanted.clone();
        let read = move |(file, range): (ParquetFile, Range<u64>)| {
            let name = file.name.clone();
            let batches = read(file, range, wanted.clone()).try_flatten_stream();
            // The decoder trusts some lengths that it reads, and a damaged file must not bring the process down.
            let batches = AssertUnwindSafe(batches)
                .catch_unwind()
                .map(|batch| batch.unwrap_or_else(|_| Err(Error::data("it is damaged"))));
            batches.map_err(move |error| unreadable(&name, error))
        };
        futures::stream::iter(self.parts.clone()).flat_map(read).boxed()
    }
}

fn unreadable(name: &str, error: Error) -> Error {
    match error.kind() {
        ErrorKind::NotFound => Error::not_found(format!(
            "the data file {name} is missing: it was vacuumed, or deleted by hand"
        ))
        .with_hint("`limno history` shows which versions can still be read"),
        _ => error.at(format_args!("cannot read {name}")),
    }
}

impl ParquetFile {
    pub fn new(object: Object, name: String, size: u64) -> Self {
        Self {
            object,
            size,
            name,
            constants: Vec::new(),
            checksum: None,
            deletions: None,
            temporary: None,
        }
    }

    pub fn at(folder: &Location, name: &str, size: u64) -> Result<Self> {
        Ok(Self::new(
            folder.object(folder.child(name)?),
            folder.describe(name),
            size,
        ))
    }

    fn reader(&self, footer: Option<&ParquetMetaData>) -> VerifyingReader {
        VerifyingReader::new(&self.object, self.size, self.checksum.as_deref(), footer)
    }

    async fn footer(&self) -> Result<ArrowReaderMetadata> {
        let footer = ArrowReaderMetadata::load_async(&mut self.reader(None), ArrowReaderOptions::new()).await?;
        let leaves = footer.parquet_schema().columns();
        let mut int96 = leaves
            .iter()
            .map(|leaf| leaf.physical_type() == parquet::basic::Type::INT96);
        if !int96.clone().any(|old| old) {
            return Ok(footer);
        }
        let schema = Schema::new(
            footer
                .schema()
                .fields()
                .iter()
                .map(|field| int96_as_micros(field, &mut int96))
                .collect::<Vec<_>>(),
        );
        Ok(ArrowReaderMetadata::try_new(
            footer.metadata().clone(),
            ArrowReaderOptions::new().with_schema(Arc::new(schema)),
        )?)
    }

    /// Its columns and its number of rows.
    pub async fn describe(&self) -> Result<(SchemaRef, u64)> {
        let footer = AssertUnwindSafe(self.footer())
            .catch_unwind()
            .await
            .unwrap_or_else(|_| Err(Error::data("it is damaged")));
        let footer = footer.map_err(|error| unreadable(&self.name, error))?;
        Ok((
            footer.schema().clone(),
            footer.metadata().file_metadata().num_rows().unsigned_abs(),
        ))
    }
}

/// Spark's old timestamps would be read as nanoseconds, which wrap around outside the years 1677 to 2262.
fn int96_as_micros(field: &FieldRef, int96: &mut impl Iterator<Item = bool>) -> FieldRef {
    let data_type = match field.data_type() {
        DataType::Struct(fields) => {
            DataType::Struct(fields.iter().map(|field| int96_as_micros(field, int96)).collect())
        }
        DataType::List(element) => DataType::List(int96_as_micros(element, int96)),
        DataType::Map(entries, sorted) => DataType::Map(int96_as_micros(entries, int96), *sorted),
        leaf => match (int96.next(), leaf) {
            (Some(true), DataType::Timestamp(_, zone)) => DataType::Timestamp(TimeUnit::Microsecond, zone.clone()),
            _ => leaf.clone(),
        },
    };
    Arc::new(field.as_ref().clone().with_data_type(data_type))
}

/// Where a wanted column comes from.
enum Origin {
    Stored(usize),
    Constant(ScalarValue),
    Absent,
}

async fn read(file: ParquetFile, range: Range<u64>, wanted: Arc<Wanted>) -> Result<Batches> {
    let footer = file.footer().await?;
    let origin = |(field, stored): (&FieldRef, &FieldRef)| {
        if let Some((_, text)) = file.constants.iter().find(|(name, _)| name == field.name()) {
            let text: ArrayRef = Arc::new(StringArray::from(vec![text.as_deref()]));
            return Ok(Origin::Constant(ScalarValue::try_from_array(
                &convert::exactly(&text, field.data_type()).at(field.name())?,
                0,
            )?));
        }
        let id = |field: &FieldRef| field.metadata().get(PARQUET_FIELD_ID_META_KEY).cloned();
        let held = footer.schema().fields();
        let by_id = id(stored).and_then(|wanted| held.iter().position(|held| id(held).as_ref() == Some(&wanted)));
        Ok(by_id
            .or_else(|| held.iter().position(|held| same_name(held.name(), stored.name())))
            .map_or(Origin::Absent, Origin::Stored))
    };
    let origins = wanted
        .schema
        .fields()
        .iter()
        .zip(wanted.stored.fields())
        .map(origin)
        .collect::<Result<Vec<_>>>()?;
    let mut roots: Vec<usize> = origins
        .iter()
        .filter_map(|origin| {
            if let Origin::Stored(root) = origin {
                Some(*root)
            } else {
                None
            }
        })
        .collect();
    roots.sort_unstable();

    let groups = row_groups(&footer, &range, file.size, &wanted, &origins);
    let mask = ProjectionMask::roots(footer.parquet_schema(), roots.clone());
    let mut builder =
        ParquetRecordBatchStreamBuilder::new_with_metadata(file.reader(Some(footer.metadata())), footer.clone())
            .with_projection(mask)
            .with_batch_size(batch_size(&footer));
    if let Some(deletions) = file.deletions.filter(|_| !groups.is_empty()) {
        builder = builder.with_row_selection(surviving(
            &footer,
            &groups,
            &tokio::task::spawn_blocking(move || deletions()).await??,
        ));
    }
    let adapt = move |batch: RecordBatch| {
        let rows = batch.num_rows();
        let column = |((origin, field), stored): ((&Origin, &FieldRef), &FieldRef)| match origin {
            Origin::Stored(root) => {
                let values = convert::exactly(
                    batch.column(roots.partition_point(|other| other < root)),
                    stored.data_type(),
                );
                convert::relabel(
                    &values.at(format_args!("column `{}`", field.name()))?,
                    field.data_type(),
                )
            }
            Origin::Constant(value) => Ok(value.to_array_of_size(rows)?),
            Origin::Absent => Ok(new_null_array(field.data_type(), rows)),
        };
        let columns = origins
            .iter()
            .zip(wanted.schema.fields())
            .zip(wanted.stored.fields())
            .map(column)
            .collect::<Result<_>>()?;
        convert::assemble(&wanted.schema, columns, rows)
    };
    Ok(builder
        .with_row_groups(groups)
        .build()?
        .map(move |batch| adapt(batch?))
        .boxed())
}

/// Fewer rows at a time where they are wide, so that a batch stays near 32 MiB.
fn batch_size(footer: &ArrowReaderMetadata) -> usize {
    let widest = footer
        .metadata()
        .row_groups()
        .iter()
        .map(|group| group.total_byte_size() / group.num_rows().max(1))
        .max();
    ((32 << 20) / widest.unwrap_or(1).max(1)).clamp(1, 8192) as usize
}

fn row_groups(
    footer: &ArrowReaderMetadata,
    range: &Range<u64>,
    size: u64,
    wanted: &Wanted,
    origins: &[Origin],
) -> Vec<usize> {
    let groups = footer.metadata().row_groups();
    let bounds = |field: &FieldRef| {
        let Origin::Stored(root) = origins[wanted.schema.index_of(field.name()).ok()?] else {
            return None;
        };
        let held = footer.schema().field(root);
        // Parquet's statistics leave NaN out, but it sorts above every number.
        (held.data_type() == field.data_type() && !held.data_type().is_floating() && !held.data_type().is_nested())
            .then_some(())?;
        let known = StatisticsConverter::try_new(held.name(), footer.schema(), footer.parquet_schema())
            .ok()?
            .with_missing_null_counts_as_zero(false);
        let nulls = Arc::new(known.row_group_null_counts(groups).ok()?);
        Some(Bounds {
            least: known.row_group_mins(groups).ok()?,
            greatest: known.row_group_maxes(groups).ok()?,
            nulls,
        })
    };
    let rows = || {
        Arc::new(
            groups
                .iter()
                .map(|group| group.num_rows().unsigned_abs())
                .collect::<UInt64Array>(),
        )
    };
    let possible = wanted.filter.as_ref().map(|filter| may_match(filter, rows(), bounds));
    let middle = |index: usize| {
        groups[index]
            .columns()
            .first()
            .map_or(0, |column| column.byte_range().0)
            + groups[index].compressed_size().unsigned_abs() / 2
    };
    let chosen = |index: &usize| {
        range.contains(&middle(*index).min(size - 1)) && possible.as_ref().is_none_or(|possible| possible[*index])
    };
    (0..groups.len()).filter(chosen).collect()
}

/// The rows of the chosen row groups that are not deleted.
fn surviving(footer: &ArrowReaderMetadata, chosen: &[usize], deleted: &[u64]) -> RowSelection {
    let (mut ranges, mut first, mut selected) = (Vec::new(), 0, 0);
    for (index, group) in footer.metadata().row_groups().iter().enumerate() {
        let rows = group.num_rows().unsigned_abs();
        if chosen.binary_search(&index).is_ok() {
            let within = &deleted
                [deleted.partition_point(|row| *row < first)..deleted.partition_point(|row| *row < first + rows)];
            let mut start = selected;
            for end in within
                .iter()
                .map(|row| row - first)
                .chain([rows])
                .map(|row| selected + row as usize)
            {
                ranges.push(start..end);
                start = end + 1;
            }
            selected += rows as usize;
        }
        first += rows;
    }
    RowSelection::from_consecutive_ranges(ranges.into_iter(), selected)
}
