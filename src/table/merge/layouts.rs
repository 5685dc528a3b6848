//! Merges what the three versions declare, and tells whose files suit the result.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::columns::unnamed;
use super::sides::{MergeKind, MergeSide, ThreeWayMerge, TracedLayout, merged_value};
use crate::error::Result;
use crate::table::constraints::CONSTRAINT_PREFIX;
use crate::table::layout::{LAST_COLUMN_ID, MAPPING_MODE, TableLayout};
use crate::table::restore::is_lasting;
use crate::table::schema::SchemaField;

impl ThreeWayMerge {
    pub(super) async fn merged_layout(&self) -> Result<TracedLayout> {
        self.check_column_mapping()?;
        let [ancestor, theirs, ours] = [&self.ancestor, &self.theirs, &self.ours].map(|side| &side.traced);
        let (origins, columns): (Vec<_>, Vec<SchemaField>) = self.merged_columns().await?.into_iter().unzip();
        let partitions = merged_value(
            ancestor.partition_origins(),
            theirs.partition_origins(),
            ours.partition_origins(),
        );
        let partitions = partitions.ok_or_else(|| self.clash("the partitioning"))?;
        let clustering = merged_value(
            &ancestor.layout.clustering,
            &theirs.layout.clustering,
            &ours.layout.clustering,
        );
        let clustering = clustering.ok_or_else(|| self.clash("the clustering"))?;

        let mut metadata = ours.layout.metadata.clone();
        if columns != ours.layout.columns {
            metadata.set_columns(&columns)?;
        }
        let position = |origin| origins.iter().position(|own| own == origin);
        let partition_positions = partitions.iter().filter_map(position);
        metadata.partition_columns = partition_positions
            .map(|position| columns[position].name.clone())
            .collect();
        metadata.configuration = self.merged_properties()?;
        let protocol = ours.layout.protocol.union(&theirs.layout.protocol);
        let layout = Arc::new(TableLayout::new(metadata, protocol, clustering.clone())?);
        Ok(TracedLayout { layout, origins })
    }

    fn merged_properties(&self) -> Result<BTreeMap<String, String>> {
        let sides = [&self.ancestor, &self.theirs, &self.ours];
        let [ancestor, theirs, ours] = sides.map(|side| &side.traced.layout.metadata.configuration);
        let keys: BTreeSet<&String> = theirs.keys().chain(ours.keys()).collect();
        let mut merged = BTreeMap::new();
        for key in keys {
            let value = if self.kind == MergeKind::Revert && is_lasting(key) {
                ours.get(key)
            } else {
                let value = merged_value(ancestor.get(key), theirs.get(key), ours.get(key));
                value.ok_or_else(|| self.clash(format_args!("the property {key}")))?
            };
            merged.extend(value.map(|value| (key.clone(), value.clone())));
        }
        Ok(merged)
    }

    /// Columns that were mapped on one side alone have no ids on the other, and new ones on both have the same ids.
    fn check_column_mapping(&self) -> Result<()> {
        let ancestor = &self.ancestor.traced.layout;
        let sides = [&self.theirs.traced.layout, &self.ours.traced.layout];
        let changes = |layout: &TableLayout, key: &str| layout.property(key) != ancestor.property(key);
        let both_change_columns = sides.iter().all(|layout| layout.columns != ancestor.columns);
        let one_changes_mode = sides.iter().any(|layout| changes(layout, MAPPING_MODE));
        let both_give_ids =
            self.kind == MergeKind::Publish && sides.iter().all(|layout| changes(layout, LAST_COLUMN_ID));
        if both_give_ids || (both_change_columns && one_changes_mode) {
            return Err(self.clash("the mapping of the columns (columnMapping)"));
        }
        Ok(())
    }
}

impl MergeSide {
    /// Whether its files can be files of the merged table as they are: they read right, and keep its constraints.
    pub(super) fn suits(&self, merged: &TracedLayout) -> bool {
        let own = &self.traced;
        let keeps = |(key, sql): (&String, &String)| {
            !key.starts_with(CONSTRAINT_PREFIX) || own.layout.property(key) == Some(sql.as_str())
        };
        let stays = |position: usize| match merged.position(&own.origins[position]) {
            Some(now) => {
                own.layout.stored.field(position) == merged.layout.stored.field(now)
                    && unnamed(&own.layout.columns[position]) == unnamed(&merged.layout.columns[now])
            }
            // Without mapping, the values would come back with any later column of that name.
            None => own.layout.maps_columns() && merged.layout.maps_columns(),
        };
        let may_be_null = |(origin, column): (_, &SchemaField)| {
            let is_free = column.nullable && !column.is_computed() && !column.metadata.contains_key("delta.invariants");
            own.position(origin).is_some() || is_free
        };
        own.partition_origins() == merged.partition_origins()
            && merged.layout.metadata.configuration.iter().all(keeps)
            && (0..own.origins.len()).all(stays)
            && merged.origins.iter().zip(&merged.layout.columns).all(may_be_null)
    }
}
