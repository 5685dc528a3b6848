//! The Parquet types of which Arrow's reader drops a part: the months of an INTERVAL, and of an INT96 timestamp either
//! the nanoseconds or the years beyond 1677 to 2262. Both are twelve bytes, so they are read as such and decoded here.

use std::io::{BufReader, Read, Seek, SeekFrom};
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, FixedSizeBinaryArray, IntervalMonthDayNanoArray, PrimitiveArray, RecordBatch,
    RecordBatchIterator, RecordBatchReader, StructArray, make_array,
};
use arrow::datatypes::{
    ArrowTimestampType, DataType, Field, FieldRef, IntervalMonthDayNano, SchemaRef, TimestampMicrosecondType,
    TimestampNanosecondType,
};
use arrow::error::ArrowError;
use bytes::Bytes;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder,
};
use parquet::basic::{ConvertedType, Type as PhysicalType};
use parquet::errors::{ParquetError, Result as ParquetResult};
use parquet::file::reader::{ChunkReader, Length};
use parquet::schema::types::{SchemaDescriptor, Type, TypePtr};

use crate::error::{Error, Result};
use crate::source::files::{Blob, Document};

const JULIAN_DAY_OF_1970: i128 = 2_440_588;
const NANOS_PER_DAY: i128 = 86_400_000_000_000;

struct BlobChunks(Blob);

impl Length for BlobChunks {
    fn len(&self) -> u64 {
        self.0.size
    }
}

impl ChunkReader for BlobChunks {
    type T = BufReader<Box<dyn Read + Send>>;

    fn get_read(&self, start: u64) -> ParquetResult<Self::T> {
        let mut bytes = self.0.open().map_err(|error| ParquetError::External(Box::new(error)))?;
        bytes.seek(SeekFrom::Start(start))?;
        Ok(BufReader::new(Box::new(bytes)))
    }

    fn get_bytes(&self, start: u64, length: usize) -> ParquetResult<Bytes> {
        let mut bytes = Vec::new();
        if self.get_read(start)?.take(length as u64).read_to_end(&mut bytes)? < length {
            return Err(ParquetError::EOF("it is cut short".into()));
        }
        Ok(bytes.into())
    }
}

/// What a leaf column is decoded as.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum LeafDecoding {
    /// Whatever Arrow's reader makes of it.
    Usual,
    Interval,
    Micros,
    Nanos,
}

/// What the footer of a file says.
pub(super) struct ParquetSummary {
    pub schema: SchemaRef,
    pub rows: u64,
    /// Whether the reader of tables would drop part of some value.
    pub needs_own_decoding: bool,
}

impl ParquetSummary {
    /// Must be called where blocking is allowed.
    pub fn of(document: &Document) -> Result<Self> {
        let file = RawParquet::open(document)?;
        Ok(Self {
            schema: file.schema()?,
            rows: file.footer.metadata().file_metadata().num_rows().unsigned_abs(),
            needs_own_decoding: file
                .leaves
                .iter()
                .any(|leaf| matches!(leaf, LeafDecoding::Interval | LeafDecoding::Nanos)),
        })
    }
}

/// The batches of a file, with nothing lost.
pub(super) fn open(document: &Document) -> Result<Box<dyn RecordBatchReader>> {
    let file = RawParquet::open(document)?;
    let schema = file.schema()?;
    let batches = file.batches(ProjectionMask::all())?;
    let decoded = batches
        .map(move |batch| decode(batch?, &file.leaves).map_err(|error| ArrowError::ExternalError(Box::new(error))));
    Ok(Box::new(RecordBatchIterator::new(decoded, schema)))
}

/// A file whose intervals and INT96 timestamps are described as plain bytes.
struct RawParquet {
    blob: Blob,
    footer: ArrowReaderMetadata,
    leaves: Vec<LeafDecoding>,
}

