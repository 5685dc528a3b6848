//! Tells the sources of a job, once it has ended, what became of their rows.

use std::sync::{Arc, Mutex};

use super::interface::Source;
use super::listing::SourceListing;
use crate::sync::lock;
use crate::table::commit::Change;
use crate::table::progress::Progress;

/// The sources of one attempt at a job.
#[derive(Default)]
pub(crate) struct Acknowledgements {
    sources: Mutex<Vec<Arc<dyn Source>>>,
    /// The table's progress, should the attempt be committed.
    progress: Mutex<Option<Progress>>,
}

impl Acknowledgements {
    pub fn watch(&self, listing: &SourceListing) {
        lock(&self.sources).extend(listing.others.iter().cloned());
    }

    /// Notes the changes that the attempt is about to commit, on a table with the progress `base`.
    pub fn prepare(&self, base: &Progress, changes: &[Change]) {
        let apply = |before: Progress, change: &Change| {
            let update = &change.progress_update;
            update.from.as_ref().unwrap_or(&before).with(&update.entries)
        };
        *lock(&self.progress) = Some(changes.iter().fold(base.clone(), apply));
    }

    /// Ends the attempt, and gives warnings. A failure loses nothing, since a server then delivers its messages again.
    pub async fn settle(&self, is_committed: bool) -> Vec<String> {
        let sources = std::mem::take(&mut *lock(&self.sources));
        let stored = lock(&self.progress).take().filter(|_| is_committed);
        let mut warnings = Vec::new();
        for source in sources {
            if let Err(error) = source.acknowledge(stored.as_ref()).await {
                warnings.push(error.to_string());
            }
        }
        warnings
    }
}
