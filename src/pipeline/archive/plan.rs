//! Finds the versions behind a snapshot, and decides for each whether it is computed or stored.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};

use futures::FutureExt;

use crate::error::Result;
use crate::exec::Session;
use crate::pipeline::lineage::{CommitReader, TableVersion, shown_path};
use crate::pipeline::outdated::may_pass;
use crate::pipeline::recorded::{RecordedCommit, is_unrepeatable};
use crate::source::OriginalFile;
use crate::source::delta::loaded_version;
use crate::storage::Location;
use crate::table::record::Input;
use crate::table::{AsOf, Table};
use crate::versions::copy::data_files_to_copy;

/// What computing one version takes.
#[derive(Default)]
pub(super) struct VersionNeeds {
    pub versions: Vec<TableVersion>,
    /// Those of them that its job reads, by its names for them.
    pub reads: BTreeMap<String, TableVersion>,
    /// With absolute locations.
    pub files: Vec<Input>,
    /// The files that only its checks read.
    pub checked_files: Vec<Input>,
    /// The files in its table's folder that hold the progress before it, and its record if that is long.
    pub bookkeeping: Vec<String>,
    pub only_keeps_rows: bool,
    /// Why it cannot be computed, whatever becomes of the others.
    pub obstacle: Option<String>,
}

/// What an archive does about a version.
#[derive(Clone, PartialEq)]
pub(super) enum VersionFate {
    Computed,
    /// With the reason why it cannot be computed.
    Stored(String),
    /// It can be neither computed nor read.
    Lost(String),
}

pub(super) struct ArchivePlan {
    pub session: Session,
    pub pinned: Vec<TableVersion>,
    pub needs: BTreeMap<TableVersion, VersionNeeds>,
    pub files: Vec<OriginalFile>,
    /// Whether each version's rows can be copied, once that has been asked.
    readable: HashMap<TableVersion, bool>,
}

impl ArchivePlan {
    pub async fn of(session: &Session, pinned: Vec<TableVersion>) -> Result<Self> {
        let mut plan = Self {
            session: session.clone(),
            pinned: pinned.clone(),
            needs: BTreeMap::new(),
            files: Vec::new(),
            readable: HashMap::new(),
        };
        let mut reader = CommitReader::new(session);
        let mut waiting = pinned;
        while let Some(next) = waiting.pop() {
            if plan.needs.contains_key(&next) {
                continue;
            }
            let needs = match reader.read(&next).await? {
                Ok(commit) => needs_of(&commit, &next, session).boxed().await?,
                Err(reason) => VersionNeeds::blocked(reason),
            };
            waiting.extend(needs.versions.iter().cloned());
            plan.needs.insert(next, needs);
        }
        plan.find_files().boxed().await?;
        Ok(plan)
    }

    /// Looks for the bytes of every file that was read. A version that lacks some gets an obstacle.
    async fn find_files(&mut self) -> Result<()> {
        let mut wanted: BTreeMap<(&str, &str), Vec<&Input>> = BTreeMap::new();
        for (version, needs) in &self.needs {
            for input in needs.files.iter().chain(&needs.checked_files) {
                let key = (version.location.as_str(), input.location.as_str());
                wanted.entry(key).or_default().push(input);
            }
        }
        let mut search = FileSearch::new(&self.session);
        for ((table, location), inputs) in wanted {
            search.find(table, location, inputs).await?;
        }
        for needs in self.needs.values_mut() {
            if let Some(lost) = needs.files.iter().find(|input| !search.has(input)) {
                let why = search.problems.get(&lost.location);
                let why = why.map_or("has changed since", String::as_str);
                let name = shown_path(&self.session, &lost.location);
                *needs = VersionNeeds::blocked(format!("its source {name} {why}"));
            }
        }
        self.files = search.files;
        Ok(())
    }

    /// Rules out computing a version.
    pub fn refuse(&mut self, version: &TableVersion, reason: String) {
        self.needs.insert(version.clone(), VersionNeeds::blocked(reason));
    }

