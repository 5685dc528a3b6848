//! Batches as Arrow IPC, and the serde helpers of plans that are sent to a cluster.

use arrow::array::RecordBatch;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use serde::Serializer;

use super::batches::size_of;
use crate::error::Result;

pub(crate) fn encode(batches: &[RecordBatch]) -> Result<Vec<u8>> {
    let Some(first) = batches.first() else {
        return Ok(Vec::new());
    };
    let bytes = batches.iter().map(size_of).sum::<Result<usize>>()?;
    // With room for the headers, so that a large file is not copied as it grows.
    let room = Vec::with_capacity(bytes + bytes / 8);
    let mut writer = StreamWriter::try_new(room, first.schema_ref())?;
    batches.iter().try_for_each(|batch| writer.write(batch))?;
    Ok(writer.into_inner()?)
}

pub(crate) fn decode(bytes: &[u8], columns: Option<Vec<usize>>) -> Result<Vec<RecordBatch>> {
    Ok(StreamReader::try_new(bytes, columns)?.collect::<Result<_, _>>()?)
}

/// Serialises nothing, or fails with the reason why a plan that holds this value cannot be sent.
pub(crate) fn unless<T, S: Serializer>(value: &Option<T>, why: &str, serializer: S) -> Result<S::Ok, S::Error> {
    if value.is_some() {
        Err(serde::ser::Error::custom(why))
    } else {
        serializer.serialize_none()
    }
}

pub(crate) fn unless_temporary<T, S: Serializer>(file: &Option<T>, serializer: S) -> Result<S::Ok, S::Error> {
    let why =
        "standard input, downloads, archives and workbooks are unpacked on this machine, out of the executors' reach";
    unless(file, why, serializer)
}

/// A small batch inside a plan.
pub(crate) mod inline {
    use arrow::array::RecordBatch;
    use base64::prelude::{BASE64_STANDARD, Engine};
    use serde::{Deserialize, Deserializer, Serializer, de, ser};

    use super::{decode, encode};

    pub fn serialize<S: Serializer>(batch: &RecordBatch, serializer: S) -> Result<S::Ok, S::Error> {
        let bytes = encode(std::slice::from_ref(batch)).map_err(ser::Error::custom)?;
        serializer.serialize_str(&BASE64_STANDARD.encode(bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<RecordBatch, D::Error> {
        let bytes = BASE64_STANDARD
            .decode(String::deserialize(deserializer)?)
            .map_err(de::Error::custom)?;
        let batch = decode(&bytes, None).map_err(de::Error::custom)?.pop();
        batch.ok_or_else(|| de::Error::custom("a batch is missing"))
    }
}
