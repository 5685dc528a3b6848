//! Refuses a commit for what is in the rows that it adds or removes, where no check of a single row can tell.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use futures::TryStreamExt;

use super::change::Change;
use crate::error::{At, Error, Result};
use crate::exec::columns::Columns;
use crate::exec::run::stream_rows;
use crate::parquet::variant;
use crate::table::schema::{NestedType, SchemaType};
use crate::table::write::Staging;
use crate::table::{Table, identity};

pub(super) async fn check(change: &Change, base: Option<&Table>, staging: &Staging) -> Result<()> {
    let Some(base) = base else { return Ok(()) };
    if !change.data_change || change.record.copies_known_rows() {
        return Ok(());
    }
    let removed = base.with_files(change.removes.clone());
    if change.layout.columns.iter().any(|column| column.is_identity()) {
        let sources = if may_have_old_rows(change) {
            removed.clone()
        } else {
            base.with_files(Vec::new())
        };
        identity::refuse_given_values(&change.result(None, staging), &sources, staging).await?;
    }
    if copies_old_rows(change) {
        refuse_lossy_variants(removed, change).await?;
    }
    Ok(())
}

/// Whether rows of the files that it removes may be in files that it writes.
fn copies_old_rows(change: &Change) -> bool {
    let is_new = |path: &String| change.removes.iter().all(|old| old.path != *path);
    let has_variants = change
        .layout
        .columns
        .iter()
        .any(|column| column.kind.contains("variant"));
    let writes_files = || change.adds.iter().any(|file| is_new(&file.path)) || change.layout.has_change_feed();
    has_variants && writes_files() && may_have_old_rows(change)
}

/// An overwrite, which starts its progress afresh, has old rows only if it reads its own table.
fn may_have_old_rows(change: &Change) -> bool {
    let own_id = Some(&change.layout.metadata.id);
    let reads_itself = change
        .record
        .inputs
        .iter()
        .any(|input| input.table_id.as_ref() == own_id);
    change.progress_update.from.is_none() || reads_itself
}

/// Rows are changed with their variants as JSON text, and a date, say, would come back from that as a string.
async fn refuse_lossy_variants(mut removed: Table, change: &Change) -> Result<()> {
    removed.layout = Arc::new(removed.layout.for_copying()?);
    for column in removed
        .layout
        .columns
        .iter()
        .filter(|column| column.kind.contains("variant"))
    {
        let is_dropped =
            change.layout.column(&column.name).is_none() && change.layout.columns.len() < removed.layout.columns.len();
        if is_dropped {
            continue;
        }
        let values = removed.frame()?.only(std::slice::from_ref(&column.name))?;
        let mut batches = stream_rows(&removed.session, &values).await?;
        while let Some(batch) = batches.try_next().await? {
            refuse_types_beyond_json(batch.column(0), &column.kind).at(format_args!("column `{}`", column.name))?;
        }
    }
    Ok(())
}

fn refuse_types_beyond_json(values: &ArrayRef, kind: &SchemaType) -> Result<()> {
    match kind.nested() {
        Some(NestedType::Struct { fields }) => {
            let mut parts = values.as_struct().columns().iter().zip(fields);
            parts.try_for_each(|(values, field)| refuse_types_beyond_json(values, &field.kind))
        }
        Some(NestedType::Array { element_type, .. }) => {
            refuse_types_beyond_json(values.as_list::<i32>().values(), element_type)
        }
        Some(NestedType::Map { value_type, .. }) => refuse_types_beyond_json(values.as_map().values(), value_type),
        None if kind.is("variant") => match variant::type_beyond_json(values.as_struct())? {
            None => Ok(()),
            Some(name) => {
                let problem = format!(
                    "a variant (variantType) holds a {name}, which would not keep its type if limno rewrote it"
                );
                Err(Error::unsupported(problem)
                    .with_hint("appends, `optimize` and `restore` leave variants as they are"))
            }
        },
        None => Ok(()),
    }
}