    /// The versions that the archive must have, each after all that it needs.
    pub async fn decide(&mut self) -> Result<Vec<(TableVersion, VersionFate)>> {
        let order = self.in_order();
        let mut fates: HashMap<TableVersion, VersionFate> = HashMap::new();
        for version in &order {
            let fate = match self.reason_not_to_compute(version, &fates) {
                None => VersionFate::Computed,
                Some(reason) if self.is_readable(version).await? => VersionFate::Stored(reason),
                Some(reason) => VersionFate::Lost(reason),
            };
            fates.insert(version.clone(), fate);
        }
        let mut wanted: HashSet<&TableVersion> = self.pinned.iter().collect();
        let mut chosen = Vec::new();
        for version in order.iter().rev() {
            let Some(fate) = fates.remove(version).filter(|_| wanted.contains(version)) else {
                continue;
            };
            if fate == VersionFate::Computed {
                wanted.extend(self.needs.get(version).into_iter().flat_map(|needs| &needs.versions));
            }
            chosen.push((version.clone(), fate));
        }
        chosen.reverse();
        Ok(chosen)
    }

    fn reason_not_to_compute(
        &self,
        version: &TableVersion,
        fates: &HashMap<TableVersion, VersionFate>,
    ) -> Option<String> {
        let needs = self.needs.get(version)?;
        let lacking = |needed: &TableVersion| {
            let name = format!("{}@v{}", shown_path(&self.session, &needed.location), needed.version);
            match fates.get(needed) {
                Some(VersionFate::Computed | VersionFate::Stored(_)) => None,
                Some(VersionFate::Lost(reason)) if reason.starts_with(LOST) => Some(reason.clone()),
                Some(VersionFate::Lost(reason)) => Some(format!("{LOST} {name}, which cannot be read, and {reason}")),
                None => Some(format!("{name} is no longer the version that it read")),
            }
        };
        needs
            .obstacle
            .clone()
            .or_else(|| needs.versions.iter().find_map(lacking))
    }

    /// The versions of each table rise, and each comes after those that it needs unless they need it too.
    fn in_order(&self) -> Vec<TableVersion> {
        let all: Vec<&TableVersion> = self.needs.keys().collect();
        let by_table = all.chunk_by(|a, b| (&a.location, &a.id) == (&b.location, &b.id));
        let mut queues: Vec<VecDeque<&TableVersion>> = by_table.map(|table| table.iter().copied().collect()).collect();
        let mut done: BTreeSet<&TableVersion> = BTreeSet::new();
        let mut order = Vec::new();
        while !queues.is_empty() {
            let is_ready =
                |version: &&TableVersion| self.needs[*version].versions.iter().all(|needed| done.contains(needed));
            let ready = queues.iter().position(|queue| queue.front().is_some_and(is_ready));
            if let Some(version) = queues[ready.unwrap_or(0)].pop_front() {
                done.insert(version);
                order.push(version.clone());
            }
            queues.retain(|queue| !queue.is_empty());
        }
        order
    }

    async fn is_readable(&mut self, version: &TableVersion) -> Result<bool> {
        if let Some(known) = self.readable.get(version) {
            return Ok(*known);
        }
        let readable = open_original(&self.session, version).await?.is_some();
        self.readable.insert(version.clone(), readable);
        Ok(readable)
    }
}

/// Starts the reason of a version that needs a lost one.
const LOST: &str = "it comes from";

/// A version as its table has it, if all its rows can be copied.
pub(super) async fn open_original(session: &Session, version: &TableVersion) -> Result<Option<Table>> {
    let location = session.locate(&version.location)?;
    match Table::open_at(session, &location, &AsOf::Version(version.version)).await {
        Ok(table) => Ok((table.id() == version.id && data_files_to_copy(&table).is_ok()).then_some(table)),
        Err(error) if may_pass(&error) => Err(error),
        Err(_) => Ok(None),
    }
}

impl VersionNeeds {
    fn blocked(reason: String) -> Self {
        Self {
            obstacle: Some(reason),
            ..Self::default()
        }
    }
}

