"""`optimize`, `vacuum` and checkpoints leave every kept version as it was, whatever others leave in the log."""

import os
import random
import shutil

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from delta_log import HandMadeLog, by_deltalake, field, metadata, versions
from deltalake import DeltaTable, write_deltalake


class History:
    """A table under random writers, and the rows that each of its versions must have."""

    def __init__(self, limno, rng):
        self.limno, self.rng = limno, rng
        self.log = HandMadeLog(limno.folder / "t")
        self.rows, self.versions, self.tagged, self.days = {}, {}, set(), {}
        self.today, self.next_id = 0, 0
        features = ["delta.enableChangeDataFeed=true", "delta.enableDeletionVectors=true", "delta.checkpointInterval=3"]
        options = "".join(f" --property {feature}" for feature in features if rng.random() < 0.5)
        self.has_vectors, self.has_feed = "DeletionVectors" in options, "ChangeDataFeed" in options
        self.append(options + rng.choice(["", " --partition-by part"]))
        self.note()

    def newest(self):
        return int(self.log.commits()[-1].stem)

    def note(self):
        self.versions[self.newest()] = dict(self.rows)
        self.days.setdefault(self.newest(), self.today)

    def new_rows(self):
        ids = range(self.next_id, self.next_id + 4)
        self.next_id += 4
        self.rows |= dict.fromkeys(ids, 0)
        return pa.table({"id": ids, "part": [key % 2 for key in ids], "n": [0] * 4})

    def append(self, options=""):
        pq.write_table(self.new_rows(), self.limno.folder / f"{self.next_id}.parquet")
        self.limno(f"ingest {self.next_id}.parquet t {options}")

    def update(self):
        key = self.rng.choice(sorted(self.rows))
        self.limno(f"apply t update --set n=n+1 --where id={key}")
        self.rows[key] += 1

    def optimize(self):
        self.limno("optimize t")

    def tag(self):
        self.limno(f"tag add t kept-{self.newest()}")
        self.tagged.add(self.newest())

    def foreign_append(self):
        write_deltalake(self.log.path, self.new_rows(), mode="append")

    def foreign_overwrite(self):
        self.rows = {}
        write_deltalake(self.log.path, self.new_rows(), mode="overwrite")

    def foreign_checkpoint(self):
        DeltaTable(self.log.path).create_checkpoint()

    def leave_half_written_file(self):
        """What a writer that crashed leaves behind."""
        copy = shutil.copytree(self.log.path, self.limno.folder / "copy")
        DeltaTable(copy).create_checkpoint()
        stem = f"{self.newest():020}"
        whole = (copy / f"_delta_log/{stem}.checkpoint.parquet").read_bytes()
        shutil.rmtree(copy)
        leftovers = {
            f"{stem}.checkpoint.parquet#1": whole[:200],
            f"{stem}.checkpoint.{1:010}.{2:010}.parquet": whole,
            f"{self.newest() + 1:020}.json#7": b'{"commitInfo":{"time',
            f".{stem}.checkpoint.parquet.tmp": whole[:200],
        }
        name = self.rng.choice(sorted(leftovers))
        (self.log.folder / name).write_bytes(leftovers[name])

    def wait(self):
        days = self.rng.choice([5, 20, 40])
        self.log.age(days)
        self.today += days

    def vacuum(self):
        self.limno("vacuum t")
        self.note()
        replaced = {version: self.days.get(version + 1, self.today) for version in self.versions}
        kept = {version for version, day in replaced.items() if self.today - day < 7} | self.tagged
        self.versions = {version: rows for version, rows in self.versions.items() if version in kept}
        for version, rows in self.versions.items():
            expected = sorted(rows.items())
            assert sorted((row["id"], row["n"]) for row in self.limno.json(f"show t@v{version}")) == expected
            assert sorted((row["id"], row["n"]) for row in by_deltalake(self.log.path, version).to_pylist()) == expected
            for change in self.change_files(version) if self.today - self.days[version] < 7 else []:
                assert (self.log.path / change["path"]).exists()

    def change_files(self, version):
        return self.log.actions("cdc", [int(commit.stem) for commit in self.log.commits()].index(version))


@pytest.mark.parametrize("seed", range(int(os.environ.get("LIMNO_SEEDS", "6"))))
def test_upkeep_changes_nothing(limno, seed):
    rng = random.Random(seed)
    history = History(limno, rng)
    writes = [history.append, history.update, history.update, history.optimize, history.foreign_append]
    writes += [] if history.has_vectors else [history.foreign_overwrite]
    others = [history.tag, history.foreign_checkpoint, history.leave_half_written_file, history.wait, history.wait]
    for turn in range(12):
        for action in [rng.choice(writes), rng.choice(others)]:
            action()
            history.note()
        if turn % 4 == 3:
            history.vacuum()
    assert not limno.json("ingest 4.parquet t")["committed"], "the first load is still known"


