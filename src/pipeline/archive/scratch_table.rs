//! A temporary table that gets the id and the version numbers of the table that it is made after.
//!
//! Appends from a table and loads of growing files read logs, and find in this one what they found in the original.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::{Value, json};

use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::storage::Location;
use crate::table::file::{DataFile, except};
use crate::table::format::StoredFormat;
use crate::table::layout::TableLayout;
use crate::table::log::{FOLDER, commit_name};
use crate::table::record::CommitRecord;
use crate::table::{Table, Version};

/// Recorded paths climb out of a table's folder, and must not reach the root.
const DEPTH: usize = 32;

pub(super) struct ScratchTable {
    session: Session,
    pub location: Location,
    /// The number of its next commit.
    pub next: Version,
    /// The version of the original whose rows it has now.
    pub holds: Option<Version>,
    /// For its versions that have one, the entry of the progress that names the remembered changes.
    pub remembered: BTreeMap<Version, Value>,
}

impl ScratchTable {
    pub fn inside(folder: &Path, session: &Session) -> Result<Self> {
        let path = folder.join("-/".repeat(DEPTH)).join("table");
        Ok(Self {
            session: session.clone(),
            location: session.locate(&path.to_string_lossy())?,
            next: 0,
            holds: None,
            remembered: BTreeMap::new(),
        })
    }

    pub async fn at(&self, version: Version) -> Result<Table> {
        Table::load(&self.session, &self.location, version).await
    }

    pub async fn newest(&self) -> Result<Option<Table>> {
        match self.next.checked_sub(1) {
            Some(version) => self.at(version).await.map(Some),
            None => Ok(None),
        }
    }

    /// Notes that a version has been committed with the rows that it has in the original.
    pub fn has_made(&mut self, version: Version, remembered: Option<Value>) {
        self.next = version + 1;
        self.holds = Some(version);
        self.remembered.extend(remembered.map(|entry| (version, entry)));
    }

    /// Commits a version with this layout and these files, which are in its folder. Those before it that are missing
    /// change nothing.
    pub async fn commit(
        &mut self,
        version: Version,
        layout: &TableLayout,
        files: &[DataFile],
        restored: Option<Version>,
    ) -> Result<()> {
        if version < self.next {
            return Err(Error::data("the archive lists its versions out of order"));
        }
        let before = self.newest().await?;
        let declarations = vec![
            json!({ "protocol": layout.protocol }),
            json!({ "metaData": layout.metadata }),
        ];
        for skipped in self.next..version {
            let actions = if skipped == 0 { &declarations[..] } else { &[] };
            self.write(skipped, actions, None).await?;
        }
        let keeps_layout = before.as_ref().is_some_and(|before| *before.layout == *layout);
        let mut actions = if keeps_layout { Vec::new() } else { declarations };
        let old_files = before.as_ref().map_or(&[][..], |before| &before.files[..]);
        let now = chrono::Utc::now().timestamp_millis();
        actions.extend(
            except(old_files, files)
                .iter()
                .map(|file| file.remove_action(true, now)),
        );
        actions.extend(except(files, old_files).iter().map(|file| file.add_action(true)));
        self.write(version, &actions, restored).await?;
        self.next = version + 1;
        self.holds = None;
        Ok(())
    }

    async fn write(&self, version: Version, actions: &[Value], restored: Option<Version>) -> Result<()> {
        let now = chrono::Utc::now().timestamp_millis();
        let mut info = json!({ "timestamp": now, "inCommitTimestamp": now, "operation": "WRITE" });
        if restored.is_some() {
            info["operation"] = "RESTORE".into();
            info["limno"] = StoredFormat::One.encode(&CommitRecord {
                restored,
                ..CommitRecord::default()
            })?;
        }
        let mut text = format!("{}\n", json!({ "commitInfo": info }));
        text.extend(actions.iter().map(|action| format!("{action}\n")));
        let folder = self.location.local_path().unwrap_or_default();
        tokio::fs::create_dir_all(folder.join(FOLDER))
            .await
            .at("a temporary table")?;
        let written = tokio::fs::write(folder.join(commit_name(version)), text).await;
        written.at("a temporary table")
    }
}
