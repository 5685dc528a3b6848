//! A versioned lakehouse table manager: it loads files, databases and streams into Delta tables, cleans them in
//! recorded transactions, and reads or restores any version.
//!
//! A [`Job`] is one transaction on one table, a [`Pipeline`] is several, and a [`Table`] is one version to read.
//! Everything runs on Tokio, in a [`Session`].
//!
//! ```
//! use limno::step::{Fill, FillMethod};
//! use limno::{AsOf, Job, Restore, Session, Table};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! # let (file, path) = (format!("{}/a.csv", folder.path().display()), format!("{}/t", folder.path().display()));
//! std::fs::write(&file, "hour,level\n1,4.0\n2,\n3,5.0\n")?;
//! let session = Session::new()?;
//! Job::new(&path).from(&file).run(&session).await?;
//! Job::new(&path).step(Fill::new().method(FillMethod::Linear).order_by(["hour"])).run(&session).await?;
//!
//! let table = Table::open(&session, &path).await?;
//! assert_eq!(table.history(None).await?[0].summary, "fill (linear): changed 1 row");
//! let undone = table.as_of(AsOf::Version(0)).await?.restore(&Restore::new()).await?;
//! assert_eq!(undone.version, Some(2));
//! # Ok(())
//! # }
//! ```

#[doc(hidden)]
pub mod cli;
#[cfg_attr(not(feature = "cluster"), path = "cluster/absent.rs")]
mod cluster;
mod document;
mod error;
mod exec;
mod export;
mod options;
mod parquet;
mod pipeline;
mod quality;
mod report;
mod source;
mod sql;
pub mod step;
mod storage;
mod sync;
mod table;
mod text;
mod timing;
mod types;
mod versions;

/// The version of Arrow whose arrays and schemas this crate takes and gives.
pub use arrow;

pub use crate::error::{Error, ErrorKind, Result};
pub use crate::exec::dialect::SqlDialect;
pub use crate::exec::operators::retype::OnBadRow;
pub use crate::exec::{Session, SessionBuilder};
pub use crate::export::{Export, ExportMode};
pub use crate::options::{Pair, Setting};
pub use crate::pipeline::{Commits, Job, Mode, Pipeline, Publish, Query, Replayed, WriteOptions};
pub use crate::quality::{Bin, Checksum, ColumnProfile, Frequency, Profile, Rule, Rules, ValidAt};
pub use crate::report::Report;
pub use crate::source::{Calendar, InputFormat, OnResend, ReadOptions, RejectLimit};
pub use crate::table::{
    AsOf, Branch, CheckResult, ColumnDetail, Commit, Detail, Erase, Erased, ErasedOnBranch, OnFail, Optimize, Outcome,
    Restore, Revert, Rows, Selection, StepRecord, Table, Tag, Vacuum, Vacuumed, Version,
};
pub use crate::versions::{Blamed, Diff, Pinned, SchemaChange, Snapshot, Verdict};
