//! Writes and reads our parts of a plan, and leaves Ballista's to Ballista.

use std::sync::Arc;

use ballista_core::serde::BallistaPhysicalExtensionCodec;
use datafusion::common::Result as PlanResult;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{AggregateUDF, ScalarUDF};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};

use super::remote_exec::Parcel;
use crate::error::Error;
use crate::exec::Session;
use crate::exec::functions::{ExactAggregate, InternalFunction};

/// No protobuf message starts with a zero.
const OURS: &[u8] = b"\0limno ";
const RELEASE: &str = concat!(env!("CARGO_PKG_VERSION"), " ");

#[derive(Debug, Clone)]
pub(super) struct Codec {
    pub session: Session,
    /// On an executor, its name.
    pub executor: Arc<str>,
}

impl Codec {
    pub fn new(session: &Session, executor: &str) -> Self {
        Self {
            session: session.clone(),
            executor: executor.into(),
        }
    }
}

fn write(value: Option<&impl serde::Serialize>, bytes: &mut Vec<u8>) -> PlanResult<()> {
    Ok(value
        .map_or(Ok(()), |value| serde_json::to_writer(bytes, value))
        .map_err(Error::from)?)
}

fn read<T: serde::de::DeserializeOwned>(name: &str, bytes: &[u8]) -> PlanResult<T> {
    Ok(serde_json::from_slice(bytes).map_err(|_| Error::unsupported(format!("executors have no function {name}")))?)
}

impl PhysicalExtensionCodec for Codec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> PlanResult<Arc<dyn ExecutionPlan>> {
        let Some(ours) = bytes.strip_prefix(OURS) else {
            return BallistaPhysicalExtensionCodec::default().try_decode(bytes, inputs, context, converter);
        };
        let other = || {
            Error::unsupported(format!(
                "every machine must run the same release, and this one has limno {RELEASE}"
            ))
        };
        Ok(Arc::new(Parcel::new(
            self,
            ours.strip_prefix(RELEASE.as_bytes()).ok_or_else(other)?.into(),
            inputs.to_vec(),
        )?))
    }

    fn try_encode(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> PlanResult<()> {
        let Some(parcel) = plan.downcast_ref::<Parcel>() else {
            return BallistaPhysicalExtensionCodec::default().try_encode(plan, bytes, converter);
        };
        bytes.extend([OURS, RELEASE.as_bytes(), &parcel.json].concat());
        Ok(())
    }

    fn try_decode_udf(&self, name: &str, bytes: &[u8]) -> PlanResult<Arc<ScalarUDF>> {
        Ok(Arc::new(ScalarUDF::new_from_impl(read::<InternalFunction>(
            name, bytes,
        )?)))
    }

    fn try_encode_udf(&self, function: &ScalarUDF, bytes: &mut Vec<u8>) -> PlanResult<()> {
        write(function.inner().downcast_ref::<InternalFunction>(), bytes)
    }

    fn try_decode_udaf(&self, name: &str, bytes: &[u8]) -> PlanResult<Arc<AggregateUDF>> {
        Ok(Arc::new(read::<ExactAggregate>(name, bytes)?.function()))
    }

    fn try_encode_udaf(&self, function: &AggregateUDF, bytes: &mut Vec<u8>) -> PlanResult<()> {
        write(function.inner().downcast_ref::<ExactAggregate>(), bytes)
    }
}
