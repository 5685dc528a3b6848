//! All that the Python package needs beyond the library's API. It runs the commands, and takes what they would print.

use std::any::TypeId;
use std::collections::BTreeMap;
use std::path::PathBuf;

use arrow::array::{Array, StringArray};
use clap::{ArgAction, CommandFactory, FromArgMatches};
use serde_json::{Value, json};
use tracing::Dispatch;

use super::Cli;
use super::console::Console;
use super::escape::escape_controls;
pub use super::listener::{ConsoleEvent, ConsoleListener};
use super::logging;
pub use super::{STACK_BYTES, panic_error, run_program, runtime_builder, silence_panics};
use crate::error::{Error, Result};
use crate::exec::Session;
pub use crate::exec::host_frame::{HostFrame, HostFrameWriter};
use crate::options::Pair;
use crate::storage::redact;
use crate::table::Rows;
use crate::types::render;

/// A command that is ready to run. Making and running it needs a stack of [`STACK_BYTES`].
pub struct Invocation {
    cli: Cli,
    session: Session,
    console: Console,
}

impl Invocation {
    /// Reads a command line, in which each item of a list is an argument of its own. The key of a frame names it
    /// wherever a source or a file can be named.
    pub fn new(arguments: &[String], frames: BTreeMap<String, HostFrame>, listener: ConsoleListener) -> Result<Self> {
        let parser = without_delimiters(Cli::command()).no_binary_name(true);
        let matches = parser.try_get_matches_from(arguments).map_err(usage_error)?;
        let cli = Cli::from_arg_matches(&matches).map_err(usage_error)?;
        Ok(Self {
            session: cli.global.session()?.with_host_frames(frames),
            console: Console::for_listener(listener, cli.global.quiet),
            cli,
        })
    }

    /// The session that it runs in.
    pub fn session(&self) -> &Session {
        &self.session
    }

    /// What takes the events that `--verbose` or `RUST_LOG` ask for, if they ask for any.
    pub fn logger(&self) -> Option<Dispatch> {
        logging::logger(self.cli.global.verbose, &self.console)
    }

    /// Runs it. Dropping the future interrupts it.
    pub async fn run(self) -> Result<()> {
        self.cli.run(&self.session, &self.console).await
    }
}

/// So that an item of a list can have a comma in it.
fn without_delimiters(command: clap::Command) -> clap::Command {
    command
        .mut_args(|argument| argument.value_delimiter(None))
        .mut_subcommands(without_delimiters)
}

/// Clap's first paragraph says what is wrong. The rest is about the command line.
fn usage_error(error: clap::Error) -> Error {
    let text = error.to_string();
    let problem = text.trim_start_matches("error: ").split("\n\n").next();
    let lines: Vec<&str> = problem.unwrap_or_default().lines().map(str::trim).collect();
    Error::usage(lines.join(" "))
}

/// The tree of commands with their arguments, as they are declared. It needs a stack of [`STACK_BYTES`].
pub fn commands() -> Value {
    command_as_json(&Cli::command())
}

fn command_as_json(command: &clap::Command) -> Value {
    let arguments = command.get_arguments().filter(|argument| !argument.is_hide_set());
    let commands = command.get_subcommands().filter(|inner| !inner.is_hide_set());
    json!({
        "name": command.get_name(),
        "about": command.get_about().map(ToString::to_string).unwrap_or_default(),
        "subcommand_name": command.get_subcommand_value_name(),
        "arguments": arguments.map(argument_as_json).collect::<Value>(),
        "commands": commands.map(command_as_json).collect::<Value>(),
    })
}

fn argument_as_json(argument: &clap::Arg) -> Value {
    let mut choices = argument.get_possible_values();
    choices.retain(|choice| !choice.is_hide_set());
    json!({
        "id": argument.get_id().as_str(),
        "flag": argument.get_long(),
        "help": argument.get_help().map(ToString::to_string).unwrap_or_default(),
        "value_name": argument.get_value_names().and_then(<[_]>::first).map(|name| name.as_str()),
        "kind": kind_of(argument),
        "choices": choices.iter().map(|choice| choice.get_name()).collect::<Value>(),
        "is_required": argument.is_required_set(),
        "is_list": matches!(argument.get_action(), ArgAction::Append),
        "delimiter": argument.get_value_delimiter(),
    })
}

fn kind_of(argument: &clap::Arg) -> &'static str {
    let whole_numbers = [
        TypeId::of::<u8>(),
        TypeId::of::<u16>(),
        TypeId::of::<u32>(),
        TypeId::of::<u64>(),
        TypeId::of::<usize>(),
        TypeId::of::<i32>(),
        TypeId::of::<i64>(),
    ];
    let parsed = argument.get_value_parser().type_id();
    match argument.get_action() {
        ArgAction::Count => "count",
        action if !action.takes_values() => "switch",
        _ if whole_numbers.iter().any(|number| parsed == *number) => "integer",
        _ if parsed == TypeId::of::<f64>() => "number",
        _ if parsed == TypeId::of::<PathBuf>() => "path",
        _ if parsed == TypeId::of::<Pair>() => "pair",
        _ => "text",
    }
}

/// An error's message, hint and exit code, as the command line would give them.
pub fn error_as_json(error: &Error) -> Value {
    let shown = |text: &str| escape_controls(&redact(text), &['\n']).into_owned();
    json!({
        "message": shown(&error.to_string()),
        "hint": error.hint().map(shown),
        "exit_code": error.exit_code(),
    })
}

/// The session that computes these rows.
pub fn session_of(rows: &Rows) -> &Session {
    &rows.session
}

/// How many rows a session has read so far.
pub fn rows_read(session: &Session) -> u64 {
    session.rows_read()
}

/// Each value as limno prints it.
pub fn texts(column: &dyn Array) -> Result<StringArray> {
    render::texts(column)
}
