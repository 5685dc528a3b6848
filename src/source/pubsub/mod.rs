//! A subscription of Google Cloud Pub/Sub.
//!
//! The server keeps the position, so a message is acknowledged only after its commit. One that comes again, as after a
//! crash between the two, is known by the digest that the commit has stored.

mod api;
mod leases;
mod metadata;
mod pull;
mod window;

use std::sync::{Arc, OnceLock};

use futures::future::BoxFuture;
use tokio::sync::OnceCell;

use self::api::{PubSubClient, Subscription};
use self::leases::Leases;
use self::pull::{PulledMessages, pull};
use super::context::ReadContext;
use super::findings::Findings;
use super::interface::{NewRows, Source};
use super::stream::{self, StreamKind};
use crate::error::{At, Error, Result};
use crate::table::progress::Progress;
use crate::text::counted;

pub(super) fn source(url: &str) -> Option<Box<dyn Source>> {
    let source = || PubSubSource {
        url: url.into(),
        leases: OnceLock::new(),
        pulled: OnceCell::new(),
    };
    StreamKind::PubSub.is_kind_of(url).then(|| Box::new(source()) as _)
}

struct PubSubSource {
    url: String,
    leases: OnceLock<Leases>,
    /// A load may open its sources more than once, and the server would not give the same messages again.
    pulled: OnceCell<PulledMessages>,
}

impl PubSubSource {
    async fn pull(&self, context: &ReadContext) -> Result<PulledMessages> {
        if context.target.is_none() {
            let problem = format!("{} gives each message only once, so only a load can read it", self.url);
            return Err(Error::usage(problem).with_hint("ingest it into a table, and read that"));
        }
        let client = PubSubClient::new(Subscription::parse(&self.url)?, context)?;
        let leases = self.leases.get_or_init(|| Leases::new(client));
        pull(&self.url, leases, context).await.at(&self.url)
    }

    async fn new_rows(&self, context: &ReadContext, findings: &mut Findings) -> Result<Option<NewRows>> {
        let pulled = self.pulled.get_or_try_init(|| self.pull(context)).await?;
        if pulled.redelivered > 0 {
            let messages = counted(pulled.redelivered, "message");
            findings.notes.push(format!("passed over {messages} that came again"));
        }
        if pulled.is_full && !context.options.follow {
            let messages = counted(pulled.messages.count, "message");
            findings.warn(format!(
                "{} may have more than these {messages}; run it again, or with --follow",
                self.url
            ));
        }
        stream::new_rows(&pulled.messages, pulled.entries.clone(), context, findings).await
    }
}

impl Source for PubSubSource {
    fn read_new<'a>(
        &'a self,
        context: &'a Arc<ReadContext>,
        findings: &'a mut Findings,
    ) -> BoxFuture<'a, Result<Option<NewRows>>> {
        Box::pin(self.new_rows(context, findings))
    }

    fn acknowledge<'a>(&'a self, stored: Option<&'a Progress>) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let Some(leases) = self.leases.get() else { return Ok(()) };
            let is_stored = |(pulled, stored): (&PulledMessages, &Progress)| {
                pulled.messages.count == 0 || pulled.entries.iter().all(|(key, entry)| stored.has(key, entry))
            };
            if !self.pulled.get().zip(stored).is_some_and(is_stored) {
                leases.give_back().await;
                return Ok(());
            }
            leases.acknowledge().await.at(format_args!(
                "{}: some messages are loaded but not acknowledged, and will be passed over when they come again",
                self.url
            ))
        })
    }
}
