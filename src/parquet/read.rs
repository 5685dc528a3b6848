//! Reads a list of Parquet files as one run of rows, cut into even, consecutive partitions.

use std::fmt;
use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray, UInt64Array, new_null_array};
use arrow::datatypes::{DataType, FieldRef, Int64Type, Schema, SchemaRef, TimeUnit};
use datafusion::common::ScalarValue;
use datafusion::physical_optimizer::pruning::PruningPredicate;
use futures::{FutureExt, StreamExt, TryFutureExt, TryStreamExt};
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::arrow::{ParquetRecordBatchStreamBuilder, ProjectionMask};
use parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};
use serde::{Deserialize, Serialize};

use super::checksum::VerifyingReader;
use super::prune::{Bounds, may_match};
use super::resolve;
use super::selection::{ChosenRows, RowFilter};
use crate::error::{At, Error, ErrorKind, Result};
use crate::exec::Batches;
use crate::exec::serialize::unless;
use crate::exec::source::{BatchSource, ScanRequest, SourcePartition};
use crate::storage::{Location, Object};
use crate::types::convert;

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
    /// Columns of longs that are this number plus the position of the row in the file.
    pub numberings: Vec<(String, i64)>,
    pub rows: RowFilter,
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
    let projection = Arc::new(Projection {
        schema: Arc::new(schema.project(&request.columns)?),
        stored: Arc::new(stored.project(&request.columns)?),
        filter: request.filter.clone(),
    });
    let partition = |parts| {
        Arc::new(ParquetPartition {
            parts,
            projection: projection.clone(),
        }) as Arc<dyn SourcePartition>
    };
    Ok(even_shares(files, request.partitions)
        .into_iter()
        .map(partition)
        .collect())
}

/// A file, and a range of its bytes.
type FileRange = (ParquetFile, Range<u64>);

/// Cuts the bytes of the files, in order, into at most `count` shares of one size.
fn even_shares(files: Vec<ParquetFile>, count: usize) -> Vec<Vec<FileRange>> {
    const LEAST_SHARE: u64 = 1 << 20;
    let total: u64 = files.iter().map(|file| file.size).sum();
    let share = total.div_ceil(count as u64).max(LEAST_SHARE);
    let mut shares: Vec<Vec<FileRange>> = Vec::new();
    let mut room = 0;
    for file in files {
        let mut start = 0;
        loop {
            if room == 0 {
                shares.push(Vec::new());
                room = share;
            }
            let end = file.size.min(start + room);
            if let Some(current) = shares.last_mut() {
                current.push((file.clone(), start..end));
            }
            room -= end - start;
            start = end;
            if end == file.size {
                break;
            }
        }
    }
    shares
}

/// The columns to read, and the filter by which row groups are skipped.
#[derive(Serialize, Deserialize)]
struct Projection {
    schema: SchemaRef,
    stored: SchemaRef,
    #[serde(skip)]
    filter: Option<Arc<PruningPredicate>>,
}

/// Reads the row groups whose middles lie in the given byte ranges.
#[derive(Serialize, Deserialize)]
pub(crate) struct ParquetPartition {
    parts: Vec<FileRange>,
    projection: Arc<Projection>,
}

