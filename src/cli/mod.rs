//! The command line: arguments, printing and progress. It is no part of the library's API.

mod apply;
mod arguments;
mod blame;
mod branch;
mod calendar;
mod catalog;
mod changes;
mod check;
mod cluster;
mod completions;
mod console;
mod detail;
mod diff;
mod erase;
mod escape;
mod export;
mod grid;
mod history;
pub mod host;
mod iceberg;
mod ingest;
mod init;
mod lineage;
mod listener;
mod logging;
mod optimize;
mod outcome;
mod profile;
mod property;
mod reference;
mod rejects;
mod replay;
mod report;
mod restore;
mod revert;
mod run;
mod schedule;
mod show;
mod signals;
mod snapshot;
mod sql;
mod tag;
mod vacuum;
mod wrapping;

use std::any::Any;
use std::ffi::OsString;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser};
use futures::FutureExt;

use self::arguments::Global;
use self::console::Console;
pub use self::reference::reference;
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::text::size_text;
use crate::timing::timed;

/// Planning a deeply nested query recurses.
pub const STACK_BYTES: usize = 32 << 20;

/// A versioned lakehouse table manager: load files into Delta tables, clean them in recorded transactions, and travel in time
#[derive(Parser)]
#[command(
    name = "limno",
    version,
    max_term_width = 110,
    before_help = "\
Example:
  limno ingest trips.csv lake/trips
  limno apply lake/trips dedupe --keys id
  limno history lake/trips
  limno show lake/trips@v0"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten, next_help_heading = "Global options")]
    global: Global,
}

macro_rules! commands {
    ($($command:ident($arguments:ty),)*) => {
        #[derive(clap::Subcommand)]
        enum Command {
            $($command(Box<$arguments>),)*
        }

        impl Command {
            async fn run(self, session: &Session, console: &Console) -> Result<()> {
                match self { $(Self::$command(command) => command.run(session, console).boxed_local(),)* }.await
            }
        }
    };
}

commands! {
    Ingest(ingest::IngestCommand),
    Apply(apply::ApplyCommand),
    Run(run::RunCommand),
    Schedule(schedule::ScheduleCommand),
    Show(show::ShowCommand),
    Sql(sql::SqlCommand),
    Export(export::ExportCommand),
    Detail(detail::DetailCommand),
    History(history::HistoryCommand),
    Restore(restore::RestoreCommand),
    Revert(revert::RevertCommand),
    Branch(branch::BranchCommand),
    Diff(diff::DiffCommand),
    Changes(changes::ChangesCommand),
    Blame(blame::BlameCommand),
    Lineage(lineage::LineageCommand),
    Replay(replay::ReplayCommand),
    Tag(tag::TagCommand),
    Snapshot(snapshot::SnapshotCommand),
    Check(check::CheckCommand),
    Profile(profile::ProfileCommand),
    Report(report::ReportCommand),
    Rejects(rejects::RejectsCommand),
    Calendar(calendar::CalendarCommand),
    Property(property::PropertyCommand),
    Optimize(optimize::OptimizeCommand),
    Vacuum(vacuum::VacuumCommand),
    Erase(erase::EraseCommand),
    Catalog(catalog::CatalogCommand),
    Iceberg(iceberg::IcebergCommand),
    Cluster(cluster::ClusterCommand),
    Init(init::InitCommand),
    Completions(completions::CompletionsCommand),
}

impl Cli {
    async fn run(self, session: &Session, console: &Console) -> Result<()> {
        use Command::{Apply, Check, Ingest, Profile, Run, Schedule, Sql};
        let distributes = matches!(
            self.command,
            Run(_) | Schedule(_) | Apply(_) | Ingest(_) | Sql(_) | Check(_) | Profile(_)
        );
        tracing::info!(
            "using {} threads and up to {}",
            session.threads(),
            size_text(session.memory_limit() as u64)
        );
        let work = async {
            let session = self.global.connect(session, console, distributes).await?;
            let outcome = self.command.run(&session, console).await;
            session.clear_scratch().await;
            for warning in session.take_memory_warnings() {
                console.warn(&warning);
            }
            outcome
        };
        timed("the command", work).await
    }
}

/// Runs the command that the process was given.
pub fn main() -> ExitCode {
    ExitCode::from(run_program(std::env::args_os().collect()))
}

/// Runs a command line, which starts with the program's name, as the process's only work. Gives the exit code.
pub fn run_program(arguments: Vec<OsString>) -> u8 {
    silence_panics();
    let finished = std::thread::Builder::new()
        .stack_size(STACK_BYTES)
        .spawn(|| run(arguments))
        .map(|thread| thread.join());
    match finished {
        Ok(Ok(code)) => code,
        Ok(Err(panic)) => Console::plain().fail(&panic_error(panic)),
        Err(error) => Console::plain().fail(&error.into()),
    }
}

/// A panic in a library is caught and reported where it is known which file caused it.
pub fn silence_panics() {
    if std::env::var_os("LIMNO_BACKTRACE").is_none() {
        std::panic::set_hook(Box::new(|_| {}));
    }
}

/// The error that reports a panic.
pub fn panic_error(panic: Box<dyn Any + Send>) -> Error {
    let message = panic
        .downcast_ref::<String>()
        .map(String::as_str)
        .or(panic.downcast_ref::<&str>().copied());
    Error::internal(message.unwrap_or("it stopped unexpectedly"))
}

/// Sets up a runtime for a session's work.
pub fn runtime_builder(session: &Session) -> tokio::runtime::Builder {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder
        .worker_threads(session.threads())
        .thread_stack_size(STACK_BYTES)
        .enable_all();
    builder
}

fn parse(arguments: &[OsString]) -> Result<Cli, clap::Error> {
    match Cli::try_parse_from(arguments) {
        Err(error) if error.kind() == clap::error::ErrorKind::UnknownArgument => {
            let parser = command().mut_subcommand("ingest", ingest::with_table_among_sources);
            let mut cli = Cli::from_arg_matches(&parser.try_get_matches_from(arguments)?)?;
            if let Command::Ingest(ingest) = &mut cli.command {
                ingest.take_table_from_sources();
            }
            Ok(cli)
        }
        parsed => parsed,
    }
}

fn run(arguments: Vec<OsString>) -> u8 {
    let cli = match parse(&arguments) {
        Ok(cli) => cli,
        Err(error) => return Console::plain().refuse(&error),
    };
    let console = Console::new(cli.global.format, cli.global.quiet, cli.global.log_format);
    run_command(cli, &console).unwrap_or_else(|error| console.fail(&error))
}

/// Gives the exit code.
fn run_command(cli: Cli, console: &Console) -> Result<u8> {
    if let Some(logger) = logging::logger(cli.global.verbose, console) {
        tracing::dispatcher::set_global_default(logger).map_err(|error| Error::internal(error.to_string()))?;
    }
    let session = cli.global.session()?;
    let runtime = runtime_builder(&session).build()?;
    console.watching_signals(|interruption| {
        let finished = runtime.block_on(async {
            tokio::select! {
                biased;
                () = interruption.notified() => Ok(console.report_interruption()),
                outcome = cli.run(&session, console) => outcome.map(|()| 0),
                () = console.show_progress(&session) => Ok(0),
            }
        });
        // Dropping its tasks removes their temporary files, but a read of standard input would never end.
        runtime.shutdown_timeout(std::time::Duration::from_secs(1));
        finished
    })?
}

fn command() -> clap::Command {
    Cli::command()
}
