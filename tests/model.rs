//! Random commands against a model that is a list of values for each version.

use std::collections::BTreeSet;

use limno::step::{Dedupe, Filter, Update};
use limno::{
    AsOf, Erase, ErrorKind, Job, Mode, Optimize, Outcome, Publish, Restore, Revert, Session, Table, Vacuum,
    WriteOptions,
};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::folder::{Folder, longs, tries};

#[derive(Default)]
struct Model {
    versions: Vec<Vec<i64>>,
    tagged: BTreeSet<u64>,
    /// The first version that no vacuum has had the right to take.
    retained: u64,
    /// The versions that had a value which was erased.
    erased: BTreeSet<u64>,
    /// The first version that no later restore, revert or erase can have undone.
    revertible: u64,
    branch: Option<ModelBranch>,
    /// The kinds of work that have changed the table's rows.
    tried: BTreeSet<&'static str>,
}

struct ModelBranch {
    base: Vec<i64>,
    rows: Vec<i64>,
}

/// What one action works with.
struct Scene<'a> {
    rng: &'a mut StdRng,
    folder: &'a Folder,
    session: &'a Session,
}

impl Scene<'_> {
    async fn open(&self, suffix: &str) -> limno::Result<Table> {
        Table::open(self.session, &self.folder.text(&format!("t{suffix}"))).await
    }

    /// Runs a random load or step, and does the same to `rows`.
    async fn write(&mut self, job: Job, rows: &mut Vec<i64>) -> limno::Result<()> {
        let bound = self.rng.random_range(0..9);
        match self.rng.random_range(0..if rows.is_empty() { 1 } else { 8 }) {
            0..=3 => rows.extend(self.load(job, Mode::Append).await?),
            4 => *rows = self.load(job, Mode::Overwrite).await?,
            5 => {
                job.step(Filter::new(format!("v <> {bound}"))).run(self.session).await?;
                rows.retain(|v| *v != bound);
            }
            6 => {
                let update = Update::new([("v", "v + 2")]).r#where(format!("v > {bound}"));
                job.step(update).run(self.session).await?;
                rows.iter_mut().filter(|v| **v > bound).for_each(|v| *v += 2);
            }
            _ => {
                job.step(Dedupe::new().keys(["v"])).run(self.session).await?;
                rows.dedup();
            }
        }
        rows.sort_unstable();
        Ok(())
    }

    /// Loads a few random values, and gives them.
    async fn load(&mut self, job: Job, mode: Mode) -> limno::Result<Vec<i64>> {
        let values: Vec<i64> = (0..4).map(|_| self.rng.random_range(0..9)).collect();
        let name = format!("{}.csv", self.rng.random::<u64>());
        let lines: String = values.iter().map(|v| format!("{v},{}\n", v % 2)).collect();
        self.folder.write(&name, format!("v,part\n{lines}"));
        let write = WriteOptions::new().mode(mode).partition_by(["part"]);
        job.from(self.folder.text(&name)).write(write).run(self.session).await?;
        Ok(values)
    }
}

/// The rows after a merge has ended as it did. It may fail only if both sides have lost copies of one value.
fn merged(ancestor: &[i64], theirs: &[i64], ours: &[i64], outcome: limno::Result<Outcome>) -> Vec<i64> {
    let count = |rows: &[i64], value: i64| rows.iter().filter(|v| **v == value).count();
    if let Err(error) = outcome {
        let is_contested = |v: &i64| count(theirs, *v).max(count(ours, *v)) < count(ancestor, *v);
        assert!(
            error.kind() == ErrorKind::Check && ancestor.iter().any(is_contested),
            "{error}"
        );
        return ours.to_vec();
    }
    let values: BTreeSet<i64> = [ancestor, theirs, ours].concat().into_iter().collect();
    let copies = |v: i64| {
        (count(ours, v) + count(theirs, v))
            .checked_sub(count(ancestor, v))
            .unwrap()
    };
    values.into_iter().flat_map(|v| vec![v; copies(v)]).collect()
}

impl Model {
    fn must_keep(&self, version: u64) -> bool {
        (version >= self.retained || self.tagged.contains(&version)) && !self.erased.contains(&version)
    }

    /// Does one thing to the table, and gives what the table must hold afterwards.
    async fn act(&mut self, scene: &mut Scene<'_>) -> limno::Result<Vec<i64>> {
        let mut rows = self.versions.last().cloned().unwrap_or_default();
        let next = self.versions.len() as u64;
        let action = if next == 0 { 0 } else { scene.rng.random_range(0..18) };
        let kept: Vec<u64> = (0..next).filter(|version| self.must_keep(*version)).collect();
        let earlier = kept
            .get(scene.rng.random_range(0..kept.len().max(1)))
            .copied()
            .unwrap_or(0);
        match action {
            0..=5 => scene.write(Job::new(scene.folder.text("t")), &mut rows).await?,
            6 => {
                scene
                    .open(&format!("@v{earlier}"))
                    .await?
                    .restore(&Restore::new())
                    .await?;
                rows.clone_from(&self.versions[earlier as usize]);
                self.revertible = next;
            }
            7 => {
                let table = scene.open(&format!("@v{earlier}")).await?;
                table.add_tag(&format!("at-{earlier}"), None).await?;
                self.tagged.insert(earlier);
            }
            8 => drop(scene.open("").await?.optimize(&Optimize::new()).await?),
            9 => {
                scene
                    .open("")
                    .await?
                    .vacuum(&Vacuum::new().retain("0s").force(true))
                    .await?;
                self.retained = next - 1;
            }
            10..=11 => self.revert(scene, &mut rows).await?,
            12..=15 => self.work_on_branch(scene, earlier, &mut rows).await?,
            _ => self.erase(scene, &mut rows).await?,
        }
        Ok(rows)
    }

