//! A job: what goes into one table, and how.

use std::path::PathBuf;

use datafusion::prelude::DataFrame;
use serde_json::Value;

use super::Query;
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::exec::dialect::SqlDialect;
use crate::options::{KeyError, Keys, Options, Pair, choice, options, read_key, require_key, write_key};
use crate::quality::Rule;
use crate::source::{Calendar, ReadOptions};
use crate::sql::ParsedQuery;
use crate::step::Step;
use crate::storage::redact;
use crate::table::catalog::{self, Catalog};

/// The keys of a job that are no options for reading or writing.
pub(super) const OWN_KEYS: [&str; 10] = [
    "path", "from", "sql", "tables", "calendar", "commit", "dialect", "message", "step", "check",
];

choice! {
    /// What new rows do to those that are there.
    pub enum Mode {
        /// Join them
        Append,
        /// Replace them, and their schema
        Overwrite,
        /// Replace those with the same keys, and join the others
        Upsert,
        /// Keep a row for each state of a key, with valid_from and valid_to
        History,
    }
}

choice! {
    /// How many versions a job makes.
    pub enum Commits {
        /// One.
        Once,
        /// One for the source and one for each step that changes something.
        EachStep,
    }
}

options! {
    /// How rows go into a table.
    pub struct WriteOptions {
        required {}
        optional {
            /// What new rows do to those that are there [default: append; for a query, overwrite]
            mode: Option<Mode>,
            /// The columns that identify a row
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            keys: Vec<String>,
            /// In an upsert, of new rows with the same keys the greatest in these columns wins; add `asc` for the least
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            order_by: Vec<String>,
            /// In an upsert or a history, this column orders the changes to a key, whenever they arrive
            #[arg(value_name = "COLUMN")]
            sequence_by: Option<String>,
            /// In an upsert or a history, a source row for which this is true deletes its key
            #[arg(value_name = "EXPR", allow_hyphen_values = true)]
            delete_where: Option<String>,
            /// In an upsert, delete the keys that the source lacks
            delete_missing: bool,
            /// In an overwrite, replace only the rows for which this is true
            #[arg(value_name = "EXPR", allow_hyphen_values = true)]
            replace_where: Option<String>,
            /// In a pipeline, compute again only the groups of this column or expression that changed (repeatable)
            #[arg(value_name = "EXPR")]
            refresh_by: Vec<String>,
            /// Keep the rows of each value of these columns in a folder of their own
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            partition_by: Vec<String>,
            /// Admit columns that the table does not have yet
            merge_schema: bool,
            /// A Delta table property to set, as in delta.enableChangeDataFeed=true (repeatable)
            #[arg(value_name = "KEY=VALUE")]
            property: Vec<Pair>,
        }
    }
}

/// Where a job's rows come from.
#[derive(Debug, Clone)]
pub(super) enum Origin {
    /// The table itself.
    InPlace,
    Sources(Vec<String>),
    Query {
        sql: String,
        tables: Vec<Pair>,
    },
    Calendar(Calendar),
}

/// One transaction on one table: a source, steps and checks. It is what `[[table]]` is in a pipeline file, and what
/// `ingest` and `apply` run.
///
/// ```no_run
/// use limno::step::Dedupe;
/// use limno::{Job, Rule, Session};
///
/// # async fn example() -> limno::Result<()> {
/// let job = Job::new("lake/trips").from("inbox/*.csv").step(Dedupe::new()).check(Rule::new().not_null(["id"]));
/// println!("version {:?}", job.run(&Session::new()?).await?.version);
/// # Ok(())
/// # }
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Job {
    pub(super) path: String,
    pub(super) origin: Origin,
    pub(super) read: ReadOptions,
    pub(super) write: WriteOptions,
    /// Each with the message for its own commit.
    pub(super) steps: Vec<(Step, Option<String>)>,
    pub(super) rules: Vec<Rule>,
    pub(super) commits: Commits,
    /// Without one, it takes that of the session in which it runs.
    pub(super) dialect: Option<SqlDialect>,
    pub(super) message: Option<String>,
    /// What relative paths start from, if not the current folder.
    pub(super) folder: Option<PathBuf>,
    /// It is no part of the job's definition, so a run on the main line knows the work that was published.
    pub(super) branch: Option<String>,
}

