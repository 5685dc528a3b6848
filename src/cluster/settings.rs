//! The settings that the client, the scheduler and the executors must agree on.

use std::sync::Arc;
use std::time::Duration;

use ballista_core::extension::{EndpointOverrideFn, SessionConfigExt};
use datafusion::prelude::SessionConfig;

/// The largest gRPC message. A plan lists every file that it reads.
pub(super) const MESSAGE_BYTES: u32 = 1 << 30;

/// Makes a connection fail once the machine at its other end stops answering.
pub(super) fn with_timeouts() -> EndpointOverrideFn {
    Arc::new(|endpoint| {
        Ok(endpoint
            .connect_timeout(Duration::from_secs(5))
            .http2_keep_alive_interval(Duration::from_secs(5))
            // A connection that is only sending the rest of an answer counts as idle.
            .keep_alive_while_idle(true)
            .keep_alive_timeout(Duration::from_secs(20)))
    })
}

pub(super) fn settings() -> SessionConfig {
    SessionConfig::new_with_ballista()
        .with_repartition_file_scans(false)
        .with_ballista_grpc_client_max_message_size(MESSAGE_BYTES as usize)
        // The largest shuffles hold hashes, which do not compress, and LZ4 is slower than a data centre's network.
        .set_str("ballista.shuffle.compression.codec", "none")
        // The scheduler must not reshape a plan, since its partitions are numbered.
        .set_str("ballista.optimizer.broadcast_join_threshold_bytes", "0")
        .set_str("ballista.scheduler.max_partitions_per_task", "1")
        .with_ballista_override_create_grpc_client_endpoint(with_timeouts())
        .set_str("ballista.client.io_retry_wait_time_ms", "300")
}
