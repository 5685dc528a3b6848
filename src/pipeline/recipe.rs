//! A table's history as a pipeline file.

use futures::TryStreamExt;
use serde_json::Value;

use super::job::{Job, Mode, Origin};
use super::replay::recorded_job;
use crate::document::{inline, write_section};
use crate::error::Result;
use crate::options::{Keys, Options};
use crate::step::Step;
use crate::table::Table;
use crate::table::log::Log;
use crate::table::record::{CommitRecord, Input};

impl Table {
    /// The loads and steps that led to this version since it was last overwritten, as a pipeline file with absolute
    /// paths. What a restore undid is left out, and a comment stands for what cannot be repeated.
    pub async fn as_pipeline(&self) -> Result<String> {
        let (mut entries, mut newest) = (Log::of(&self.location).entries((0..=self.version).rev()), self.version);
        let (mut jobs, mut comments, mut functions) = (Vec::new(), Vec::new(), Keys::new());
        while let Some(entry) = entries.try_next().await? {
            let restored = entry.record.as_ref().and_then(|record| record.restored);
            if entry.version > newest || restored.is_some() || !entry.changes_content() {
                newest = restored.filter(|_| entry.version <= newest).unwrap_or(newest);
                continue;
            }
            let record = entry
                .record
                .clone()
                .unwrap_or_default()
                .complete(&self.location)
                .await?;
            let Some(mut job) =
                recorded_job(&record, "")?.filter(|_| !record.inputs.iter().any(|input| input.unrepeatable))
            else {
                comments.push(format!(
                    "# Version {} ({}) cannot be repeated.\n",
                    entry.version,
                    entry.operation().escape_default()
                ));
                continue;
            };
            job.steps
                .iter_mut()
                .for_each(|(_, message)| *message = entry.text("userMetadata").map(Into::into));
            let starts_over = !job.is_in_place() && (entry.version == 0 || job.mode() == Mode::Overwrite);
            job.write.mode = if starts_over {
                Some(Mode::Overwrite)
            } else {
                job.write.mode
            };
            job.write.keys.retain(|_| !starts_over);
            job.write.order_by.retain(|_| !starts_over);
            functions.extend(serde_json::from_value::<Keys>(serde_json::to_value(
                &record.functions,
            )?)?);
            jobs.push(self.sections(&job, &record));
            if starts_over {
                break;
            }
        }
        let mut text = format!(
            "# The making of version {}. Change `path` to build a copy.\n",
            self.version
        );
        text.extend(comments.into_iter().rev());
        text.extend((!functions.is_empty()).then_some("\n[functions]\n"));
        text.extend(
            functions
                .iter()
                .map(|(name, function)| format!("{} = {}\n", inline(&name.as_str().into()), inline(function))),
        );
        // Steps continue the table before them, unless that adds rows to others or has had its checks.
        let mut continues = false;
        for Sections { table, steps, checks } in jobs.into_iter().rev() {
            let in_place = table.len() == 1;
            if !(in_place && continues) {
                write_section("table", &table, &mut text);
            }
            steps
                .iter()
                .for_each(|step| write_section("table.step", step, &mut text));
            checks
                .iter()
                .for_each(|check| write_section("table.check", check, &mut text));
            continues = checks.is_empty() && (in_place || table.get("mode") == Some(&"overwrite".into()));
        }
        Ok(text)
    }

    fn sections(&self, job: &Job, record: &CommitRecord) -> Sections {
        let places = |reference: &str| -> Vec<Value> {
            let inputs = record.inputs.iter().filter(|input| input.reference == reference);
            let place = |input: &Input| match (reference.rsplit_once('@'), input.version) {
                (Some(_), Some(version)) => format!("{}@v{version}", self.location.resolve_relative(&input.location)),
                // The folder above the `key=value` ones stands for all its files, so that those stay columns.
                _ => self
                    .location
                    .resolve_relative(&input.location)
                    .rsplitn(input.folders.len() + 1 + usize::from(!input.folders.is_empty()), '/')
                    .last()
                    .unwrap_or_default()
                    .into(),
            };
            let mut places: Vec<Value> = inputs.map(|input| place(input).into()).collect();
            places.dedup();
            places
        };
        let absolute = |mut keys: Keys| {
            for (_, value) in keys
                .iter_mut()
                .filter(|(key, _)| ["from", "with", "fit-from", "references", "drift-from"].contains(&key.as_str()))
            {
                let references = value.as_array().cloned().unwrap_or_else(|| vec![value.clone()]);
                match references
                    .iter()
                    .filter_map(Value::as_str)
                    .flat_map(places)
                    .collect::<Vec<_>>()
                    .as_slice()
                {
                    [] => {}
                    [only] => *value = only.clone(),
                    several => *value = several.into(),
                }
            }
            keys
        };
        let mut table = Keys::from_iter([("path".into(), self.location.canonical().into())]);
        table.extend(if matches!(job.origin, Origin::InPlace) {
            Keys::new()
        } else {
            absolute(job.to_keys())
        });
        table.shift_remove("check");
        let step = |(step, message): &(Step, Option<String>)| {
            absolute(step.to_keys())
                .into_iter()
                .chain(message.clone().map(|message| ("message".into(), message.into())))
                .collect()
        };
        Sections {
            table,
            steps: job.steps.iter().map(step).collect(),
            checks: job.rules.iter().map(|rule| absolute(rule.to_keys())).collect(),
        }
    }
}

struct Sections {
    table: Keys,
    steps: Vec<Keys>,
    checks: Vec<Keys>,
}
