//! What a trip's commit says of itself, and whether it is worth making.

use super::job::{Job, Mode, Origin};
use super::write::{PreparedCommit, WritePlan};
use crate::error::Result;
use crate::exec::operators::fingerprint::fingerprint_of;
use crate::source::{OpenedSources, ReadSummary};
use crate::step::summary;
use crate::table::OnFail;
use crate::table::commit::{BaseVersion, Change};
use crate::table::progress::Progress;
use crate::table::write::Staging;
use crate::text::{counted, grouped};

impl WritePlan<'_> {
    /// Fills in all that the commit says of itself.
    pub(super) fn describe(
        &self,
        change: &mut Change,
        prepared: &mut PreparedCommit,
        summary: ReadSummary,
        merged: Option<(u64, u64)>,
        opened: Option<&OpenedSources>,
        staging: &Staging,
    ) {
        let (job, mode, record) = (self.job, self.mode(), &mut change.record);
        let steps = &job.steps[self.steps.clone()];
        let source = match &job.origin {
            Origin::Query { .. } => "a query",
            Origin::Calendar(_) => "a calendar",
            _ => opened.map_or("", |opened| &opened.name),
        };
        let rows = counted(record.rows_read, "row");
        let load = match (mode, merged) {
            (_, Some((inserted, updated))) => {
                format!(
                    "upsert {rows} from {source}: {} new, {} changed",
                    grouped(inserted),
                    grouped(updated)
                )
            }
            (Mode::Overwrite, _) if !change.removes.is_empty() => format!("overwrite with {rows} from {source}"),
            _ => format!("load {rows} from {source}"),
        };
        let mut parts: Vec<String> = self
            .loads
            .then_some(load)
            .into_iter()
            .chain(record.steps.iter().map(summary_of))
            .collect();
        let others = summary.rejects.count - record.steps.iter().map(|step| step.rows_rejected).sum::<u64>();
        parts.extend((others > 0).then(|| format!("quarantined {}", counted(others, "row"))));
        for check in record.checks.iter_mut() {
            let verb = if check.on_fail == OnFail::Drop {
                ", and were dropped"
            } else if check.on_fail == OnFail::Quarantine {
                ", and were quarantined"
            } else {
                ""
            };
            prepared
                .warnings
                .extend((!check.passed).then(|| format!("check `{}`: {}{verb}", check.name, check.detail)));
            check.examples.clear();
        }
        let passed = record.checks.iter().filter(|check| check.passed).count();
        parts.extend(
            (!record.checks.is_empty())
                .then(|| format!("{passed} of {} passed", counted(record.checks.len() as u64, "check"))),
        );
        record.summary = parts.join("; ");

        let part = if self.loads {
            job.clone()
        } else {
            Job {
                write: job.write.clone(),
                ..Job::new("")
            }
        };
        let mut part = Job {
            rules: self.rules.to_vec(),
            ..part
        };
        part.write.mode = part.write.mode.filter(|_| self.loads);
        part.write.partition_by.retain(|name| change.layout.is_partition(name));
        (record.job, record.functions) = (Some(part.to_keys()), staging.session.sql_functions().clone());
        record.inputs = summary.inputs;
        record
            .inputs
            .iter_mut()
            .filter(|input| !input.unrepeatable)
            .for_each(|input| input.location = staging.table.relative_path_to(&input.location));

        change.operation = match (merged, steps) {
            (Some(_), _) => "MERGE",
            (None, [(step, _)]) if !self.loads => step.operation(),
            _ => "WRITE",
        };
        let removed = record
            .steps
            .iter()
            .filter_map(|step| step.rows_in?.checked_sub(step.rows_out?))
            .sum();
        match (change.operation, merged) {
            (_, Some((inserted, updated))) => change.metrics.extend([
                ("numSourceRows", record.rows_written),
                ("numTargetRowsInserted", inserted),
                ("numTargetRowsUpdated", updated),
            ]),
            ("DELETE", _) => change
                .metrics
                .extend([("numDeletedRows", removed), ("numCopiedRows", record.rows_written)]),
            ("UPDATE", _) => change.metrics.extend([(
                "numUpdatedRows",
                record.steps.iter().filter_map(|step| step.rows_changed).sum(),
            )]),
            _ => {
                let partitions = serde_json::Value::from(change.layout.partition_by()).to_string();
                change.parameters.extend([
                    (
                        "mode",
                        if mode == Mode::Overwrite { "Overwrite" } else { "Append" }.into(),
                    ),
                    ("partitionBy", partitions),
                ]);
            }
        }
        change.message = steps
            .iter()
            .find_map(|(_, message)| message.clone())
            .filter(|_| steps.len() == 1 && !self.loads)
            .or(job.message.clone());
        change.progress_update.from = (self.loads && mode == Mode::Overwrite).then(Progress::default);
        (change.progress_update.entries, change.rejects) = (summary.entries, summary.rejects);
        prepared.notes.extend(summary.findings.notes);
        prepared.warnings.extend(summary.findings.warnings);
    }

    /// Whether committing would change anything.
    pub(super) async fn matters(&self, change: &Change, base: &BaseVersion, staging: &Staging) -> Result<bool> {
        let Some(table) = base.table.as_ref().filter(|table| table.layout == change.layout) else {
            return Ok(true);
        };
        let record = &change.record;
        if self.mode() != Mode::Overwrite {
            return Ok(!change.adds.is_empty()
                || change.rejects.count > 0
                || ((record.rows_read > 0 || record.inputs.iter().any(|input| input.unrepeatable))
                    && change.progress_update.changes(&base.progress)));
        }
        // Loading other files is a change even if their rows are the same, since they must not be appended later.
        let other_sources = self.loads
            && (self.job.read.force
                || !change
                    .progress_update
                    .entries
                    .iter()
                    .all(|(key, entry)| base.progress.has(key, entry)));
        let changed = !self.loads
            && record
                .steps
                .iter()
                .any(|step| step.rows_changed.is_some_and(|rows| rows > 0));
        let (old, new) = (
            table.with_files(change.removes.clone()),
            change.applied_to(None, staging),
        );
        if other_sources || changed || old.count().await? != new.count().await? {
            return Ok(true);
        }
        Ok(fingerprint_of(&staging.session, &old.frame()?).await?
            != fingerprint_of(&staging.session, &new.frame()?).await?)
    }
}