    async fn revert(&mut self, scene: &mut Scene<'_>, rows: &mut Vec<i64>) -> limno::Result<()> {
        let next = self.versions.len() as u64;
        let is_whole = |version: &u64| self.must_keep(version - 1) && self.must_keep(*version);
        let versions: Vec<u64> = (self.revertible.max(1)..next).filter(is_whole).collect();
        let Some(version) = versions.get(scene.rng.random_range(0..versions.len().max(1))) else {
            return Ok(());
        };
        let outcome = scene.open(&format!("@v{version}")).await?.revert(&Revert::new()).await;
        let (after, before) = (&self.versions[*version as usize], &self.versions[*version as usize - 1]);
        let result = merged(after, before, rows, outcome);
        self.note("revert", rows, result);
        self.revertible = next;
        Ok(())
    }

    /// Writes to the branch, which starts from the version `earlier` if there is none, or publishes and drops it.
    async fn work_on_branch(&mut self, scene: &mut Scene<'_>, earlier: u64, rows: &mut Vec<i64>) -> limno::Result<()> {
        if let Some(branch) = self.branch.take_if(|_| scene.rng.random_bool(0.6)) {
            let outcome = scene.open("@b").await?.publish(&Publish::new(), &[]).await;
            let result = merged(&branch.base, &branch.rows, rows, outcome);
            self.note("publish", rows, result);
            return scene.open("").await?.drop_branch("b").await;
        }
        if self.branch.is_none() {
            scene
                .open(&format!("@v{earlier}"))
                .await?
                .create_branch("b", None)
                .await?;
        }
        let base = &self.versions[earlier as usize];
        let branch = self.branch.get_or_insert_with(|| ModelBranch {
            base: base.clone(),
            rows: base.clone(),
        });
        scene
            .write(Job::new(scene.folder.text("t")).branch("b"), &mut branch.rows)
            .await
    }

    async fn erase(&mut self, scene: &mut Scene<'_>, rows: &mut Vec<i64>) -> limno::Result<()> {
        let value = rows.get(scene.rng.random_range(0..=rows.len())).copied().unwrap_or(4);
        let erase = Erase::new(format!("v = {value}")).force(true);
        let erased = scene.open("").await?.erase(&erase).await?;
        let holding = (0..).zip(&self.versions).filter(|(_, rows)| rows.contains(&value));
        self.erased.extend(holding.map(|(version, _)| version));
        self.revertible = erased.version + 1;
        if let Some(branch) = &mut self.branch {
            branch.base.retain(|v| *v != value);
            branch.rows.retain(|v| *v != value);
        }
        let result = rows.iter().copied().filter(|v| *v != value).collect();
        self.note("erase", rows, result);
        Ok(())
    }

    fn note(&mut self, work: &'static str, rows: &mut Vec<i64>, result: Vec<i64>) {
        if *rows != result {
            self.tried.insert(work);
        }
        *rows = result;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_readable_version_equals_the_model() {
    let (session, mut vacuumed) = (Session::new().unwrap(), 0);
    let mut tried = BTreeSet::new();
    for seed in 0..tries(3, 40) as u64 {
        let (folder, mut model, mut rng) = (Folder::new(), Model::default(), StdRng::seed_from_u64(seed));
        let (rng, folder, session) = (&mut rng, &folder, &session);
        let mut scene = Scene { rng, folder, session };
        for _ in 0..28 {
            let rows = model.act(&mut scene).await.unwrap();
            if let Some(branch) = &model.branch {
                assert_eq!(
                    longs(&scene.open("@b").await.unwrap()).await.unwrap(),
                    branch.rows,
                    "seed {seed}"
                );
            }
            let table = scene.open("").await.unwrap();
            assert_eq!(longs(&table).await.unwrap(), rows, "seed {seed}");
            model.versions.resize(table.version() as usize + 1, rows);
            for commit in table.history(None).await.unwrap() {
                let (version, place) = (commit.version, format!("seed {seed}, version {}", commit.version));
                match table.as_of(AsOf::Version(version)).await {
                    Ok(old) => {
                        assert!(commit.readable && !model.erased.contains(&version), "{place}");
                        assert_eq!(longs(&old).await.unwrap(), model.versions[version as usize], "{place}");
                    }
                    Err(error) => {
                        assert!(!commit.readable && !model.must_keep(version), "{place}: {error}");
                        assert!(error.to_string().contains("vacuumed"), "{place}: {error}");
                        vacuumed += 1;
                    }
                }
            }
        }
        tried.extend(model.tried);
    }
    assert_eq!(tried, ["erase", "publish", "revert"].into());
    assert!(vacuumed > 0, "no sequence lost a version, so vacuum was not tested");
}
