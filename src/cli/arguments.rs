//! The arguments that several commands share.

use std::path::PathBuf;

use super::console::{Console, LogFormat, OutputFormat};
use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::exec::dialect::SqlDialect;
use crate::pipeline::{Job, Pipeline};
use crate::quality::Rules;
use crate::storage::Location;
use crate::table::commit::before_any_commit;
use crate::table::{AsOf, Table, Version, branches};
use crate::text;

#[derive(clap::Args)]
pub(super) struct Global {
    /// How to print data; only `table` shortens it
    #[arg(long, global = true, default_value = "table")]
    pub format: OutputFormat,
    /// Print no progress and no summaries
    #[arg(long, short, global = true)]
    pub quiet: bool,
    /// Say what was decided and how long each phase took; twice for more
    #[arg(long, short, global = true, action = clap::ArgAction::Count)]
    pub verbose: u8,
    /// How to write summaries, warnings and errors
    #[arg(long, global = true, default_value = "text", value_name = "FORMAT")]
    pub log_format: LogFormat,
    /// How to read every query and expression
    #[arg(long, global = true, default_value = "default", value_name = "NAME")]
    dialect: SqlDialect,
    /// How many threads to use [default: one for each core]
    #[arg(long, global = true, value_name = "N")]
    threads: Option<usize>,
    /// Spill to disk past this, as in 2GiB [default: 60% of the machine's or container's memory]
    #[arg(long, global = true, value_name = "SIZE")]
    memory_limit: Option<String>,
    /// A setting for S3, GCS or Azure (repeatable)
    #[arg(long, global = true, value_name = "KEY=VALUE")]
    storage_option: Vec<String>,
    /// Run on the Ballista cluster with this scheduler
    #[arg(long, global = true, value_name = "df://HOST:PORT")]
    cluster: Option<String>,
}

impl Global {
    /// The session that a command runs in. One that cannot use a cluster says so.
    pub async fn connect(&self, session: &Session, console: &Console, distributes: bool) -> Result<Session> {
        let Some(url) = &self.cluster else {
            return Ok(session.clone());
        };
        let console = console.for_messages();
        let connected = crate::cluster::connect(session, url, move |notice| console.warn(notice)).await?;
        if distributes {
            return Ok(connected);
        }
        if let Some(remote) = connected.remote() {
            remote.stays("only run, schedule, apply, ingest, sql, check and profile are distributed");
        }
        Ok(session.clone())
    }

    pub fn session(&self) -> Result<Session> {
        let mut builder = Session::builder();
        if let Some(threads) = self.threads {
            builder = builder.threads(threads);
        }
        if let Some(limit) = &self.memory_limit {
            builder = builder.memory_limit(text::byte_size(limit).at("--memory-limit")?);
        }
        for (key, value) in assignments(&self.storage_option, "--storage-option")? {
            builder = builder.storage_option(key, value);
        }
        Ok(builder.build()?.with_dialect(self.dialect))
    }
}

/// Leaves these flags of a shared group of options out of the help of a command that has no use for them.
pub(super) fn hiding(flags: &'static [&'static str]) -> impl Fn(clap::Arg) -> clap::Arg {
    move |argument| {
        let is_unused = argument.get_long().is_some_and(|flag| flags.contains(&flag));
        if is_unused { argument.hide(true) } else { argument }
    }
}

/// Splits each `name=value` at its first `=`. A mistake does not repeat the text, which may be a secret.
pub(super) fn assignments(texts: &[String], option: &str) -> Result<Vec<(String, String)>> {
    let split = |text: &String| text.split_once('=').map(|(name, value)| (name.into(), value.into()));
    texts
        .iter()
        .map(|text| split(text).ok_or_else(|| Error::usage(format!("{option} takes name=value"))))
        .collect()
}

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct When {
    /// Read this version; the same as TABLE@v12
    #[arg(long, global = true, value_name = "N")]
    version_as_of: Option<Version>,
    /// Read the version that was the newest at this time, date or "2 hours ago"
    #[arg(long, global = true, value_name = "TIME")]
    timestamp_as_of: Option<String>,
    /// Read the version with this tag
    #[arg(long, global = true, value_name = "NAME")]
    tag: Option<String>,
}

