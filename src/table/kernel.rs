//! Gives Delta's kernel its way into a table's store.

use std::sync::Arc;

use delta_kernel::Engine;
use deltalake::logstore::{StorageConfig, default_logstore};
use object_store::prefix::PrefixStore;

use crate::storage::Location;

/// What the kernel reads and writes the table's files through. Its calls block.
pub(super) fn engine(table: &Location) -> Arc<dyn Engine> {
    let prefixed = Arc::new(PrefixStore::new(table.store().clone(), table.path().clone()));
    default_logstore(prefixed, table.store().clone(), table.url(), &StorageConfig::default()).engine(None)
}
