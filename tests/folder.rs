//! A scratch folder in which to run the binary as a user would.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use limno::arrow::array::AsArray;
use limno::arrow::datatypes::Int64Type;
use limno::{Selection, Table};
use serde_json::Value;

pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");
pub const LIMNO: &str = env!("CARGO_BIN_EXE_limno");

/// Shorthands for the cases: a table's rows as CSV, the same sorted, its columns and types, and its newest version.
const PRELUDE: &str = r#"
rows() { limno show "$@" --format csv; }
sorted() { rows "$@" | { read -r header; echo "$header"; LC_ALL=C sort; }; }
types() { limno detail "$1" | sed '1,/──/d' | tr -s ' ' | paste -sd, -; }
version() { limno history "$1" --limit 1 --format csv | sed -n '2s/,.*//p'; }
"#;

pub struct Folder(tempfile::TempDir);

#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn text(&self, name: &str) -> String {
        self.path(name).to_string_lossy().into()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), content).unwrap();
    }

    pub fn command(&self, script: &str) -> Command {
        let path = format!(
            "{}:{}",
            Path::new(LIMNO).parent().unwrap().display(),
            std::env::var("PATH").unwrap()
        );
        let mut command = Command::new("sh");
        command
            .arg("-c")
            .arg(format!("{PRELUDE}{script}"))
            .current_dir(self.0.path())
            .env("PATH", path)
            .env("ROOT", ROOT)
            .stdin(Stdio::null());
        command
    }

    pub fn shell(&self, script: &str) -> Ran {
        let output = self.command(script).output().unwrap();
        Ran {
            code: output.status.code().unwrap_or(-1),
            stdout: String::from_utf8_lossy(&output.stdout).into(),
            stderr: String::from_utf8_lossy(&output.stderr).into(),
        }
    }

    /// The stdout of a script that must succeed.
    #[track_caller]
    pub fn ok(&self, script: &str) -> String {
        let ran = self.shell(script);
        assert_eq!(ran.code, 0, "{script}\n{}", ran.stderr);
        ran.stdout
    }

    #[track_caller]
    pub fn json(&self, script: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{script} --format json"))).unwrap()
    }
}

/// `quick` tries, or `long` ones under `LIMNO_FAULTS=long`.
pub fn tries(quick: usize, long: usize) -> usize {
    if std::env::var("LIMNO_FAULTS").is_ok_and(|form| form == "long") {
        long
    } else {
        quick
    }
}

/// The values of a table's first column, which holds longs, sorted.
pub async fn longs(table: &Table) -> limno::Result<Vec<i64>> {
    let rows = table.rows(&Selection::new())?.collect().await?;
    let mut values = rows.column(0).as_primitive::<Int64Type>().values().to_vec();
    values.sort_unstable();
    Ok(values)
}
