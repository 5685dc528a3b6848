//! The files that a checkpoint remembers as removed, after the commits that removed them are gone from the log.

use std::sync::Arc;

use arrow::array::{Array, AsArray};
use delta_kernel::engine::arrow_data::ArrowEngineData;
use delta_kernel::schema::StructType;
use serde_json::{Value, json};

use crate::error::{Error, Result};
use crate::table::file::DataFile;
use crate::table::{Table, kernel};
use crate::types::render;

/// The files that, as this version knows, were removed at or after a time.
pub(super) async fn removed_since(table: &Table, millis: i64) -> Result<Vec<DataFile>> {
    let Some(snapshot) = table.snapshot.clone() else {
        return Ok(Vec::new());
    };
    let (engine, _) = kernel::log_access(&table.location);
    let schema = Arc::new(remove_schema()?);
    let read = move || {
        let mut removed = Vec::new();
        for batch in snapshot.log_segment().read_actions(engine.as_ref(), schema)? {
            let batch = ArrowEngineData::try_from_engine_data(batch?.actions)?;
            let Some(removes) = batch.record_batch().column_by_name("remove") else {
                continue;
            };
            let paths = removes.as_struct().column(0);
            for row in (0..removes.len()).filter(|row| removes.is_valid(*row) && paths.is_valid(*row)) {
                let mut remove = render::value(removes, row)?;
                if remove["deletionVector"]["storageType"].is_null() {
                    remove["deletionVector"] = Value::Null;
                }
                if remove["deletionTimestamp"].as_i64().is_some_and(|time| time >= millis) {
                    removed.push(serde_json::from_value(remove)?);
                }
            }
        }
        Ok::<_, Error>(removed)
    };
    tokio::task::spawn_blocking(read).await?
}

/// As much of a `remove` action as says which files it concerns, and when.
fn remove_schema() -> Result<StructType> {
    let field = |name: &str, kind: Value| json!({ "name": name, "type": kind, "nullable": true, "metadata": {} });
    let fields = |fields: Vec<Value>| json!({ "type": "struct", "fields": fields });
    let vector = fields(vec![
        field("storageType", "string".into()),
        field("pathOrInlineDv", "string".into()),
        field("offset", "integer".into()),
        field("sizeInBytes", "integer".into()),
        field("cardinality", "long".into()),
    ]);
    let remove = fields(vec![
        field("path", "string".into()),
        field("deletionTimestamp", "long".into()),
        field("deletionVector", vector),
    ]);
    Ok(serde_json::from_str(
        &fields(vec![field("remove", remove)]).to_string(),
    )?)
}
