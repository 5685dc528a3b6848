//! The JSON Schema of pipeline files.

use serde_json::{Value, json};

use super::job::{Commits, WriteOptions};
use crate::exec::dialect::SqlDialect;
use crate::options::schema::{KeyDefinition, file_schema, section_schema};
use crate::options::{Options, Pair};
use crate::quality::Rule;
use crate::source::{Calendar, ReadOptions};
use crate::step::Step;

/// The text of the schema.
pub(crate) fn pipeline_schema() -> String {
    file_schema("limno pipeline file", top_level_keys())
}

pub(super) fn top_level_keys() -> Vec<KeyDefinition> {
    let text = KeyDefinition::of::<String>;
    let functions = json!({ "type": "object", "additionalProperties": section_schema(function_keys()) });
    let table = [
        own_table_keys(),
        WriteOptions::definitions(),
        ReadOptions::definitions(),
    ];
    let table = section_schema(table.into_iter().flatten());
    vec![
        KeyDefinition::sections("table", "One transaction on one table", table).required(),
        KeyDefinition::with_schema("functions", "SQL functions for every query and expression", functions),
        KeyDefinition::of::<SqlDialect>("dialect", "How the SQL of this file is read"),
        text(
            "schedule",
            "When `limno schedule` runs it: \"0 2 * * *\", or \"every 15m\"",
        ),
        text("timezone", "The zone of the schedule [default: UTC]"),
        KeyDefinition::of::<u32>("retries", "How often a scheduled run is tried again [default: 3]"),
        text(
            "retry-delay",
            "The wait before the first retry, which then doubles [default: 1s]",
        ),
        text("on-failure", "A shell command for after the last retry"),
    ]
}

pub(super) fn function_keys() -> Vec<KeyDefinition> {
    vec![
        KeyDefinition::of::<Vec<String>>("args", "The names of its arguments"),
        KeyDefinition::of::<String>("expr", "Its value, as a SQL expression").required(),
    ]
}

/// The keys of a `[[table]]` that are no options for reading or writing.
fn own_table_keys() -> Vec<KeyDefinition> {
    let calendar = section_schema(Calendar::definitions());
    let rule = section_schema(Rule::definitions());
    vec![
        KeyDefinition::of::<String>("path", "The table").required(),
        KeyDefinition::of::<Vec<String>>("from", "Its sources. Without any, the steps change it in place"),
        KeyDefinition::of::<String>("sql", "Instead of `from`: a query"),
        KeyDefinition::of::<Vec<Pair>>("tables", "Names for the tables of the query"),
        KeyDefinition::with_schema("calendar", "Instead of `from`: a row for each day", calendar),
        KeyDefinition::of::<Commits>("commit", "How many versions a run makes [default: once]"),
        KeyDefinition::of::<SqlDialect>("dialect", "How the SQL of this table is read"),
        KeyDefinition::of::<String>("message", "A note for the history"),
        KeyDefinition::sections("step", "A change to the rows", step_schema()),
        KeyDefinition::sections("check", "A rule for the result", rule),
    ]
}

fn step_schema() -> Value {
    let commands = <Step as clap::Subcommand>::augment_subcommands(clap::Command::new("apply"));
    let mut steps = Vec::new();
    for (name, options) in Step::definitions() {
        let about = commands.find_subcommand(name).and_then(clap::Command::get_about);
        let about = about.map(ToString::to_string).unwrap_or_default();
        let shared = [
            KeyDefinition::with_schema("do", &about, json!({ "const": name })).required(),
            KeyDefinition::of::<String>("message", "With commit = \"each-step\", a note for its version"),
        ];
        steps.push(section_schema(shared.into_iter().chain(options)));
    }
    json!({ "oneOf": steps })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::options::schema::key_names;
    use crate::pipeline::job::OWN_KEYS;

    #[test]
    fn the_schema_has_the_keys_that_a_table_is_read_from() {
        assert_eq!(key_names(own_table_keys()), OWN_KEYS);
    }
}
