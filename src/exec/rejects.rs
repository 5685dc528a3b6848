//! Quarantined rows, from where they are found to the commit that stores them.

use std::sync::Arc;

use arrow::array::{BinaryBuilder, Int64Builder, RecordBatch, StringBuilder};
use arrow::datatypes::{DataType, SchemaRef};

use super::spill::{SpillFile, SpillWriter};
use crate::error::Result;
use crate::types;

/// Quarantined rows that are not yet committed.
#[derive(Debug, Clone, Default)]
pub(crate) struct Rejects {
    pub count: u64,
    pub parts: Vec<SpillFile>,
}

impl Rejects {
    /// `raw_bytes` is set only where the row was not valid text, so that `raw` cannot hold it.
    pub fn schema() -> SchemaRef {
        types::schema([
            ("source", DataType::Utf8),
            ("line", DataType::Int64),
            ("reason", DataType::Utf8),
            ("raw", DataType::Utf8),
            ("raw_bytes", DataType::Binary),
        ])
    }

    pub fn extend(&mut self, other: Self) {
        self.count += other.count;
        self.parts.extend(other.parts);
    }
}

/// Gathers rejects, on disk once there are many.
#[derive(Default)]
pub(crate) struct RejectWriter {
    sources: StringBuilder,
    lines: Int64Builder,
    reasons: StringBuilder,
    raw_texts: StringBuilder,
    raw_bytes: BinaryBuilder,
    spill: SpillWriter,
    count: u64,
}

impl RejectWriter {
    pub fn push(&mut self, source: &str, line: Option<u64>, reason: &str, raw: &[u8]) -> Result<()> {
        self.sources.append_value(source);
        self.reasons.append_value(reason);
        self.raw_texts.append_value(String::from_utf8_lossy(raw));
        self.lines.append_option(line.map(u64::cast_signed));
        self.raw_bytes
            .append_option(std::str::from_utf8(raw).is_err().then_some(raw));
        self.count += 1;
        if self.count.is_multiple_of(8192) || self.raw_texts.values_slice().len() > 8 << 20 {
            self.flush()
        } else {
            Ok(())
        }
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    fn flush(&mut self) -> Result<()> {
        let batch = RecordBatch::try_new(
            Rejects::schema(),
            vec![
                Arc::new(self.sources.finish()),
                Arc::new(self.lines.finish()),
                Arc::new(self.reasons.finish()),
                Arc::new(self.raw_texts.finish()),
                Arc::new(self.raw_bytes.finish()),
            ],
        )?;
        if batch.num_rows() > 0 {
            self.spill.push(&batch)
        } else {
            Ok(())
        }
    }

    pub fn finish(&mut self) -> Result<Rejects> {
        self.flush()?;
        Ok(Rejects {
            count: self.count,
            parts: vec![self.spill.finish()?],
        })
    }
}
