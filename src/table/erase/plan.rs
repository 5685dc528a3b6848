//! Works out which files under a table hold erased rows.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::PathBuf;

use futures::{FutureExt, TryStreamExt};
use percent_encoding::percent_decode_str;

use super::kinds::StoredKind;
use super::lines::{BranchHistory, listed_name};
use super::rejects::{RejectFile, RejectFindings};
use super::remembered::{ChangesToErase, own_rows};
use super::search::{RowSearch, is_mismatch};
use super::values::ValuesInRow;
use crate::error::{At, Error, ErrorKind, Result};
use crate::exec::Session;
use crate::exec::run::stream_rows;
use crate::storage::Location;
use crate::table::file::DataFile;
use crate::table::record::CommitRecord;
use crate::table::renames::renames_in;
use crate::table::{Table, Version, branches};
use crate::text::counted;

/// What one look at the table has found.
pub(super) struct ErasePlan {
    /// The table's own line comes first.
    pub lines: Vec<BranchHistory>,
    /// The files that are to be deleted, once no current version needs them.
    pub doomed: BTreeSet<String>,
    pub rejects: BTreeMap<String, RejectFindings>,
    pub changes: Vec<ChangesToErase>,
    /// The files of which it is not known what they hold.
    pub unknown: Vec<String>,
    pub warnings: Vec<String>,
    /// The size of every file.
    found: BTreeMap<String, u64>,
    /// The data files of the current versions.
    current: HashSet<String>,
}

/// Looks at a table again and again, and keeps what does not change.
pub(super) struct ErasePlanner {
    pub search: RowSearch,
    /// Whether each old file that was read for them has erased values.
    has_values: HashMap<String, bool>,
    /// The files that writers had not finished at the first look. Later ones hold no row from before the erase.
    unfinished: Option<Vec<String>>,
}

impl ErasePlanner {
    pub fn new(condition: &str) -> Self {
        Self {
            search: RowSearch::new(condition),
            has_values: HashMap::new(),
            unfinished: None,
        }
    }

