//! Reading that may reach other tables and files: queries, and checks.

use super::inputs::Inputs;
use crate::error::Result;
use crate::exec::Session;
use crate::options::{Pair, Setting};
use crate::quality::{self, Rule};
use crate::source::{OpenedSources, PathResolver, Pins, ReadOptions};
use crate::sql;
use crate::table::{CheckResult, Rows, Table, catalog};
use crate::versions::Snapshot;

/// A SELECT over tables, their versions and files. A path goes in quotes: `FROM 'lake/trips' VERSION AS OF 3`.
#[derive(Debug, Clone)]
#[must_use]
pub struct Query {
    pub(super) sql: String,
    pub(crate) tables: Vec<Pair>,
    pub(super) read: ReadOptions,
}

impl Query {
    /// A query with no names defined.
    pub fn new(sql: impl Into<String>) -> Self {
        Self {
            sql: sql.into(),
            tables: Vec::new(),
            read: ReadOptions::new(),
        }
    }

    /// Gives a table or a file a name in the query.
    pub fn table(mut self, name: &str, reference: &str) -> Self {
        self.tables.push((name, reference).into_setting());
        self
    }

    /// Says how to read the files that it names.
    pub fn read(self, read: ReadOptions) -> Self {
        Self { read, ..self }
    }

    /// Plans it. With a snapshot, that one's tables are known by their names, and read at their pinned versions.
    pub async fn rows(&self, session: &Session, snapshot: Option<&Snapshot>) -> Result<Rows> {
        self.read.check()?;
        let tables = Pair::split(&self.tables, "table")?;
        self.read.check_query(&self.sql, &tables)?;
        let inputs = Inputs::new(session, &resolver_for(snapshot), self.read.clone());
        let frame = catalog::plan(
            &sql::ParsedQuery::parse_in(session.dialect(), &self.sql)?,
            &tables,
            None,
            session,
            &inputs,
        )
        .await?;
        OpenedSources::check_declared(&inputs.opened())?;
        Ok(Rows {
            warnings: inputs.opened().iter().flat_map(|opened| opened.warnings()).collect(),
            ..Rows::new(session, frame)
        })
    }
}

pub(super) fn resolver_for(snapshot: Option<&Snapshot>) -> PathResolver {
    PathResolver {
        pins: snapshot.map_or(Pins::None, |snapshot| Pins::Snapshot(snapshot.pins())),
        ..PathResolver::default()
    }
}

impl Table {
    pub(super) fn catalog(&self) -> Inputs {
        Inputs::new(&self.session, &PathResolver::default(), ReadOptions::new())
    }

    /// Judges this version by the rules that are meant for it. A rule that fails is a result, not an error.
    pub async fn check(&self, rules: &[Rule]) -> Result<Vec<CheckResult>> {
        quality::check(self, rules, &self.catalog()).await
    }

    /// The text of a rules file to start from, which this version passes.
    pub async fn suggest_rules(&self) -> Result<String> {
        quality::suggest(self, &self.catalog()).await
    }
}
