//! The one writer of data files. Nothing that it writes is part of a table until a commit says so.

use std::sync::Arc;

use datafusion::common::runtime::SpawnedTask;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::prelude::{DataFrame, Expr, ident};
use futures::FutureExt;

use super::extra_columns::{ExtraColumn, carried_by};
use super::file::DataFile;
use super::file_writer::StreamWriter;
use super::layout::{Metadata, TableLayout};
use super::protocol::Protocol;
pub(crate) use super::staging::Staging;
use super::{constraints, identity};
use crate::error::{Error, Result};
use crate::exec::columns::Columns;
use crate::exec::operators::row_numbers::{Numbering, ROW};
use crate::exec::remote::{RemoteTask, run_remotely};
use crate::exec::run::{execute_partitions, physical_plan, stream_rows};
use crate::exec::{Batches, Session, extension};
use crate::parquet::write::writer_budget;
use crate::storage::Location;
use crate::types::names::find;

pub(crate) const FILE_BYTES: usize = 128 << 20;

/// How rows are divided among files.
#[derive(Debug, Clone, Copy)]
pub(super) enum FileSplit {
    /// Each stream of the frame writes files of its own, side by side.
    ByStream,
    /// The rows go in order into as few files of this many bytes as will hold them.
    BySize(usize),
}

impl Staging {
    /// Writes a frame, a file for each of its streams or partitions. Columns are matched by name and converted exactly.
    pub async fn write(&self, layout: &Arc<TableLayout>, frame: DataFrame) -> Result<Vec<DataFile>> {
        let frame = self.complete_rows(layout, frame).await?;
        self.write_files(layout, frame, FileSplit::ByStream).await
    }

    /// Gives rows all the values that the table computes, and makes them fail if they break one of its constraints.
    /// A null in an identity column or a generated one counts as no value. Working columns stay.
    pub async fn complete_rows(&self, layout: &TableLayout, frame: DataFrame) -> Result<DataFrame> {
        let frame = self.with_missing_columns(layout, frame)?;
        let frame = identity::fill(self, layout, frame).boxed().await?;
        constraints::enforce(&self.session, layout, frame)
    }

    /// The frame, with the default, or null, for each of the table's columns that it lacks.
    pub fn with_missing_columns(&self, layout: &TableLayout, frame: DataFrame) -> Result<DataFrame> {
        let mut missing = Vec::new();
        for column in &layout.columns {
            if find(frame.schema().as_arrow(), &column.name).is_none() {
                missing.push((column.name.clone(), self.missing_value(layout, &column.name, &frame)?));
            }
        }
        if missing.is_empty() {
            Ok(frame)
        } else {
            frame.with(missing)
        }
    }

    /// Plans an expression over the table's columns, and gives it in terms of `rows`, which may lack some of those.
    pub fn over_complete_rows(
        &self,
        layout: &TableLayout,
        rows: &DataFrame,
        plan: impl FnOnce(&DataFrame) -> Result<Expr>,
    ) -> Result<Expr> {
        let complete = self.with_missing_columns(layout, rows.clone())?;
        let value_of = |name: &str| -> Result<Expr> {
            let position = layout.schema.index_of(name)?;
            let data_type = layout.schema.field(position).data_type();
            match constraints::generated_value(&self.session, &layout.columns[position], data_type, rows)? {
                Some(value) => Ok(value),
                None => self.missing_value(layout, name, rows),
            }
        };
        let in_rows = plan(&complete)?.transform_up(|part| {
            Ok(match part.try_as_col().map(|column| column.name.clone()) {
                Some(name) if rows.field(&name).is_err() => Transformed::yes(value_of(&name)?),
                Some(name) => Transformed::yes(ident(name)),
                None => Transformed::no(part),
            })
        })?;
        Ok(in_rows.data)
    }

    /// Each column that has a default, with that value.
    pub fn defaults(&self, layout: &TableLayout, frame: &DataFrame) -> Result<Vec<(String, Expr)>> {
        let columns = layout
            .columns
            .iter()
            .filter(|column| column.default_expression().is_some());
        columns
            .map(|column| Ok((column.name.clone(), self.missing_value(layout, &column.name, frame)?)))
            .collect()
    }

    /// The value of a column in new rows that bring none: its default, or null.
    fn missing_value(&self, layout: &TableLayout, column: &str, frame: &DataFrame) -> Result<Expr> {
        let position = layout.schema.index_of(column)?;
        let data_type = layout.schema.field(position).data_type();
        constraints::missing_value(&self.session, &layout.columns[position], data_type, frame)
    }

