//! `limno check`

use std::path::PathBuf;

use maud::html;

use super::Console;
use super::arguments::When;
use super::escape::escape_controls;
use super::grid::Grid;
use crate::error::{At, Error, ErrorKind, Result};
use crate::exec::Session;
use crate::quality::{Bisection, Rule, Rules};
use crate::table::{CheckResult, OnFail, Version};
use crate::text::{counted, grouped, percentage};
use crate::types::render;

/// Judge tables by the rules of a file; exit 3 if one fails
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno check lake/trips --rules rules.toml
  limno check lake/trips --rules rules.toml --bisect")]
pub(super) struct CheckCommand {
    /// One or more tables, each with @v12, @TIME or @TAG for an earlier version
    #[arg(required = true, value_name = "TABLE")]
    tables: Vec<String>,
    /// The rules file: TOML, or the JSON of a Great Expectations suite
    #[arg(long, value_name = "FILE")]
    rules: PathBuf,
    /// Find the version at which each failing rule began to fail
    #[arg(long)]
    bisect: bool,
    /// Also write the results as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    #[command(flatten)]
    when: When,
}

impl CheckCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let rules = Rules::from_file(&self.rules)?;
        let mut lines = Vec::new();
        for reference in &self.tables {
            let table = self.when.open(session, reference).await?;
            let own: Vec<Rule> = rules
                .iter()
                .filter(|rule| rule.applies_to(&table.location))
                .cloned()
                .collect();
            if own.is_empty() {
                return Err(
                    Error::usage(format!("no rule in {} is for {}", self.rules.display(), table.location))
                        .with_hint("see the `tables` of each rule"),
                );
            }
            if table.count().await? == 0 {
                console.warn(&format!("{table} is empty"));
            }
            for (rule, result) in own.iter().zip(table.check(&own).await.at(&table)?) {
                let mut found = Bisection::default();
                if self.bisect && !result.passed {
                    found = table.bisection(rule).await?;
                }
                if let Some(doubt) = &found.doubt {
                    console.warn(&format!("{table}: rule `{}`: {doubt}", result.name));
                }
                let (first_failing_version, began_with) =
                    found.commit.map(|commit| (commit.version, commit.summary)).unzip();
                lines.push(CheckLine {
                    table: table.location.to_string(),
                    version: table.version(),
                    result,
                    first_failing_version,
                    began_with,
                });
            }
        }
        if let Some(file) = &self.junit {
            std::fs::write(file, junit(&lines)).at(file.display())?;
        }
        console.many(&lines, || {
            lines
                .chunk_by(|a, b| (&a.table, a.version) == (&b.table, b.version))
                .map(describe)
                .collect::<Vec<_>>()
                .join("\n")
        })?;
        match lines.iter().filter(|line| line.fails()).count() {
            0 => Ok(()),
            failed => Err(Error::new(
                ErrorKind::Check,
                format!("{failed} of {} failed", counted(lines.len() as u64, "rule")),
            )),
        }
    }
}

#[derive(serde::Serialize)]
struct CheckLine {
    #[serde(flatten)]
    result: CheckResult,
    table: String,
    version: Version,
    first_failing_version: Option<Version>,
    began_with: Option<String>,
}

impl CheckLine {
    /// A rule that only warns does not fail the command.
    fn fails(&self) -> bool {
        !self.result.passed && self.result.on_fail != OnFail::Warn
    }

    fn evidence(&self) -> Vec<String> {
        let began = self
            .first_failing_version
            .zip(self.began_with.as_ref())
            .map(|(version, summary)| format!("began to fail at version {version}: {summary}"));
        began
            .into_iter()
            .chain(self.result.examples.iter().map(render::sentence))
            .map(|line| escape_controls(&line, &[]).into())
            .collect()
    }
}

fn describe(lines: &[CheckLine]) -> String {
    let mut grid = Grid::new(&[
        "",
        &format!("rule on {}@v{}", lines[0].table, lines[0].version),
        ">failing",
        ">share",
        "found",
    ]);
    for line @ CheckLine { result, .. } in lines {
        let verdict = if result.passed {
            "ok"
        } else if line.fails() {
            "FAIL"
        } else {
            "warn"
        };
        grid.row([
            verdict.into(),
            result.name.clone(),
            grouped(result.failing_rows),
            percentage(result.share),
            result.detail.clone(),
        ]);
    }
    let mut text = grid.wrapped();
    for line in lines.iter().filter(|line| !line.result.passed) {
        let evidence = line.evidence();
        if !evidence.is_empty() {
            text += &format!(
                "\n{}:\n  {}\n",
                escape_controls(&line.result.name, &[]),
                evidence.join("\n  ")
            );
        }
    }
    text
}

fn junit(lines: &[CheckLine]) -> String {
    let failures = |lines: &[CheckLine]| lines.iter().filter(|line| line.fails()).count();
    let suites = html! {
        testsuites name="limno" tests=(lines.len()) failures=(failures(lines)) {
            @for suite in lines.chunk_by(|a, b| a.table == b.table) {
                testsuite name=(escape_controls(&suite[0].table, &[])) tests=(suite.len()) failures=(failures(suite)) {
                    @for line in suite {
                        testcase name=(escape_controls(&line.result.name, &[])) classname=(escape_controls(&line.table, &[])) {
                            @if line.fails() { failure message=(escape_controls(&line.result.detail, &[])) { (line.evidence().join("\n")) } }
                        }
                    }
                }
            }
        }
    };
    format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{}\n", suites.into_string())
}
