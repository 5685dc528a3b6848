//! `limno cluster`

use serde_json::json;

use super::Console;
use crate::error::Result;
use crate::{Session, cluster};

/// Start the parts of a Ballista cluster. It has no authentication: keep it on a private network
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno cluster scheduler --bind 127.0.0.1:50050
  limno cluster executor --scheduler df://127.0.0.1:50050 --bind 127.0.0.1:50060
  limno run pipeline.toml --cluster df://127.0.0.1:50050")]
pub(super) struct ClusterCommand {
    #[command(subcommand)]
    role: ClusterRole,
    /// The name by which the other machines reach this one [default: the host of --bind]
    #[arg(long, global = true, value_name = "HOST")]
    advertise: Option<String>,
}

#[derive(clap::Subcommand)]
enum ClusterRole {
    /// Hand out the tasks of jobs
    #[command(before_help = "Example:\n  limno cluster scheduler --bind 10.0.0.5:50050")]
    Scheduler {
        /// Where to listen
        #[arg(long, default_value = "127.0.0.1:50050", value_name = "HOST:PORT")]
        bind: String,
    },
    /// Run tasks, within --threads and --memory-limit, and with this machine's own credentials
    #[command(before_help = "Example:\n  limno cluster executor --scheduler df://10.0.0.5:50050 --bind 10.0.0.6:50060")]
    Executor {
        /// Whom to work for
        #[arg(long, value_name = "df://HOST:PORT")]
        scheduler: String,
        /// Where to listen; it takes the next port too
        #[arg(long, default_value = "127.0.0.1:50060", value_name = "HOST:PORT")]
        bind: String,
    },
}

impl ClusterCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let mut stop = console.stop_signal();
        let advertise = self.advertise.as_deref();
        let log = |level: &str, event: &str| console.log(level, event, json!({}));
        match self.role {
            ClusterRole::Executor { scheduler, bind } => {
                cluster::executor(session, &scheduler, &bind, advertise, log).await
            }
            ClusterRole::Scheduler { bind } => tokio::select! {
                ended = cluster::scheduler(session, &bind, advertise, log) => ended,
                () = stop.asked() => Ok(()),
            },
        }
    }
}
