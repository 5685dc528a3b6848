//! The mistakes in a job that can be found without reading anything.

use serde_json::Value;

use super::job::{Commits, Job, Mode, Origin};
use crate::error::{At, Error, Result};
use crate::options::{KeyError, Keys, Options, Pair};
use crate::quality::Rule;
use crate::source::{OnResend, ReadOptions};
use crate::sql::{ParsedQuery, check_syntax};
use crate::step::Transform;

/// Fails at `key` if the job `is_wrong`.
fn refuse(is_wrong: bool, key: &str, why: &str) -> Result<(), KeyError> {
    at_key(key, if is_wrong { Err(Error::usage(why)) } else { Ok(()) })
}

fn at_key(key: &str, checked: Result<()>) -> Result<(), KeyError> {
    checked.map_err(|error| KeyError { key: key.into(), error })
}

impl Job {
    pub(super) fn validate(&self) -> Result<()> {
        self.validate_own()?;
        for (index, (step, _)) in self.steps.iter().enumerate() {
            step.check().at(self.step_name(index))?;
        }
        self.rules.iter().try_for_each(Rule::check)
    }

    /// All but its steps and rules.
    pub(super) fn validate_own(&self) -> Result<(), KeyError> {
        refuse(self.path.is_empty(), "path", "the path of the table is empty")?;
        self.validate_mode()?;
        self.validate_change_capture()?;
        self.validate_partial_overwrite()?;
        self.validate_origin()?;
        self.validate_read_options()
    }

    fn validate_mode(&self) -> Result<(), KeyError> {
        let (write, read, mode) = (&self.write, &self.read, self.mode());
        let what = if mode == Mode::History {
            "a history"
        } else {
            "an upsert"
        };
        let by_keys = self.matches_keys();
        refuse(
            by_keys && write.keys.is_empty(),
            "mode",
            &format!("{what} needs --keys"),
        )?;
        let has_idle_keys = !by_keys && !write.keys.is_empty() && read.cursor.is_none();
        refuse(
            has_idle_keys,
            "keys",
            "--keys has no use without --mode upsert or --cursor",
        )?;
        refuse(
            read.lookback.is_some() && !by_keys,
            "lookback",
            "--lookback reads rows again, so it needs --mode upsert",
        )?;
        let overwrites = mode == Mode::Overwrite;
        refuse(
            read.cursor.is_some() && overwrites,
            "cursor",
            "--cursor loads only what is new, so it cannot overwrite",
        )?;
        let has_idle_order = mode != Mode::Upsert && !write.order_by.is_empty();
        refuse(
            has_idle_order,
            "order-by",
            "--order-by has no use without --mode upsert",
        )?;
        let why = format!("{what} is one commit, so it cannot commit each step");
        refuse(by_keys && self.commits == Commits::EachStep, "commit", &why)?;
        let why = "without `from`, the steps change the table in place, so there is no mode to choose";
        refuse(self.is_in_place() && !overwrites, "mode", why)
    }

    fn validate_change_capture(&self) -> Result<(), KeyError> {
        let (write, mode) = (&self.write, self.mode());
        let is_sequenced = write.sequence_by.is_some();
        refuse(
            mode == Mode::History && !is_sequenced,
            "mode",
            "a history needs --sequence-by",
        )?;
        for (key, is_set) in [
            ("sequence-by", is_sequenced),
            ("delete-where", write.delete_where.is_some()),
        ] {
            refuse(
                is_set && !self.matches_keys(),
                key,
                &format!("--{key} needs --mode upsert or --mode history"),
            )?;
        }
        at_key(
            "delete-where",
            write.delete_where.iter().try_for_each(|sql| check_syntax(sql)),
        )?;
        let why = "--sequence-by says which row wins, so --order-by has no use beside it";
        refuse(is_sequenced && !write.order_by.is_empty(), "order-by", why)?;
        let why = "--on-resend replace cannot go with --sequence-by, where a change counts however often it is sent";
        refuse(
            is_sequenced && self.read.on_resend == Some(OnResend::Replace),
            "on-resend",
            why,
        )?;
        if !write.delete_missing {
            return Ok(());
        }
        let why = "--delete-missing cannot go with --sequence-by, since a missing key has no place in the sequence";
        refuse(is_sequenced, "delete-missing", why)?;
        refuse(
            mode != Mode::Upsert,
            "delete-missing",
            "--delete-missing needs --mode upsert",
        )?;
        let why = "--delete-missing needs all the source's rows, and --cursor loads only the new ones";
        refuse(self.read.cursor.is_some(), "delete-missing", why)
    }

    fn validate_partial_overwrite(&self) -> Result<(), KeyError> {
        let write = &self.write;
        let (replaces, refreshes) = (write.replace_where.is_some(), !write.refresh_by.is_empty());
        refuse(
            replaces && refreshes,
            "refresh-by",
            "refresh-by finds the rows to replace, so it cannot go with replace-where",
        )?;
        for (key, _) in [("replace-where", replaces), ("refresh-by", refreshes)]
            .into_iter()
            .filter(|(_, is_set)| *is_set)
        {
            refuse(
                self.mode() != Mode::Overwrite,
                key,
                &format!("--{key} needs --mode overwrite"),
            )?;
            refuse(self.is_in_place(), key, &format!("{key} needs a `from` or a query"))?;
            let why = format!("{key} replaces rows in one commit, so it cannot commit each step");
            refuse(self.commits == Commits::EachStep, "commit", &why)?;
        }
        let why = "refresh-by reads the log of a table, and a calendar has none";
        refuse(
            refreshes && matches!(self.origin, Origin::Calendar(_)),
            "refresh-by",
            why,
        )?;
        at_key(
            "replace-where",
            write.replace_where.iter().try_for_each(|sql| check_syntax(sql)),
        )
    }

    fn validate_origin(&self) -> Result<(), KeyError> {
        match &self.origin {
            Origin::InPlace => {
                let is_idle = self.steps.is_empty() && self.rules.is_empty();
                refuse(
                    is_idle,
                    "path",
                    "there is nothing to do: give it a `from`, a step or a check",
                )
            }
            Origin::Sources(sources) => {
                refuse(
                    sources.is_empty() || sources.iter().any(String::is_empty),
                    "from",
                    "a source is empty",
                )?;
                at_key("from", self.read.check_sources(sources))
            }
            Origin::Query { sql, tables } => {
                let tables = Pair::split(tables, "table");
                at_key("sql", tables.and_then(|tables| self.read.check_query(sql, &tables)))?;
                at_key("sql", ParsedQuery::parse(sql).map(drop))
            }
            Origin::Calendar(calendar) => at_key("calendar", calendar.check().map(drop)),
        }
    }

    /// An option's mistake is placed at its own key where it is the only one to blame.
    fn validate_read_options(&self) -> Result<(), KeyError> {
        let Err(error) = self.read.check() else { return Ok(()) };
        let is_wrong_alone = |(key, value): &(String, Value)| {
            let alone = ReadOptions::from_known(&Keys::from_iter([(key.clone(), value.clone())]));
            alone.is_ok_and(|read| read.check().is_err())
        };
        let culprit = self.read.to_keys().into_iter().find(is_wrong_alone);
        at_key(&culprit.map(|(key, _)| key).unwrap_or_default(), Err(error))
    }
}
