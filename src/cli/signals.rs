//! Ctrl-C and SIGTERM. They interrupt a command, unless it keeps running: that is first asked to stop by itself.

use super::Console;
use crate::pipeline::Stop;

async fn signal() {
    #[cfg(unix)]
    if let Ok(mut terminate) = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate()) {
        return tokio::select! {
            _ = terminate.recv() => {}
            _ = tokio::signal::ctrl_c() => {}
        };
    }
    if tokio::signal::ctrl_c().await.is_err() {
        std::future::pending().await
    }
}

impl Console {
    /// For a command that runs until it is told to stop.
    pub fn stop_signal(&self) -> Stop {
        Stop(self.stop.subscribe())
    }

    /// Ends when the command must be dropped where it is.
    pub async fn interruption(&self) {
        signal().await;
        if self.stop.send(true).is_ok() {
            signal().await;
        }
    }
}