async fn needs_of(commit: &RecordedCommit, own: &TableVersion, session: &Session) -> Result<VersionNeeds> {
    if let Some(reason) = commit.obstacle() {
        return Ok(VersionNeeds::blocked(reason));
    }
    let location = session.locate(&own.location)?;
    let mut needs = VersionNeeds {
        only_keeps_rows: commit.job().is_none(),
        ..VersionNeeds::default()
    };
    needs.versions.extend(commit.based_on().map(|version| own.at(version)));
    let short_record = commit.entry.record.as_ref();
    needs
        .bookkeeping
        .extend(short_record.and_then(|record| record.whole.clone()));
    for input in commit.record.inputs.iter().filter(|input| !is_unrepeatable(input)) {
        let absolute = || Input {
            location: location.resolve_relative(&input.location),
            ..input.clone()
        };
        match (TableVersion::read_as(input, &location), commit.needs(input)) {
            (Some(version), true) => {
                needs.versions.push(version.clone());
                needs.reads.insert(input.reference.clone(), version);
            }
            (Some(_), false) => {}
            (None, true) => needs.files.push(absolute()),
            (None, false) => needs.checked_files.push(absolute()),
        }
    }
    match add_progress(&mut needs, commit, &location, session).await {
        Err(error) if !may_pass(&error) => Ok(VersionNeeds::blocked(error.to_string())),
        added => added.map(|()| needs),
    }
}

/// Adds what a job knew of earlier loads. An append from a table needs the version that it had loaded before, too.
async fn add_progress(
    needs: &mut VersionNeeds,
    commit: &RecordedCommit,
    table: &Location,
    session: &Session,
) -> Result<()> {
    let Some((job, before)) = commit.job().zip(commit.version().checked_sub(1)) else {
        return Ok(());
    };
    let progress = Table::load(session, table, before).await?.progress().await?;
    // The others hold rows, which are computed again.
    needs
        .bookkeeping
        .extend(progress.files().filter(|name| name.ends_with(".json")));
    let appends = commit.based_on().is_some() && !job.matches_keys() && !job.read.force;
    for (reference, source) in &needs.reads {
        if appends && job.has_source(reference) {
            let loaded = loaded_version(&progress, &source.id)?;
            needs.versions.extend(loaded.map(|version| source.at(version)));
        }
    }
    Ok(())
}

/// The files that have been found so far.
struct FileSearch {
    session: Session,
    files: Vec<OriginalFile>,
    hashes: HashSet<String>,
    /// Why nothing was found at a location.
    problems: HashMap<String, String>,
    /// For each table, where it last saw the contents that it has loaded.
    last_places: HashMap<String, HashMap<String, Vec<String>>>,
}

impl FileSearch {
    fn new(session: &Session) -> Self {
        Self {
            session: session.clone(),
            files: Vec::new(),
            hashes: HashSet::new(),
            problems: HashMap::new(),
            last_places: HashMap::new(),
        }
    }

    fn has(&self, input: &Input) -> bool {
        input.hash.as_ref().is_some_and(|hash| self.hashes.contains(hash))
    }

    /// Looks for what a table read at a location: there, and then where it has followed the file to.
    async fn find(&mut self, table: &str, location: &str, mut wanted: Vec<&Input>) -> Result<()> {
        if let Err(error) = self.look_at(location, &mut wanted).await {
            self.problems.insert(location.into(), error.to_string());
        }
        if !wanted.is_empty() && !self.last_places.contains_key(table) {
            let places = match Table::newest(&self.session, &self.session.locate(table)?).await? {
                Some(newest) => OriginalFile::last_places(&newest).await.unwrap_or_default(),
                None => HashMap::new(),
            };
            self.last_places.insert(table.into(), places);
        }
        let places_of = |input: &&Input| self.last_places.get(table)?.get(input.hash.as_ref()?);
        let others: BTreeSet<String> = wanted.iter().filter_map(places_of).flatten().cloned().collect();
        for other in others.iter().filter(|other| *other != location) {
            _ = self.look_at(other, &mut wanted).await;
        }
        Ok(())
    }

    /// Leaves in `wanted` what is still to be found.
    async fn look_at(&mut self, location: &str, wanted: &mut Vec<&Input>) -> Result<()> {
        wanted.retain(|input| !self.has(input));
        if wanted.is_empty() {
            return Ok(());
        }
        let file = OriginalFile::find(&self.session, location, wanted).await?;
        self.hashes.extend(file.hashes.iter().cloned());
        self.files.push(file);
        wanted.retain(|input| !self.has(input));
        Ok(())
    }
}
