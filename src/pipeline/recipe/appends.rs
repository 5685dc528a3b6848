//! A pipeline reads a file whole, so the appends that read it piece by piece as it grew become one.

use crate::pipeline::job::Mode;
use crate::pipeline::recorded::RecordedCommit;
use crate::pipeline::rejects::mixes_rows;
use crate::table::record::Input;

/// Whether a load took only the new end of a file.
pub(super) fn is_continued(input: &Input) -> bool {
    input.start.is_some() || input.continues.is_some()
}

/// Joins each append that went on in a file with those before it, as far as that gives the same rows. `commits` are
/// oldest first.
pub(super) fn join_growing_appends(commits: Vec<RecordedCommit>) -> Vec<RecordedCommit> {
    let mut joined: Vec<RecordedCommit> = Vec::new();
    for mut commit in commits {
        while commit.record.inputs.iter().any(is_continued) {
            let position = joined.iter().rposition(RecordedCommit::makes_rows);
            let Some(position) = position.filter(|position| can_join(&joined[*position], &commit)) else {
                break;
            };
            let earlier = joined.swap_remove(position);
            joined.truncate(position);
            // It takes the place of the first load, if it is joined with that.
            commit.record.full_refresh |= earlier.based_on().is_none();
            commit.record.inputs = joined_inputs(earlier.record.inputs, std::mem::take(&mut commit.record.inputs));
        }
        joined.push(commit);
    }
    joined
}

fn can_join(earlier: &RecordedCommit, later: &RecordedCommit) -> bool {
    let is_plain_append = |commit: &RecordedCommit| {
        let appends = commit
            .job()
            .is_some_and(|job| job.mode() == Mode::Append && !job.read.force);
        let mixes = commit.record.steps.iter().any(|step| mixes_rows(&step.step));
        appends && !mixes && commit.record.rows_rejected == 0 && commit.obstacle().is_none()
    };
    let work = |commit: &RecordedCommit| {
        let record = &commit.record;
        let steps: Vec<_> = record.steps.iter().map(|step| step.step.clone()).collect();
        let is_source_file =
            |input: &Input| input.hash.is_some() && commit.job().is_some_and(|job| job.has_source(&input.reference));
        let mut lookups = record.inputs.clone();
        lookups.retain(|input| !is_source_file(input));
        let functions = serde_json::to_value(commit.called_functions()).ok();
        (record.job.clone(), steps, lookups, functions)
    };
    is_plain_append(earlier) && is_plain_append(later) && work(earlier) == work(later)
}

fn joined_inputs(mut earlier: Vec<Input>, later: Vec<Input>) -> Vec<Input> {
    for input in later {
        let before = earlier.iter_mut().rfind(|before| before.location == input.location);
        match before {
            Some(before) if is_continued(&input) => {
                before.size = input.size;
                before.hash = input.hash;
            }
            Some(before) if *before == input => {}
            _ => earlier.push(input),
        }
    }
    earlier
}
