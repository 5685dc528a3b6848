//! `limno tag`

use serde_json::json;

use super::Console;
use super::arguments::{DryRun, Source};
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
    action: Action,
}

impl TagCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        match self.action {
            Action::Add {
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
                console.say(format!(
                    "{}@{name} {} version {}",
                    table.location,
                    if table.session.is_dry_run() {
                        "would name"
                    } else {
                        "names"
                    },
                    tag.version
                ));
                console.one(&tag, String::new)
            }
            Action::List { table } => {
                let (location, _) = Table::locate(session, &table).await?;
                Table::resolve(&location, &AsOf::Latest).await?;
                let tags = tags::list(&location).await?;
                console.many(&tags, || {
                    let mut grid = Grid::new(&["tag", ">version", "created", "message"]);
                    tags.iter().for_each(|tag| {
                        grid.row([
                            tag.name.clone(),
                            tag.version.to_string(),
                            moment_text(tag.created),
                            tag.message.clone().unwrap_or_default(),
                        ])
                    });
                    grid.wrapped()
                })
            }
            Action::Remove { table, name, dry_run } => {
                let table = dry_run.open(session, &table).await?;
                table.remove_tag(&name).await?;
                console.say(format!(
                    "{} the tag `{name}`",
                    if table.session.is_dry_run() {
                        "would remove"
                    } else {
                        "removed"
                    }
                ));
                console.one(
                    &json!({ "name": name, "removed": !table.session.is_dry_run() }),
                    String::new,
                )
            }
        }
    }
}

#[derive(clap::Subcommand)]
enum Action {
    /// Name a version
    #[command(before_help = "Example:\n  limno tag add lake/trips@v3 paper-1")]
    Add {
        #[command(flatten)]
        source: Source,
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
