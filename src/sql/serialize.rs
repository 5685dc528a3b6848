//! Our functions as bytes, for a plan that is sent to a cluster. All others go by name, and leave no bytes.

use std::sync::Arc;

use datafusion::logical_expr::{AggregateUDF, ScalarUDF};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::spark::library::collect::CollectingAggregate;
use super::spark::library::kernel::SparkKernel;
use crate::error::{Error, Result};
use crate::exec::functions::buffered::BufferedAggregate;
use crate::exec::functions::decimal_sums::DecimalAggregate;
use crate::exec::functions::extremes::FloatExtreme;
use crate::exec::functions::{ExactAggregate, InternalFunction};

#[derive(Serialize, Deserialize)]
enum SentFunction {
    Internal(InternalFunction),
    Spark(SparkKernel),
}

#[derive(Serialize, Deserialize)]
enum SentAggregate {
    Exact(ExactAggregate),
    Decimal(DecimalAggregate),
    Extreme(FloatExtreme),
    Collecting(CollectingAggregate),
    Buffered(Box<Self>),
}

impl SentAggregate {
    fn of(function: &AggregateUDF) -> Result<Option<Self>> {
        let inner = function.inner();
        if let Some(BufferedAggregate(wrapped)) = inner.downcast_ref() {
            // By its name alone, an executor would find the aggregate that it wraps.
            let stays = || Error::unsupported(format!("executors have no {} over a moving window", wrapped.name()));
            return Ok(Some(Self::Buffered(Box::new(Self::of(wrapped)?.ok_or_else(stays)?))));
        }
        let exact = inner.downcast_ref::<ExactAggregate>().cloned().map(Self::Exact);
        Ok(exact
            .or_else(|| inner.downcast_ref::<DecimalAggregate>().copied().map(Self::Decimal))
            .or_else(|| inner.downcast_ref::<FloatExtreme>().copied().map(Self::Extreme))
            .or_else(|| {
                inner
                    .downcast_ref::<CollectingAggregate>()
                    .cloned()
                    .map(Self::Collecting)
            }))
    }

    fn function(self) -> Arc<AggregateUDF> {
        Arc::new(match self {
            Self::Exact(aggregate) => aggregate.function(),
            Self::Decimal(aggregate) => AggregateUDF::new_from_impl(aggregate),
            Self::Extreme(aggregate) => AggregateUDF::new_from_impl(aggregate),
            Self::Collecting(aggregate) => AggregateUDF::new_from_impl(aggregate),
            Self::Buffered(wrapped) => AggregateUDF::new_from_impl(BufferedAggregate(wrapped.function())),
        })
    }
}

fn write(sent: Option<impl Serialize>, bytes: &mut Vec<u8>) -> Result<()> {
    Ok(sent.map_or(Ok(()), |sent| serde_json::to_writer(bytes, &sent))?)
}

fn read<T: DeserializeOwned>(name: &str, bytes: &[u8]) -> Result<T> {
    serde_json::from_slice(bytes).map_err(|_| Error::unsupported(format!("executors have no function {name}")))
}

pub(crate) fn encode_function(function: &ScalarUDF, bytes: &mut Vec<u8>) -> Result<()> {
    let internal = function
        .inner()
        .downcast_ref::<InternalFunction>()
        .cloned()
        .map(SentFunction::Internal);
    let spark = function
        .inner()
        .downcast_ref::<SparkKernel>()
        .cloned()
        .map(SentFunction::Spark);
    write(internal.or(spark), bytes)
}

pub(crate) fn decode_function(name: &str, bytes: &[u8]) -> Result<Arc<ScalarUDF>> {
    Ok(Arc::new(match read(name, bytes)? {
        SentFunction::Internal(function) => ScalarUDF::new_from_impl(function),
        SentFunction::Spark(function) => ScalarUDF::new_from_impl(function),
    }))
}

pub(crate) fn encode_aggregate(function: &AggregateUDF, bytes: &mut Vec<u8>) -> Result<()> {
    write(SentAggregate::of(function)?, bytes)
}

pub(crate) fn decode_aggregate(name: &str, bytes: &[u8]) -> Result<Arc<AggregateUDF>> {
    read(name, bytes).map(SentAggregate::function)
}
