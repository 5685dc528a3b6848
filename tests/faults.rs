//! Processes that are killed, and files that are damaged. `src/pipeline/faults.rs` fails the calls to storage.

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
    while kills < tries(20, 500) {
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

/// Each command, with the ids of the table before and after it. Those of the branch `b` follow a slash.
const HISTORY_COMMANDS: [(&str, &str, &str); 4] = [
    ("ingest c.csv t --branch b", "1 2 3/1 2 3", "1 2 3/1 2 3 4"),
    ("revert t@v1", "1 2 3/1 2 3 4", "1 2/1 2 3 4"),
    ("erase t --where \"name = 'Annabel'\"", "1 2/1 2 3 4", "2/2 3 4"),
    ("branch publish t b", "2/2 3 4", "2 4/2 3 4"),
];

#[test]
fn a_killed_revert_branch_write_erase_or_publish_is_finished_by_a_rerun() {
    let (folder, mut rng) = (Folder::new(), StdRng::seed_from_u64(3));
    folder.write("a.csv", "id,name\n1,Annabel\n2,Bob\n");
    folder.write("b.csv", "id,name\n3,Cy\n");
    folder.write("c.csv", "id,name\n4,Di\n");
    folder.ok("limno ingest a.csv t --partition-by name && limno ingest b.csv t && limno branch create t b");
    let ids_of = |table: &str| folder.ok(&format!("sorted {table} --columns id | sed 1d | paste -sd' ' -"));
    let state = || format!("{}/{}", ids_of("t").trim(), ids_of("t@b").trim());
    for (command, before, after) in HISTORY_COMMANDS {
        let started = Instant::now();
        folder.ok(&format!("rm -rf start && cp -rp t start && limno {command}"));
        let usual = started.elapsed();
        for _ in 0..tries(2, 60) {
            folder.ok("rm -rf t && cp -rp start t");
            let mut child = folder
                .command(&format!("exec limno {command} 2>/dev/null"))
                .spawn()
                .unwrap();
            std::thread::sleep(usual.mul_f64(rng.random()));
            child.kill().unwrap();
            child.wait().unwrap();
            let found = state();
            let is_whole = |line: usize| {
                [before, after]
                    .iter()
                    .any(|ids| ids.split('/').nth(line) == found.split('/').nth(line))
            };
            assert!(is_whole(0) && is_whole(1), "{command}: {found}");
            folder.ok(&format!("limno {command}"));
            assert_eq!(state(), after, "{command}");
            let traces = folder.shell("find t | grep Annabel; grep -rl Annabel t").stdout;
            assert_eq!(traces.is_empty(), after.starts_with('2'), "{command}: {traces}");
        }
    }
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