impl Job {
    /// A job on the table at a path or URL. Without a source, its steps change that table in place.
    pub fn new(table: impl Into<String>) -> Self {
        let (read, write) = (ReadOptions::new(), WriteOptions::new());
        Self {
            path: table.into(),
            origin: Origin::InPlace,
            read,
            write,
            steps: Vec::new(),
            rules: Vec::new(),
            commits: Commits::Once,
            dialect: None,
            message: None,
            folder: None,
            branch: None,
        }
    }

    /// Adds a source: a file, folder, glob, URL, `-`, or another table.
    pub fn from(mut self, source: impl Into<String>) -> Self {
        match &mut self.origin {
            Origin::Sources(sources) => sources.push(source.into()),
            other => *other = Origin::Sources(vec![source.into()]),
        }
        self
    }

    /// Takes the rows from a query, and its options for reading files.
    pub fn from_query(self, query: Query) -> Self {
        Self {
            origin: Origin::Query {
                sql: query.sql,
                tables: query.tables,
            },
            read: query.read,
            ..self
        }
    }

    /// Takes the rows from a date dimension.
    pub fn from_calendar(self, calendar: Calendar) -> Self {
        Self {
            origin: Origin::Calendar(calendar),
            ..self
        }
    }

    /// Says how to read the sources.
    pub fn read(self, read: ReadOptions) -> Self {
        Self { read, ..self }
    }

    /// Says how the rows go into the table.
    pub fn write(self, write: WriteOptions) -> Self {
        Self { write, ..self }
    }

    /// Adds a step.
    pub fn step(mut self, step: impl Into<Step>) -> Self {
        self.steps.push((step.into(), None));
        self
    }

    /// Adds a rule that the rows must pass after the last step.
    pub fn check(mut self, rule: Rule) -> Self {
        self.rules.push(rule);
        self
    }

    /// Says whether each step gets a version of its own.
    pub fn commit(self, commits: Commits) -> Self {
        Self { commits, ..self }
    }

    /// Adds a note for the history.
    pub fn message(self, message: impl Into<String>) -> Self {
        Self {
            message: Some(message.into()),
            ..self
        }
    }

    /// Commits to this branch of the table, and reads it in each input table that has one of this name.
    pub fn branch(self, name: impl Into<String>) -> Self {
        Self {
            branch: Some(name.into()),
            ..self
        }
    }

    pub(super) fn mode(&self) -> Mode {
        let replaces = self.write.replace_where.is_some() || !self.write.refresh_by.is_empty();
        let appends = matches!(self.origin, Origin::Sources(_)) && !replaces;
        self.write
            .mode
            .unwrap_or(if appends { Mode::Append } else { Mode::Overwrite })
    }

    /// The job as it runs in a session, and as its commit records it.
    pub(super) fn in_session(&self, session: &Session) -> Self {
        let dialect = self.dialect.unwrap_or(session.dialect());
        Self {
            dialect: Some(dialect).filter(|dialect| *dialect != SqlDialect::Default),
            ..self.clone()
        }
    }

    pub(super) fn is_in_place(&self) -> bool {
        matches!(self.origin, Origin::InPlace)
    }

    /// How to read the files that a query, a step or a rule names. Only a query's take the job's options.
    pub(super) fn options_for_inputs(&self) -> ReadOptions {
        match self.origin {
            Origin::Query { .. } => self.read.clone(),
            _ => ReadOptions::new(),
        }
    }

    /// What to call a step in a message.
    pub(super) fn step_name(&self, index: usize) -> String {
        let name = self.steps[index].0.name();
        if self.steps.len() == 1 {
            format!("step {name}")
        } else {
            format!("step {} ({name})", index + 1)
        }
    }