impl SourcePartition for ParquetPartition {
    fn open(&self) -> Batches {
        let projection = self.projection.clone();
        let read = move |(file, range): FileRange| {
            let name = file.name.clone();
            let batches = read(file, range, projection.clone()).try_flatten_stream();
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
            numberings: Vec::new(),
            rows: RowFilter::All,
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

    /// How many values of a leaf such as `a.b` are not null, if the footer says.
    pub async fn count_values(&self, leaf: &str) -> Result<Option<u64>> {
        let footer = self.footer().await.map_err(|error| unreadable(&self.name, error))?;
        let count = |group: &RowGroupMetaData| {
            let chunk = group
                .columns()
                .iter()
                .find(|chunk| chunk.column_path().string() == leaf)?;
            chunk
                .num_values()
                .unsigned_abs()
                .checked_sub(chunk.statistics()?.null_count_opt()?)
        };
        Ok(footer.metadata().row_groups().iter().map(count).sum())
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
enum ColumnSource {
    Stored(usize),
    Constant(ScalarValue),
    /// The position of the row in the file, plus this.
    Numbering(i64),
    Absent,
}

impl ColumnSource {
    /// `stored` is `field` under the name that files use.
    fn of(field: &FieldRef, stored: &FieldRef, file: &ParquetFile, in_file: &Schema) -> Result<Self> {
        if let Some((_, first)) = file.numberings.iter().find(|(name, _)| name == field.name()) {
            return Ok(Self::Numbering(*first));
        }
        if let Some((_, text)) = file.constants.iter().find(|(name, _)| name == field.name()) {
            let text: ArrayRef = Arc::new(StringArray::from(vec![text.as_deref()]));
            let value = convert::exactly(&text, field.data_type()).at(field.name())?;
            return Ok(Self::Constant(ScalarValue::try_from_array(&value, 0)?));
        }
        Ok(resolve::position(stored, in_file.fields()).map_or(Self::Absent, Self::Stored))
    }

    /// Its position among the file's columns, if it is there.
    fn root(&self) -> Option<usize> {
        match self {
            Self::Stored(root) => Some(*root),
            _ => None,
        }
    }
}

async fn read(file: ParquetFile, range: Range<u64>, projection: Arc<Projection>) -> Result<Batches> {
    let footer = file.footer().await?;
    let mut sources = Vec::new();
    for (field, stored) in projection.schema.fields().iter().zip(projection.stored.fields()) {
        sources.push(ColumnSource::of(field, stored, &file, footer.schema())?);
    }
    let mut roots: Vec<usize> = sources.iter().filter_map(ColumnSource::root).collect();
    roots.sort_unstable();

    let groups = row_groups(&footer, &range, file.size, &projection, &sources);
    let deleted = match file.deletions.clone().filter(|_| !groups.is_empty()) {
        Some(deletions) => tokio::task::spawn_blocking(move || deletions()).await??,
        None => Vec::new(),
    };
    let mut chosen = ChosenRows::new(footer.metadata(), &groups, &file.rows, &deleted);
    let reader = file.reader(Some(footer.metadata()));
    let mut builder = ParquetRecordBatchStreamBuilder::new_with_metadata(reader, footer.clone())
        .with_projection(ProjectionMask::roots(footer.parquet_schema(), roots.clone()))
        .with_batch_size(batch_size(&footer))
        .with_row_groups(chosen.groups);
    if let Some(selection) = chosen.selection {
        builder = builder.with_row_selection(selection);
    }
    let is_numbered = sources
        .iter()
        .any(|source| matches!(source, ColumnSource::Numbering(_)));
    let batches = builder.build()?.map(move |batch| {
        let batch = batch?;
        let positions = chosen.positions.take(if is_numbered { batch.num_rows() } else { 0 });
        project(&batch, &positions, &roots, &sources, &projection)
    });
    Ok(batches.boxed())
}

/// Makes the wanted columns from a batch that has the file's columns `roots`.
fn project(
    batch: &RecordBatch,
    positions: &Int64Array,
    roots: &[usize],
    sources: &[ColumnSource],
    projection: &Projection,
) -> Result<RecordBatch> {
    let rows = batch.num_rows();
    let mut columns = Vec::new();
    for (index, source) in sources.iter().enumerate() {
        let field = projection.schema.field(index);
        columns.push(match source {
            ColumnSource::Stored(root) => {
                let values = batch.column(roots.partition_point(|other| other < root));
                resolve::column(values, projection.stored.field(index), field.data_type())
                    .at(format_args!("column `{}`", field.name()))?
            }
            ColumnSource::Constant(value) => value.to_array_of_size(rows)?,
            ColumnSource::Numbering(first) => Arc::new(positions.unary::<_, Int64Type>(|position| first + position)),
            ColumnSource::Absent => new_null_array(field.data_type(), rows),
        });
    }
    convert::assemble(&projection.schema, columns, rows)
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
    projection: &Projection,
    sources: &[ColumnSource],
) -> Vec<usize> {
    let groups = footer.metadata().row_groups();
    let bounds = |field: &FieldRef| {
        let root = sources[projection.schema.index_of(field.name()).ok()?].root()?;
        let held = footer.schema().field(root);
        // Parquet's statistics leave NaN out, but it sorts above every number.
        if held.data_type() != field.data_type() || held.data_type().is_floating() || held.data_type().is_nested() {
            return None;
        }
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
    let possible = projection
        .filter
        .as_ref()
        .map(|filter| may_match(filter, rows(), bounds));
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
