//! Fails each call to storage of each command that writes: before it takes effect, after, and from there on.

use std::fmt;
use std::path::Path as Folder;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{
    CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore, ObjectStoreExt,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use crate::step::{Filter, Update};
use crate::sync::lock;
use crate::{
    Commits, Erase, ErrorKind, Job, Mode, OnBadRow, OnResend, Optimize, Pipeline, Publish, ReadOptions, Restore,
    Revert, Session, SessionBuilder, Table, Vacuum, WriteOptions,
};

#[derive(Debug, Clone, Copy, PartialEq)]
enum Fault {
    Before,
    /// The call takes effect, and its reply is lost.
    After,
    /// The same, and then the store is down.
    Outage,
}

#[derive(Debug, Default)]
struct Script {
    /// For each call so far, whether it writes.
    calls: Mutex<Vec<bool>>,
    fault: Option<(usize, Fault)>,
}

#[derive(Debug, Clone)]
struct Faulty(Arc<dyn ObjectStore>, Arc<Script>);

impl Faulty {
    async fn call<T>(&self, writes: bool, call: impl Future<Output = Result<T>>) -> Result<T> {
        let number = {
            let mut calls = lock(&self.1.calls);
            calls.push(writes);
            calls.len() - 1
        };
        match self.1.fault {
            Some((at, Fault::After | Fault::Outage)) if at == number => drop(call.await),
            Some((at, fault)) if at == number || (at < number && fault == Fault::Outage) => {}
            _ => return call.await,
        }
        Err(object_store::Error::Generic {
            store: "test",
            source: "an injected fault".into(),
        })
    }

    fn listing(&self, files: BoxStream<'static, Result<ObjectMeta>>) -> BoxStream<'static, Result<ObjectMeta>> {
        let store = self.clone();
        let listed = async move { store.call(false, files.collect::<Vec<_>>().map(Ok)).await };
        listed.into_stream().map_ok(futures::stream::iter).try_flatten().boxed()
    }
}

#[async_trait]
impl ObjectStore for Faulty {
    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        self.call(true, self.0.put_opts(path, payload, options)).await
    }

    async fn put_multipart_opts(&self, path: &Path, options: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        self.call(true, self.0.put_multipart_opts(path, options)).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        self.call(false, self.0.get_opts(path, options)).await
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        let store = self.clone();
        let delete = move |path: Path| {
            let store = store.clone();
            async move { store.call(true, store.0.delete(&path)).await.map(|()| path.clone()) }
        };
        paths.and_then(delete).boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.listing(self.0.list(prefix))
    }

    fn list_with_offset(&self, prefix: Option<&Path>, offset: &Path) -> BoxStream<'static, Result<ObjectMeta>> {
        self.listing(self.0.list_with_offset(prefix, offset))
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.call(false, self.0.list_with_delimiter(prefix)).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.call(true, self.0.copy_opts(from, to, options)).await
    }
}

