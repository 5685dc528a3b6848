//! Keeps a pipeline running by its schedule. What it has done is in a hidden file beside the pipeline's.

use std::collections::BTreeMap;
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::time::Duration;

use chrono::{DateTime, Utc};
use futures::TryStreamExt;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::definition::hash_of;
use super::timetable::Timetable;
use super::{Pipeline, Stop};
use crate::error::{At, Error, ErrorKind, Result};
use crate::exec::Session;
use crate::storage::{Location, redact};
use crate::table::format::{StoredFormat, read_stored};
use crate::table::log::{moment_text, optional_millisecond_text};
use crate::table::tags::check_name;

/// The wall clock is looked at this often, since it may jump and the machine may sleep.
const LONGEST_SLEEP: Duration = Duration::from_secs(20);
/// How long a run may go on after a request to stop, and how long an alert may take.
const GRACE: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ScheduleStatus {
    pub pipeline: String,
    pub schedule: String,
    #[serde(serialize_with = "optional_millisecond_text")]
    pub last_run: Option<DateTime<Utc>>,
    /// `running`, `interrupted`, `succeeded` or `failed`.
    pub outcome: Option<String>,
    pub error: Option<String>,
    #[serde(serialize_with = "optional_millisecond_text")]
    pub next_run: Option<DateTime<Utc>>,
}

/// Takes an event's level, its name, and its fields.
pub(crate) type Logger<'a> = &'a dyn Fn(&str, &str, Value);

pub(crate) struct Scheduled {
    session: Session,
    file: PathBuf,
    variables: Vec<(String, String)>,
    branch: Option<String>,
    timetable: Timetable,
    folder: Location,
    /// Starts the names of its status and lock files.
    stem: String,
}

fn plain_stem(file: &Path) -> String {
    format!(".{}", file.file_name().unwrap_or_default().display())
}

/// A file with other values for its variables is another pipeline, with a status and a lock of its own.
fn variables_suffix(file: &Path, variables: &[(String, String)]) -> Result<String> {
    let text = std::fs::read_to_string(file).at(file.display())?;
    let used = variables
        .iter()
        .filter(|(name, _)| text.contains(&format!("${{{name}}}")));
    let used: BTreeMap<String, String> = used.cloned().collect();
    if used.is_empty() {
        return Ok(String::new());
    }
    Ok(format!(".{}", hash_of(&json!(used))))
}

impl Scheduled {
    pub fn new(session: &Session, file: &Path, variables: &[(String, String)], branch: Option<&str>) -> Result<Self> {
        let unscheduled = || {
            Error::usage(format!("{} has no `schedule`", file.display()))
                .with_hint("start it with schedule = \"0 2 * * *\" or schedule = \"every 15m\"")
        };
        let timetable = Pipeline::from_file(file, variables)?
            .timetable
            .ok_or_else(unscheduled)?;
        let folder = session.locate(&file.with_file_name(".").to_string_lossy())?;
        let mut stem = format!("{}{}", plain_stem(file), variables_suffix(file, variables)?);
        // A run on a branch must not count as one on the tables.
        if let Some(name) = branch {
            check_name(name)?;
            stem += &format!("@{name}");
        }
        Ok(Self {
            session: session.clone(),
            file: file.into(),
            variables: variables.to_vec(),
            branch: branch.map(Into::into),
            timetable,
            folder,
            stem,
        })
    }

    /// The lock, unless another process is running this pipeline. The system frees it if this one dies.
    fn lock(&self) -> Result<Option<File>> {
        let path = self.file.with_file_name(format!("{}.lock", self.stem));
        let file = File::options()
            .create(true)
            .append(true)
            .open(&path)
            .at(path.display())?;
        match file.try_lock() {
            Err(TryLockError::Error(error)) => Err(error).at(path.display()),
            locked => Ok(locked.ok().map(|()| file)),
        }
    }

    async fn stored(&self) -> Result<ScheduleStatus> {
        let mut status: ScheduleStatus = read_stored(&self.folder, &format!("{}.status.json", self.stem))
            .await?
            .unwrap_or_default();
        if status.schedule != self.timetable.text || status.next_run.is_none() {
            let first = self.timetable.first(Utc::now());
            status.next_run = Some(self.due_for_all_values().await?.map_or(first, |due| due.min(first)));
        }
        Ok(ScheduleStatus {
            pipeline: self.file.display().to_string(),
            schedule: self.timetable.text.clone(),
            ..status
        })
    }

    /// When a status that is kept for the file alone, whatever its variables, has it due.
    async fn due_for_all_values(&self) -> Result<Option<DateTime<Utc>>> {
        let name = format!("{}.status.json", plain_stem(&self.file));
        let status: Option<ScheduleStatus> = read_stored(&self.folder, &name).await?;
        Ok(status
            .filter(|status| status.schedule == self.timetable.text)
            .and_then(|status| status.next_run))
    }

    async fn store(&self, status: &ScheduleStatus) -> Result<()> {
        self.folder
            .write(
                &format!("{}.status.json", self.stem),
                format!("{:#}\n", StoredFormat::One.encode(status)?),
            )
            .await
    }

    pub async fn status(&self) -> Result<ScheduleStatus> {
        let mut status = self.stored().await?;
        if status.outcome.as_deref() == Some("running") && self.lock()?.is_some() {
            status.outcome = Some("interrupted".into());
        }
        Ok(status)
    }