impl RawParquet {
    fn open(document: &Document) -> Result<Self> {
        let blob = document.blob.clone();
        let chunks = BlobChunks(blob.clone());
        let footer = ArrowReaderMetadata::load(&chunks, ArrowReaderOptions::new())?;
        let columns = footer.parquet_schema().columns();
        let leaves: Vec<LeafDecoding> = columns.iter().map(|leaf| decoding_of(leaf.self_type())).collect();
        if leaves.iter().all(|leaf| *leaf == LeafDecoding::Usual) {
            return Ok(Self { blob, footer, leaves });
        }
        let keys = footer.metadata().file_metadata().key_value_metadata();
        let is_from_spark = keys.is_some_and(|keys| keys.iter().any(|pair| pair.key.starts_with("org.apache.spark")));
        let schema = SchemaDescriptor::new(as_bytes(&footer.parquet_schema().root_schema_ptr())?);
        let footer =
            ArrowReaderMetadata::load(&chunks, ArrowReaderOptions::new().with_parquet_schema(Arc::new(schema)))?;
        let mut file = Self { blob, footer, leaves };
        // Spark has no nanoseconds to write.
        for leaf in (0..file.leaves.len()).filter(|_| !is_from_spark) {
            if file.leaves[leaf] == LeafDecoding::Micros && file.has_nanoseconds(leaf)? {
                file.leaves[leaf] = LeafDecoding::Nanos;
            }
        }
        Ok(file)
    }

    fn batches(&self, mask: ProjectionMask) -> Result<ParquetRecordBatchReader> {
        let builder =
            ParquetRecordBatchReaderBuilder::new_with_metadata(BlobChunks(self.blob.clone()), self.footer.clone());
        Ok(builder.with_projection(mask).with_batch_size(8192).build()?)
    }

    fn schema(&self) -> Result<SchemaRef> {
        if self.leaves.iter().all(|leaf| *leaf == LeafDecoding::Usual) {
            return Ok(self.footer.schema().clone());
        }
        Ok(decode(RecordBatch::new_empty(self.footer.schema().clone()), &self.leaves)?.schema())
    }

    fn has_nanoseconds(&self, leaf: usize) -> Result<bool> {
        let schema = self.footer.parquet_schema();
        let root = schema.get_column_root_idx(leaf);
        let first_leaf = (0..leaf)
            .rfind(|other| schema.get_column_root_idx(*other) != root)
            .map_or(0, |other| other + 1);
        let mut is_found = false;
        for batch in self.batches(ProjectionMask::roots(schema, [root]))? {
            let mut position = first_leaf;
            map_leaves(batch?.column(0), &mut |array| {
                if let Some(bytes) = array.as_fixed_size_binary_opt().filter(|_| position == leaf) {
                    is_found |= bytes.iter().flatten().any(|value| int96_nanos(value) % 1000 != 0);
                }
                position += 1;
                Ok(array.clone())
            })?;
        }
        Ok(is_found)
    }
}

fn decoding_of(leaf: &Type) -> LeafDecoding {
    match (leaf.get_physical_type(), leaf.get_basic_info().converted_type()) {
        (PhysicalType::INT96, _) => LeafDecoding::Micros,
        (_, ConvertedType::INTERVAL) => LeafDecoding::Interval,
        _ => LeafDecoding::Usual,
    }
}

/// The same schema, with twelve plain bytes for each leaf that is decoded here.
fn as_bytes(node: &TypePtr) -> Result<TypePtr> {
    let info = node.get_basic_info();
    if node.is_group() {
        let fields = node.get_fields().iter().map(as_bytes).collect::<Result<_>>()?;
        return Ok(Arc::new(Type::GroupType {
            basic_info: info.clone(),
            fields,
        }));
    }
    if decoding_of(node) == LeafDecoding::Usual {
        return Ok(node.clone());
    }
    let bytes = Type::primitive_type_builder(info.name(), PhysicalType::FIXED_LEN_BYTE_ARRAY);
    Ok(Arc::new(
        bytes.with_length(12).with_repetition(info.repetition()).build()?,
    ))
}

