//! Keeps track of the files that are written and not yet committed.

use std::collections::{HashMap, HashSet};
use std::ops::RangeInclusive;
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
    identities: Arc<Mutex<HashMap<String, IdentityUse>>>,
}

/// What the rows of those files did with one identity column.
#[derive(Debug, Clone, Default)]
pub(super) struct IdentityUse {
    /// The high water mark that the commit must store.
    pub mark: Option<i64>,
    pub generated: Vec<RangeInclusive<i64>>,
    /// Whether some rows came with a value.
    pub has_given_values: bool,
}

impl Staging {
    pub fn new(session: &Session, table: &Location) -> Self {
        Self {
            session: session.clone(),
            table: table.clone(),
            names: Arc::default(),
            identities: Arc::default(),
        }
    }

    pub(super) fn identity_use(&self, column: &str) -> IdentityUse {
        lock(&self.identities).get(column).cloned().unwrap_or_default()
    }

    pub(super) fn note_identity_use(&self, column: &str, used: IdentityUse) {
        lock(&self.identities).insert(column.into(), used);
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