impl When {
    /// The table and the version that a reference and these flags mean together.
    pub async fn locate(&self, session: &Session, reference: &str) -> Result<(Location, AsOf)> {
        let (location, in_name) = Table::locate(session, reference).await?;
        let flags = [
            self.version_as_of.map(AsOf::Version),
            self.timestamp_as_of.as_deref().map(AsOf::timestamp).transpose()?,
            self.tag.clone().map(AsOf::Tag),
        ];
        let mut given = flags
            .into_iter()
            .flatten()
            .chain(Some(in_name).filter(|as_of| *as_of != AsOf::Latest));
        match (given.next(), given.next()) {
            (as_of, None) => Ok((location, as_of.unwrap_or_default())),
            _ => Err(Error::usage("the version is given more than once")
                .with_hint("use one of @, --version-as-of, --timestamp-as-of and --tag")),
        }
    }

    pub async fn open(&self, session: &Session, reference: &str) -> Result<Table> {
        let (location, as_of) = self.locate(session, reference).await?;
        Table::open_at(session, &location, &as_of).await
    }
}

/// A table to read.
#[derive(clap::Args)]
#[group(skip)]
pub(super) struct TableArgument {
    /// A folder or URL, with @v12, @TIME or @TAG for an earlier version, or with @BRANCH
    #[arg(id = "table", value_name = "TABLE")]
    pub reference: String,
    #[command(flatten)]
    pub when: When,
}

impl TableArgument {
    pub async fn open(&self, session: &Session) -> Result<Table> {
        self.when.open(session, &self.reference).await
    }
}

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct DryRun {
    /// Do all the work, say what would happen, and change nothing
    #[arg(long, global = true)]
    dry_run: bool,
}

impl DryRun {
    pub fn session(&self, session: &Session) -> Session {
        if self.dry_run {
            session.dry_run()
        } else {
            session.clone()
        }
    }

    /// The newest version of a table that is to be written.
    pub async fn open(&self, session: &Session, path: &str) -> Result<Table> {
        OnBranch { branch: None }.open(&self.session(session), path).await
    }
}

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct OnBranch {
    /// Commit to this branch, and leave the table as it is
    #[arg(long, global = true, value_name = "NAME")]
    pub branch: Option<String>,
}

impl OnBranch {
    /// The table as seen from the branch, if one is named.
    pub async fn locate(&self, table: Location) -> Result<Location> {
        match &self.branch {
            Some(name) => branches::find(&table, name).await,
            None => Ok(table),
        }
    }

    /// The newest version of the table or the branch that is to be written.
    pub async fn open(&self, session: &Session, path: &str) -> Result<Table> {
        let open = async {
            let location = self.locate(Table::locate_for_writing(session, path).await?).await?;
            Table::open_at(session, &location, &AsOf::Latest).await
        };
        open.await.map_err(before_any_commit)
    }
}

/// What every command that runs one job takes.
#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Writing {
    /// A note for the history
    #[arg(long, short, global = true)]
    message: Option<String>,
    /// Guard the commit with the rules of this file
    #[arg(long, global = true, value_name = "FILE")]
    rules: Option<PathBuf>,
    #[command(flatten)]
    pub on_branch: OnBranch,
    #[command(flatten)]
    pub dry_run: DryRun,
}

impl Writing {
    /// The job with the rules, the message and the branch that the flags give.
    pub fn complete(&self, mut job: Job) -> Result<Job> {
        if let Some(file) = &self.rules {
            for rule in Rules::from_file(file)?.iter() {
                job = job.check(rule.clone());
            }
        }
        if let Some(message) = &self.message {
            job = job.message(message);
        }
        if let Some(name) = &self.on_branch.branch {
            job = job.branch(name);
        }
        Ok(job)
    }

    pub async fn run(&self, job: Job, session: &Session, console: &Console) -> Result<()> {
        let job = self.complete(job)?;
        let session = self.dry_run.session(session);
        let alone = Pipeline::of_command(job.clone());
        if alone.follows() {
            console.follow(&alone, &session).await
        } else {
            console.outcome(&job.run(&session).await?)
        }
    }
}
