//! Data goes to stdout, and all else to stderr. Nothing that comes from data can drive a terminal.

use std::borrow::Cow;
use std::io::{IsTerminal, Write};
use std::time::Duration;

use futures::TryStreamExt;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use serde::Serialize;
use serde_json::{Value, json};

use super::grid::Grid;
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::export::text::TextFormat;
use crate::storage::redact;
use crate::table::Rows;
use crate::table::log::moment_text;
use crate::text::{counted, grouped};
use crate::types::render;

/// How many rows the format `table` shows unless it is given a limit.
pub(super) const GLANCE: usize = 40;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Format {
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
    pub format: Format,
    quiet: bool,
    log_format: LogFormat,
    spinner: ProgressBar,
    pub(super) stop: tokio::sync::watch::Sender<bool>,
}

/// Text with its control characters spelt out, but for those in `keep`.
pub(super) fn tame<'a>(text: &'a str, keep: &[char]) -> Cow<'a, str> {
    let unruly = |letter: char| {
        (letter.is_control() || matches!(letter, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}'))
            && !keep.contains(&letter)
    };
    if !text.contains(unruly) {
        return text.into();
    }
    text.chars()
        .map(|letter| {
            if unruly(letter) {
                letter.escape_default().to_string()
            } else {
                letter.into()
            }
        })
        .collect()
}

impl Console {
    pub fn new(format: Format, quiet: bool, log_format: LogFormat) -> Self {
        Self {
            format,
            quiet,
            log_format,
            spinner: ProgressBar::hidden(),
            stop: Default::default(),
        }
    }

    pub fn plain() -> Self {
        Self::new(Format::Table, false, LogFormat::Text)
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
            loop {
                self.spinner
                    .set_message(format!("{} read", counted(session.rows_read(), "row")));
                self.spinner.tick();
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
        std::future::pending().await
    }

    fn tell(&self, label: Option<(&str, u8)>, text: &str) {
        if self.log_format == LogFormat::Json {
            return self.log(label.map_or("info", |(word, _)| word), text.trim(), json!({}));
        }
        let coloured =
            std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        let label = label.map(|(word, colour)| {
            if coloured {
                format!("\x1b[1;{colour}m{word}:\x1b[0m ")
            } else {
                format!("{word}: ")
            }
        });
        self.spinner.suspend(|| {
            _ = writeln!(
                std::io::stderr(),
                "{}{}",
                label.unwrap_or_default(),
                tame(&redact(text), &['\n'])
            )
        });
    }

    /// An event of a command that runs for good, with its time.
    pub fn log(&self, level: &str, message: &str, mut fields: Value) {
        let (time, mut fields) = (
            moment_text(chrono::Utc::now()),
            fields.as_object_mut().map(std::mem::take).unwrap_or_default(),
        );
        fields
            .values_mut()
            .filter(|value| value.is_string())
            .for_each(|value| *value = redact(&render::plain(value)).into());
        let line = match self.log_format {
            LogFormat::Json => [("time", time), ("level", level.into()), ("message", redact(message))]
                .map(|(key, text)| (key.to_string(), Value::from(text)))
                .into_iter()
                .chain(fields)
                .collect::<Value>()
                .to_string(),
            LogFormat::Text => format!(
                "{time} {level:<7} {}{}",
                redact(message),
                fields
                    .iter()
                    .map(|(key, value)| format!(" {key}={value}"))
                    .collect::<String>()
            ),
        };
        if !self.quiet || level != "info" {
            _ = writeln!(std::io::stderr(), "{}", line.replace(char::is_control, " "));
        }
    }

    /// A line of a summary.
    pub fn say(&self, text: impl AsRef<str>) {
        if !self.quiet {
            self.tell(None, text.as_ref());
        }
    }

    pub fn warn(&self, text: &str) {
        self.tell(Some(("warning", 33)), text);
    }

    /// Reports an error, and gives its exit code.
    pub fn fail(&self, error: &Error) -> u8 {
        self.spinner.finish_and_clear();
        self.tell(Some(("error", 31)), &error.to_string());
        error
            .hint()
            .into_iter()
            .for_each(|hint| self.tell(Some(("hint", 36)), hint));
        error.exit_code()
    }

    /// Prints help, or a mistake in the command line, and gives the exit code.
    pub fn refuse(&self, error: &clap::Error) -> u8 {
        if !error.use_stderr() {
            _ = error.print();
            return 0;
        }
        self.tell(None, error.to_string().trim_end());
        2
    }

    /// Writes to stdout, and gives whether anybody still reads it.
    pub fn print(&self, text: &str) -> Result<bool> {
        let mut out = std::io::stdout().lock();
        let text = if out.is_terminal() {
            tame(text, &['\n', '\t'])
        } else {
            text.into()
        };
        match self
            .spinner
            .suspend(|| out.write_all(text.as_bytes()).and_then(|()| out.flush()))
        {
            Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(false),
            written => Ok(written.map(|()| true)?),
        }
    }

    /// Prints one result. `human` gives the text for the format `table`.
    pub fn one(&self, result: &impl Serialize, human: impl FnOnce() -> String) -> Result<()> {
        match self.format {
            Format::Json => self.print(&format!("{:#}\n", serde_json::to_value(result)?)).map(drop),
            _ => self.many(std::slice::from_ref(result), human),
        }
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
            Format::Table => human(),
            Format::Json => format!("{:#}\n", Value::from(results()?)),
            Format::Jsonl => results()?.iter().map(|result| format!("{result}\n")).collect(),
            Format::Csv => {
                let (results, mut text) = (results()?, String::new());
                let names: Vec<&String> = results
                    .first()
                    .and_then(Value::as_object)
                    .into_iter()
                    .flat_map(|first| first.keys())
                    .collect();
                results.first().into_iter().for_each(|_| {
                    TextFormat::CSV.line(names.iter().map(|name| (Some(name.as_str()), true)), &mut text)
                });
                for result in &results {
                    let cells: Vec<Option<String>> = names
                        .iter()
                        .map(|name| Some(&result[name]).filter(|cell| !cell.is_null()).map(render::plain))
                        .collect();
                    TextFormat::CSV.line(cells.iter().map(|cell| (cell.as_deref(), true)), &mut text);
                }
                text
            }
        };
        self.print(&text).map(drop)
    }

