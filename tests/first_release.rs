//! The public items of the first release, as a program may have used them. It compiles only while each one is there
//! with its types. Nothing is ever taken out of this file.
//!
//! No struct of that release could be built by a literal, and no enum could be matched without a wildcard.

#![allow(dead_code, reason = "the compiler is the test")]

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::ops::Deref;
use std::path::Path;
use std::str::FromStr;

use chrono::{DateTime, Utc};
use datafusion::error::DataFusionError;
use futures::stream::BoxStream;
use limno::arrow::array::{ArrayRef, RecordBatch};
use limno::arrow::datatypes::{DataType, SchemaRef};
use limno::arrow::error::ArrowError;
use limno::step::{
    Aggregate, Cast, DatePart, DateParts, Dedupe, Derive, Difference, DropColumns, DropNulls, Fill, FillMethod, Filter,
    Join, JoinKind, Keep, Missing, OutlierAction, OutlierMethod, Outliers, ParseDates, Pivot, Rename, Replace,
    Resample, Sample, Scale, ScaleMethod, Select, Split, Sql, Step, Top, Union, Unpivot, Update,
};
use limno::{
    AsOf, Bin, Blamed, Calendar, CheckResult, Checksum, ColumnDetail, ColumnProfile, Commit, Commits, Detail, Diff,
    Error, ErrorKind, Export, ExportMode, Frequency, InputFormat, Job, Mode, OnBadRow, OnFail, Optimize, Outcome, Pair,
    Pinned, Pipeline, Profile, Query, ReadOptions, Replayed, Report, Restore, Result, Rows, Rule, Rules, SchemaChange,
    Selection, Session, SessionBuilder, Setting, Snapshot, StepRecord, Table, Tag, Vacuum, Vacuumed, ValidAt, Verdict,
    Version, WriteOptions,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

/// Any value of a type.
fn any<T>() -> T {
    unreachable!()
}

/// Awaits a future that could be spawned.
fn sent<T>(future: impl Future<Output = T> + Send) -> impl Future<Output = T> {
    future
}

macro_rules! traits {
    ([$($name:ty),* $(,)?]: $($bounds:tt)*) => {{
        fn has<T: Send + Sync + Unpin + $($bounds)*>() {}
        $(has::<$name>();)*
    }};
}

macro_rules! choices {
    ($($name:ident { $($variant:ident),* $(,)? })*) => {
        traits!([$($name),*]: Debug + Display + Copy + Eq + Hash + Serialize + DeserializeOwned + clap::ValueEnum);
        $(let _ = [$($name::$variant),*];)*
    };
}

/// The arguments of `new`, and then each builder method with the type of its option.
macro_rules! options {
    ($($name:ident($($required:ty),*) { $($method:ident: $type:ty),* $(,)? })*) => {
        traits!([$($name),*]: Debug + Clone);
        $(let _: $name = $name::new($(any::<$required>()),*)$(.$method(any::<$type>()))*;)*
    };
}

macro_rules! fields {
    ($($name:ident { $($field:ident: $type:ty),* $(,)? })*) => {
        $($(let _: $type = any::<$name>().$field;)*)*
    };
}

macro_rules! steps {
    ($($name:ident),* $(,)?) => {
        traits!([$($name),*]: Into<Step> + clap::Args);
        $(let _: Step = Step::$name(any::<$name>());)*
    };
}

fn enums() {
    choices! {
        Checksum { Luhn }
        Commits { Once, EachStep }
        DatePart { Year, Quarter, Month, Week, Day, Dayofyear, Weekday, Dayofweek, Hour, Minute, Second }
        ExportMode { Append, Overwrite }
        FillMethod { Forward, Backward, Linear, Midpoint, Mean, Median, Mode, Value }
        InputFormat { Csv, Json, Jsonl, Parquet, Arrow, Excel, Delta, Raw }
        JoinKind { Inner, Left, Right, Full, Semi, Anti }
        Keep { First, Last }
        Missing { Any, All }
        Mode { Append, Overwrite, Upsert }
        OnBadRow { Fail, Null, Quarantine }
        OnFail { Fail, Warn, Drop, Quarantine }
        OutlierAction { Drop, Flag, Null, Clip, Mean, Quarantine }
        OutlierMethod { Zscore, Iqr, Mad }
        ScaleMethod { Minmax, Zscore, LogZscore, Decimal, Robust }
    }
    let _ = [
        ErrorKind::Usage,
        ErrorKind::UnknownColumn,
        ErrorKind::Data,
        ErrorKind::NotFound,
        ErrorKind::Storage,
        ErrorKind::Memory,
        ErrorKind::Unsupported,
        ErrorKind::Check,
        ErrorKind::Conflict,
        ErrorKind::Internal,
    ];
    let _ = [
        AsOf::Latest,
        AsOf::Version(any::<u64>()),
        AsOf::Timestamp(any::<DateTime<Utc>>()),
        AsOf::Tag(any::<String>()),
    ];
    steps! {
        Filter, Select, DropColumns, Rename, Derive, Update, Cast, ParseDates, DateParts, Replace, Split, DropNulls,
        Fill, Dedupe, Outliers, Scale, Resample, Difference, Join, Union, Aggregate, Pivot, Unpivot, Top, Sample, Sql,
    }
}

fn options_of_steps() {
    options! {
        Aggregate(Vec<Pair>) { group_by: Vec<String> }
        Cast(Vec<Pair>) { on_bad_row: Option<OnBadRow>, into: Vec<String> }
        DateParts(String, Vec<DatePart>) { prefix: Option<String>, timezone: Option<String> }
        Dedupe() { keys: Vec<String>, keep: Option<Keep>, order_by: Vec<String>, group_by: Vec<String> }
        Derive(String, String) { group_by: Vec<String> }
        Difference(Vec<String>, Vec<String>) { lag: Option<u32>, group_by: Vec<String>, into: Vec<String> }
        DropColumns(Vec<String>) {}
        DropNulls() { columns: Vec<String>, how: Option<Missing>, min_non_null: Option<u32> }
        Fill() {
            columns: Vec<String>, method: Option<FillMethod>, value: Option<String>, order_by: Vec<String>,
            max_gap: Option<String>, group_by: Vec<String>, into: Vec<String>, fit_where: Option<String>,
            fit_from: Option<String>,
        }
        Filter(String) { group_by: Vec<String> }
        Join(String, Vec<String>) { how: Option<JoinKind> }
        Outliers(Vec<String>) {
            method: Option<OutlierMethod>, threshold: Option<f64>, ddof: Option<u8>, action: Option<OutlierAction>,
            group_by: Vec<String>, into: Vec<String>, fit_where: Option<String>, fit_from: Option<String>,
        }
        ParseDates(Vec<String>) {
            formats: Vec<String>, timezone: Option<String>, on_bad_row: Option<OnBadRow>, into: Vec<String>,
        }
        Pivot(String, String) { group_by: Vec<String>, fill: Option<String> }
        Rename(Vec<Pair>) {}
        Replace() {
            columns: Vec<String>, map: Vec<Pair>, regex: Option<String>, with: Option<String>, into: Vec<String>,
        }
        Resample(String, String, Vec<Pair>) { group_by: Vec<String> }
        Sample() {
            keys: Vec<String>, seed: Option<u64>, fraction: Option<f64>, buckets: Option<u32>, into: Option<String>,
        }
        Scale(Vec<String>, ScaleMethod) {
            ddof: Option<u8>, group_by: Vec<String>, into: Vec<String>, fit_where: Option<String>,
            fit_from: Option<String>,
        }
        Select(Vec<String>) {}
        Split(String, String, Vec<String>) {}
        Sql(String) {}
        Top(u64, Vec<String>) { group_by: Vec<String> }
        Union(Vec<String>) {}
        Unpivot(Vec<String>) { into: Vec<String> }
        Update(Vec<Pair>) { r#where: Option<String> }
    }
}

fn other_options() {
    options! {
        Calendar(String, String) { fiscal_year_start: Option<String>, holidays: Option<String> }
        Export() {
            escape_formulas: bool, target_table: Option<String>, mode: Option<ExportMode>, timeout: Option<String>,
        }
        Optimize() { z_order: Vec<String>, target_size: Option<String>, message: Option<String> }
        ReadOptions() {
            input_format: Option<InputFormat>, include: Vec<String>, sheet: Option<String>, flatten: bool,
            clean_names: bool, force: bool, delimiter: Option<String>, quote: Option<String>, encoding: Option<String>,
            skip_rows: Option<usize>, header: bool, no_header: bool, decimal: Option<String>, thousands: Option<String>,
            types: Vec<Pair>, all_text: bool, nulls: Vec<String>, date_format: Vec<String>, day_first: bool,
            month_first: bool, timezone: Option<String>, on_bad_row: Option<OnBadRow>, max_rejects: Option<u64>,
            source_table: Option<String>, query: Option<String>, cursor: Option<String>, lookback: Option<String>,
            kafka_option: Vec<String>, kafka_metadata: bool, skip_deleted: bool, follow: bool, trigger: Option<String>,
            timeout: Option<String>,
        }
        Report() { time: Option<String>, columns: Vec<String>, r#where: Option<String>, compare: Option<String> }
        Restore() { keep_progress: bool, message: Option<String> }
        Rule() {
            name: Option<String>, column: Option<String>, columns: Vec<String>, not_null: Vec<String>,
            unique: Vec<String>, expect: Option<String>, one_of: Vec<String>, range: Option<String>,
            matches: Option<String>, r#type: Option<String>, checksum: Option<Checksum>, references: Option<String>,
            valid_at: Option<ValidAt>, group_by: Vec<String>, count: Option<String>, every: Option<String>,
            max_age: Option<String>, metric: Option<String>, drift_from: Option<String>, uniform_by: Vec<String>,
            max_psi: Option<f64>, r#where: Option<String>, mostly: Option<f64>, on_fail: Option<OnFail>,
            tables: Vec<String>,
        }
        Selection() { columns: Vec<String>, r#where: Option<String>, order_by: Vec<String>, limit: Option<usize> }
        Vacuum() { retain: Option<String>, force: bool, message: Option<String> }
        WriteOptions() {
            mode: Option<Mode>, keys: Vec<String>, order_by: Vec<String>, partition_by: Vec<String>, merge_schema: bool,
        }
    }
    traits!([Calendar, Export, Optimize, ReadOptions, Report, Restore, Selection, Vacuum, WriteOptions]: clap::Args);
}

fn settings() {
    let _ = Filter::new("text").group_by(["a", "b"]).group_by([any::<&String>()]);
    let _ = Update::new([("a", "b")])
        .r#where("text")
        .r#where(any::<String>())
        .r#where(any::<&String>());
    let _ = ReadOptions::new()
        .max_rejects(None)
        .max_rejects(5)
        .max_rejects(Some(5))
        .max_rejects(any::<u64>());
    let _ = ReadOptions::new()
        .skip_rows(1)
        .skip_rows(None)
        .on_bad_row(OnBadRow::Fail);
    let _: String = Setting::<String>::into_setting("text");
}

fn public_fields() {
    fields! {
        Bin { from: Value, to: Value, count: u64 }
        Blamed {
            keys: Map<String, Value>, column: String, value: Value, version: Option<Version>, change: &'static str,
            previous: Value, timestamp: Option<DateTime<Utc>>, operation: Option<String>, step: Option<String>,
            message: Option<String>,
        }
        CheckResult {
            name: String, passed: bool, failing_rows: u64, checked_rows: u64, share: f64, on_fail: OnFail,
            detail: String, examples: Vec<Map<String, Value>>,
        }
        ColumnDetail { name: String, data_type: String, nullable: bool }
        ColumnProfile {
            column: String, data_type: String, count: u64, nulls: u64, distinct: u64, min: Value, q1: Value,
            median: Value, q3: Value, max: Value, mean: Option<f64>, std: Option<f64>, commonest: Vec<Frequency>,
            histogram: Vec<Bin>, not_numbers: Vec<Frequency>, approximate: Vec<&'static str>,
        }
        Commit {
            version: Version, timestamp: DateTime<Utc>, operation: String, summary: String, message: Option<String>,
            rows: Option<u64>, rows_written: Option<u64>, rows_rejected: u64, readable: bool, tags: Vec<String>,
            engine: Option<String>, steps: Vec<StepRecord>, checks: Vec<CheckResult>, inputs: Vec<String>,
        }
        Detail {
            location: String, id: String, version: Version, timestamp: DateTime<Utc>, rows: u64, files: u64,
            size_bytes: u64, schema: Vec<ColumnDetail>, partition_columns: Vec<String>, partitions: u64,
            protocol: Value, properties: BTreeMap<String, String>,
        }
        Diff { added: u64, removed: u64, changed: u64, schema_changes: Vec<SchemaChange> }
        Frequency { value: Value, count: u64 }
        Outcome {
            table: String, committed: bool, version: Option<Version>, rows_read: u64, rows_written: u64,
            rows_rejected: u64, dry_run: bool, commits: Vec<Commit>, notes: Vec<String>, warnings: Vec<String>,
        }
        Pinned {
            name: String, location: String, id: String, version: Version, tag: String, rows: u64, fingerprint: String,
            files: String, schema: Vec<String>,
        }
        Profile { version: Version, rows: u64, columns: Vec<ColumnProfile> }
        Replayed {
            version: Version, matches: bool, rows: u64, fingerprint: String, replayed_rows: u64,
            replayed_fingerprint: String,
        }
        SchemaChange { column: String, change: &'static str, from: Option<String>, to: Option<String> }
        StepRecord {
            step: Map<String, Value>, rows_in: Option<u64>, rows_out: Option<u64>, rows_changed: Option<u64>,
            rows_rejected: u64, fitted: Vec<Map<String, Value>>,
        }
        Tag { name: String, version: Version, created: DateTime<Utc>, message: Option<String> }
        Vacuumed {
            committed: bool, version: Version, dry_run: bool, versions_lost: Vec<Version>, bytes: u64,
            files: Vec<String>,
        }
        Verdict { name: String, version: Version, verified: bool, problem: Option<String> }
    }
}

fn trait_impls() {
    traits!([AsOf]: Debug + Clone + Default + PartialEq + Eq);
    traits!([Bin, Frequency]: Debug + Clone + PartialEq + Serialize);
    traits!([Blamed, ColumnProfile, Commit, Detail, Diff, Outcome, Profile, Replayed, Vacuumed, Verdict]: Debug + Clone + Serialize);
    traits!([CheckResult]: Debug + Clone + PartialEq + Serialize + DeserializeOwned);
    traits!([ColumnDetail, SchemaChange]: Debug + Clone + PartialEq + Eq + Serialize);
    traits!([Error, Job, Query, Rows, Rules, Session, Snapshot, Table]: Debug + Clone);
    traits!([ErrorKind]: Debug + Clone + Copy + PartialEq + Eq);
    traits!([Pair, Pinned, Tag, ValidAt]: Debug + Clone + PartialEq + Eq + Serialize + DeserializeOwned);
    traits!([Pipeline]: Debug + Clone + Default);
    traits!([SessionBuilder]: Default);
    traits!([StepRecord]: Debug + Clone + Default + PartialEq + Serialize + DeserializeOwned);
    traits!([Error, Pair, Table]: Display);
    traits!([Pair]: FromStr<Err = std::convert::Infallible>);
    traits!([AsOf]: FromStr<Err = Error>);
    traits!([Rules]: Deref<Target = [Rule]>);
    traits!([Step]: Debug + Clone + clap::Subcommand);
    traits!([Error]: std::error::Error + Into<DataFusionError>);
    traits!([ArrowError, DataFusionError, std::io::Error, object_store::Error, serde_json::Error]: Into<Error>);
    traits!([parquet::errors::ParquetError, deltalake::DeltaTableError, delta_kernel::Error]: Into<Error>);
    traits!([tokio::task::JoinError, tokio_postgres::Error]: Into<Error>);
    let _: std::result::Result<u64, Error> = any::<Result<Version>>();
    let _: std::result::Result<(), ArrowError> = any::<Result<(), ArrowError>>();
}

fn builders(text: &str, path: &Path) {
    let _: fn() -> Result<Session> = Session::new;
    let _: fn(&Session) -> Session = Session::dry_run;
    let builder: SessionBuilder = Session::builder().threads(any::<usize>()).memory_limit(any::<usize>());
    let function = |arrays: &[ArrayRef]| Ok::<ArrayRef, ArrowError>(arrays[0].clone());
    let builder = builder.function(text, any::<Vec<DataType>>(), DataType::Int64, function);
    let _: Result<Session> = builder.storage_option(text, any::<String>()).build();

    let error: Error = Error::new(ErrorKind::Data, text);
    let _: (ErrorKind, Option<&str>) = (error.kind(), error.hint());

    let query: Query = Query::new(text).table(text, text).read(any::<ReadOptions>());
    let job: Job = Job::new(text)
        .from(text)
        .from_query(query)
        .from_calendar(any::<Calendar>());
    let job: Job = job.read(any::<ReadOptions>()).write(any::<WriteOptions>());
    let job: Job = job.step(any::<Step>()).step(any::<Filter>()).check(any::<Rule>());
    let job: Job = job.commit(Commits::Once).message(text);
    let _: Pipeline = Pipeline::new().job(job).snapshot(any::<Snapshot>()).message(text);
    let _: Result<Pipeline> = Pipeline::from_file(path, any::<&[(String, String)]>());
    let _: Result<Rules> = Rules::from_file(text);
    let _: ValidAt = ValidAt::new(text, text, any::<String>());
}

async fn work(session: &Session, job: &Job, pipeline: &Pipeline, query: &Query, snapshot: &Snapshot) {
    let _: Result<Outcome> = sent(job.run(session)).await;
    let _: Result<Outcome> = sent(job.run_pinned(session, snapshot)).await;
    let _: Result<Vec<Outcome>> = sent(pipeline.run(session)).await;
    let _: Result<Rows> = sent(query.rows(session, Some(snapshot))).await;
}

async fn tables(session: &Session, table: &Table, text: &str) {
    let _: Result<Table> = sent(Table::open(session, text)).await;
    let _: Result<Table> = sent(table.as_of(AsOf::Latest)).await;
    let _: (Version, SchemaRef) = (table.version(), table.schema());
    let _: Result<Rows> = table.rows(any::<&Selection>());
    let _: Result<u64> = sent(table.count()).await;
    let _: Result<Detail> = sent(table.detail()).await;
    let _: Result<Vec<Commit>> = sent(table.history(any::<Option<usize>>())).await;
    let _: Result<Rows> = sent(table.rejects()).await;
    let _: Result<Outcome> = sent(table.restore(any::<&Restore>())).await;
    let _: Result<Outcome> = sent(table.optimize(any::<&Optimize>())).await;
    let _: Result<Vacuumed> = sent(table.vacuum(any::<&Vacuum>())).await;
    let _: Result<Vec<Tag>> = sent(table.tags()).await;
    let _: Result<Tag> = sent(table.add_tag(text, Some(text))).await;
    let _: Result<Tag> = sent(table.move_tag(text, Some(text))).await;
    let _: Result<()> = sent(table.remove_tag(text)).await;
    let _: Result<Vec<CheckResult>> = sent(table.check(any::<&[Rule]>())).await;
    let _: Result<Option<Commit>> = sent(table.bisect(any::<&Rule>())).await;
    let _: Result<String> = sent(table.suggest_rules()).await;
    let _: Result<Profile> = sent(table.profile(true)).await;
    let _: Result<()> = sent(table.report(text, any::<&Report>())).await;
    let _: Result<String> = sent(table.as_pipeline()).await;
    let _: Result<Replayed> = sent(table.replay()).await;
    let _: Result<Diff> = sent(table.diff(table, &[text])).await;
    let _: Result<Vec<Blamed>> = sent(table.blame(any::<&[String]>(), text)).await;
}

async fn rows(rows: &Rows, diff: &Diff, text: &str) {
    let _: SchemaRef = rows.schema();
    let _: Result<BoxStream<'static, Result<RecordBatch>>> = sent(rows.stream()).await;
    let _: Result<RecordBatch> = sent(rows.collect()).await;
    let _: Result<u64> = sent(rows.export(text, any::<&Export>())).await;
    let _: Result<Rows> = sent(diff.rows()).await;
}

async fn snapshots(session: &Session, snapshot: &Snapshot, table: &Table, path: &Path) {
    let _: Result<Snapshot> = sent(Snapshot::create(session, path, &[("name", table)])).await;
    let _: Result<Snapshot> = Snapshot::open(session, "a.lock");
    let _: &[Pinned] = snapshot.tables();
    let _: Result<Table> = sent(snapshot.table("name")).await;
    let _: Vec<Verdict> = sent(snapshot.verify()).await;
    let _: Result<Snapshot> = sent(snapshot.export(path)).await;
    let _: Result<()> = sent(snapshot.release()).await;
}