    /// Runs the pipeline whenever it is due, until `stop`. Nothing that goes wrong ends it.
    pub async fn run_until(&self, mut stop: Stop, log: Logger<'_>) {
        let log = |level: &str, event: &str, mut fields: Value| {
            fields["pipeline"] = self.file.display().to_string().into();
            log(level, event, fields);
        };
        let mut announced = None;
        loop {
            let wait = match self.run_if_due(&mut stop, &log).await {
                Ok(Some(next)) => {
                    if announced.replace(next) != Some(next) {
                        log("info", "waiting", json!({ "next_run": moment_text(next) }));
                    }
                    (next - Utc::now()).to_std().unwrap_or_default()
                }
                Ok(None) => Duration::from_secs(1),
                Err(error) => {
                    log("error", "cannot schedule", json!({ "error": error.to_string() }));
                    LONGEST_SLEEP
                }
            };
            if !stop.sleep(wait.min(LONGEST_SLEEP)).await {
                return;
            }
        }
    }

    /// Runs it if it is due, and gives when it is due next; nothing if another process has it.
    async fn run_if_due(&self, stop: &mut Stop, log: Logger<'_>) -> Result<Option<DateTime<Utc>>> {
        let Some(_lock) = self.lock()? else { return Ok(None) };
        let mut status = self.stored().await?;
        let now = Utc::now();
        // The due time moves on only after a run, so one that was killed is made up too.
        if let Some(due) = status.next_run.filter(|due| *due <= now) {
            status.last_run = Some(now);
            status.outcome = Some("running".into());
            status.error = None;
            self.store(&status).await?;
            let Some(outcome) = self.run_with_retries(stop, log).await else {
                return Ok(None);
            };
            status.outcome = Some(if outcome.is_ok() { "succeeded" } else { "failed" }.into());
            status.error = outcome.err().map(|error| redact(&error.to_string()));
            status.next_run = Some(self.timetable.next(due, Utc::now()));
        }
        self.store(&status).await?;
        Ok(status.next_run)
    }

    /// Gives nothing if it was stopped before it came to an end.
    async fn run_with_retries(&self, stop: &mut Stop, log: Logger<'_>) -> Option<Result<()>> {
        for attempt in 1.. {
            log("info", "run started", json!({ "attempt": attempt }));
            let outcome = tokio::select! {
                outcome = self.run(log) => outcome,
                () = async { stop.asked().await; tokio::time::sleep(GRACE).await } => break,
            };
            let Err(error) = outcome else {
                log("info", "run succeeded", json!({}));
                return Some(Ok(()));
            };
            // A wrong file or a failed check will be the same in a second.
            let retries = attempt <= self.timetable.retries
                && !matches!(
                    error.kind(),
                    ErrorKind::Usage | ErrorKind::UnknownColumn | ErrorKind::Check
                );
            log(
                if retries { "warning" } else { "error" },
                "run failed",
                json!({ "attempt": attempt, "will_retry": retries, "error": error.to_string() }),
            );
            if !retries {
                self.alert(&error, attempt, log).await;
                return Some(Err(error));
            }
            if !stop
                .sleep(self.timetable.retry_delay.saturating_mul(1 << (attempt - 1).min(12)))
                .await
            {
                break;
            }
        }
        None
    }

    /// Reads the file afresh, so that a change to its tables needs no restart.
    async fn run(&self, log: Logger<'_>) -> Result<()> {
        let mut pipeline = Pipeline::from_file(&self.file, &self.variables)?;
        if let Some(name) = &self.branch {
            pipeline = pipeline.branch(name);
        }
        let mut outcomes = pipeline.outcomes(&self.session);
        while let Some(outcome) = outcomes.try_next().await? {
            for warning in &outcome.warnings {
                log("warning", warning, json!({ "table": outcome.table }));
            }
            let counts = json!({
                "table": outcome.table,
                "version": outcome.version,
                "rows_written": outcome.rows_written,
                "rows_rejected": outcome.rows_rejected,
            });
            log(
                "info",
                if outcome.committed { "committed" } else { "up to date" },
                counts,
            );
        }
        Ok(())
    }

    /// The details go in variables, never into the command's text.
    async fn alert(&self, error: &Error, attempts: u32, log: Logger<'_>) {
        let Some(script) = &self.timetable.on_failure else {
            return;
        };
        let (shell, flag) = if cfg!(windows) { ("cmd", "/C") } else { ("sh", "-c") };
        let mut command = tokio::process::Command::new(shell);
        command
            .args([flag, script])
            .current_dir(self.folder.canonical())
            .stdin(std::process::Stdio::null())
            .kill_on_drop(true);
        command
            .env("LIMNO_PIPELINE", &self.file)
            .env("LIMNO_ERROR", redact(&error.to_string()).replace('\0', ""))
            .env("LIMNO_TIME", moment_text(Utc::now()));
        command
            .env("LIMNO_EXIT_CODE", error.exit_code().to_string())
            .env("LIMNO_ATTEMPTS", attempts.to_string());
        let problem = match tokio::time::timeout(GRACE, command.status()).await {
            Ok(Ok(status)) if status.success() => return,
            Ok(ended) => ended.map_or_else(|error| error.to_string(), |status| status.to_string()),
            Err(_) => "it took too long".into(),
        };
        log("error", "the on-failure command failed", json!({ "error": problem }));
    }
}
