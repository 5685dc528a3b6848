//! Data goes to stdout, and all else to stderr. Nothing that comes from data can drive a terminal.

use std::io::{IsTerminal, Write};
use std::time::Duration;

use futures::TryStreamExt;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::escape::escape_controls;
use super::grid::Grid;
use super::listener::{ConsoleEvent, ConsoleListener, lasting};
use super::wrapping::{stderr_width, stdout_width, wrap_lines};
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::export::text::TextFormat;
use crate::storage::redact;
use crate::table::Rows;
use crate::table::log::moment_text;
use crate::text::{counted, grouped};
use crate::types::render;

/// How many rows the format `table` shows unless it is given a limit.
pub(super) const PREVIEW_ROWS: usize = 40;

/// Gives the text of a grid, and how many columns it leaves out.
type GridLayout = fn(Grid) -> (String, usize);

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum OutputFormat {
    Table,
    Csv,
    Json,
    Jsonl,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum LogFormat {
    Text,
    Json,
}

pub(super) struct Console {
    pub format: OutputFormat,
    pub quiet: bool,
    log_format: LogFormat,
    /// It takes the place of both stdout and stderr.
    listener: Option<ConsoleListener>,
    spinner: ProgressBar,
    pub(super) stop: tokio::sync::watch::Sender<bool>,
}

/// What starts a line on stderr.
#[derive(Clone, Copy)]
struct Label {
    word: &'static str,
    /// An ANSI colour code.
    colour: u8,
}

impl Label {
    const WARNING: Self = Self {
        word: "warning",
        colour: 33,
    };
    const ERROR: Self = Self {
        word: "error",
        colour: 31,
    };
    const HINT: Self = Self {
        word: "hint",
        colour: 36,
    };

    /// Colours the label at the start of a line, where that is allowed.
    fn paint(self, line: &str) -> String {
        let Self { word, colour } = self;
        let colour_allowed = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        if colour_allowed && std::io::stderr().is_terminal() {
            line.replacen(&format!("{word}:"), &format!("\x1b[1;{colour}m{word}:\x1b[0m"), 1)
        } else {
            line.into()
        }
    }
}

/// Objects as CSV, with the keys of the first for a header.
fn objects_as_csv(objects: &[Value]) -> String {
    let mut text = String::new();
    let Some(first) = objects.first() else { return text };
    let names: Vec<&String> = first.as_object().into_iter().flat_map(Map::keys).collect();
    TextFormat::CSV.line(names.iter().map(|name| Some(name.as_str())), &mut text);
    for object in objects {
        let cell = |name: &&String| Some(&object[name]).filter(|cell| !cell.is_null()).map(render::plain);
        let cells: Vec<Option<String>> = names.iter().map(cell).collect();
        TextFormat::CSV.line(cells.iter().map(Option::as_deref), &mut text);
    }
    text
}

/// Gives whether anybody still reads it.
fn write_stdout(text: &str) -> Result<bool> {
    let mut out = std::io::stdout().lock();
    let text = if out.is_terminal() {
        escape_controls(text, &['\n', '\t'])
    } else {
        text.into()
    };
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(false),
        written => Ok(written.map(|()| true)?),
    }
}

impl Console {
    pub fn new(format: OutputFormat, quiet: bool, log_format: LogFormat) -> Self {
        Self {
            format,
            quiet,
            log_format,
            listener: None,
            spinner: ProgressBar::hidden(),
            stop: Default::default(),
        }
    }

    pub fn plain() -> Self {
        Self::new(OutputFormat::Table, false, LogFormat::Text)
    }

    pub fn for_listener(listener: ConsoleListener, quiet: bool) -> Self {
        let mut console = Self::new(OutputFormat::Json, quiet, LogFormat::Text);
        console.listener = Some(listener);
        console
    }

    /// Another console whose messages go the same way.
    pub fn for_messages(&self) -> Self {
        let mut console = Self::new(self.format, self.quiet, self.log_format);
        console.listener.clone_from(&self.listener);
        console
    }

