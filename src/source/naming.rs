//! Gives each name in a source its column. Where names collide and are numbered, the table remembers which name feeds
//! which column, so that the order in a later file does not matter.

use std::collections::HashSet;

use super::context::ReadContext;
use super::findings::Findings;
use super::names::{WantedName, number_collisions};
use super::remembered::NameSource;
use crate::types::names::same_name;

/// The scope of a file's own columns. That of the fields of a JSON object is the object's path.
pub(super) const COLUMNS: &str = "";
/// The scope of columns that are named once they have been read, as flattened ones are.
pub(super) const RESHAPED: &str = "*";

fn remembered<'a>(scope: &'a str, context: &'a ReadContext) -> impl Iterator<Item = &'a NameSource> {
    let all = context.remembered.name_sources.iter();
    all.filter(move |known| context.adds_rows && known.scope == scope)
}

/// The column that a name has fed in earlier loads.
pub(super) fn remembered_column<'a>(scope: &'a str, source: &str, context: &'a ReadContext) -> Option<&'a str> {
    remembered(scope, context)
        .find(|known| known.source == source)
        .map(|known| known.column.as_str())
}

/// Names that differ in more than case, in the order of `wanted`.
pub(super) fn assign(
    scope: &str,
    wanted: Vec<WantedName>,
    context: &ReadContext,
    findings: &mut Findings,
) -> Vec<String> {
    let in_this_load = findings
        .remembered
        .name_sources
        .iter()
        .filter(|known| known.scope == scope);
    let known: Vec<&NameSource> = remembered(scope, context).chain(in_this_load).collect();
    let in_table = if scope == COLUMNS && context.adds_rows {
        context.known_columns()
    } else {
        &[]
    };
    let columns = number_collisions(&wanted, &known, in_table);
    let warnings = wanted
        .iter()
        .zip(&columns)
        .filter_map(|(wanted, column)| namesake_warning(wanted, column, &known));
    let warnings: Vec<String> = warnings.collect();
    let mut has_source: HashSet<String> = known.iter().map(|known| known.column.to_lowercase()).collect();
    let is_respelt = context.options.clean_names
        || wanted
            .iter()
            .zip(&columns)
            .any(|(wanted, column)| wanted.source != *column);
    for (wanted, column) in wanted.into_iter().zip(&columns) {
        let numbered_from = Some(wanted.name).filter(|name| name.to_lowercase() != column.to_lowercase());
        if numbered_from.is_some() {
            findings.note(format!("`{}` as the column `{column}`", wanted.source));
        }
        if is_respelt && has_source.insert(column.to_lowercase()) {
            let source = NameSource {
                scope: scope.into(),
                source: wanted.source,
                column: column.clone(),
                numbered_from,
            };
            findings.remembered.name_sources.push(source);
        }
    }
    for warning in warnings {
        findings.warn(warning);
    }
    columns
}

/// What to say of a new name that only its signs tell from that of an earlier file.
fn namesake_warning(wanted: &WantedName, column: &str, known: &[&NameSource]) -> Option<String> {
    let source = &wanted.source;
    if *source == wanted.name || known.iter().any(|known| known.source == *source) {
        return None;
    }
    let earlier = wanted.namesake(known)?;
    Some(if same_name(column, &earlier.column) {
        format!(
            "`{source}` was loaded into the column `{column}`, which an earlier file called `{}`",
            earlier.source
        )
    } else {
        format!(
            "`{source}` is the column `{column}`, since `{}` holds an earlier file's `{}`",
            earlier.column, earlier.source
        )
    })
}
