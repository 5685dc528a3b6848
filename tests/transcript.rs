//! Runs the cases in `tests/cases`, so that a new one needs no compile. A file is made of these lines:
//!
//! ```text
//! === what it shows     starts a case, in an empty folder
//! >>> a.csv             writes the lines that follow to a file
//! >>> a.csv escaped     the same, with \r, \n, \t and \xNN, and no line breaks but those
//! $ limno show t        runs a shell command, whose stdout must be the lines that follow, if any do
//! ~ text                stdout must contain this
//! ! text                stderr must contain this
//! ? 2                   the exit code, which must otherwise be 0
//! ```

use std::sync::atomic::{AtomicUsize, Ordering};

use crate::folder::Folder;

#[derive(Default)]
struct Item<'a> {
    head: &'a str,
    body: Vec<&'a str>,
}

fn unescape(text: &str) -> Vec<u8> {
    let (mut bytes, mut rest) = (Vec::new(), text);
    while let Some((before, after)) = rest.split_once('\\') {
        let (byte, length) = match &after[..1] {
            "r" => (b'\r', 1),
            "n" => (b'\n', 1),
            "t" => (b'\t', 1),
            "x" => (u8::from_str_radix(&after[1..3], 16).unwrap(), 3),
            _ => (b'\\', 1),
        };
        bytes.extend(before.bytes().chain([byte]));
        rest = &after[length..];
    }
    [bytes, rest.into()].concat()
}

fn run_case(items: &[Item]) -> Result<(), String> {
    let folder = Folder::new();
    for Item { head, body } in items {
        let body = &body[..body
            .iter()
            .rposition(|line| !line.is_empty())
            .map_or(0, |last| last + 1)];
        if let Some(name) = head.strip_prefix(">>> ") {
            match name.strip_suffix(" escaped") {
                Some(name) => folder.write(name, unescape(&body.concat())),
                None => folder.write(name, body.iter().map(|line| format!("{line}\n")).collect::<String>()),
            }
        }
        let Some(command) = head.strip_prefix("$ ") else {
            continue;
        };
        let ran = folder.shell(command);
        let marked = |mark: &'static str| body.iter().filter_map(move |line| line.strip_prefix(mark));
        let exact: Vec<&str> = body
            .iter()
            .copied()
            .filter(|line| !["~ ", "! ", "? "].iter().any(|mark| line.starts_with(mark)))
            .collect();
        let right = ran.code == marked("? ").next().map_or(0, |code| code.parse().unwrap())
            && (exact.is_empty() || ran.stdout.lines().eq(exact))
            && marked("~ ").all(|text| ran.stdout.contains(text))
            && marked("! ").all(|text| ran.stderr.contains(text));
        if !right {
            return Err(format!(
                "{head}\n-- expected\n{}\n-- found (exit {})\n{}{}",
                body.join("\n"),
                ran.code,
                ran.stdout,
                ran.stderr
            ));
        }
    }
    Ok(())
}

fn run_file(name: &str) {
    let text = std::fs::read_to_string(format!("{}/tests/cases/{name}.txt", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let mut items = vec![Item::default()];
    for line in text.lines() {
        match ["=== ", ">>> ", "$ "].iter().any(|mark| line.starts_with(mark)) {
            true => items.push(Item {
                head: line,
                body: Vec::new(),
            }),
            false => items.last_mut().unwrap().body.push(line),
        }
    }
    let (cases, next): (Vec<&[Item]>, _) = (
        items[1..].chunk_by(|_, next| !next.head.starts_with("=== ")).collect(),
        AtomicUsize::new(0),
    );
    let work = || {
        let taken = std::iter::from_fn(|| cases.get(next.fetch_add(1, Ordering::Relaxed)));
        taken
            .filter_map(|case| {
                run_case(case)
                    .err()
                    .map(|failure| format!("\n{}\n{failure}", case[0].head))
            })
            .collect::<String>()
    };
    let failures: String = std::thread::scope(|scope| {
        [scope.spawn(work), scope.spawn(work)]
            .map(|worker| worker.join().unwrap())
            .concat()
    });
    assert!(!cases.is_empty() && failures.is_empty(), "{failures}");
}

macro_rules! files {
    ($($name:ident),*) => {$(
        #[test]
        fn $name() {
            run_file(stringify!($name));
        }
    )*};
}

files!(
    dialects,
    types,
    sources,
    loading,
    growing,
    rotation,
    history,
    cleaning,
    reshaping,
    sql,
    pipelines,
    rules,
    versions,
    branches,
    output,
    damage,
    examples,
    compatibility,
    delta,
    reading,
    day_two,
    modes,
    sql_semantics,
    spark,
    series
);
