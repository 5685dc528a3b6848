//! Writes and reads our parts of a plan, and leaves Ballista's to Ballista.

use std::sync::Arc;

use ballista_core::serde::BallistaPhysicalExtensionCodec;
use datafusion::common::Result as PlanResult;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{AggregateUDF, ScalarUDF};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};

use super::remote_exec::{MachineContext, RemoteExec};
use crate::error::Error;
use crate::exec::Session;
use crate::sql;
use crate::step::series::local_time::LocalTimeFunction;

/// No protobuf message starts with a zero.
const PREFIX: &[u8] = b"\0limno ";
const RELEASE: &str = concat!(env!("CARGO_PKG_VERSION"), " ");

#[derive(Debug, Clone)]
pub(super) struct Codec(MachineContext);

impl Codec {
    /// `executor` is the name of the executor that decodes with it, and empty on other machines.
    pub fn new(session: &Session, executor: &str) -> Self {
        Self(MachineContext::new(session, executor))
    }
}

impl PhysicalExtensionCodec for Codec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> PlanResult<Arc<dyn ExecutionPlan>> {
        let Some(ours) = bytes.strip_prefix(PREFIX) else {
            return BallistaPhysicalExtensionCodec::default().try_decode(bytes, inputs, context, converter);
        };
        let Some(json) = ours.strip_prefix(RELEASE.as_bytes()) else {
            let message = format!("every machine must run the same release, and this one has limno {RELEASE}");
            return Err(Error::unsupported(message).into());
        };
        Ok(Arc::new(RemoteExec::new(&self.0, json.into(), inputs.to_vec())?))
    }

    fn try_encode(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> PlanResult<()> {
        let Some(node) = plan.downcast_ref::<RemoteExec>() else {
            return BallistaPhysicalExtensionCodec::default().try_encode(plan, bytes, converter);
        };
        bytes.extend([PREFIX, RELEASE.as_bytes(), &node.json].concat());
        Ok(())
    }

    fn try_decode_udf(&self, name: &str, bytes: &[u8]) -> PlanResult<Arc<ScalarUDF>> {
        if name == LocalTimeFunction::NAME {
            let function: LocalTimeFunction = serde_json::from_slice(bytes).map_err(Error::from)?;
            return Ok(Arc::new(ScalarUDF::new_from_impl(function)));
        }
        Ok(sql::decode_function(name, bytes)?)
    }

    fn try_encode_udf(&self, function: &ScalarUDF, bytes: &mut Vec<u8>) -> PlanResult<()> {
        if let Some(function) = function.inner().downcast_ref::<LocalTimeFunction>() {
            return Ok(serde_json::to_writer(bytes, function).map_err(Error::from)?);
        }
        Ok(sql::encode_function(function, bytes)?)
    }

    fn try_decode_udaf(&self, name: &str, bytes: &[u8]) -> PlanResult<Arc<AggregateUDF>> {
        Ok(sql::decode_aggregate(name, bytes)?)
    }

    fn try_encode_udaf(&self, function: &AggregateUDF, bytes: &mut Vec<u8>) -> PlanResult<()> {
        Ok(sql::encode_aggregate(function, bytes)?)
    }
}
