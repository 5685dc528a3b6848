//! Work on threads of its own. Each piece has its own runtime, so no thread is left between calls for a fork to lose,
//! and work that was interrupted cannot hold up the next.

use std::collections::BTreeMap;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use futures::TryStreamExt;
use limno::cli::host::{self, ConsoleEvent, HostFrame, Invocation};
use limno::{Error, ErrorKind, Result, Rows, Session};
use tokio::runtime::Runtime;
use tokio::sync::Notify;
use tracing::Dispatch;

use crate::failure::catch_panic;
use crate::fork::AtWork;

/// So many batches are computed ahead of their reader.
const EVENTS_AHEAD: usize = 4;
/// How long stopping waits for the threads. One that is deep in a computation then ends by itself.
const PATIENCE: Duration = Duration::from_millis(500);

pub enum WorkerEvent {
    Console(ConsoleEvent),
    Batch(RecordBatch),
    Finished(Result<()>),
}

/// The caller's end of some work. Dropping it stops the work.
pub struct Worker {
    events: Mutex<Receiver<WorkerEvent>>,
    thread: Mutex<Option<JoinHandle<()>>>,
    shared: Arc<SharedState>,
}

#[derive(Default)]
struct SharedState {
    stop: Notify,
    /// With the rows that it had read before this work.
    session: OnceLock<(Session, u64)>,
}

/// The other end.
struct WorkerThread {
    /// Dropping it waits for its threads, so that comes after the last event is sent, and before the channel is closed.
    runtime: Option<Runtime>,
    events: SyncSender<WorkerEvent>,
    shared: Arc<SharedState>,
}

impl WorkerThread {
    /// Runs `work` until it ends or is stopped.
    fn run(
        &mut self,
        session: &Session,
        logger: Option<Dispatch>,
        work: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        _ = self.shared.session.set((session.clone(), host::rows_read(session)));
        let mut builder = host::runtime_builder(session);
        let _logging = logger.as_ref().map(tracing::dispatcher::set_default);
        if let Some(logger) = logger {
            // Without its guard, the logger stays until the thread ends.
            builder.on_thread_start(move || std::mem::forget(tracing::dispatcher::set_default(&logger)));
        }
        self.runtime.insert(builder.build()?).block_on(async {
            tokio::select! {
                biased;
                () = self.shared.stop.notified() => Ok(()),
                outcome = work => outcome,
            }
        })
    }
}

impl Worker {
    pub fn for_command(arguments: Vec<String>, frames: BTreeMap<String, HostFrame>) -> Result<Self> {
        Self::start(move |thread| {
            let events = thread.events.clone();
            let listener = Arc::new(move |event| _ = events.send(WorkerEvent::Console(event)));
            let invocation = Invocation::new(&arguments, frames, listener)?;
            let session = invocation.session().clone();
            thread.run(&session, invocation.logger(), invocation.run())
        })
    }

    pub fn for_rows(rows: Arc<Rows>) -> Result<Self> {
        Self::start(move |thread| {
            let events = thread.events.clone();
            thread.run(host::session_of(&rows), None, async {
                let mut batches = rows.stream().await?;
                while let Some(batch) = batches.try_next().await?
                    && events.send(WorkerEvent::Batch(batch)).is_ok()
                {
                    // A stream that is always ready would never let the request to stop be seen.
                    tokio::task::yield_now().await;
                }
                Ok(())
            })
        })
    }

    fn start(work: impl FnOnce(&mut WorkerThread) -> Result<()> + Send + 'static) -> Result<Self> {
        let at_work = AtWork::begin()?;
        let (sender, receiver) = sync_channel(EVENTS_AHEAD);
        let shared = Arc::new(SharedState::default());
        let mut other_end = WorkerThread {
            runtime: None,
            events: sender,
            shared: shared.clone(),
        };
        let thread = large_stack().spawn(move || {
            let outcome = catch_panic(|| work(&mut other_end));
            _ = other_end.events.send(WorkerEvent::Finished(outcome));
            drop(other_end);
            drop(at_work);
        })?;
        Ok(Self {
            events: Mutex::new(receiver),
            thread: Mutex::new(Some(thread)),
            shared,
        })
    }

    /// The next event, if one comes in time.
    pub fn next_event(&self, timeout: Duration) -> Option<WorkerEvent> {
        match lock(&self.events).recv_timeout(timeout) {
            Ok(event) => Some(event),
            Err(RecvTimeoutError::Timeout) => None,
            Err(RecvTimeoutError::Disconnected) => {
                let error = Error::new(ErrorKind::Internal, "the work was stopped");
                Some(WorkerEvent::Finished(Err(error)))
            }
        }
    }

    pub fn rows_read(&self) -> u64 {
        let session = self.shared.session.get();
        session.map_or(0, |(session, before)| host::rows_read(session) - before)
    }

    /// Interrupts the work unless it has finished, and waits a little for its threads.
    pub fn stop(&self) {
        let Some(thread) = lock(&self.thread).take() else {
            return;
        };
        self.shared.stop.notify_one();
        let deadline = Instant::now() + PATIENCE;
        let events = lock(&self.events);
        while let Some(left) = deadline.checked_duration_since(Instant::now()) {
            if matches!(events.recv_timeout(left), Err(RecvTimeoutError::Disconnected)) {
                _ = thread.join();
                return;
            }
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.stop();
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn large_stack() -> std::thread::Builder {
    std::thread::Builder::new()
        .name("limno".into())
        .stack_size(host::STACK_BYTES)
}

/// Runs short work that needs more stack than the caller may have.
pub fn on_large_stack<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    let _at_work = AtWork::begin()?;
    let ended = large_stack().spawn(work)?.join();
    ended.unwrap_or_else(|panic| Err(host::panic_error(panic)))
}
