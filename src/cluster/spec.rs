//! Our parts of a plan in the form that is sent between machines.

use std::any::Any;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::exec::extension::Operator;
use crate::exec::materialize::MaterializedPartition;
use crate::exec::operators::counter::RowCounter;
use crate::exec::operators::lookup::Lookup;
use crate::exec::operators::neighbours::{GapKeys, Neighbours};
use crate::exec::operators::ranks::Ranking;
use crate::exec::operators::repeated_keys::KeyHashes;
use crate::exec::operators::row_numbers::{AnswerOperatorBuilder, Numbering};
use crate::exec::operators::stored_rows::StoredRowsOperator;
use crate::exec::remote::FileTaskPartition;
use crate::exec::source::SourcePartition;
use crate::parquet::read::ParquetPartition;
use crate::source::{HashFiles, MeasureStretch, TextPartition};
use crate::step::series::as_of::AsOfOperator;
use crate::step::series::operator::SeriesOperator;

/// One node of a plan. The scheduler decodes this too, so it holds no open store.
#[derive(Serialize, Deserialize)]
pub(super) struct NodeSpec {
    pub work: NodeWork,
    pub schema: SchemaRef,
    /// The folder in which each partition leaves its counts, as a serialised location.
    pub counts_folder: Option<Value>,
}

#[derive(Serialize, Deserialize)]
pub(super) enum NodeWork {
    /// Read the source partition that is assigned.
    Scan,
    Operator {
        /// An [`OperatorSpec`].
        operator: Box<RawValue>,
        /// Whether its input must be grouped and sorted. The scheduler decodes only those operators, which name no files.
        is_ordered: bool,
        partitions: usize,
    },
    /// Pass the rows on as they are, and hide their number from the scheduler.
    HideSize,
    /// Run the [`crate::exec::remote::RemoteTask`] of this name on each partition.
    Task { name: String, details: Value, job: String },
}

/// What one task is to work on.
#[derive(Serialize, Deserialize)]
pub(super) struct PartitionAssignment {
    /// The partition's number in the whole plan.
    pub partition: usize,
    /// What a scan is to read.
    pub source: Option<PartitionSpec>,
}

/// Defines an enum of the implementations of a trait that can be sent, with conversions from and to the trait object.
macro_rules! sendable {
    ($name:ident of $behaviour:ident { $($variant:ident($implementation:ty),)* }) => {
        #[derive(Serialize, Deserialize)]
        pub(super) enum $name {
            $($variant(Arc<$implementation>),)*
        }

        impl $name {
            /// Gives nothing for an implementation that cannot be sent.
            pub fn of(object: &Arc<dyn $behaviour>) -> Option<Self> {
                let any = object.clone() as Arc<dyn Any + Send + Sync>;
                $(if let Ok(found) = any.clone().downcast() {
                    return Some(Self::$variant(found));
                })*
                None
            }

            pub fn to_object(&self) -> Arc<dyn $behaviour> {
                match self {
                    $(Self::$variant(found) => found.clone(),)*
                }
            }
        }
    };
}

sendable!(PartitionSpec of SourcePartition {
    Parquet(ParquetPartition),
    Text(TextPartition),
    Materialized(MaterializedPartition),
    Stretch(FileTaskPartition<MeasureStretch>),
    Hashes(FileTaskPartition<HashFiles>),
});

sendable!(OperatorSpec of Operator {
    RowCounter(RowCounter),
    Numbering(Numbering),
    Ranking(Ranking),
    Neighbours(Neighbours),
    Lookup(Lookup),
    KeyHashes(KeyHashes),
    Answers(StoredRowsOperator<AnswerOperatorBuilder>),
    NearGaps(StoredRowsOperator<GapKeys>),
    Series(SeriesOperator),
    AsOf(AsOfOperator),
});
