//! Processes that are killed, and files that are damaged. `src/pipeline/tests/faults.rs` fails the calls to storage.

use std::time::Instant;

use limno::{ErrorKind, Session, Table};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::folder::{Folder, longs, tries};

#[tokio::test(flavor = "multi_thread")]
async fn a_kill_loses_no_acknowledged_commit_and_doubles_no_row() {
    const COMMANDS: [&str; 6] = [
        "ingest inbox t --on-bad-row quarantine",
        "ingest inbox t --on-bad-row quarantine",
        "ingest inbox t --on-bad-row quarantine --mode upsert --keys id",
        "apply t update --set n=n+1",
        "optimize t",
        "vacuum t --retain 0s --force",
    ];
    let (folder, session, mut rng) = (Folder::new(), Session::new().unwrap(), StdRng::seed_from_u64(1));
    let deliver = |file: i64| {
        folder.write(
            &format!("inbox/{file}.csv"),
            format!("id,n\n{},0\nbad\n{},0\n", file * 2, file * 2 + 1),
        )
    };
    deliver(0);
    let started = Instant::now();
    folder.ok(&format!("limno {}", COMMANDS[0]));
    let (mut usual, mut delivered, mut loaded) = (started.elapsed(), 1, 2);
    let (mut kills, mut interrupts) = (0, 0);
    while kills < tries(20, 1000) {
        deliver(delivered);
        delivered += 1;
        let (command, interrupt) = (COMMANDS[rng.random_range(0..COMMANDS.len())], rng.random_ratio(1, 6));
        let mut child = folder
            .command(&format!("exec limno {command} 2>/dev/null"))
            .spawn()
            .unwrap();
        std::thread::sleep(usual.mul_f64(rng.random()));
        folder.ok(&format!(
            "kill -{} {}",
            if interrupt { "INT" } else { "KILL" },
            child.id()
        ));
        let code = child.wait().unwrap().code();
        assert!(matches!(code, None | Some(0 | 130)), "{command}: exit {code:?}");
        // The moments follow the commands' real length, so that about one in four gets to its end.
        usual = usual.mul_f64(if code == Some(0) { 0.85 } else { 1.05 });
        *(if interrupt { &mut interrupts } else { &mut kills }) += usize::from(code != Some(0));

        let ids = longs(&Table::open(&session, &folder.text("t")).await.unwrap())
            .await
            .unwrap();
        let loads = command.starts_with("ingest");
        loaded = if loads && (code == Some(0) || ids.len() as i64 != loaded) {
            delivered * 2
        } else {
            loaded
        };
        assert_eq!(ids, (0..loaded).collect::<Vec<_>>(), "{command}: exit {code:?}");
    }
    folder.ok(&format!("limno {}", COMMANDS[0]));
    assert_eq!(folder.json("limno detail t")["rows"], delivered * 2);
    println!("{kills} kills and {interrupts} interrupts struck a running command");
}

/// The commands that the test above leaves out, each with the state after it: the ids of the table, those of the branch
/// `b`, the lines of the open rejects, and the tags and properties.
const OTHER_COMMANDS: [(&str, &str); 18] = [
    ("ingest c.csv t --branch b", "1 2 3/1 2 3 4/4 5/"),
    ("revert t@v1", "1 2/1 2 3 4/4 5/"),
    ("erase t --where \"name = 'Annabel'\"", "2/2 3 4/4 5/"),
    ("branch publish t b", "2 4/2 3 4/4 5/"),
    ("branch drop t b", "2 4//4 5/"),
    ("branch create t b", "2 4/2 4/4 5/"),
    ("rejects t --where \"line = 4\" --retry --nulls unknown", "2 4 5/2 4/5/"),
    ("rejects t --dismiss", "2 4 5/2 4//"),
    ("tag add t kept", "2 4 5/2 4//kept"),
    (
        "property set t delta.enableDeletionVectors=true",
        "2 4 5/2 4//kept Vectors",
    ),
    ("apply t delete --where \"id = 5\"", "2 4/2 4//kept Vectors"),
    ("run p.toml", "2 4 70/2 4//kept Vectors"),
    ("restore t@kept", "2 4 5/2 4//kept"),
    ("tag remove t kept", "2 4 5/2 4//"),
    ("run p.toml --full-refresh", "70/2 4//"),
    ("sql \"SELECT 8 AS id, 'Flo' AS name\" --output t", "8/2 4//"),
    ("ingest c.csv t --mode overwrite", "4/2 4//"),
    ("snapshot create a.lock t=t", "4/2 4//snapshot"),
];

/// The parts of a state of [`OTHER_COMMANDS`].
const STATE: &str = r#"
line() { paste -sd' ' - | tr -d '\n'; }
sorted t --columns id | sed 1d | line; printf /
sorted t@b --columns id 2>/dev/null | sed 1d | line; printf /
limno rejects t --format csv | sed 1d | cut -d, -f3 | line; printf /
{ limno tag list t; limno detail t --format json | grep delta.enable; } | grep -oE 'kept|snapshot|Vectors' | uniq | line
"#;