impl fmt::Display for Faulty {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Each command, and the values in the table before it, between its commits, and after it.
const COMMANDS: &[(&str, &[&str])] = &[
    ("create", &["no table", "2 3"]),
    ("append", &["1 2", "1 2 2 3"]),
    ("overwrite", &["1 2", "2 3"]),
    ("replace-where", &["1 2", "1 2 3"]),
    ("upsert", &["1 2", "1 2 3"]),
    ("change capture", &["1 2", "1 3"]),
    ("delete-missing", &["1 2", "2"]),
    ("history", &["no table", "2"]),
    ("deletion vectors", &["1 2", "1 2 3"]),
    ("refresh-by", &["1", "1 2"]),
    ("resend", &["1 2", "1 7"]),
    ("retry", &["1 2", "1 2 5"]),
    ("apply", &["1 2", "2"]),
    ("each-step", &["1 2", "1 2 2 3", "1 2 20 30", "1 2 30"]),
    ("restore", &["1 2", "1"]),
    ("revert", &["1 2", "2"]),
    ("branch", &["1 2"]),
    ("publish", &["1 2", "1 2 2 3"]),
    ("erase", &["1 2", "1"]),
    ("optimize", &["1 2"]),
    ("vacuum", &["1 2"]),
    ("tag", &["1 2"]),
];

/// The job of a command, if it is one that a pipeline runs.
fn job(command: &str, folder: &Folder) -> Option<Job> {
    let from = |name: &str| Job::new(format!("{}/t", folder.display())).from(format!("{}/{name}", folder.display()));
    let load = from("new.csv").read(ReadOptions::new().on_bad_row(OnBadRow::Quarantine));
    let overwrite = WriteOptions::new().mode(Mode::Overwrite);
    let upsert = WriteOptions::new().mode(Mode::Upsert).keys(["v"]);
    Some(match command {
        "create" | "append" => load,
        "branch" => load.branch("b"),
        "overwrite" => load.write(overwrite),
        "replace-where" => load.write(overwrite.replace_where("v > 1")),
        "upsert" | "deletion vectors" => load.write(upsert),
        "change capture" => load.write(upsert.sequence_by("w").delete_where("v = 2")),
        "delete-missing" => from("2.csv").write(upsert.delete_missing(true)),
        "history" => load.write(upsert.mode(Mode::History).sequence_by("w").delete_where("v = 3")),
        "refresh-by" => from("source").write(WriteOptions::new().refresh_by(["v"])),
        "resend" => from("2.csv").read(ReadOptions::new().source_column("file").on_resend(OnResend::Replace)),
        "apply" => Job::new(format!("{}/t", folder.display())).step(Filter::new("v > 1")),
        "each-step" => load
            .step(Update::new([("v", "v * 10")]))
            .step(Filter::new("v > 20"))
            .commit(Commits::EachStep),
        _ => return None,
    })
}

async fn run(command: &str, folder: &Folder, session: &Session) -> crate::Result<()> {
    if let Some(job) = job(command, folder) {
        return Pipeline::new().job(job).run(session).await.map(drop);
    }
    let version = match command {
        "restore" | "revert" => "@v0",
        "publish" => "@b",
        _ => "",
    };
    let table = Table::open(session, &format!("{}/t{version}", folder.display())).await?;
    match command {
        "restore" => table.restore(&Restore::new()).await.map(drop),
        "revert" => table.revert(&Revert::new()).await.map(drop),
        "publish" => table.publish(&Publish::new(), &[]).await.map(drop),
        "erase" => table.erase(&Erase::new("v = 2")).await.map(drop),
        "retry" => table
            .retry_rejects(None, &ReadOptions::new().nulls(["none"]), None)
            .await
            .map(drop),
        "optimize" => table.optimize(&Optimize::new()).await.map(drop),
        "tag" => table.add_tag("kept", None).await.map(drop),
        _ => table.vacuum(&Vacuum::new().retain("0s").force(true)).await.map(drop),
    }
}

/// The table's values, and all else that a rerun must not change.
#[derive(Debug, Clone, Default, PartialEq)]
struct TableState {
    values: String,
    tags: usize,
    files: usize,
    rejects: usize,
    has_orphan: bool,
    /// The values of each branch.
    branches: Vec<String>,
    /// Whether the name or the bytes of any file have [`SECRET`].
    has_secret: bool,
}

/// In the row that is erased, and so in the name of its folder.
const SECRET: &str = "secret";

fn has_secret(path: &Folder) -> bool {
    let has = |bytes: &[u8]| memchr::memmem::find(bytes, SECRET.as_bytes()).is_some();
    has(path.as_os_str().as_encoded_bytes())
        || match path.read_dir() {
            Ok(mut entries) => entries.any(|entry| has_secret(&entry.unwrap().path())),
            Err(_) => has(&std::fs::read(path).unwrap()),
        }
}

async fn values_of(table: &Table) -> String {
    let rows = table.rows(&crate::Selection::new().order_by(["v"])).unwrap();
    let values = crate::types::render::texts(rows.collect().await.unwrap().column(0)).unwrap();
    values.iter().flatten().collect::<Vec<_>>().join(" ")
}

async fn state(folder: &Folder, session: &Session) -> TableState {
    let table = match Table::open(session, &format!("{}/t", folder.display())).await {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            return TableState {
                values: "no table".into(),
                ..TableState::default()
            };
        }
        table => table.unwrap(),
    };
    let mut branches = Vec::new();
    for branch in table.branches().await.unwrap() {
        branches.push(values_of(&table.as_of(crate::AsOf::Tag(branch.name)).await.unwrap()).await);
    }
    TableState {
        values: values_of(&table).await,
        branches,
        has_secret: has_secret(&folder.join("t")),
        tags: table.tags().await.unwrap().len(),
        files: table.files.len(),
        rejects: table.rejects().await.unwrap().collect().await.unwrap().num_rows(),
        has_orphan: folder.join("t/orphan.parquet").exists(),
    }
}

/// A folder with the files and the table that a command starts from.
async fn starting_point(command: &str, first_state: &str, session: &Session) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let within = |name: &str| format!("{}/{name}", folder.path().display());
    std::fs::write(within("new.csv"), "v,w\n2,b\nbad\n3,b\n").unwrap();
    std::fs::write(within("1.csv"), "v,w\n1,a\n").unwrap();
    std::fs::write(within("2.csv"), "v,w\n2,a\n").unwrap();
    let load = |name| Job::new(within("t")).from(within(name));
    let run = async |job: Job| drop(job.run(session).await.unwrap());
    match command {
        "deletion vectors" => {
            let properties = [
                ("delta.enableDeletionVectors", "true"),
                ("delta.enableChangeDataFeed", "true"),
            ];
            run(load("1.csv")
                .from(within("2.csv"))
                .write(WriteOptions::new().property(properties)))
            .await;
        }
        "refresh-by" => {
            run(Job::new(within("source")).from(within("1.csv"))).await;
            run(job(command, folder.path()).unwrap()).await;
            run(Job::new(within("source")).from(within("2.csv"))).await;
        }
        "resend" => {
            run(load("1.csv")
                .from(within("2.csv"))
                .read(ReadOptions::new().source_column("file")))
            .await;
            std::fs::write(within("2.csv"), "v,w\n7,again\n").unwrap();
        }
        "retry" => {
            std::fs::write(within("3.csv"), "v,w\n1,1\n2,2\n5,none\n").unwrap();
            run(load("3.csv").read(
                ReadOptions::new()
                    .types([("w", "long")])
                    .on_bad_row(OnBadRow::Quarantine),
            ))
            .await;
        }
        "erase" => start_erase(folder.path(), session).await,
        _ if first_state == "no table" => {}
        _ => {
            run(load("1.csv")).await;
            run(load("2.csv")).await;
        }
    }
    if command == "publish" {
        self::run("branch", folder.path(), session).await.unwrap();
    }
    if command == "vacuum" {
        std::fs::write(within("t/orphan.parquet"), "").unwrap();
    }
    folder
}