    /// Writes a frame that has all the table's columns, and has passed its constraints.
    pub(super) async fn write_files(
        &self,
        layout: &Arc<TableLayout>,
        mut frame: DataFrame,
        split: FileSplit,
    ) -> Result<Vec<DataFile>> {
        if !layout.partition_by().is_empty() {
            // Sorted, one file is open at a time, however many partitions there are.
            let keys = frame
                .resolve(layout.partition_by())?
                .into_iter()
                .chain([ROW.into()])
                .map(ident)
                .collect();
            frame = extension::apply_operator(frame, Arc::new(Numbering))?.sort_by(keys)?;
        }
        let written_remotely = match split {
            FileSplit::ByStream => self.write_remotely(layout, &frame).await?,
            FileSplit::BySize(_) => None,
        };
        let mut files = match written_remotely {
            Some(files) => files,
            None => self.write_here(layout, frame, split).await?,
        };
        let now = chrono::Utc::now().timestamp_millis();
        for file in &mut files {
            file.modification_time = now;
        }
        tracing::debug!("wrote {} data files to {}", files.len(), self.table);
        Ok(files)
    }

    async fn write_remotely(&self, layout: &TableLayout, frame: &DataFrame) -> Result<Option<Vec<DataFile>>> {
        if self.session.remote().is_none() {
            return Ok(None);
        }
        let mut plan = physical_plan(&self.session, frame).await?;
        // Each stream is sorted by partition already, and merging them would leave all the writing to one executor.
        if plan.is::<SortPreservingMergeExec>() && !layout.partition_by().is_empty() {
            plan = plan.children()[0].clone();
        }

        let task = WriteFiles {
            table: self.table.clone(),
            metadata: layout.metadata.clone(),
            protocol: layout.protocol.clone(),
            extra: carried_by(frame, layout),
            clustering: layout.clustering.clone(),
        };
        let Some(files) = run_remotely(&self.session, plan, &task)
            .await?
            .map(|files| files.concat())
        else {
            return Ok(None);
        };
        let names: Vec<String> = files.iter().map(DataFile::name).collect();
        for name in &names {
            self.note(name);
        }
        match self.table.missing(names).await?.first() {
            None => Ok(Some(files)),
            Some(name) => Err(Error::storage(format!(
                "an executor wrote {}, and it is not there",
                self.table.describe(name)
            ))
            .with_hint("every machine must reach the same storage by the same path or URL")),
        }
    }

    async fn write_here(&self, layout: &Arc<TableLayout>, frame: DataFrame, split: FileSplit) -> Result<Vec<DataFile>> {
        let (streams, file_bytes) = match split {
            FileSplit::ByStream => (execute_partitions(&self.session, &frame).await?, FILE_BYTES),
            FileSplit::BySize(bytes) => (vec![stream_rows(&self.session, &frame).await?], bytes),
        };
        let id = uuid::Uuid::now_v7().simple();
        let budget = writer_budget(&self.session, streams.len());
        let extra = carried_by(&frame, layout);
        let start = |(index, stream)| {
            let writer = StreamWriter::new(
                self,
                layout,
                &extra,
                format!("part-{id}-{index:04}"),
                budget,
                file_bytes,
            )?;
            Ok(SpawnedTask::spawn(writer.run(stream)))
        };
        let tasks = streams.into_iter().enumerate().map(start).collect::<Result<Vec<_>>>()?;
        // Every stream ends before an error is reported, so that no file appears after the clean-up.
        let streams = futures::future::join_all(tasks.into_iter().map(|task| async { task.join().await? })).await;
        Ok(streams.into_iter().collect::<Result<Vec<_>>>()?.concat())
    }
}

/// An executor's part in writing a table.
#[derive(serde::Serialize, serde::Deserialize)]
pub(crate) struct WriteFiles {
    table: Location,
    metadata: Metadata,
    protocol: Protocol,
    extra: Vec<ExtraColumn>,
    clustering: Vec<Vec<String>>,
}

impl RemoteTask for WriteFiles {
    const NAME: &'static str = "write files";
    type Output = Vec<DataFile>;

    async fn run(self, session: &Session, attempt: &str, rows: Batches) -> Result<Vec<DataFile>> {
        let staging = Staging::new(session, &self.table);
        let layout = Arc::new(TableLayout::new(self.metadata, self.protocol, self.clustering)?);
        let budget = writer_budget(session, session.threads());
        StreamWriter::new(
            &staging,
            &layout,
            &self.extra,
            format!("part-{attempt}"),
            budget,
            FILE_BYTES,
        )?
        .run(rows)
        .await
    }
}
