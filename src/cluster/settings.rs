//! The settings that the client, the scheduler and the executors must agree on.

use ballista_core::extension::SessionConfigExt;
use datafusion::prelude::SessionConfig;

/// The largest gRPC message. A plan lists every file that it reads.
pub(super) const MESSAGE_BYTES: u32 = 1 << 30;

pub(super) fn settings() -> SessionConfig {
    SessionConfig::new_with_ballista()
        .with_repartition_file_scans(false)
        .with_ballista_grpc_client_max_message_size(MESSAGE_BYTES as usize)
        // The scheduler must not reshape a plan, since its partitions are numbered.
        .set_str("ballista.optimizer.broadcast_join_threshold_bytes", "0")
        .set_str("ballista.scheduler.max_partitions_per_task", "1")
        .set_str("ballista.client.grpc_connect_timeout_seconds", "5")
        .set_str("ballista.client.grpc_http2_keepalive_interval_seconds", "10")
        .set_str("ballista.client.io_retry_wait_time_ms", "300")
}
