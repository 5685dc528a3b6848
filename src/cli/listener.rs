//! What a command gives to the program around limno, in the place of printing it.

use std::sync::Arc;

use futures::TryStreamExt;
use serde_json::Value;

use crate::error::Result;
use crate::exec::Session;
use crate::exec::materialize::{scan_buffers, spill_buffer};
use crate::exec::run::stream_rows;
use crate::table::Rows;

/// One thing that a command would have printed.
pub enum ConsoleEvent {
    /// A line for stderr, with its secrets hidden.
    Message {
        /// `debug`, `info`, `warning` or `error`.
        level: String,
        /// The line.
        text: String,
    },
    /// A result.
    Value {
        /// What `--format json` prints.
        json: Value,
        /// What the format `table` prints.
        text: String,
    },
    /// Text that is the same in every format.
    Text(String),
    /// Rows, which can still be read when the command and its runtime have ended.
    Rows {
        /// The rows.
        rows: Box<Rows>,
        /// How many there are before any limit, if that is known without counting.
        total: Option<u64>,
    },
}

/// Takes the events of one command. It may block.
pub type ConsoleListener = Arc<dyn Fn(ConsoleEvent) + Send + Sync>;

/// The connection to a cluster ends with the command, so what a cluster computes is fetched now.
pub(super) async fn lasting(rows: &Rows) -> Result<Rows> {
    if rows.session.remote().is_none() {
        return Ok(rows.clone());
    }
    let mut buffer = spill_buffer(&rows.session);
    let mut batches = stream_rows(&rows.session, &rows.frame).await?;
    while let Some(batch) = batches.try_next().await? {
        buffer.push(batch)?;
    }
    let session = Session::new()?;
    let frame = scan_buffers(&session, rows.frame.schema().inner().clone(), vec![buffer])?;
    Ok(Rows {
        session,
        frame,
        ..rows.clone()
    })
}
