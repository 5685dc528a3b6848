//! Seeded mutations of good input, through each parser of our own. Any answer will do but a panic, which the library
//! reports as an internal error.

use limno::step::ParseDates;
use limno::{AsOf, ErrorKind, Job, OnBadRow, ReadOptions, Rule, Session, Table};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::folder::{Folder, tries};

const PIECES: [&str; 34] = [
    "\"",
    "'",
    "\\",
    ",",
    ";",
    "\t",
    " ",
    "\n",
    "\r",
    "\0",
    "é",
    "名",
    "\u{feff}",
    "-",
    "+",
    ".",
    ":",
    "/",
    "%",
    "@",
    "(",
    "]",
    "{",
    "0",
    "9",
    "e999",
    "99999999999999999999",
    "T",
    "Z",
    "inf",
    "or",
    "yyyy",
    "MMM",
    "sep=",
];

fn mutate(seeds: &[&str], rng: &mut StdRng) -> Vec<u8> {
    let mut bytes = seeds[rng.random_range(0..seeds.len())].as_bytes().to_vec();
    for _ in 0..rng.random_range(1..5) {
        let start = rng.random_range(0..=bytes.len());
        let end = (start + rng.random_range(0..4)).min(bytes.len());
        let new = match rng.random_range(0..8) {
            0 => Vec::new(),
            1 => vec![rng.random()],
            2 => bytes[start..end].repeat(rng.random_range(2..12)),
            _ => PIECES[rng.random_range(0..PIECES.len())].into(),
        };
        bytes.splice(start..end, new);
    }
    bytes
}

fn text(seeds: &[&str], rng: &mut StdRng) -> String {
    String::from_utf8_lossy(&mutate(seeds, rng)).into()
}

#[track_caller]
fn survives<T>(outcome: limno::Result<T>, input: &str) -> Option<T> {
    outcome
        .inspect_err(|error| assert_ne!(error.kind(), ErrorKind::Internal, "{input:?}: {error}"))
        .ok()
}

#[tokio::test(flavor = "multi_thread")]
async fn faults_in_files() {
    const FILES: [&str; 5] = [
        "id,name,fare,day\n1,\"Ann, \"\"A\"\"\",1.5,2024-01-31\n2,\"two\nlines\",NA,2024-02-29\n",
        "sep=;\r\nA title\r\n\r\nn;at\r\n1.234,5;31.01.2024 10:00\r\n-2,5;01.02.2024 23:59\r\n",
        "'a b'\tc\n'it\\'s'\t1e5\n''\t007\n",
        "{\"a\": 1, \"b\": {\"c\": [1.5, null]}}\n{\"a\": \"\\u00e9\", \"d\": \"2024-01-31T10:00:00+01:00\"}\n",
        "[{\"a\": [[1], []]}, {\"a\": null, \"b\": true}]",
    ];
    let (folder, session, mut rng) = (Folder::new(), Session::new().unwrap(), StdRng::seed_from_u64(1));
    let load = Job::new(folder.text("t"))
        .from(folder.text("a"))
        .read(ReadOptions::new().on_bad_row(OnBadRow::Quarantine));
    for _ in 0..tries(150, 3000) {
        let bytes = mutate(&FILES, &mut rng);
        folder.write("a", &bytes);
        let input = bytes.escape_ascii().to_string();
        if let Some(outcome) = survives(load.run(&session.dry_run()).await, &input) {
            assert_eq!(
                outcome.rows_read,
                outcome.rows_written + outcome.rows_rejected,
                "{input}"
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn faults_in_dates_and_their_formats() {
    const DATES: [&str; 4] = [
        "2024-02-29T23:59:59.123456+05:30",
        "31/01/24",
        "Jan 5, 2024 1:02 PM",
        "20240131",
    ];
    const FORMATS: [&str; 4] = [
        "%Y-%m-%dT%H:%M:%S%.f%z",
        "dd/MM/yy",
        "MMM d, yyyy h:mm a",
        "yyyyMMdd'T'",
    ];
    let (folder, session, mut rng) = (Folder::new(), Session::new().unwrap(), StdRng::seed_from_u64(2));
    let lines: String = (0..500)
        .map(|_| format!("{}\n", serde_json::json!({ "d": text(&DATES, &mut rng) })))
        .collect();
    folder.write("a.jsonl", lines);
    folder.ok("limno ingest a.jsonl t");
    for index in 0..tries(60, 1000) {
        let format = FORMATS
            .get(index)
            .map_or_else(|| text(&FORMATS, &mut rng), ToString::to_string);
        let step = ParseDates::new(["d"])
            .formats([&format])
            .timezone("Europe/Paris")
            .on_bad_row(OnBadRow::Null);
        survives(
            Job::new(folder.text("t")).step(step).run(&session.dry_run()).await,
            &format,
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn faults_in_intervals_and_references() {
    const RANGES: [&str; 3] = ["[-3, -1] or (0, 12.5]", "(-inf, 1e3)", "[2024-01-01, 2024-12-31)"];
    const VERSIONS: [&str; 5] = ["v12", "2026-01-31T12:00:00Z", "2 hours ago", "paper-1", "15m"];
    let (folder, session, mut rng) = (Folder::new(), Session::new().unwrap(), StdRng::seed_from_u64(3));
    folder.ok("printf 'n,day\\n1,2024-01-31\\n' | limno ingest - t");
    let table = Table::open(&session, &folder.text("t")).await.unwrap();
    for index in 0..tries(300, 3000) {
        let (range, version) = (text(&RANGES, &mut rng), text(&VERSIONS, &mut rng));
        survives(
            table
                .check(&[Rule::new().column(["n", "day"][index % 2]).range(&range)])
                .await,
            &range,
        );
        survives(
            table.check(&[Rule::new().column("day").every(&version)]).await,
            &version,
        );
        survives(version.parse::<AsOf>(), &version);
        survives(
            Table::open(&session, &folder.text(&format!("t@{version}"))).await,
            &version,
        );
    }
}