    /// `pending` are the files that an earlier erase had left to delete.
    pub async fn plan(&mut self, session: &Session, table: &Location, pending: &BTreeSet<String>) -> Result<ErasePlan> {
        let mut plan = ErasePlan::start(session, table).await?;
        let unfinished = plan.names_of(StoredKind::Unfinished);
        let unfinished = self.unfinished.get_or_insert(unfinished);
        let leftovers = unfinished.iter().chain(pending);
        let leftovers = leftovers.filter(|name| plan.found.contains_key(*name) && !plan.current.contains(*name));
        plan.doomed.extend(leftovers.cloned().collect::<Vec<_>>());

        let old_files = self.search_lines(&mut plan).boxed().await?;
        let strays = plan.strays(&old_files);
        for name in &strays {
            let stray = plan.main().with_files(vec![stray_file(name, plan.found[name])]);
            match self.search.search(&stray, plan.main()).boxed().await {
                // Its writer may have failed, and removed it.
                Err(error) if !is_mismatch(&error) && error.kind() != ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        self.search.settle_values(&plan.lines).boxed().await?;
        plan.doomed.extend(
            self.search
                .positions
                .keys()
                .filter(|name| !name.contains(":/"))
                .cloned(),
        );
        for name in old_files.iter().chain(&strays) {
            if !plan.doomed.contains(name) && self.holds_values(&plan, name).boxed().await? {
                plan.doomed.insert(name.clone());
            }
        }
        plan.warn_of_unsearched(&old_files, &self.search);
        plan.doom_checksums();
        plan.search_beside_rows(&self.search).boxed().await?;
        plan.unknown
            .extend(self.search.positions.keys().filter(|name| name.contains(":/")).cloned());
        Ok(plan)
    }

    /// Searches the current versions and then the old ones. Gives the names of the files that only old ones have.
    async fn search_lines(&mut self, plan: &mut ErasePlan) -> Result<BTreeSet<String>> {
        let main = plan.main().clone();
        let mut failures: Vec<(Table, Error)> = Vec::new();
        let mut was_evaluated = false;
        for table in plan.lines.iter().flat_map(BranchHistory::current).collect::<Vec<_>>() {
            match self.search.search(table, &main).boxed().await {
                Err(error) if error.kind() == ErrorKind::UnknownColumn => failures.push((table.clone(), error)),
                searched => {
                    searched.at(table)?;
                    was_evaluated = true;
                }
            }
        }
        let mut old_files = BTreeSet::new();
        for line in &plan.lines {
            for period in line.old_files().await? {
                let is_new = |file: &&DataFile| {
                    let name = listed_name(file, &main.location);
                    plan.found.contains_key(&name) && !plan.current.contains(&name) && old_files.insert(name)
                };
                let files = period.files.iter().filter(is_new).cloned().collect();
                match self.search.search(&period.with_files(files), &main).boxed().await {
                    Err(error) if !is_mismatch(&error) => return Err(error),
                    searched => was_evaluated |= searched.is_ok(),
                }
            }
        }
        for (table, error) in failures {
            if !was_evaluated {
                return Err(error.at("--where"));
            }
            plan.warnings
                .push(format!("{table} was not searched, and keeps its rows: {error}"));
        }
        Ok(old_files)
    }

    /// Whether an old file has the erased rows in a form that the condition does not match. If the condition could not
    /// be evaluated there, any erased value counts. A file that cannot be read may hold anything.
    async fn holds_values(&mut self, plan: &ErasePlan, name: &str) -> Result<bool> {
        if let Some(known) = self.has_values.get(name) {
            return Ok(*known);
        }
        let values = &self.search.values;
        if values.is_empty() {
            return Ok(false);
        }
        let was_searched = self.search.searched.contains(name);
        let counts = |row: &ValuesInRow| row.is_erased_row() || (!was_searched && row.has_any());
        let read = async {
            let rows = own_rows(plan.main(), name, plan.found[name]).await?;
            let mut batches = stream_rows(&plan.main().session, &rows).await?;
            while let Some(batch) = batches.try_next().await? {
                if values.in_rows(&batch)?.iter().any(counts) {
                    return Ok(true);
                }
            }
            Ok::<_, Error>(false)
        };
        let holds = match read.await {
            Err(error) if error.kind() == ErrorKind::NotFound => false,
            Err(error) if is_mismatch(&error) => true,
            holds => holds?,
        };
        self.has_values.insert(name.into(), holds);
        Ok(holds)
    }
}

impl ErasePlan {
    async fn start(session: &Session, table: &Location) -> Result<Self> {
        // Files are listed before the log is read, so that one which is committed meanwhile is seen to be current.
        let listed = table.list("").await?;
        let name_of = |meta: &object_store::ObjectMeta| table.name_of(&meta.location).to_string();
        let found: BTreeMap<String, u64> = listed.iter().map(|meta| (name_of(meta), meta.size)).collect();
        let lines = BranchHistory::all(session, table, &found.keys().cloned().collect()).await?;
        let current = lines
            .iter()
            .flat_map(BranchHistory::current)
            .flat_map(Table::needs)
            .collect();
        let abandoned = branches::abandoned_files(table, &listed).await?;
        Ok(Self {
            lines,
            doomed: abandoned.into_iter().map(name_of).collect(),
            rejects: BTreeMap::new(),
            changes: Vec::new(),
            unknown: Vec::new(),
            warnings: Vec::new(),
            found,
            current,
        })
    }

    /// The table's newest version.
    pub fn main(&self) -> &Table {
        &self.lines[0].newest
    }

    /// Whether a current version still needs a file that is to be deleted.
    pub fn has_rows_to_replace(&self, search: &RowSearch) -> bool {
        search.positions.keys().any(|name| self.current.contains(name))
    }

    fn names_of(&self, kind: StoredKind) -> Vec<String> {
        let names = self.found.keys().filter(|name| !self.doomed.contains(*name));
        names.filter(|name| StoredKind::of(name) == kind).cloned().collect()
    }

    fn warn_of_unsearched(&mut self, old_files: &BTreeSet<String>, search: &RowSearch) {
        let is_unsearched = |name: &&String| !search.searched.contains(*name) && !self.doomed.contains(*name);
        let count = old_files.iter().filter(is_unsearched).count() as u64;
        if count > 0 {
            self.warnings.push(format!(
                "the condition does not suit the columns of {} of old versions, where only the erased values were \
                 looked for; erase by an older column too, or vacuum those versions",
                counted(count, "file")
            ));
        }
    }

    /// Hadoop keeps a checksum beside each data file, which would keep its folder in being.
    fn doom_checksums(&mut self) {
        let mut checksums = Vec::new();
        for (folder, file) in self.doomed.iter().filter_map(|name| name.rsplit_once('/')) {
            checksums.push(format!("{folder}/.{file}.crc"));
        }
        checksums.retain(|name| self.found.contains_key(name));
        self.doomed.extend(checksums);
    }

    /// The data files that no commit names. Notes the files that are not the table's to delete as unknown.
    fn strays(&mut self, old_files: &BTreeSet<String>) -> Vec<String> {
        let table = self.main().location.clone();
        let inner_log = |name: &String| Some(name[..=name.find("/_delta_log/")?].to_string());
        let inner_tables: HashSet<String> = self.found.keys().filter_map(inner_log).collect();
        let current_paths: HashSet<PathBuf> = self.current.iter().filter_map(|name| table.real_path(name)).collect();
        let is_own = |name: &String| {
            let paths = table.real_path(name).zip(table.local_path());
            let is_linked =
                paths.is_some_and(|(path, folder)| path != folder.join(name) || current_paths.contains(&path));
            !is_linked && !inner_tables.iter().any(|inner| name.starts_with(inner))
        };
        let is_uncommitted = |name: &String| !self.current.contains(name) && !old_files.contains(name);
        let rows = self.names_of(StoredKind::Rows).into_iter().filter(is_uncommitted);
        let (strays, mut unknown): (Vec<String>, Vec<String>) = rows.partition(is_own);
        unknown.extend(self.names_of(StoredKind::Unknown).into_iter().filter(is_uncommitted));
        self.unknown = unknown;
        strays
    }

    /// Searches the rejects and the remembered changes.
    async fn search_beside_rows(&mut self, search: &RowSearch) -> Result<()> {
        let table = self.main().clone();
        // For each file, its record and the first commit of the table that may have renamed its columns.
        let mut by_file: HashMap<&String, (&CommitRecord, Version)> = HashMap::new();
        for line in &self.lines {
            let fork = line.newest.location.branch().map(|branch| branch.first_version());
            for entry in &line.entries {
                let Some(record) = &entry.record else { continue };
                let next = fork.unwrap_or(entry.version + 1);
                by_file.extend(record.rejects.as_ref().map(|name| (name, (record, next))));
            }
        }
        let no_record = CommitRecord::default();
        let mut rejects = BTreeMap::new();
        for name in self.names_of(StoredKind::Rejects) {
            let (record, next) = by_file.get(&name).copied().unwrap_or((&no_record, Version::MAX));
            let later = self.lines[0].entries.iter().filter(|entry| entry.version >= next);
            let renames: Vec<Vec<(String, String)>> = later.flat_map(renames_in).collect();
            let file = RejectFile {
                table: &table,
                name: &name,
            };
            let findings = file.search(record, &renames, search).await?;
            rejects.insert(name, findings);
        }
        self.rejects = rejects;
        for name in self.names_of(StoredKind::RememberedChanges) {
            let changes = ChangesToErase::find(&table, &name, self.found[&name], search).await?;
            self.changes.extend(changes);
        }
        self.doomed
            .extend(self.changes.iter().map(|changes| changes.name.clone()));
        Ok(())
    }
}

/// A file that no commit names, with the partition values that its folders say.
fn stray_file(name: &str, size: u64) -> DataFile {
    let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let folders = name.split('/').filter_map(|folder| folder.split_once('='));
    let value = |text: &str| (text != "__HIVE_DEFAULT_PARTITION__").then(|| decoded(text));
    DataFile {
        path: name.replace('%', "%25"),
        partition_values: folders.map(|(key, text)| (decoded(key), value(text))).collect(),
        size,
        ..DataFile::default()
    }
}
