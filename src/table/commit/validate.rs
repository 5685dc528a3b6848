//! Refuses a commit that would leave the table unreadable, wrong, or in breach of its protocol.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::{ArrayRef, StringArray};

use super::change::Change;
use crate::error::{At, Error, Result};
use crate::table::file::DataFile;
use crate::table::layout::TableLayout;
use crate::table::schema::{field_at, structs_of};
use crate::table::statistics::{OWN_SUFFIX, partition_value};
use crate::table::{Table, partition};
use crate::types::names::{WORKING, find, refuse_repeats, same_name};
use crate::types::{self, convert};

/// The columns that the change feed adds to a table's own.
const CHANGE_FEED_COLUMNS: [&str; 3] = ["_change_type", "_commit_version", "_commit_timestamp"];

/// Checks a complete change, which leads from `base` to `next`.
pub(super) fn check(change: &Change, base: Option<&Table>, next: &Table) -> Result<()> {
    let layout = &change.layout;
    let old = base.map(|base| base.layout.as_ref());
    if old.is_some_and(|old| old.is_on("delta.appendOnly")) && change.data_change && !change.removes.is_empty() {
        let table = &next.location;
        return Err(Error::unsupported(format!(
            "{table} is append-only (delta.appendOnly), so its rows cannot be changed or removed"
        )));
    }
    if old != Some(layout.as_ref()) {
        check_layout(layout, old).at(&next.location)?;
    }
    let mut paths = HashSet::new();
    for file in change.adds.iter().chain(&change.recommitted) {
        if !paths.insert(&file.path) {
            return Err(Error::internal(format!("a commit would add {} twice", file.path)));
        }
        check_file(file, layout).at(next.location.describe(&file.name()))?;
    }
    Ok(())
}

fn check_layout(layout: &TableLayout, old: Option<&TableLayout>) -> Result<()> {
    layout.check_writable()?;
    for fields in structs_of(&layout.columns) {
        refuse_repeats(fields.iter().map(|field| field.name.as_str()))?;
    }
    check_reserved_names(layout, old)?;
    for (type_name, feature) in [("timestamp_ntz", "timestampNtz"), ("variant", "variantType")] {
        let is_used = layout.columns.iter().any(|column| column.kind.contains(type_name));
        if is_used && !layout.protocol.supports(feature) {
            return Err(Error::unsupported(format!(
                "the type {type_name} needs the Delta feature {feature}"
            )));
        }
    }
    let has_no_order = |name: &&String| layout.column(name).is_some_and(|column| column.kind.is("variant"));
    if let Some(name) = layout.partition_by().iter().find(has_no_order) {
        return Err(Error::usage(format!("cannot partition by `{name}`, which is variant")));
    }
    check_clustering(layout)?;
    if let Some(old) = old {
        check_defaults(layout, old)?;
    }
    // Whatever else Delta's own reader would refuse.
    let parsed = serde_json::from_str::<delta_kernel::schema::StructType>(&layout.metadata.schema_string);
    parsed.map(drop).at("no Delta reader would open this schema")
}

fn check_reserved_names(layout: &TableLayout, old: Option<&TableLayout>) -> Result<()> {
    let is_mapped = layout.maps_columns();
    let configuration = layout.metadata.configuration.iter();
    let row_tracking_columns: Vec<&String> = configuration
        .filter(|(key, _)| key.starts_with("delta.rowTracking.materialized"))
        .map(|(_, name)| name)
        .collect();
    for column in &layout.columns {
        let name = &column.name;
        let is_new = old.is_none_or(|old| old.column(name).is_none());
        let owner = if layout.has_change_feed() && CHANGE_FEED_COLUMNS.iter().any(|own| same_name(own, name)) {
            "the change feed (delta.enableChangeDataFeed)"
        } else if row_tracking_columns
            .iter()
            .any(|own| same_name(own, column.physical_name(is_mapped)))
        {
            "row tracking (rowTracking)"
        } else if is_new && name.starts_with(WORKING) {
            "limno"
        } else {
            continue;
        };
        let error = Error::data(format!("the column name `{name}` is reserved for {owner}"));
        return Err(error.with_hint("give the column another name with the step `rename`"));
    }
    Ok(())
}

/// A column that keeps its default must keep a type of the same family.
fn check_defaults(layout: &TableLayout, old: &TableLayout) -> Result<()> {
    for (column, field) in layout.columns.iter().zip(layout.schema.fields()) {
        let name = &column.name;
        if let Some(default) = column.default_expression()
            && old
                .column(name)
                .is_some_and(|before| before.default_expression() == Some(default))
            && let Some(before) = find(&old.schema, name)
            && types::common(before.data_type(), field.data_type()).is_none()
        {
            let new_type = column.kind.name();
            let error = Error::data(format!(
                "`{name}` cannot become {new_type}: it has the default {default} (allowColumnDefaults)"
            ));
            return Err(error.with_hint(format!(
                "keep its type with --types '{name}={}'",
                types::name(before.data_type())
            )));
        }
    }
    Ok(())
}

fn check_clustering(layout: &TableLayout) -> Result<()> {
    if layout.protocol.supports("clustering") && !layout.partition_by().is_empty() {
        return Err(Error::unsupported(
            "a clustered table (clustering) cannot be partitioned",
        ));
    }
    for path in &layout.clustering {
        let field = field_at(&layout.columns, path, layout.maps_columns());
        if field.is_none_or(|field| field.kind.nested().is_some()) {
            let name = path.join(".");
            let error = Error::unsupported(format!(
                "it is clustered by `{name}` (clustering), so that column must stay"
            ));
            return Err(error.with_hint("first change its clustering, with the engine that set it"));
        }
    }
    Ok(())
}

fn check_file(file: &DataFile, layout: &TableLayout) -> Result<()> {
    if file.deletion_vector.is_some() && !layout.protocol.supports("deletionVectors") {
        return Err(Error::unsupported(
            "it has a deletion vector, and the table lacks the feature deletionVectors",
        ));
    }
    if file.deletion_vector.is_some() && file.stored_rows().is_none() {
        return Err(Error::data(
            "it has a deletion vector, and the log has no count of its rows",
        ));
    }
    if layout.assigns_row_ids() && file.base_row_id.is_none() {
        let error = Error::unsupported("the log has no count of its rows, which row tracking (rowTracking) needs");
        return Err(error.with_hint("`limno optimize --z-order COLUMN` writes all files anew"));
    }
    // The values of other writers are theirs to spell.
    if !file.path.ends_with(OWN_SUFFIX) {
        return Ok(());
    }
    for name in layout.partition_by() {
        let position = layout.schema.index_of(name)?;
        let key = layout.stored.field(position).name();
        if !file.partition_values.contains_key(key) {
            return Err(Error::internal(format!(
                "it has no value for the partition column `{name}`"
            )));
        }
        let text: ArrayRef = Arc::new(StringArray::from(vec![partition_value(file, key)]));
        let read_back = convert::exactly(&text, layout.schema.field(position).data_type());
        let spelt_again = read_back.and_then(|value| partition::value_text(&value));
        spelt_again.at(format_args!(
            "its value of the partition column `{name}` could not be read back"
        ))?;
    }
    Ok(())
}
