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

use crate::step::{Filter, Update};
use crate::sync::lock;
use crate::{
    Commits, ErrorKind, Job, Mode, OnBadRow, Optimize, Pipeline, ReadOptions, Restore, Session, SessionBuilder, Table,
    Vacuum, WriteOptions,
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
const COMMANDS: [(&str, &[&str]); 10] = [
    ("create", &["no table", "2 3"]),
    ("append", &["1 2", "1 2 2 3"]),
    ("overwrite", &["1 2", "2 3"]),
    ("upsert", &["1 2", "1 2 3"]),
    ("apply", &["1 2", "2"]),
    ("each-step", &["1 2", "1 2 2 3", "1 2 20 30", "1 2 30"]),
    ("restore", &["1 2", "1"]),
    ("optimize", &["1 2"]),
    ("vacuum", &["1 2"]),
    ("tag", &["1 2"]),
];

async fn run(command: &str, folder: &Folder, session: &Session) -> crate::Result<()> {
    let (path, read) = (
        format!("{}/t", folder.display()),
        ReadOptions::new().on_bad_row(OnBadRow::Quarantine),
    );
    let load = Job::new(&path).from(format!("{}/new.csv", folder.display())).read(read);
    let job = match command {
        "create" | "append" => load,
        "overwrite" => load.write(WriteOptions::new().mode(Mode::Overwrite)),
        "upsert" => load.write(WriteOptions::new().mode(Mode::Upsert).keys(["v"])),
        "apply" => Job::new(&path).step(Filter::new("v > 1")),
        "each-step" => load
            .step(Update::new([("v", "v * 10")]))
            .step(Filter::new("v > 20"))
            .commit(Commits::EachStep),
        "restore" => {
            return Table::open(session, &format!("{path}@v0"))
                .await?
                .restore(&Restore::new())
                .await
                .map(drop);
        }
        "optimize" => {
            return Table::open(session, &path)
                .await?
                .optimize(&Optimize::new())
                .await
                .map(drop);
        }
        "tag" => return Table::open(session, &path).await?.add_tag("kept", None).await.map(drop),
        _ => {
            return Table::open(session, &path)
                .await?
                .vacuum(&Vacuum::new().retain("0s").force(true))
                .await
                .map(drop);
        }
    };
    Pipeline::new().job(job).run(session).await.map(drop)
}

/// The table's values, and all else that a rerun must not change: its tags, and its numbers of files and rejects.
async fn state(folder: &Folder, session: &Session) -> (String, [usize; 3]) {
    let table = match Table::open(session, &format!("{}/t", folder.display())).await {
        Err(error) if error.kind() == ErrorKind::NotFound => return ("no table".into(), [0; 3]),
        table => table.unwrap(),
    };
    let rows = table
        .rows(&crate::Selection::new().order_by(["v"]))
        .unwrap()
        .collect()
        .await
        .unwrap();
    let values = crate::types::render::texts(rows.column(0)).unwrap();
    let rejects = table.rejects().await.unwrap().collect().await.unwrap().num_rows();
    let counts = [table.tags().await.unwrap().len(), table.files.len(), rejects];
    (values.iter().flatten().collect::<Vec<_>>().join(" "), counts)
}

#[tokio::test(flavor = "multi_thread")]
async fn after_any_fault_the_table_is_whole_and_a_rerun_finishes() {
    let (long, mut rng) = (
        std::env::var("LIMNO_FAULTS").is_ok_and(|form| form == "long"),
        StdRng::seed_from_u64(1),
    );
    let (session, start, mut tried) = (Session::new().unwrap(), tempfile::tempdir().unwrap(), 0);
    for (name, text) in [("1.csv", "v,w\n1,a\n"), ("2.csv", "v,w\n2,a\n")] {
        std::fs::write(start.path().join(name), text).unwrap();
        let within = |name| format!("{}/{name}", start.path().display());
        Job::new(within("t")).from(within(name)).run(&session).await.unwrap();
    }
    std::fs::write(start.path().join("new.csv"), "v,w\n2,b\nbad\n3,b\n").unwrap();
    for (command, states) in COMMANDS {
        let attempt = async |fault| {
            let (folder, script) = (
                tempfile::tempdir().unwrap(),
                Arc::new(Script {
                    fault,
                    ..Script::default()
                }),
            );
            let copied = start.path().join(if command == "create" { "new.csv" } else { "." });
            assert!(
                std::process::Command::new("cp")
                    .arg("-rp")
                    .args([&copied, folder.path()])
                    .status()
                    .unwrap()
                    .success()
            );
            let orphan = folder.path().join("t/orphan.parquet");
            (command == "vacuum").then(|| std::fs::write(&orphan, "").unwrap());
            let (mut builder, shared) = (SessionBuilder::default(), script.clone());
            builder.store_layer = Some(Arc::new(move |store| Arc::new(Faulty(store, shared.clone()))));
            let outcome = run(command, folder.path(), &builder.build().unwrap()).await;
            (folder, orphan, outcome, lock(&script.calls).clone())
        };
        let (folder, _, outcome, calls) = attempt(None).await;
        let finished = outcome.map(|()| state(folder.path(), &session)).unwrap().await;
        assert_eq!(Some(&finished.0.as_str()), states.last(), "{command}");

        let all =
            (0..calls.len()).flat_map(|call| [Fault::Before, Fault::After, Fault::Outage].map(|fault| (call, fault)));
        for fault in all
            .filter(|(call, _)| long || rng.random_bool(if calls[*call] { 0.4 } else { 0.02 }))
            .collect::<Vec<_>>()
        {
            let (folder, orphan, outcome, _) = attempt(Some(fault)).await;
            let (found, place) = (
                state(folder.path(), &session).await,
                format!("{command}, {fault:?}: {outcome:?}"),
            );
            assert!(states.contains(&found.0.as_str()), "{place}: {found:?}");
            match outcome.map_err(|error| error.to_string()) {
                Ok(()) => assert_eq!(found, finished, "{place}"),
                Err(message) => {
                    let warned = message.contains("not known whether") || message.contains("after committing");
                    let said = warned || message.contains("nothing was committed");
                    assert!(
                        message.contains("an injected fault") && (warned || found.0 == states[0]),
                        "{place}"
                    );
                    // The other commands may fail while they open the table, before there is a transaction.
                    assert!(
                        said || ["restore", "optimize", "vacuum", "tag"].contains(&command),
                        "{place}"
                    );
                    run(command, folder.path(), &session).await.unwrap();
                }
            }
            assert_eq!(
                (state(folder.path(), &session).await, orphan.exists()),
                (finished.clone(), false),
                "{place}"
            );
            tried += 1;
        }
    }
    println!("{tried} faults were injected");
}
