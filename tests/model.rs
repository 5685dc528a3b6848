//! Random commands against a model that is a list of values for each version.

use std::collections::BTreeSet;

use limno::step::{Dedupe, Filter, Update};
use limno::{AsOf, Job, Mode, Optimize, Restore, Session, Table, Vacuum, WriteOptions};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::folder::{Folder, longs, tries};

#[derive(Default)]
struct Model {
    versions: Vec<Vec<i64>>,
    tagged: BTreeSet<u64>,
    /// The first version that no vacuum has had the right to take.
    retained: u64,
}

impl Model {
    fn must_keep(&self, version: u64) -> bool {
        version >= self.retained || self.tagged.contains(&version)
    }

    /// Does one thing to the table, and gives what the table must hold afterwards.
    async fn act(&mut self, rng: &mut StdRng, folder: &Folder, session: &Session) -> limno::Result<Vec<i64>> {
        let job = Job::new(folder.text("t"));
        let mut rows = self.versions.last().cloned().unwrap_or_default();
        let action = if self.versions.is_empty() {
            0
        } else {
            rng.random_range(0..11)
        };
        let bound = rng.random_range(0..9);
        let kept: Vec<u64> = (0..self.versions.len() as u64)
            .filter(|version| self.must_keep(*version))
            .collect();
        let earlier = kept.get(rng.random_range(0..kept.len().max(1))).copied().unwrap_or(0);
        let newest = async || Table::open(session, &folder.text("t")).await;
        let earlier_table = async || Table::open(session, &folder.text(&format!("t@v{earlier}"))).await;
        match action {
            0..=2 => rows.extend(load(Mode::Append, rng, folder, session).await?),
            3 => rows = load(Mode::Overwrite, rng, folder, session).await?,
            4 => {
                job.step(Filter::new(format!("v <> {bound}"))).run(session).await?;
                rows.retain(|v| *v != bound);
            }
            5 => {
                let update = Update::new([("v", "v + 2")]).r#where(format!("v > {bound}"));
                job.step(update).run(session).await?;
                rows.iter_mut().filter(|v| **v > bound).for_each(|v| *v += 2);
            }
            6 => {
                job.step(Dedupe::new().keys(["v"])).run(session).await?;
                rows.dedup();
            }
            7 => {
                earlier_table().await?.restore(&Restore::new()).await?;
                rows.clone_from(&self.versions[earlier as usize]);
            }
            8 => {
                earlier_table().await?.add_tag(&format!("at-{earlier}"), None).await?;
                self.tagged.insert(earlier);
            }
            9 => drop(newest().await?.optimize(&Optimize::new()).await?),
            _ => {
                newest().await?.vacuum(&Vacuum::new().retain("0s").force(true)).await?;
                self.retained = self.versions.len() as u64 - 1;
            }
        }
        rows.sort_unstable();
        Ok(rows)
    }
}

/// Loads a few random values, and gives them.
async fn load(mode: Mode, rng: &mut StdRng, folder: &Folder, session: &Session) -> limno::Result<Vec<i64>> {
    let values: Vec<i64> = (0..4).map(|_| rng.random_range(0..9)).collect();
    let name = format!("{}.csv", rng.random::<u64>());
    let lines: String = values.iter().map(|v| format!("{v},{}\n", v % 2)).collect();
    folder.write(&name, format!("v,part\n{lines}"));
    let job = Job::new(folder.text("t")).from(folder.text(&name));
    job.write(WriteOptions::new().mode(mode).partition_by(["part"]))
        .run(session)
        .await?;
    Ok(values)
}

#[tokio::test(flavor = "multi_thread")]
async fn every_readable_version_equals_the_model() {
    let (session, mut vacuumed) = (Session::new().unwrap(), 0);
    for seed in 0..tries(3, 40) as u64 {
        let (folder, mut model, mut rng) = (Folder::new(), Model::default(), StdRng::seed_from_u64(seed));
        for _ in 0..22 {
            let rows = model.act(&mut rng, &folder, &session).await.unwrap();
            let table = Table::open(&session, &folder.text("t")).await.unwrap();
            assert_eq!(longs(&table).await.unwrap(), rows, "seed {seed}");
            model.versions.resize(table.version() as usize + 1, rows);
            for commit in table.history(None).await.unwrap() {
                let (version, place) = (commit.version, format!("seed {seed}, version {}", commit.version));
                match table.as_of(AsOf::Version(version)).await {
                    Ok(old) => {
                        assert!(commit.readable, "{place}");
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
    }
    assert!(vacuumed > 0, "no sequence lost a version, so vacuum was not tested");
}
