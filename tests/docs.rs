//! Runs the manual. In each page, a `toml` block that starts with `# NAME.toml` becomes that file, and each `sh`
//! block must succeed. Commands that need a server or a build are in `text` blocks.

use crate::folder::{Folder, ROOT};

fn run_page(name: &str) {
    let (folder, page) = (
        Folder::new(),
        std::fs::read_to_string(format!("{ROOT}/{name}")).unwrap(),
    );
    folder.ok("cp -r $ROOT/examples $ROOT/fixtures . && rm -rf examples/*/lake");
    let mut scripts = 0;
    for (language, text) in page
        .split("```")
        .skip(1)
        .step_by(2)
        .filter_map(|block| block.split_once('\n'))
    {
        let file = text
            .lines()
            .next()
            .and_then(|line| line.strip_prefix("# "))
            .filter(|name| name.ends_with(".toml"));
        match (language, file) {
            ("toml", Some(file)) => folder.write(file, text),
            ("sh", _) => {
                // This is `cargo test`, and the binary is built already.
                folder.ok(&format!(
                    "set -e\n{}",
                    text.replace("cargo run --", "limno").replace("cargo test", ":")
                ));
                scripts += 1;
            }
            _ => {}
        }
    }
    assert!(scripts > 0, "{name} has no commands");
}

macro_rules! pages {
    ($($name:ident),*) => {$(
        #[test]
        fn $name() {
            run_page(concat!("docs/", stringify!($name), ".md"));
        }
    )*};
}

pages!(
    recipes,
    ingest,
    formats,
    export,
    logs,
    updates,
    steps,
    sql,
    pyspark,
    pipelines,
    quality,
    reproducibility,
    versions,
    catalogs,
    storage
);

#[test]
fn readme() {
    run_page("README.md");
}

#[test]
fn the_reference_is_that_of_the_help() {
    let path = format!("{ROOT}/docs/cli.md");
    if std::env::var_os("LIMNO_BLESS").is_some() {
        std::fs::write(&path, limno::cli::reference()).unwrap();
    }
    assert!(
        std::fs::read_to_string(path).unwrap() == limno::cli::reference(),
        "run LIMNO_BLESS=1 cargo test reference"
    );
}

#[test]
fn every_help_leads_with_an_example_and_every_step_has_one_in_the_manual() {
    let (folder, steps) = (
        Folder::new(),
        std::fs::read_to_string(format!("{ROOT}/docs/steps.md")).unwrap(),
    );
    for command in limno::cli::reference()
        .lines()
        .filter_map(|line| Some(line.split_once("## limno")?.1))
    {
        let typed = command.replace("apply ", "apply t ");
        assert!(
            folder.ok(&format!("limno {typed} --help")).starts_with("Example:"),
            "{command}"
        );
        let step = command.strip_prefix(" apply ");
        assert!(
            step.is_none_or(|step| steps.contains(&format!("limno apply trips {step}"))),
            "{command}"
        );
    }
}
