//! Keeps up to date what other engines read in the place of the log: Iceberg metadata, and entries in Glue.

use futures::FutureExt;

use crate::table::layout::TableLayout;
use crate::table::{Table, glue, iceberg};

/// Runs after a transaction, even one that had nothing to commit, which makes up for a process that was killed before
/// it got here. `before` is the layout that the transaction started from. Nothing fails: it returns warnings.
pub(super) async fn update(table: &Table, before: Option<&TableLayout>) -> Vec<String> {
    if table.session.is_dry_run() {
        return Vec::new();
    }
    if table.location.branch().is_some() {
        return glue::register_for_branch(table).boxed().await;
    }
    let layout = &table.layout;
    let has_new_schema =
        before.is_none_or(|before| before.columns != layout.columns || before.partition_by() != layout.partition_by());
    let mut warnings = iceberg::sync_after_commit(table).boxed().await;
    warnings.extend(glue::follow_schema(table, has_new_schema).boxed().await);
    warnings
}