#[test]
fn any_other_command_that_is_killed_leaves_a_whole_table_and_is_finished_by_a_rerun() {
    let (folder, mut rng) = (Folder::new(), StdRng::seed_from_u64(3));
    folder.write("a.csv", "id,name,n\n1,Annabel,0\n2,Bob,0\n5,Ed,unknown\n6,Fay,lost\n");
    folder.write("b.csv", "id,name,n\n3,Cy,0\n");
    folder.write("c.csv", "id,name,n\n4,Di,0\n");
    folder.write("d.csv", "id,name,n\n7,Gus,0\n");
    let step = "[[table.step]]\ndo = 'update'\nset = 'id = id * 10'";
    folder.write("p.toml", format!("[[table]]\npath = 't'\nfrom = 'd.csv'\n{step}"));
    folder.ok("limno ingest a.csv t --partition-by name --types n=long --on-bad-row quarantine");
    folder.ok("limno ingest b.csv t && limno branch create t b");
    let (mut before, mut all_kills) = ("1 2 3/1 2 3/4 5/", 0);
    for (command, after) in OTHER_COMMANDS {
        folder.ok("rm -rf start && cp -rp t start");
        let started = Instant::now();
        folder.ok(&format!("limno {command}"));
        let (mut usual, mut kills) = (started.elapsed(), 0);
        while kills < tries(1, 60) {
            folder.ok("rm -rf t a.lock && cp -rp start t");
            let script = format!("exec limno {command} >/dev/null 2>&1");
            let mut child = folder.command(&script).spawn().unwrap();
            std::thread::sleep(usual.mul_f64(rng.random()));
            child.kill().unwrap();
            match child.wait().unwrap().code() {
                None => kills += 1,
                Some(0) => usual = usual.mul_f64(0.9),
                Some(code) => panic!("{command}: exit {code}"),
            }
            let found = folder.ok(STATE);
            let mut parts = found.split('/').zip(before.split('/').zip(after.split('/')));
            let is_whole = parts.all(|(part, (before, after))| part == before || part == after);
            assert!(is_whole, "{command}: {found}");
            // Making or removing a name twice is an error.
            let rerun = folder.shell(&format!("limno {command}"));
            let is_repeated_name = found == after
                && ["branch create", "branch drop", "tag remove"]
                    .iter()
                    .any(|start| command.starts_with(start));
            assert!(rerun.code == 0 || is_repeated_name, "{command}: {rerun:?}");
            assert_eq!(folder.ok(STATE), after, "{command}");
            let traces = folder.shell("find t | grep Annabel; grep -rl Annabel t").stdout;
            assert_eq!(traces.is_empty(), !after.starts_with('1'), "{command}: {traces}");
        }
        before = after;
        all_kills += kills;
    }
    println!("{all_kills} kills struck one of the other commands");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flipped_bit_in_a_data_file_is_named_and_never_gives_wrong_rows() {
    let (folder, session, mut rng) = (Folder::new(), Session::new().unwrap(), StdRng::seed_from_u64(2));
    folder.ok("(echo id,half; seq 100 | sed 's/.*/&,&.5/') | limno ingest - t");
    let name = folder.ok("ls t/*.parquet").trim().to_string();
    let (table, whole) = (
        Table::open(&session, &folder.text("t")).await.unwrap(),
        std::fs::read(folder.path(&name)).unwrap(),
    );
    let rows = table.rows(&limno::Selection::new()).unwrap();
    let expected = rows.collect().await.unwrap();
    for _ in 0..tries(150, 5000) {
        let mut bytes = whole.clone();
        bytes[rng.random_range(0..whole.len())] ^= 1 << rng.random_range(0..8);
        folder.write(&name, bytes);
        match rows.collect().await {
            Ok(found) => assert_eq!(found, expected),
            Err(error) => assert!(
                error.kind() != ErrorKind::Internal && error.to_string().contains(&name),
                "{error}"
            ),
        }
    }
}

#[test]
fn a_damaged_checkpoint_is_named() {
    let folder = Folder::new();
    folder.ok(r#"printf 'v\n1\n' > a.csv && limno ingest a.csv t && sed -i.old 's/"configuration":{/&"delta.checkpointInterval":"2",/' t/_delta_log/*.json && limno ingest a.csv t --force"#);
    let name = "t/_delta_log/00000000000000000001.checkpoint.parquet";
    let whole = std::fs::read(folder.path(name)).unwrap();
    let zeroed = [&vec![0; whole.len() / 4][..], &whole[whole.len() / 4..]].concat();
    for damaged in [&whole[..0], &whole[..whole.len() / 2], &zeroed] {
        folder.write(name, damaged);
        let ran = folder.shell("limno show t");
        assert!(
            ran.code == 1 && ran.stderr.contains("00000000000000000001.checkpoint.parquet"),
            "{ran:?}"
        );
    }
}
