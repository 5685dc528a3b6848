//! How much of a stream goes into one commit under `--follow`.

use std::time::{Duration, Instant};

use crate::error::Result;
use crate::source::ReadOptions;

const MOST_MESSAGES: u64 = 1_000_000;

/// However short the trigger, connecting must leave some time to read.
const LEAST_TIME: Duration = Duration::from_secs(2);

/// Without `--follow` it is never full and never late.
pub(in crate::source) struct FollowedBatch {
    follows: bool,
    started: Instant,
    interval: Duration,
}

impl FollowedBatch {
    pub fn start(options: &ReadOptions) -> Result<Self> {
        Ok(Self {
            follows: options.follow,
            started: Instant::now(),
            interval: options.interval()?.max(LEAST_TIME),
        })
    }

    pub fn is_full(&self, messages: u64) -> bool {
        self.follows && messages >= MOST_MESSAGES
    }

    pub fn is_late(&self) -> bool {
        self.follows && self.started.elapsed() > self.interval
    }
}