    /// Whether its rows take the place of all that the table has.
    pub(super) fn replaces_all_rows(&self) -> bool {
        self.mode() == Mode::Overwrite && self.write.replace_where.is_none()
    }

    /// Whether its rows meet the table's by their keys, so that loading one twice does no harm.
    pub(super) fn matches_keys(&self) -> bool {
        matches!(self.mode(), Mode::Upsert | Mode::History)
    }

    /// The rows of its query.
    pub(super) async fn plan_query(&self, catalog: &dyn Catalog, session: &Session) -> Result<DataFrame> {
        let Origin::Query { sql, tables } = &self.origin else {
            return Err(Error::internal("the job has no query"));
        };
        catalog::plan(
            &ParsedQuery::parse_in(session.dialect(), sql)?,
            &Pair::split(tables, "table")?,
            None,
            session,
            catalog,
        )
        .await
    }

    /// Its keys but for its path, message and steps. They hold no password.
    pub(super) fn to_keys(&self) -> Keys {
        let mut keys = Keys::new();
        match &self.origin {
            Origin::InPlace => {}
            Origin::Sources(sources) => write_key(
                &mut keys,
                "from".into(),
                &sources.iter().map(|source| redact(source)).collect::<Vec<_>>(),
            ),
            Origin::Calendar(calendar) => write_key(&mut keys, "calendar".into(), &calendar.to_keys()),
            Origin::Query { sql, tables } => {
                write_key(&mut keys, "sql".into(), sql);
                write_key(&mut keys, "tables".into(), tables);
            }
        }
        keys.extend(
            self.write
                .to_keys()
                .into_iter()
                .chain(self.read.without_secrets().to_keys()),
        );
        write_key(&mut keys, "dialect".into(), &self.dialect);
        write_key(
            &mut keys,
            "check".into(),
            &self.rules.iter().map(Rule::to_keys).collect::<Vec<_>>(),
        );
        keys.values_mut().for_each(redact_within);
        keys
    }

    /// Reads all but its steps and checks.
    pub(super) fn from_keys(keys: &Keys) -> Result<Self, KeyError> {
        let own = OWN_KEYS.map(String::from);
        let mut read = ReadOptions::from_keys(keys, &[&own[..], &WriteOptions::known_keys()].concat())?;
        read.no_header |= keys.get("header") == Some(&false.into());
        let calendar = read_key::<Keys>(keys, "calendar")?
            .map(|keys| Calendar::from_keys(&keys, &[]))
            .transpose()
            .map_err(|error| KeyError {
                key: "calendar".into(),
                ..error
            })?;
        let origin = match (read_key(keys, "from")?, read_key(keys, "sql")?, calendar) {
            (None, None, None) => Origin::InPlace,
            (Some(sources), None, None) => Origin::Sources(sources),
            (None, Some(sql), None) => Origin::Query {
                sql,
                tables: read_key(keys, "tables")?.unwrap_or_default(),
            },
            (None, None, Some(calendar)) => Origin::Calendar(calendar),
            _ => {
                return Err(KeyError {
                    key: "from".into(),
                    error: Error::usage("a table has at most one of `from`, `sql` and `calendar`"),
                });
            }
        };
        let (commits, message) = (
            read_key(keys, "commit")?.unwrap_or(Commits::Once),
            read_key(keys, "message")?,
        );
        Ok(Self {
            origin,
            read,
            write: WriteOptions::from_known(keys)?,
            dialect: read_key(keys, "dialect")?,
            commits,
            message,
            ..Self::new(require_key::<String>(keys, "path")?)
        })
    }
}

/// Hides the passwords in every URL within a value.
pub(super) fn redact_within(value: &mut Value) {
    match value {
        Value::String(text) => *text = redact(text),
        Value::Array(items) => items.iter_mut().for_each(redact_within),
        Value::Object(keys) => keys.values_mut().for_each(redact_within),
        _ => {}
    }
}