    /// Runs until it is dropped. Quick work never shows a spinner.
    pub async fn show_progress(&self, session: &Session) {
        tokio::time::sleep(Duration::from_millis(600)).await;
        if !self.quiet && self.log_format == LogFormat::Text && self.stop.is_closed() && std::io::stderr().is_terminal()
        {
            self.spinner.set_style(
                ProgressStyle::with_template("{spinner} {elapsed} {wide_msg}")
                    .unwrap_or_else(|_| ProgressStyle::default_spinner()),
            );
            self.spinner.set_draw_target(ProgressDrawTarget::stderr());
            while !self.spinner.is_finished() {
                self.spinner
                    .set_message(format!("{} read", counted(session.rows_read(), "row")));
                self.spinner.tick();
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
        std::future::pending().await
    }

    fn write_stderr(&self, label: Option<Label>, text: &str) {
        if self.log_format == LogFormat::Json || self.listener.is_some() {
            return self.log(label.map_or("info", |label| label.word), text.trim(), json!({}));
        }
        let word = label.map(|label| format!("{}: ", label.word)).unwrap_or_default();
        let plain = format!("{word}{}", escape_controls(&redact(text), &['\n']));
        let mut line = wrap_lines(&plain, stderr_width());
        if let Some(label) = label {
            line = label.paint(&line);
        }
        self.spinner.suspend(|| _ = writeln!(std::io::stderr(), "{line}"));
    }

    /// Writes an event of a command that keeps running, with its time. `fields` is an object.
    pub fn log(&self, level: &str, message: &str, mut fields: Value) {
        if self.quiet && level == "info" {
            return;
        }
        let time = moment_text(chrono::Utc::now());
        let mut fields = fields.as_object_mut().map(std::mem::take).unwrap_or_default();
        for value in fields.values_mut() {
            if let Value::String(text) = value {
                *text = redact(text);
            }
        }
        let pairs: String = fields.iter().map(|(key, value)| format!(" {key}={value}")).collect();
        if let Some(listener) = &self.listener {
            let text = escape_controls(&(redact(message) + &pairs), &['\n']).into_owned();
            let level = level.into();
            return listener(ConsoleEvent::Message { level, text });
        }
        let line = match self.log_format {
            LogFormat::Json => {
                let mut event = json!({ "time": time, "level": level, "message": redact(message) });
                for (key, value) in fields {
                    event[key] = value;
                }
                event.to_string()
            }
            LogFormat::Text => format!("{time} {level:<7} {}{pairs}", redact(message)),
        };
        _ = writeln!(std::io::stderr(), "{}", line.replace(char::is_control, " "));
    }

    /// A line of a summary.
    pub fn say(&self, text: impl AsRef<str>) {
        if !self.quiet {
            self.write_stderr(None, text.as_ref());
        }
    }

    pub fn warn(&self, text: &str) {
        self.write_stderr(Some(Label::WARNING), text);
    }

    /// Reports an error, and gives its exit code.
    pub fn fail(&self, error: &Error) -> u8 {
        self.spinner.finish_and_clear();
        self.write_stderr(Some(Label::ERROR), &error.to_string());
        if let Some(hint) = error.hint() {
            self.write_stderr(Some(Label::HINT), hint);
        }
        error.exit_code()
    }

    /// Prints help, or a mistake in the command line, and gives the exit code.
    pub fn refuse(&self, error: &clap::Error) -> u8 {
        if !error.use_stderr() {
            _ = error.print();
            return 0;
        }
        self.write_stderr(None, error.to_string().trim_end());
        2
    }

    /// Writes to stdout, and gives whether anybody still reads it.
    pub fn print(&self, text: &str) -> Result<bool> {
        if let Some(listener) = &self.listener {
            listener(ConsoleEvent::Text(text.into()));
            return Ok(true);
        }
        self.spinner.finish_and_clear();
        write_stdout(text)
    }

    /// Prints one result. `human` gives the text for the format `table`.
    pub fn one(&self, result: &impl Serialize, human: impl FnOnce() -> String) -> Result<()> {
        if self.format != OutputFormat::Json {
            return self.many(std::slice::from_ref(result), human);
        }
        self.json(serde_json::to_value(result)?, human)
    }

    fn json(&self, json: Value, human: impl FnOnce() -> String) -> Result<()> {
        let Some(listener) = &self.listener else {
            return self.print(&format!("{json:#}\n")).map(drop);
        };
        listener(ConsoleEvent::Value { json, text: human() });
        Ok(())
    }

    /// Tells a listener what is known of the rows that follow. Stdout has room for the rows alone.
    pub fn describe_rows(&self, facts: &impl Serialize, summary: &str) -> Result<()> {
        if self.listener.is_none() {
            return Ok(());
        }
        self.json(serde_json::to_value(facts)?, || summary.into())
    }

    /// Prints a list of results.
    pub fn many(&self, results: &[impl Serialize], human: impl FnOnce() -> String) -> Result<()> {
        let results = || {
            results
                .iter()
                .map(serde_json::to_value)
                .collect::<Result<Vec<Value>, _>>()
        };
        let text = match self.format {
            OutputFormat::Table => wrap_lines(&human(), stdout_width()),
            OutputFormat::Json => return self.json(results()?.into(), human),
            OutputFormat::Jsonl => results()?.iter().map(|result| format!("{result}\n")).collect(),
            OutputFormat::Csv => objects_as_csv(&results()?),
        };
        self.print(&text).map(drop)
    }

    /// Prints rows. `total` is how many there are in all, if that is known without counting.
    pub async fn rows(&self, rows: &Rows, total: Option<u64>) -> Result<()> {
        self.rows_as(rows, total, Grid::fitted).await
    }

    /// Prints rows of which a terminal must show every column, on as many lines as that takes.
    pub async fn whole_rows(&self, rows: &Rows) -> Result<()> {
        self.rows_as(rows, None, Grid::whole).await
    }

    async fn rows_as(&self, rows: &Rows, total: Option<u64>, layout: GridLayout) -> Result<()> {
        for warning in &rows.warnings {
            self.warn(warning);
        }
        if let Some(listener) = &self.listener {
            let rows = Box::new(lasting(rows).await?);
            listener(ConsoleEvent::Rows { rows, total });
            return Ok(());
        }
        let format = match self.format {
            OutputFormat::Table => return self.preview(rows, total, layout).await,
            OutputFormat::Csv => TextFormat::CSV,
            OutputFormat::Json => TextFormat::Json,
            OutputFormat::Jsonl => TextFormat::JsonLines,
        };
        let mut pieces = rows.text(format).await?;
        while let Some((text, _)) = pieces.try_next().await? {
            self.spinner.finish_and_clear();
            // A reader may stop for any time, as a pager does, and the command must still be able to end.
            let is_read = tokio::task::spawn_blocking(move || write_stdout(&String::from_utf8_lossy(&text)));
            if !is_read.await?? {
                break;
            }
        }
        Ok(())
    }

    async fn preview(&self, rows: &Rows, total: Option<u64>, layout: GridLayout) -> Result<()> {
        let most = rows.limit.unwrap_or(PREVIEW_ROWS);
        let batch = Rows {
            limit: Some(rows.limit.unwrap_or(PREVIEW_ROWS + 1)),
            ..rows.clone()
        }
        .collect()
        .await?;
        let shown = batch.num_rows().min(most);
        let (text, hidden) = layout(Grid::of_batch(&batch.slice(0, shown))?);
        self.print(&text)?;
        let mut summary = match total {
            Some(total) if total > shown as u64 => {
                format!("the first {} of {}", grouped(shown as u64), counted(total, "row"))
            }
            _ if batch.num_rows() > shown => format!("the first {}; there are more", counted(shown as u64, "row")),
            _ => counted(shown as u64, "row"),
        };
        if hidden > 0 {
            summary += &format!("; no room for {}", counted(hidden as u64, "column"));
        }
        if hidden > 0 || batch.num_rows() > shown {
            summary += " (--format csv prints all)";
        }
        self.say(summary);
        Ok(())
    }
}

impl Drop for Console {
    fn drop(&mut self) {
        self.spinner.finish_and_clear();
    }
}
