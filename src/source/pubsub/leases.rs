//! Keeps the server from delivering messages again while they are being loaded.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use datafusion::common::runtime::SpawnedTask;
use futures::{StreamExt, TryStreamExt};

use super::api::{PAGE_SIZE, PubSubClient};
use crate::error::Result;
use crate::sync::lock;

/// Deadlines grow with the time that a load has taken. So after a crash a short load's messages soon come again, and a
/// long load sends few requests.
const SHORTEST_DEADLINE: Duration = Duration::from_secs(10);
const LONGEST_DEADLINE: Duration = Duration::from_secs(600);

const REVIEW_INTERVAL: Duration = Duration::from_millis(250);
const CALLS_AT_ONCE: usize = 16;

type AckIds = Arc<[String]>;

/// The messages of one pull.
struct Lease {
    ack_ids: AckIds,
    received: Instant,
    renew_at: Instant,
}

/// Renews the deadlines until it is dropped.
pub(super) struct Leases {
    pub client: Arc<PubSubClient>,
    held: Arc<Mutex<Vec<Lease>>>,
    _renewal: SpawnedTask<()>,
}

impl Leases {
    pub fn new(client: PubSubClient) -> Self {
        let (client, held) = (Arc::new(client), Arc::default());
        Self {
            _renewal: SpawnedTask::spawn(keep_renewing(Arc::clone(&client), Arc::clone(&held))),
            client,
            held,
        }
    }

    pub async fn hold(&self, ack_ids: &[String]) {
        let received = Instant::now();
        let pages: Vec<AckIds> = ack_ids.chunks(PAGE_SIZE).map(Arc::from).collect();
        for ack_ids in pages {
            lock(&self.held).push(Lease {
                ack_ids: ack_ids.clone(),
                received,
                renew_at: received + SHORTEST_DEADLINE / 2,
            });
            set_deadlines(&self.client, vec![(ack_ids, SHORTEST_DEADLINE)]).await;
        }
    }

    /// Stops renewing.
    fn take(&self) -> Vec<AckIds> {
        lock(&self.held).drain(..).map(|lease| lease.ack_ids).collect()
    }

    pub async fn acknowledge(&self) -> Result<()> {
        let pages = self.take();
        let calls: Vec<_> = pages.iter().map(|page| self.client.acknowledge(page)).collect();
        // One refusal, as for an id that has expired, must not keep the others from being sent.
        let answers: Vec<Result<()>> = futures::stream::iter(calls)
            .buffer_unordered(CALLS_AT_ONCE)
            .collect()
            .await;
        answers.into_iter().collect()
    }

    /// Lets the messages be delivered again at once.
    pub async fn give_back(&self) {
        let pages = self.take().into_iter().map(|page| (page, Duration::ZERO)).collect();
        set_deadlines(&self.client, pages).await;
    }
}

async fn keep_renewing(client: Arc<PubSubClient>, held: Arc<Mutex<Vec<Lease>>>) {
    loop {
        tokio::time::sleep(REVIEW_INTERVAL).await;
        let due = take_due(&mut lock(&held));
        set_deadlines(&client, due).await;
    }
}

/// The leases that are half over, each with its next deadline.
fn take_due(held: &mut [Lease]) -> Vec<(AckIds, Duration)> {
    let now = Instant::now();
    let mut due = Vec::new();
    for lease in held.iter_mut().filter(|lease| lease.renew_at <= now) {
        let deadline = (lease.received.elapsed() * 2).clamp(SHORTEST_DEADLINE, LONGEST_DEADLINE);
        lease.renew_at = now + deadline / 2;
        due.push((lease.ack_ids.clone(), deadline));
    }
    due
}

/// A failure only means that the messages come again when their old deadline has passed.
async fn set_deadlines(client: &PubSubClient, pages: Vec<(AckIds, Duration)>) {
    let mut calls = Vec::new();
    for (page, deadline) in &pages {
        calls.push(client.set_deadline(page, *deadline));
    }
    let calls = futures::stream::iter(calls).buffer_unordered(CALLS_AT_ONCE);
    if let Err(error) = calls.try_collect::<()>().await {
        tracing::info!("the deadlines of some messages stay as they were: {error}");
    }
}
