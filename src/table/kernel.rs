//! Gives Delta's kernel its way into a table's store.

use std::sync::Arc;

use delta_kernel::Engine;
use delta_kernel::actions::deletion_vector::{DeletionVectorDescriptor, DeletionVectorStorageType};
use deltalake::logstore::{StorageConfig, default_logstore};
use object_store::ObjectStore;
use object_store::prefix::PrefixStore;
use url::Url;

use crate::error::Result;
use crate::storage::Location;

/// What the kernel reads and writes the table's files through. Its calls block.
fn engine(table: &Location) -> Arc<dyn Engine> {
    engine_over(table, table.store().clone())
}

fn engine_over(table: &Location, root: Arc<dyn ObjectStore>) -> Arc<dyn Engine> {
    default_logstore(folder_store(table), root, table.url(), &StorageConfig::default()).engine(None)
}

fn folder_store(table: &Location) -> Arc<dyn ObjectStore> {
    Arc::new(PrefixStore::new(table.store().clone(), table.path().clone()))
}

/// An engine for the table's log, and the URL under which that engine finds the table.
pub(super) fn log_access(table: &Location) -> (Arc<dyn Engine>, Url) {
    // The kernel decodes the paths that it lists once too often, so it is not told of a folder with a `%` in its name.
    match Url::parse("memory:///") {
        Ok(root) if table.path().as_ref().contains('%') => (engine_over(table, folder_store(table)), root),
        _ => (engine(table), table.kernel_url()),
    }
}

/// The positions of the rows that a deletion vector deletes. It blocks.
pub(super) fn deleted_rows(table: &Location, vector: &DeletionVectorDescriptor) -> Result<Vec<u64>> {
    let Some(url) = vector.absolute_path(table.url())?.filter(|url| url.scheme() != "file") else {
        return Ok(vector.row_indexes(engine(table).storage_handler(), table.url())?);
    };
    // The kernel escapes a key once too often, so it is given a store whose root is the vector's file.
    let path = table.child(&percent_encoding::percent_decode_str(url.as_str()).decode_utf8_lossy())?;
    let file = Arc::new(PrefixStore::new(table.store().clone(), path));
    let at_root = DeletionVectorDescriptor {
        storage_type: DeletionVectorStorageType::PersistedAbsolute,
        path_or_inline_dv: "memory:///".into(),
        ..vector.clone()
    };
    Ok(at_root.row_indexes(engine_over(table, file).storage_handler(), table.url())?)
}