fn decode(batch: RecordBatch, leaves: &[LeafDecoding]) -> Result<RecordBatch> {
    let mut leaves = leaves.iter();
    let rows: ArrayRef = Arc::new(StructArray::from(batch));
    let decoded = map_leaves(
        &rows,
        &mut |array| match (leaves.next(), array.as_fixed_size_binary_opt()) {
            (Some(LeafDecoding::Interval), Some(bytes)) => Ok(intervals(bytes)),
            (Some(LeafDecoding::Micros), Some(bytes)) => timestamps::<TimestampMicrosecondType>(bytes, 1000),
            (Some(LeafDecoding::Nanos), Some(bytes)) => timestamps::<TimestampNanosecondType>(bytes, 1),
            _ => Ok(array.clone()),
        },
    )?;
    Ok(decoded.as_struct().into())
}

/// Replaces each array that is not nested, in the order of Parquet's leaves.
fn map_leaves(array: &ArrayRef, change: &mut dyn FnMut(&ArrayRef) -> Result<ArrayRef>) -> Result<ArrayRef> {
    if !array.data_type().is_nested() {
        return change(array);
    }
    let data = array.to_data();
    let children = data
        .child_data()
        .iter()
        .map(|child| Ok(map_leaves(&make_array(child.clone()), change)?.to_data()));
    let children = children.collect::<Result<Vec<_>>>()?;
    let retyped = |index: usize, field: &FieldRef| {
        Arc::new(Field::clone(field).with_data_type(children[index].data_type().clone()))
    };
    let data_type = match data.data_type() {
        DataType::Struct(fields) => DataType::Struct(
            fields
                .iter()
                .enumerate()
                .map(|(index, field)| retyped(index, field))
                .collect(),
        ),
        DataType::List(field) => DataType::List(retyped(0, field)),
        DataType::LargeList(field) => DataType::LargeList(retyped(0, field)),
        DataType::FixedSizeList(field, size) => DataType::FixedSizeList(retyped(0, field), *size),
        DataType::Map(field, sorted) => DataType::Map(retyped(0, field), *sorted),
        other => other.clone(),
    };
    Ok(make_array(
        data.into_builder().data_type(data_type).child_data(children).build()?,
    ))
}

/// The three little-endian words of a value.
fn words(value: &[u8]) -> [u32; 3] {
    let (words, _) = value.as_chunks::<4>();
    std::array::from_fn(|index| words.get(index).map_or(0, |word| u32::from_le_bytes(*word)))
}

/// An INT96 is the nanoseconds of a day, and then its Julian number.
fn int96_nanos(value: &[u8]) -> i128 {
    let [low, high, day] = words(value);
    let of_the_day = (u64::from(high) << 32 | u64::from(low)).cast_signed();
    (i128::from(day.cast_signed()) - JULIAN_DAY_OF_1970) * NANOS_PER_DAY + i128::from(of_the_day)
}

fn timestamps<T: ArrowTimestampType>(bytes: &FixedSizeBinaryArray, nanos_per_unit: i128) -> Result<ArrayRef> {
    let out_of_range = |_| Error::data("a column of times has both nanoseconds and years outside 1677 to 2262");
    let time = |value: &[u8]| i64::try_from(int96_nanos(value).div_euclid(nanos_per_unit)).map_err(out_of_range);
    let times: PrimitiveArray<T> = bytes
        .iter()
        .map(|value| value.map(time).transpose())
        .collect::<Result<_>>()?;
    Ok(Arc::new(times))
}

fn intervals(bytes: &FixedSizeBinaryArray) -> ArrayRef {
    let interval = |value: &[u8]| {
        let [months, days, millis] = words(value);
        IntervalMonthDayNano::new(months.cast_signed(), days.cast_signed(), i64::from(millis) * 1_000_000)
    };
    Arc::new(
        bytes
            .iter()
            .map(|value| value.map(interval))
            .collect::<IntervalMonthDayNanoArray>(),
    )
}