/// The secret is in a partition's name, a message, a reject, and on a branch.
async fn start_erase(folder: &Folder, session: &Session) {
    let within = |name: &str| format!("{}/{name}", folder.display());
    std::fs::write(within("2.csv"), format!("v,w\n1,a\n2,{SECRET}\n2,{SECRET},more\n")).unwrap();
    let load = Job::new(within("t")).from(within("2.csv")).message(SECRET);
    let load = load.read(ReadOptions::new().on_bad_row(OnBadRow::Quarantine));
    load.write(WriteOptions::new().partition_by(["w"]))
        .run(session)
        .await
        .unwrap();
    run("branch", folder, session).await.unwrap();
    assert!(has_secret(&folder.join("t")));
}

/// A run of a command on a copy of its starting point.
struct FaultyRun {
    folder: TempDir,
    outcome: crate::Result<()>,
    /// For each call to storage, whether it writes.
    calls: Vec<bool>,
}

async fn run_on_copy(command: &str, start: &Folder, fault: Option<(usize, Fault)>) -> FaultyRun {
    let folder = tempfile::tempdir().unwrap();
    let mut copy = std::process::Command::new("cp");
    assert!(
        copy.arg("-rp")
            .args([&start.join("."), folder.path()])
            .status()
            .unwrap()
            .success()
    );
    let script = Arc::new(Script {
        fault,
        ..Script::default()
    });
    let mut builder = SessionBuilder::default();
    let shared = script.clone();
    builder.store_layer = Some(Arc::new(move |store| Arc::new(Faulty(store, shared.clone()))));
    let outcome = run(command, folder.path(), &builder.build().unwrap()).await;
    let calls = lock(&script.calls).clone();
    FaultyRun { folder, outcome, calls }
}

#[tokio::test(flavor = "multi_thread")]
async fn after_any_fault_the_table_is_whole_and_a_rerun_finishes() {
    let long = std::env::var("LIMNO_FAULTS").is_ok_and(|form| form == "long");
    let mut rng = StdRng::seed_from_u64(1);
    let session = Session::new().unwrap();
    let mut tried = 0;
    for &(command, states) in COMMANDS {
        let start = starting_point(command, states[0], &session).await;
        let clean = run_on_copy(command, start.path(), None).await;
        clean.outcome.unwrap();
        let finished = state(clean.folder.path(), &session).await;
        assert_eq!(Some(&finished.values.as_str()), states.last(), "{command}");
        assert!(!finished.has_orphan && !finished.has_secret, "{command}");
        // A command with very many calls gets no more of the time than the others.
        let share = (100.0 / clean.calls.len() as f64).min(1.0);
        let all = (0..clean.calls.len())
            .flat_map(|call| [Fault::Before, Fault::After, Fault::Outage].map(|fault| (call, fault)));
        let chosen =
            all.filter(|(call, _)| long || rng.random_bool(share * if clean.calls[*call] { 0.4 } else { 0.02 }));
        for fault in chosen.collect::<Vec<_>>() {
            let FaultyRun { folder, outcome, .. } = run_on_copy(command, start.path(), Some(fault)).await;
            let found = state(folder.path(), &session).await;
            let place = format!("{command}, {fault:?}: {outcome:?}");
            assert!(states.contains(&found.values.as_str()), "{place}: {found:?}");
            if let Err(error) = outcome {
                let message = error.to_string();
                let warned = message.contains("not known whether") || message.contains("after committing");
                assert!(
                    message.contains("an injected fault") && (warned || found.values == states[0]),
                    "{place}"
                );
                // The other commands may fail while they open the table, before there is a transaction.
                let said = warned || message.contains("nothing was committed");
                assert!(said || job(command, folder.path()).is_none(), "{place}");
                run(command, folder.path(), &session).await.unwrap();
            }
            assert_eq!(state(folder.path(), &session).await, finished, "{place}");
            tried += 1;
        }
    }
    println!("{tried} faults were injected");
}
