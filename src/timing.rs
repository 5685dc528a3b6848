//! Logs how long the phases of a command take.

use std::time::Instant;

/// Runs `work`, and logs its time under the name `phase`.
pub(crate) async fn timed<T>(phase: &str, work: impl Future<Output = T>) -> T {
    let started = Instant::now();
    let outcome = work.await;
    tracing::info!("{phase} took {:.1?}", started.elapsed());
    outcome
}
