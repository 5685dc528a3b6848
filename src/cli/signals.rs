//! Ctrl-C and SIGTERM. They interrupt a command, unless it keeps running: that is first asked to stop by itself.

use std::time::Duration;

use tokio::sync::{Notify, oneshot};

use super::Console;
use crate::error::{Error, Result};
use crate::pipeline::Stop;

const INTERRUPTED: u8 = 130;
/// How long an interrupted command has to remove its temporary files and to cancel its statements.
const TIME_TO_CLEAN_UP: Duration = Duration::from_secs(4);
/// How long the last message may wait for a reader.
const TIME_TO_REPORT: Duration = Duration::from_millis(200);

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

    /// Runs `work`, which is notified when it must drop its command. The signals have a thread of their own, so if the
    /// work is blocked, or busy planning, they end the process all the same.
    pub fn watching_signals<T>(&self, work: impl FnOnce(&Notify) -> T) -> Result<T> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let interruption = &Notify::new();
        std::thread::scope(|scope| {
            let (_at_work, work_ended) = oneshot::channel::<()>();
            let watch = async move {
                tokio::select! {
                    biased;
                    _ = work_ended => {}
                    () = self.interrupt_on_signal(interruption) => {}
                }
            };
            std::thread::Builder::new().spawn_scoped(scope, move || runtime.block_on(watch))?;
            Ok(work(interruption))
        })
    }

    async fn interrupt_on_signal(&self, interruption: &Notify) {
        signal().await;
        if self.stop.send(true).is_ok() {
            signal().await;
        }
        interruption.notify_one();
        _ = tokio::time::timeout(TIME_TO_CLEAN_UP, signal()).await;
        let console = self.for_messages();
        let report = tokio::task::spawn_blocking(move || console.report_interruption());
        _ = tokio::time::timeout(TIME_TO_REPORT, report).await;
        std::process::exit(INTERRUPTED.into());
    }

    /// Gives the exit code.
    pub fn report_interruption(&self) -> u8 {
        let hint = "a commit is whole or not there at all; `limno history` shows which";
        self.fail(&Error::storage("interrupted").with_hint(hint));
        INTERRUPTED
    }
}