@pytest.fixture
def old_table(limno):
    """Four appends of forty days ago, with a checkpoint of the third."""
    log = HandMadeLog(limno.folder / "t")
    for key in range(4):
        write_deltalake(log.path, pa.table({"id": [key]}), mode="append")
    DeltaTable(log.path, version=2).create_checkpoint()
    log.age(40)
    return log


def test_the_log_is_deleted_behind_a_whole_checkpoint(limno, old_table):
    assert limno.json("vacuum t")["files"] == [f"_delta_log/{version:020}.json" for version in (0, 1)]
    assert limno.column("t", "id") == [0, 1, 2, 3]


def take_a_file_out(checkpoint):
    actions = pq.read_table(checkpoint)
    lost = [add is not None for add in actions["add"].to_pylist()].index(True)
    pq.write_table(actions.take([row for row in range(len(actions)) if row != lost]), checkpoint)


def test_a_checkpoint_that_lacks_a_file_is_noticed(limno, old_table):
    take_a_file_out(next(old_table.folder.glob("*.checkpoint.parquet")))
    for line in ["show t", "optimize t"]:
        assert "it lists 2 of its 3 files" in limno(line, code=1).stderr
    (old_table.folder / "_last_checkpoint").unlink()
    assert "checkpoint of t@v2 is damaged" in limno("vacuum t").stderr


@pytest.mark.parametrize("damage", ["emptied", "cut short", "lacks a file"])
def test_nothing_is_deleted_on_the_word_of_a_damaged_checkpoint(limno, old_table, damage):
    (checkpoint,) = old_table.folder.glob("*.checkpoint.parquet")
    if damage == "lacks a file":
        take_a_file_out(checkpoint)
    else:
        checkpoint.write_bytes(checkpoint.read_bytes()[: 0 if damage == "emptied" else 300])
    (old_table.folder / "_last_checkpoint").unlink()
    limno("vacuum t", code=None)
    checkpoint.unlink()
    assert limno.column("t", "id") == [0, 1, 2, 3]


def test_the_tables_retention_is_the_default_and_the_least(limno):
    log = HandMadeLog(limno.folder / "t")
    limno("ingest - t --property delta.deletedFileRetentionDuration=30d", stdin="id\n1\n")
    limno("ingest - t --mode overwrite", stdin="id\n2\n")
    log.age(10)
    assert limno.json("vacuum t")["files"] == []
    assert "shorter than the table's 30 days" in limno("vacuum t --retain 8d", code=2).stderr
    log.age(21)
    assert limno.json("vacuum t")["versions_lost"] == [0]


@pytest.mark.parametrize("key", ["delta.deletedFileRetentionDuration", "delta.logRetentionDuration"])
def test_a_retention_that_cannot_be_read_is_refused(limno, key):
    HandMadeLog(limno.folder / "t").commit(versions(1, 2), metadata([field("id", "long")], {key: "for ever"}))
    assert key in limno("vacuum t --retain 0s --force", code=1).stderr


def test_links_lead_a_vacuum_to_no_file_that_is_needed_or_is_anothers(limno):
    log = HandMadeLog(limno.folder / "t")
    add = log.add("a.parquet", pa.table({"id": [1]}), path=f"file://{limno.folder}/link/a.parquet")
    log.commit(versions(1, 2), metadata([field("id", "long")]), add)
    (limno.folder / "link").symlink_to("t")
    outside = limno.write("elsewhere/b.parquet", "not ours")
    (log.path / "inbox").symlink_to(outside.parent)
    assert limno.json("vacuum t --retain 0s --force")["files"] == []
    assert limno.column("t", "id") == [1]


def test_a_file_is_retained_while_only_a_checkpoint_knows_of_its_removal(limno):
    log = HandMadeLog(limno.folder / "t")
    retention = {"delta.deletedFileRetentionDuration": "interval 90 days"}
    write_deltalake(log.path, pa.table({"id": [0]}), configuration=retention)
    (removed,) = log.path.glob("*.parquet")
    log.age(100)
    write_deltalake(log.path, pa.table({"id": [1]}), mode="overwrite")
    write_deltalake(log.path, pa.table({"id": [2]}), mode="append")
    log.age(60)
    DeltaTable(log.path).create_checkpoint()
    for commit in log.commits()[:-1]:
        commit.unlink()
    assert limno.json("vacuum t")["files"] == []
    assert limno.json("vacuum t --retain 50d --force")["files"] == [removed.name]
