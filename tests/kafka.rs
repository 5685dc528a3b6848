//! Topics, over real sockets to librdkafka's mock cluster.

use std::process::Command;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rdkafka::ClientConfig;
use rdkafka::mocking::MockCluster;
use rdkafka::producer::{BaseProducer, BaseRecord, DefaultProducerContext, Producer};
use serde_json::json;

use crate::folder::Folder;

const PATIENCE: Duration = Duration::from_secs(30);

/// Two brokers, each leading one partition of the topic `in`.
struct Topic {
    producer: BaseProducer,
    cluster: MockCluster<'static, DefaultProducerContext>,
    load: String,
    folder: Folder,
}

impl Topic {
    fn new(settings: &[(&str, &str)]) -> Self {
        let (cluster, mut config) = (MockCluster::new(2).unwrap(), ClientConfig::new());
        cluster.create_topic("in", 2, 2).unwrap();
        (0..2).for_each(|partition| cluster.partition_leader("in", partition, Some(partition + 1)).unwrap());
        settings.iter().for_each(|(key, value)| _ = config.set(*key, *value));
        let producer = config
            .set("bootstrap.servers", cluster.bootstrap_servers())
            .create()
            .unwrap();
        let load = format!("limno ingest kafka://{}/in t", cluster.bootstrap_servers());
        Self {
            producer,
            cluster,
            load,
            folder: Folder::new(),
        }
    }

    fn send(&self, partition: i32, payload: Option<&[u8]>) {
        self.producer
            .send(BaseRecord {
                payload,
                ..BaseRecord::to("in").key("k").partition(partition)
            })
            .unwrap();
        self.producer.flush(PATIENCE).unwrap();
    }

    fn send_ids(&self, ids: std::ops::Range<i32>) {
        ids.for_each(|id| self.send(id % 2, Some(json!({ "id": id }).to_string().as_bytes())));
    }

    fn ingest(&self, options: &str) -> serde_json::Value {
        self.folder.json(&format!("{} {options}", self.load))
    }

    #[track_caller]
    fn holds(&self, count: i32) {
        let expected: String = (0..count).map(|id| format!("{id}\n")).collect();
        assert_eq!(
            self.folder.ok("rows t --columns id --order-by id | tail -n +2"),
            expected
        );
    }
}

#[test]
fn offsets_advance_with_the_rows_and_a_restore_rewinds_them() {
    let topic = Topic::new(&[]);
    topic.send_ids(0..3);
    topic.ingest("");
    topic.send_ids(3..5);
    assert_eq!(topic.ingest("")["rows_written"], 2);
    assert_eq!(topic.ingest("")["committed"], false);
    topic.folder.ok("limno restore t@v0");
    topic.ingest("");
    topic.holds(5);
}

#[test]
fn an_undecodable_message_is_quarantined_and_a_tombstone_passed_over() {
    let topic = Topic::new(&[]);
    [Some(&b"{\"id\": 7}"[..]), None, Some(b"\xff{")]
        .into_iter()
        .for_each(|payload| topic.send(1, payload));
    assert_eq!(topic.ingest("--kafka-metadata")["notes"][0], "passed over 1 tombstone");
    assert_eq!(
        topic.folder.ok("rows t --columns id,_key,_partition,_offset"),
        "id,_key,_partition,_offset\n7,k,1,0\n"
    );
    let reject = &topic.folder.json("limno rejects t")[0];
    assert_eq!((&reject["line"], &reject["raw_bytes"]), (&json!(2), &json!("ff7b")));
    topic.ingest("--input-format raw --mode overwrite");
    assert_eq!(
        topic.folder.ok("rows t"),
        "key,value\n6b,7b226964223a20377d\n6b,\n6b,ff7b\n"
    );
}

#[test]
fn steps_and_checks_run_on_each_batch_of_a_transactional_topic() {
    let topic = Topic::new(&[("transactional.id", "writer")]);
    let from = format!(
        "[[table]]\npath = 't'\nfrom = 'kafka://{}/in'\n",
        topic.cluster.bootstrap_servers()
    );
    let rest =
        "[[table.step]]\ndo = 'filter'\nwhere = 'id <> 5'\n[[table.check]]\nexpect = 'id < 4'\non-fail = 'quarantine'";
    topic.folder.write("p.toml", from + rest);
    topic.producer.init_transactions(PATIENCE).unwrap();
    for batch in [0..3, 3..6] {
        topic.producer.begin_transaction().unwrap();
        topic.send_ids(batch);
        topic.producer.commit_transaction(PATIENCE).unwrap();
        topic.folder.ok("limno run p.toml");
    }
    topic.holds(4);
    assert_eq!(topic.folder.json("limno rejects t")[0]["raw"], "{\"id\":4}");
}