    /// Prints rows. `total` is how many there are in all, if that is known without counting.
    pub async fn rows(&self, rows: &Rows, total: Option<u64>) -> Result<()> {
        rows.warnings.iter().for_each(|warning| self.warn(warning));
        let format = match self.format {
            Format::Table => return self.glance(rows, total).await,
            Format::Csv => TextFormat::CSV,
            Format::Json => TextFormat::Json,
            Format::Jsonl => TextFormat::JsonLines,
        };
        let mut pieces = rows.text(format).await?;
        while let Some((text, _)) = pieces.try_next().await?
            && self.print(&text)?
        {}
        Ok(())
    }

    async fn glance(&self, rows: &Rows, total: Option<u64>) -> Result<()> {
        let most = rows.limit.unwrap_or(GLANCE);
        let batch = Rows {
            limit: Some(rows.limit.unwrap_or(GLANCE + 1)),
            ..rows.clone()
        }
        .collect()
        .await?;
        let shown = batch.num_rows().min(most);
        let (text, hidden) = Grid::of_batch(&batch.slice(0, shown))?.fitted();
        self.print(&text)?;
        let mut summary = match total {
            Some(total) if total > shown as u64 => {
                format!("the first {} of {}", grouped(shown as u64), counted(total, "row"))
            }
            _ if batch.num_rows() > shown => format!("the first {}; there are more", counted(shown as u64, "row")),
            _ => counted(shown as u64, "row"),
        };
        summary.extend((hidden > 0).then(|| format!("; no room for {}", counted(hidden as u64, "column"))));
        summary.extend((hidden > 0 || batch.num_rows() > shown).then_some(" (--format csv prints all)"));
        self.say(summary);
        Ok(())
    }
}

impl Drop for Console {
    fn drop(&mut self) {
        self.spinner.finish_and_clear();
    }
}
