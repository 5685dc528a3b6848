//! `limno tag`

use serde_json::json;

use super::Console;
use super::arguments::{DryRun, TableArgument};
use super::grid::Grid;
use crate::error::Result;
use crate::exec::Session;
use crate::table::commit::before_any_commit;
use crate::table::log::moment_text;
use crate::table::tags;
use crate::table::{AsOf, Table};

/// Name versions, which keeps them from being vacuumed
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno tag add lake/trips paper-1
  limno show lake/trips@paper-1")]
pub(super) struct TagCommand {
    #[command(subcommand)]
    action: TagAction,
}

impl TagCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        match self.action {
            TagAction::Add {
                source,
                name,
                force,
                message,
                dry_run,
            } => {
                let table = source
                    .open(&dry_run.session(session))
                    .await
                    .map_err(before_any_commit)?;
                let tag = if force {
                    table.move_tag(&name, message.as_deref()).await?
                } else {
                    table.add_tag(&name, message.as_deref()).await?
                };
                let names = if table.session.is_dry_run() {
                    "would name"
                } else {
                    "names"
                };
                console.say(format!("{}@{name} {names} version {}", table.location, tag.version));
                console.one(&tag, String::new)
            }
            TagAction::List { table } => list(&table, session, console).await,
            TagAction::Remove { table, name, dry_run } => {
                let table = dry_run.open(session, &table).await?;
                table.remove_tag(&name).await?;
                let removed = !table.session.is_dry_run();
                let verb = if removed { "removed" } else { "would remove" };
                console.say(format!("{verb} the tag `{name}`"));
                console.one(&json!({ "name": name, "removed": removed }), String::new)
            }
        }
    }
}

async fn list(table: &str, session: &Session, console: &Console) -> Result<()> {
    let (location, _) = Table::locate(session, table).await?;
    Table::resolve(&location, &AsOf::Latest).await?;
    let tags = tags::list(&location).await?;
    console.many(&tags, || {
        let mut grid = Grid::new(&["tag", ">version", "created", "message"]);
        for tag in &tags {
            grid.row([
                tag.name.clone(),
                tag.version.to_string(),
                moment_text(tag.created),
                tag.message.clone().unwrap_or_default(),
            ]);
        }
        grid.wrapped()
    })
}

#[derive(clap::Subcommand)]
enum TagAction {
    /// Name a version
    #[command(before_help = "Example:\n  limno tag add lake/trips@v3 paper-1")]
    Add {
        #[command(flatten)]
        source: TableArgument,
        /// The name
        name: String,
        /// Move the tag if it names another version
        #[arg(long)]
        force: bool,
        /// A note to keep with it
        #[arg(long, short)]
        message: Option<String>,
        #[command(flatten)]
        dry_run: DryRun,
    },
    /// List a table's tags
    #[command(before_help = "Example:\n  limno tag list lake/trips")]
    List {
        /// A folder or URL
        table: String,
    },
    /// Remove a tag
    #[command(before_help = "Example:\n  limno tag remove lake/trips paper-1")]
    Remove {
        /// A folder or URL
        table: String,
        /// The name
        name: String,
        #[command(flatten)]
        dry_run: DryRun,
    },
}
