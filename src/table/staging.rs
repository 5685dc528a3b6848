//! Keeps track of the files that are written and not yet committed.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use crate::exec::Session;
use crate::storage::Location;
use crate::sync::lock;

/// The files that one attempt at a transaction has begun, so that those it does not commit can be removed.
#[derive(Clone)]
pub(crate) struct Staging {
    pub session: Session,
    pub table: Location,
    names: Arc<Mutex<Vec<String>>>,
}

impl Staging {
    pub fn new(session: &Session, table: &Location) -> Self {
        Self {
            session: session.clone(),
            table: table.clone(),
            names: Arc::default(),
        }
    }

    /// Notes a file that is about to be written.
    pub fn note(&self, name: &str) {
        lock(&self.names).push(name.into());
    }

    /// Forgets files that a commit now refers to, or may.
    pub fn keep(&self, kept: &[String]) {
        let kept: HashSet<&String> = kept.iter().collect();
        lock(&self.names).retain(|name| !kept.contains(name));
    }

    /// Removes the rest. What cannot be removed now is left for `vacuum`.
    pub async fn discard(&self) {
        let names = std::mem::take(&mut *lock(&self.names));
        _ = self.table.delete(&names).await;
        self.table.remove_empty_folders(&names);
    }
}
