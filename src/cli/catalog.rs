//! `limno catalog`

use super::Console;
use super::arguments::DryRun;
use super::grid::Grid;
use crate::error::Result;
use crate::exec::Session;
use crate::storage::GlueName;
use crate::table::glue::list_glue_tables;

/// Name tables in AWS Glue's catalog, where Athena and Spark find them
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno catalog register s3://lake/trips glue://analytics/trips
  limno show glue://analytics/trips")]
pub(super) struct CatalogCommand {
    #[command(subcommand)]
    action: CatalogAction,
}

#[derive(clap::Subcommand)]
enum CatalogAction {
    /// Give a table a name in Glue; its columns there then follow its schema
    #[command(before_help = "Example:\n  limno catalog register s3://lake/trips glue://analytics/trips")]
    Register {
        /// A folder or URL
        table: String,
        /// Its name, as glue://DATABASE/TABLE
        name: String,
        /// Take the name over if another Delta table has it
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        dry_run: DryRun,
    },
    /// List the tables of a database in Glue
    #[command(before_help = "Example:\n  limno catalog list glue://analytics")]
    List {
        /// The database, as glue://DATABASE
        database: String,
    },
}

impl CatalogCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        match self.action {
            CatalogAction::Register {
                table,
                name,
                force,
                dry_run,
            } => {
                let name = GlueName::parse(&name)?;
                let table = dry_run.open(session, &table).await?;
                let registered = table.register_in_glue(&name, force).await?;
                let names = if registered.dry_run { "would name" } else { "names" };
                console.say(format!("{name} {names} {}", registered.location));
                for warning in &registered.warnings {
                    console.warn(warning);
                }
                console.one(&registered, String::new)
            }
            CatalogAction::List { database } => {
                let tables = list_glue_tables(session, &database).await?;
                console.many(&tables, || {
                    let mut grid = Grid::new(&["table", "format", "location"]);
                    for listed in &tables {
                        let location = listed.location.clone().unwrap_or_default();
                        grid.row([listed.table.clone(), listed.format.clone(), location]);
                    }
                    grid.wrapped()
                })
            }
        }
    }
}
