//! `limno lineage`

use std::collections::{HashMap, HashSet};

use serde_json::Value;

use super::Console;
use super::arguments::TableArgument;
use super::escape::escape_controls;
use crate::error::Result;
use crate::exec::Session;
use crate::pipeline::{LineageEntry, LineageInput};
use crate::table::Version;
use crate::text::size_text;
use crate::types::render;

/// Show the tables, versions, files and steps behind a version
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno lineage lake/trips@v4
  limno lineage lake/trips --dot | dot -Tsvg > lineage.svg")]
pub(super) struct LineageCommand {
    #[command(flatten)]
    source: TableArgument,
    /// Print a graph for Graphviz
    #[arg(long)]
    dot: bool,
}

impl LineageCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let entries = self.source.open(session).await?.lineage().await?;
        if self.dot {
            return console.print(&graph(&entries)).map(drop);
        }
        console.many(&entries, || LineageTree::text_of(&entries))
    }
}

/// What a version's commit did.
fn headline(entry: &LineageEntry) -> String {
    let mut parts = Vec::from_iter(entry.summary.clone());
    parts.extend(entry.message.iter().map(|message| format!("\"{message}\"")));
    parts.extend(entry.unknown_because.iter().map(|why| format!("unknown: {why}")));
    parts.join(" \u{2014} ")
}

/// Its query and its steps, each in a line.
fn work_lines(entry: &LineageEntry) -> Vec<String> {
    let one_line = |text: &str| text.split_whitespace().collect::<Vec<_>>().join(" ");
    let mut lines = Vec::from_iter(entry.query.iter().map(|sql| format!("query {}", one_line(sql))));
    for step in &entry.steps {
        let mut line = "step".to_string();
        for (key, value) in step {
            let values = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
            let spelt = |value: &Value| match value.as_array().map(Vec::as_slice) {
                Some([name, value]) => format!("{}={}", render::plain(name), render::plain(value)),
                _ => render::plain(value),
            };
            let values = values.iter().map(spelt).collect::<Vec<_>>().join(",");
            line += &match key.as_str() {
                "do" => format!(" {values}"),
                _ => format!(" --{key} {}", one_line(&values)),
            };
        }
        lines.push(line);
    }
    lines
}

/// A file or a stream.
fn input_line(input: &LineageInput) -> String {
    match input.size.filter(|_| input.kind == "file") {
        Some(size) => format!("file {} ({})", input.location, size_text(size)),
        None => format!("{} (cannot be read again)", input.location),
    }
}

/// Under each table are its commits, newest first, and under each of those what it read and did.
struct LineageTree<'a> {
    entries: HashMap<(&'a str, Version), &'a LineageEntry>,
    shown: HashSet<(&'a str, Version)>,
    text: String,
}

impl<'a> LineageTree<'a> {
    fn text_of(entries: &'a [LineageEntry]) -> String {
        let Some(root) = entries.first() else {
            return String::new();
        };
        let by_version = entries
            .iter()
            .map(|entry| ((entry.table.as_str(), entry.version), entry));
        let mut tree = Self {
            entries: by_version.collect(),
            shown: HashSet::new(),
            text: format!("{}@v{}\n", escape_controls(&root.table, &[]), root.version),
        };
        tree.add_commits(&root.table, root.version, "");
        tree.text
    }

    /// Gives the indent of the lines under this one.
    fn add_line(&mut self, indent: &str, is_last: bool, line: &str) -> String {
        let (branch, below) = if is_last {
            ("└─ ", "   ")
        } else {
            ("├─ ", "│  ")
        };
        self.text += &format!("{indent}{branch}{}\n", escape_controls(line, &[]));
        format!("{indent}{below}")
    }

    fn add_commits(&mut self, table: &'a str, newest: Version, indent: &str) {
        let mut next = Some(newest);
        while let Some(entry) = next.and_then(|version| self.entries.get(&(table, version)).copied()) {
            let version = entry.version;
            if !self.shown.insert((table, version)) {
                self.add_line(indent, true, &format!("v{version} and before: see above"));
                return;
            }
            next = entry.based_on;
            let below = self.add_line(indent, next.is_none(), &format!("v{version} {}", headline(entry)));
            self.add_work(entry, &below);
        }
    }

    fn add_work(&mut self, entry: &'a LineageEntry, indent: &str) {
        let lines = work_lines(entry);
        for (index, input) in entry.inputs.iter().enumerate() {
            let is_last = lines.is_empty() && index + 1 == entry.inputs.len();
            let Some(version) = input.version else {
                self.add_line(indent, is_last, &input_line(input));
                continue;
            };
            let below = self.add_line(indent, is_last, &format!("table {}@v{version}", input.location));
            self.add_commits(&input.location, version, &below);
        }
        for (index, line) in lines.iter().enumerate() {
            self.add_line(indent, index + 1 == lines.len(), line);
        }
    }
}

/// Lines of text as one string of Graphviz's language.
fn quoted(lines: &[String]) -> String {
    let escape = |line: &String| escape_controls(line, &[]).replace('\\', "\\\\").replace('"', "\\\"");
    format!("\"{}\"", lines.iter().map(escape).collect::<Vec<_>>().join("\\n"))
}

fn graph(entries: &[LineageEntry]) -> String {
    let name_of = |table: &str, version: Version| format!("{table}@v{version}");
    let mut lines = Vec::new();
    for entry in entries {
        let name = name_of(&entry.table, entry.version);
        let node = quoted(std::slice::from_ref(&name));
        let label = quoted(&[vec![name, headline(entry)], work_lines(entry)].concat());
        lines.push(format!("{node} [shape=box, label={label}]"));
        let mut sources = Vec::from_iter(entry.based_on.map(|version| quoted(&[name_of(&entry.table, version)])));
        for input in &entry.inputs {
            if let Some(version) = input.version {
                sources.push(quoted(&[name_of(&input.location, version)]));
                continue;
            }
            // Each content of a file is a node of its own.
            let source = quoted(&[format!(
                "{} {}",
                input.location,
                input.hash.as_deref().unwrap_or_default()
            )]);
            lines.push(format!("{source} [shape=note, label={}]", quoted(&[input_line(input)])));
            sources.push(source);
        }
        lines.extend(sources.iter().map(|source| format!("{source} -> {node}")));
    }
    let mut seen = HashSet::new();
    lines.retain(|line| seen.insert(line.clone()));
    let body: String = lines.iter().map(|line| format!("    {line};\n")).collect();
    format!("digraph lineage {{\n{body}}}\n")
}