#[test]
fn a_new_partition_is_read_from_its_start() {
    let topic = Topic::new(&[]);
    topic.send_ids(0..1);
    topic.ingest("");
    // The mock cannot add a partition, so the table is made to forget that it has seen the empty one.
    topic
        .folder
        .ok(r#"grep -q ',"1":0' t/_limno/progress/*.json && sed -i.old 's/,"1":0//' t/_limno/progress/*.json"#);
    topic.send_ids(1..4);
    topic.ingest("");
    topic.holds(4);
}

#[test]
fn deleted_offsets_are_an_error_until_the_loss_is_accepted() {
    let topic = Topic::new(&[]);
    topic.send_ids(0..1);
    topic.ingest("");
    // The mock keeps 5 MiB of each partition.
    let padded = format!("{{\"id\": 1{}}}", " ".repeat(900_000));
    (0..8).for_each(|_| topic.send(0, Some(padded.as_bytes())));
    let ran = topic.folder.shell(&topic.load);
    assert!(
        ran.code == 1 && ran.stderr.contains("deleted offsets 1 to 3 of partition 0"),
        "{ran:?}"
    );
    assert_eq!(topic.ingest("--skip-deleted")["rows_written"], 5);
}

#[test]
fn every_compression_is_read() {
    for codec in ["gzip", "snappy", "lz4", "zstd"] {
        let topic = Topic::new(&[("compression.type", codec)]);
        // A message is sent as it is unless compression makes it shorter.
        topic.send(0, Some(format!("{{\"id\": 0{}}}", " ".repeat(5000)).as_bytes()));
        topic.ingest("");
        topic.holds(1);
    }
}

#[test]
fn the_id_of_a_slow_cluster_is_stored_and_another_cluster_is_refused() {
    let (slow, other) = (Topic::new(&[]), Topic::new(&[]));
    slow.send_ids(0..2);
    other.send_ids(0..4);
    for broker in [1, 2] {
        slow.cluster
            .broker_round_trip_time(broker, Duration::from_millis(1100))
            .unwrap();
    }
    slow.ingest("");
    let ran = slow.folder.shell(&other.load);
    assert!(
        ran.code == 1 && ran.stderr.contains("was loaded from the cluster"),
        "{ran:?}"
    );
}

#[test]
fn offsets_as_the_first_release_stored_them_are_continued() {
    let topic = Topic::new(&[]);
    topic.send_ids(0..3);
    topic.ingest("");
    let store = |offsets: serde_json::Value| {
        let progress = json!({ "format": 1, "entries": { "kafka:in": { "cluster": null, "offsets": offsets } } });
        topic.folder.ok(&format!(
            "for file in t/_limno/progress/*; do echo '{progress}' > $file; done"
        ));
    };
    store(json!({ "0": 9, "1": 1 }));
    let ran = topic.folder.shell(&format!("{} --follow", topic.load));
    assert!(
        ran.code == 1 && ran.stderr.contains("partition 0 ends at offset 2"),
        "{ran:?}"
    );
    store(json!({ "0": 2, "1": 1 }));
    topic.send_ids(3..6);
    topic.ingest("");
    topic.holds(6);
}

/// To go down, a mock broker closes its port and binds it again, and it aborts the process if it cannot. A child that
/// another test is starting just then has a copy of the old socket, so this test needs a process to itself.
#[test]
fn a_broker_that_is_down_is_waited_for_and_then_is_an_error() {
    if std::env::var_os("LIMNO_TEST_ALONE").is_some() {
        return with_a_broker_down();
    }
    let alone = Command::new(std::env::current_exe().unwrap())
        .args([
            "--exact",
            "kafka::a_broker_that_is_down_is_waited_for_and_then_is_an_error",
        ])
        .env("LIMNO_TEST_ALONE", "1")
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&alone.stdout) + String::from_utf8_lossy(&alone.stderr);
    assert!(alone.status.success() && said.contains(" 1 passed"), "{said}");
}

fn with_a_broker_down() {
    let topic = Topic::new(&[]);
    topic.send_ids(0..4);
    topic.cluster.broker_down(2).unwrap();
    let ran = topic.folder.shell(&format!(
        "{} --timeout 2s --kafka-option sasl.password=hunter2",
        topic.load
    ));
    assert!(
        ran.code == 1 && ran.stderr.contains("brokers are up") && !ran.stderr.contains("hunter2"),
        "{ran:?}"
    );
    let mut waiting = topic
        .folder
        .command(&format!("{} --kafka-option sasl.password=hunter2", topic.load))
        .spawn()
        .unwrap();
    std::thread::sleep(Duration::from_secs(1));
    topic.cluster.broker_up(2).unwrap();
    assert!(waiting.wait().unwrap().success());
    topic.holds(4);
    topic.folder.ok("! grep -r hunter2 t");
}

#[test]
fn kills_leave_every_message_once() {
    let (topic, mut rng, started) = (Topic::new(&[]), StdRng::seed_from_u64(1), Instant::now());
    topic.send_ids(0..2);
    topic.ingest("");
    let usual = started.elapsed();
    for first in (2..30).step_by(2) {
        topic.send_ids(first..first + 2);
        let mut child = topic
            .folder
            .command(&format!("exec {} -q", topic.load))
            .spawn()
            .unwrap();
        std::thread::sleep(usual.mul_f64(rng.random()));
        child.kill().and_then(|()| child.wait()).unwrap();
    }
    topic.ingest("");
    topic.holds(30);
}
