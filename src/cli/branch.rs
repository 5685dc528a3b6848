//! `limno branch`

use std::path::PathBuf;

use serde_json::json;

use super::Console;
use super::arguments::{DryRun, TableArgument};
use super::grid::Grid;
use crate::error::Result;
use crate::exec::Session;
use crate::quality::Rules;
use crate::table::commit::before_any_commit;
use crate::table::log::moment_text;
use crate::table::merge::ConflictingRows;
use crate::table::{AsOf, Table, Version, branches};

/// Try work on real data, with no copy, unseen by the table's readers
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno branch create lake/trips cleanup
  limno apply lake/trips dedupe --keys id --branch cleanup
  limno diff lake/trips lake/trips@cleanup
  limno branch publish lake/trips cleanup")]
pub(super) struct BranchCommand {
    #[command(subcommand)]
    action: BranchAction,
}

#[derive(clap::Subcommand)]
enum BranchAction {
    /// Start a branch from a version
    #[command(before_help = "Example:\n  limno branch create lake/trips cleanup")]
    Create(CreateBranchCommand),
    /// List a table's branches
    #[command(before_help = "Example:\n  limno branch list lake/trips")]
    List {
        /// A folder or URL
        table: String,
    },
    /// Make a branch's work one commit on its table; exit 3 on a conflict, or if a rule fails
    #[command(before_help = "Example:\n  limno branch publish lake/trips cleanup --keys id --rules rules.toml")]
    Publish(PublishCommand),
    /// Delete a branch, and all its work that was not published
    #[command(before_help = "Example:\n  limno branch drop lake/trips cleanup")]
    Drop(DropBranchCommand),
}

impl BranchCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        match self.action {
            BranchAction::Create(command) => command.run(session, console).await,
            BranchAction::List { table } => list(&table, session, console).await,
            BranchAction::Publish(command) => command.run(session, console).await,
            BranchAction::Drop(command) => command.run(session, console).await,
        }
    }
}

#[derive(clap::Args)]
struct CreateBranchCommand {
    #[command(flatten)]
    source: TableArgument,
    /// The name
    name: String,
    /// A note to keep with it
    #[arg(long, short)]
    message: Option<String>,
    #[command(flatten)]
    dry_run: DryRun,
}

impl CreateBranchCommand {
    async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let session = self.dry_run.session(session);
        let (table, as_of) = self.source.when.locate(&session, &self.source.reference).await?;
        let (base, _) = Table::resolve(&table, &as_of).await?;
        let branch = branches::create(&session, &table, Some(base), &self.name, self.message.as_deref()).await?;
        let starts = if session.is_dry_run() { "would start" } else { "starts" };
        console.say(format!("{table}@{} {starts} from version {base}", self.name));
        console.one(&branch, String::new)
    }
}

async fn list(table: &str, session: &Session, console: &Console) -> Result<()> {
    let (location, _) = Table::locate(session, table).await?;
    let branches = branches::list(&location).await?;
    if branches.is_empty() {
        Table::resolve(&location, &AsOf::Latest).await?;
    }
    console.many(&branches, || {
        let number = |version: Option<Version>| version.map(|version| version.to_string()).unwrap_or_default();
        let mut grid = Grid::new(&["branch", ">base", ">version", "created", "message"]);
        for branch in &branches {
            grid.row([
                branch.name.clone(),
                number(branch.base),
                number(branch.version),
                moment_text(branch.created),
                branch.message.clone().unwrap_or_default(),
            ]);
        }
        grid.wrapped()
    })
}

#[derive(clap::Args)]
struct PublishCommand {
    /// A folder or URL
    table: String,
    /// The branch
    name: String,
    #[command(flatten)]
    options: crate::pipeline::Publish,
    /// Commit only if the result passes the rules of this file
    #[arg(long, value_name = "FILE")]
    rules: Option<PathBuf>,
    #[command(flatten)]
    dry_run: DryRun,
}

impl PublishCommand {
    async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let rules = self.rules.as_ref().map(Rules::from_file).transpose()?;
        let branch = self
            .open(&self.dry_run.session(session))
            .await
            .map_err(before_any_commit)?;
        let conflicts = ConflictingRows::default();
        let rules = rules.as_deref().unwrap_or_default();
        let outcome = branch.publish_or_list(&self.options, rules, &conflicts).await;
        console.merge_outcome(outcome, &conflicts).await
    }

    async fn open(&self, session: &Session) -> Result<Table> {
        let table = Table::locate_for_writing(session, &self.table).await?;
        Table::open_at(session, &branches::find(&table, &self.name).await?, &AsOf::Latest).await
    }
}

#[derive(clap::Args)]
struct DropBranchCommand {
    /// A folder or URL
    table: String,
    /// The branch
    name: String,
    #[command(flatten)]
    dry_run: DryRun,
}

impl DropBranchCommand {
    async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let table = Table::locate_for_writing(session, &self.table).await?;
        let dropped = !self.dry_run.session(session).is_dry_run();
        if dropped {
            branches::remove(&table, &self.name).await?;
        } else {
            branches::find(&table, &self.name).await?;
        }
        let verb = if dropped { "dropped" } else { "would drop" };
        console.say(format!("{verb} the branch `{}`", self.name));
        console.one(&json!({ "name": self.name, "dropped": dropped }), String::new)
    }
}
