//! The one writer of data files. Nothing that it writes is part of a table until a commit says so.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex};

use arrow::array::{ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{DataType, Float32Type, Float64Type, SchemaRef, TimestampMicrosecondType};
use datafusion::common::runtime::SpawnedTask;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::prelude::{DataFrame, ident};
use futures::TryStreamExt;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::file::{CHECKSUM, DataFile};
use super::layout::{Metadata, TableLayout};
use super::protocol::Protocol;
use super::{constraints, statistics};
use crate::error::{At, Error, Result};
use crate::exec::columns::Columns;
use crate::exec::expr::null_of;
use crate::exec::operators::ranks::GroupStarts;
use crate::exec::operators::row_numbers::{Numbering, ROW};
use crate::exec::remote::{RemoteTask, run_remotely};
use crate::exec::run::{execute_partitions, physical_plan, stream_rows};
use crate::exec::{Batches, Session, extension};
use crate::parquet::write::{ParquetWriter, WriterBudget, Written, writer_budget};
use crate::storage::Location;
use crate::sync::lock;
use crate::types::names::find;
use crate::types::{convert, render};

pub(crate) const FILE_BYTES: usize = 128 << 20;
const IN_A_NAME: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// The files that one attempt at a transaction has begun, so that those it does not commit can be removed.
#[derive(Clone)]
pub(crate) struct Staging {
    pub session: Session,
    pub table: Location,
    names: Arc<Mutex<Vec<String>>>,
}

impl Staging {
    pub fn new(session: &Session, table: &Location) -> Self {
        Self {
            session: session.clone(),
            table: table.clone(),
            names: Arc::default(),
        }
    }

    /// Notes a file that is about to be written.
    pub fn note(&self, name: &str) {
        lock(&self.names).push(name.into());
    }

    /// Forgets files that a commit now refers to, or may.
    pub fn keep(&self, kept: &[String]) {
        let kept: std::collections::HashSet<&String> = kept.iter().collect();
        lock(&self.names).retain(|name| !kept.contains(name));
    }

    /// Removes the rest. What cannot be removed now is left for `vacuum`.
    pub async fn discard(&self) {
        let names = std::mem::take(&mut *lock(&self.names));
        _ = self.table.delete(&names).await;
        self.table.remove_empty_folders(&names);
    }

    /// Writes a frame, a file for each of its streams or partitions. Columns are matched by name and converted exactly.
    pub async fn write(&self, layout: &Arc<TableLayout>, frame: DataFrame) -> Result<Vec<DataFile>> {
        self.write_files(layout, frame, None).await
    }

    /// With `compact`, the frame goes in order into as few files of that size as will hold it.
    pub(super) async fn write_files(
        &self,
        layout: &Arc<TableLayout>,
        frame: DataFrame,
        compact: Option<usize>,
    ) -> Result<Vec<DataFile>> {
        let absent = layout
            .schema
            .fields()
            .iter()
            .filter(|field| find(frame.schema().as_arrow(), field.name()).is_none());
        let absent = absent
            .map(|field| Ok((field.name().clone(), null_of(field.data_type())?)))
            .collect::<Result<Vec<_>>>()?;
        let frame = if absent.is_empty() { frame } else { frame.with(absent)? };
        let mut frame = constraints::enforce(&self.session, layout, frame)?;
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
        let sent = if compact.is_none() {
            self.write_remotely(layout, &frame).await?
        } else {
            None
        };
        let mut files = match sent {
            Some(files) => files,
            None => self.write_here(layout, frame, compact).await?,
        };
        let now = chrono::Utc::now().timestamp_millis();
        files.iter_mut().for_each(|file| file.modification_time = now);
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
        let (metadata, protocol) = (layout.metadata.clone(), layout.protocol.clone());
        let task = WriteFiles {
            table: self.table.clone(),
            metadata,
            protocol,
        };
        let Some(files) = run_remotely(&self.session, plan, &task)
            .await?
            .map(|files| files.concat())
        else {
            return Ok(None);
        };
        let names: Vec<String> = files.iter().map(DataFile::name).collect();
        names.iter().for_each(|name| self.note(name));
        match self.table.missing(names).await?.first() {
            None => Ok(Some(files)),
            Some(name) => Err(Error::storage(format!(
                "an executor wrote {}, and it is not there",
                self.table.describe(name)
            ))
            .with_hint("every machine must reach the same storage by the same path or URL")),
        }
    }

    async fn write_here(
        &self,
        layout: &Arc<TableLayout>,
        frame: DataFrame,
        compact: Option<usize>,
    ) -> Result<Vec<DataFile>> {
        let streams = if compact.is_some() {
            vec![stream_rows(&self.session, &frame).await?]
        } else {
            execute_partitions(&self.session, &frame).await?
        };
        let (id, budget) = (
            uuid::Uuid::now_v7().simple(),
            writer_budget(&self.session, streams.len()),
        );
        let start = |(index, stream)| {
            let writer = StreamWriter::new(
                self,
                layout,
                format!("part-{id}-{index:04}"),
                budget,
                compact.unwrap_or(FILE_BYTES),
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
}

impl RemoteTask for WriteFiles {
    const NAME: &'static str = "write files";
    type Output = Vec<DataFile>;

    async fn run(self, session: &Session, attempt: &str, rows: Batches) -> Result<Vec<DataFile>> {
        let (staging, layout) = (
            Staging::new(session, &self.table),
            Arc::new(TableLayout::new(self.metadata, self.protocol)?),
        );
        let budget = writer_budget(session, session.threads());
        StreamWriter::new(&staging, &layout, format!("part-{attempt}"), budget, FILE_BYTES)?
            .run(rows)
            .await
    }
}

/// Writes one stream, which is sorted by partition.
struct StreamWriter {
    staging: Staging,
    layout: Arc<TableLayout>,
    stem: String,
    budget: WriterBudget,
    file_bytes: usize,
    /// The positions of the columns that files hold, and their schema there.
    held: (Vec<usize>, SchemaRef),
    partitions: GroupStarts,
    open: Option<OpenFile>,
    closing: VecDeque<SpawnedTask<Result<DataFile>>>,
    closed: Vec<DataFile>,
}

struct OpenFile {
    writer: ParquetWriter,
    file: DataFile,
    has_nan: Vec<bool>,
}

impl StreamWriter {
    pub fn new(
        staging: &Staging,
        layout: &Arc<TableLayout>,
        stem: String,
        budget: WriterBudget,
        file_bytes: usize,
    ) -> Result<Self> {
        let held: Vec<usize> = (0..layout.columns.len())
            .filter(|index| !layout.is_partition(&layout.columns[*index].name))
            .collect();
        let held = (held.clone(), Arc::new(layout.stored.project(&held)?));
        let (staging, layout) = (staging.clone(), layout.clone());
        Ok(Self {
            staging,
            layout,
            stem,
            budget,
            file_bytes,
            held,
            partitions: GroupStarts::default(),
            open: None,
            closing: VecDeque::new(),
            closed: Vec::new(),
        })
    }

    pub async fn run(mut self, mut batches: Batches) -> Result<Vec<DataFile>> {
        let written = async {
            while let Some(batch) = batches.try_next().await? {
                self.write(&batch).await?;
            }
            self.close(0).await
        };
        let outcome = written.await;
        futures::future::join_all(self.closing.into_iter().map(SpawnedTask::join)).await;
        outcome.map(|()| self.closed)
    }

    async fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        let batch = convert::conform(batch, &self.layout.schema)?;
        constraints::check_not_null(&self.layout.columns, batch.columns())?;
        let starts = self.partitions.find(&batch, self.layout.partition_by())?;
        let mut first = 0;
        while first < starts.len() {
            let rows = 1 + starts[first + 1..].iter().take_while(|starts| !**starts).count();
            if starts[first]
                || self
                    .open
                    .as_ref()
                    .is_some_and(|open| open.writer.size() >= self.file_bytes)
            {
                self.close(8).await?;
            }
            let run = batch.slice(first, rows);
            let mut open = self.open.take().map_or_else(|| self.begin(&run), Ok)?;
            let (held, schema) = &self.held;
            let columns = held
                .iter()
                .zip(schema.fields())
                .map(|(index, field)| convert::relabel(run.column(*index), field.data_type()))
                .collect::<Result<Vec<_>>>()?;
            open.has_nan
                .iter_mut()
                .zip(&columns)
                .for_each(|(seen, column)| *seen |= has_nan(column));
            open.writer
                .write(RecordBatch::try_new(schema.clone(), columns)?)
                .await
                .at(&self.staging.table)?;
            self.open = Some(open);
            first += rows;
        }
        Ok(())
    }

    /// Opens a file in the partition of the first row.
    fn begin(&self, rows: &RecordBatch) -> Result<OpenFile> {
        let (mut name, mut partition_values) = (String::new(), BTreeMap::new());
        for column in self.layout.partition_by() {
            let index = self.layout.schema.index_of(column)?;
            let (key, value) = (
                self.layout.stored.field(index).name(),
                partition_text(rows.column(index)).at(format_args!("column `{column}`"))?,
            );
            name.push_str(&format!(
                "{}={}/",
                folder_part(key),
                folder_part(value.as_deref().unwrap_or("__HIVE_DEFAULT_PARTITION__"))
            ));
            partition_values.insert(key.clone(), value);
        }
        name.push_str(&format!(
            "{}-{:05}{}",
            self.stem,
            self.closed.len() + self.closing.len(),
            statistics::OWN_SUFFIX
        ));
        self.staging.note(&name);
        let (table, schema) = (&self.staging.table, self.held.1.clone());
        Ok(OpenFile {
            writer: ParquetWriter::new(table.store().clone(), table.child(&name)?, schema, self.budget)?,
            file: DataFile {
                path: name.replace('%', "%25"),
                partition_values,
                data_change: true,
                ..DataFile::default()
            },
            has_nan: vec![false; self.held.0.len()],
        })
    }

    /// Starts to finish the open file, and waits until at most `unfinished` files are still on their way.
    async fn close(&mut self, unfinished: usize) -> Result<()> {
        let (schema, mut unfinished) = (self.held.1.clone(), unfinished);
        if let Some(OpenFile { writer, file, has_nan }) = self.open.take() {
            // Small files wait mostly for the disk, so several may. A large one holds memory.
            unfinished = if writer.is_large() {
                unfinished.min(1)
            } else {
                unfinished
            };
            self.closing.push_back(SpawnedTask::spawn(async move {
                let Written { footer, size, checksum } = writer.finish().await?;
                Ok(DataFile {
                    size: size as u64,
                    tags: Some([(CHECKSUM.into(), checksum)].into()),
                    stats: Some(statistics::of_file(&footer, &schema, &has_nan)),
                    ..file
                })
            }));
        }
        while self.closing.len() > unfinished
            && let Some(task) = self.closing.pop_front()
        {
            self.closed.push(task.join().await?.at(&self.staging.table)?);
        }
        Ok(())
    }
}

fn has_nan(column: &ArrayRef) -> bool {
    match column.data_type() {
        DataType::Float32 => column
            .as_primitive::<Float32Type>()
            .values()
            .iter()
            .fold(false, |seen, value| seen | value.is_nan()),
        DataType::Float64 => column
            .as_primitive::<Float64Type>()
            .values()
            .iter()
            .fold(false, |seen, value| seen | value.is_nan()),
        _ => false,
    }
}

/// The first value as Delta spells it in `partitionValues`.
fn partition_text(column: &ArrayRef) -> Result<Option<String>> {
    let Some(text) = render::text(column, 0)? else {
        return Ok(None);
    };
    Ok(Some(
        match column
            .as_primitive_opt::<TimestampMicrosecondType>()
            .and_then(|times| times.value_as_datetime(0))
        {
            Some(time) => time.format("%Y-%m-%d %H:%M:%S%.6f").to_string(),
            None if text.is_empty() => {
                return Err(Error::data(
                    "an empty string cannot be a partition value: Delta would turn it into a null",
                )
                .with_hint("replace it, or partition by another column"));
            }
            None if column.data_type().is_floating() => text.replace("inf", "Infinity"),
            None => text,
        },
    ))
}

/// A key or value as part of a folder's name. The log has the real value, so a long one can be cut.
fn folder_part(text: &str) -> String {
    let mut part = String::new();
    for letter in text.chars() {
        if part.len() < 100 {
            part.extend(utf8_percent_encode(letter.encode_utf8(&mut [0; 4]), IN_A_NAME));
        }
    }
    part
}
