//! `limno init`

use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use flate2::read::GzDecoder;
use serde_json::json;

use super::Console;
use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::pipeline::pipeline_schema;
use crate::quality::rules_schema;

/// Start a project: a scheduled pipeline with checks, and an inbox with a sample file
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno init weather
  limno run weather/pipeline.toml")]
pub(super) struct InitCommand {
    /// The folder, which is made if need be
    #[arg(value_name = "DIR")]
    folder: PathBuf,
}

impl InitCommand {
    pub async fn run(self, _: &Session, console: &Console) -> Result<()> {
        if self.folder.to_string_lossy().contains("://") {
            return Err(Error::usage("a project is a folder on this machine")
                .with_hint("name one; the tables of its pipeline may be at URLs"));
        }
        let mut files = Vec::new();
        for (name, content) in starter_files()? {
            let path = self.folder.join(name);
            refuse_taken(&path)?;
            files.push((path, content));
        }
        for (path, content) in &files {
            create(path, content).at(path.display())?;
        }
        let [pipeline, rules, inbox] = ["pipeline.toml", "rules.toml", "inbox"].map(|name| self.folder.join(name));
        console.say(format!(
            "wrote a pipeline, a rules file, and an inbox with a sample file. Try next:\n  limno run {}",
            shell_word(&pipeline.to_string_lossy())
        ));
        let written = json!({ "pipeline": pipeline, "rules": rules, "inbox": inbox });
        console.one(&written, String::new)
    }
}

/// The text as it must be typed in a shell.
fn shell_word(text: &str) -> String {
    if text
        .chars()
        .all(|letter| letter.is_alphanumeric() || "/._-".contains(letter))
    {
        return text.into();
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}

/// The name and the text of each file of a new project.
fn starter_files() -> Result<[(&'static str, String); 5]> {
    let mut sample = String::new();
    GzDecoder::new(&include_bytes!("../../fixtures/weather.csv.gz")[..]).read_to_string(&mut sample)?;
    Ok([
        ("pipeline.toml", include_str!("starter/pipeline.toml").into()),
        ("rules.toml", include_str!("starter/rules.toml").into()),
        ("inbox/weather.csv", sample),
        ("schemas/pipeline.json", pipeline_schema()),
        ("schemas/rules.json", rules_schema()),
    ])
}

/// Refuses a path at which something is, or whose folder's name a file has.
fn refuse_taken(path: &Path) -> Result<()> {
    let is_in_the_way = |place: &&Path| place.symlink_metadata().is_ok() && (*place == path || !place.is_dir());
    match path.ancestors().find(is_in_the_way) {
        Some(taken) => Err(Error::data(format!("{} exists already", taken.display())).with_hint("name another folder")),
        None => Ok(()),
    }
}

fn create(path: &Path, content: &str) -> std::io::Result<()> {
    if let Some(folder) = path.parent() {
        std::fs::create_dir_all(folder)?;
    }
    File::create_new(path)?.write_all(content.as_bytes())
}
