"""Updates, deletes and upserts on tables with deletion vectors and a change feed, as other engines see them."""

import json
import random
from collections import Counter

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, QueryBuilder, write_deltalake

VECTORS = {"delta.enableDeletionVectors": "true"}
FEED = {"delta.enableChangeDataFeed": "true"}


def as_tuples(rows):
    return sorted((row["id"], row["part"], row["v"]) for row in rows)


def by_deltalake(path):
    return as_tuples(pa.table(QueryBuilder().register("t", DeltaTable(path)).execute("SELECT * FROM t")).to_pylist())


def feed_of(rows):
    return Counter((row["_change_type"], row["id"], row["part"], row["v"]) for row in rows)


def expected_feed(before, after):
    """The changes between two dictionaries from an id to its other values."""
    feed = Counter()
    for key in before.keys() | after.keys():
        old, new = before.get(key), after.get(key)
        if old != new and old:
            feed[("update_preimage" if new else "delete", key, *old)] += 1
        if old != new and new:
            feed[("update_postimage" if old else "insert", key, *new)] += 1
    return feed


def change_at_random(limno, rng, rows):
    """Runs one write, and gives the rows that it must leave."""
    bound, kind = rng.randrange(40), rng.choice(["filter", "update", "move", "upsert", "upsert", "dedupe", "mirror"])
    if kind == "filter":
        limno(f"apply t filter --where 'id % 7 <> {bound % 7}'")
        return {key: row for key, row in rows.items() if key % 7 != bound % 7}
    if kind == "update":
        limno(f"apply t update --set 'v=v % 3 + 1' --where 'id >= {bound}'")
        return {key: (part, v % 3 + 1 if key >= bound else v) for key, (part, v) in rows.items()}
    if kind == "move":
        limno(f"""apply t update --set "part='b'" --where 'id < {bound}'""")
        return {key: ("b" if key < bound else part, v) for key, (part, v) in rows.items()}
    if kind == "dedupe":
        limno("apply t top --n 9 --order-by id --group-by part")
        ranked = {part: sorted(key for key, row in rows.items() if row[0] == part)[:9] for part in "ab"}
        return {key: row for key, row in rows.items() if key in ranked[row[0]]}
    new = {key: (rng.choice("ab"), rng.randrange(4)) for key in rng.sample(range(40), 30 if kind == "mirror" else 9)}
    text = "id,part,v\n" + "".join(f"{key},{part},{v}\n" for key, (part, v) in new.items())
    flags = "--delete-missing" if kind == "mirror" else "--delete-where 'v = 0'"
    limno(f"ingest - t --mode upsert --keys id {flags}", stdin=text)
    if kind == "mirror":
        return new
    return {key: row for key, row in (rows | new).items() if key not in new or row[1] != 0}


@pytest.mark.parametrize(
    ("seed", "properties", "partition_by"),
    [(1, VECTORS, None), (2, FEED, None), (3, FEED, ["part"]), (4, VECTORS | FEED, ["part"])],
)
def test_random_writes_give_the_rows_and_the_feed_of_a_model(limno, duck, seed, properties, partition_by):
    rng, path = random.Random(seed), limno.folder / "t"
    rows = {key: (rng.choice("ab"), rng.randrange(4)) for key in range(30)}
    for keys in [range(15), range(15, 30)]:
        batch = pa.Table.from_pylist([{"id": key, "part": rows[key][0], "v": rows[key][1]} for key in keys])
        write_deltalake(path, batch, mode="append", partition_by=partition_by, configuration=properties)
    for _ in range(10):
        before, version = rows, DeltaTable(path).version()
        rows = change_at_random(limno, rng, rows)
        expected = sorted((key, *row) for key, row in rows.items())
        assert as_tuples(limno.json("show t")) == expected
        assert by_deltalake(path) == expected
        assert duck.execute(f"SELECT id, part, v FROM delta_scan('{path}') ORDER BY id").fetchall() == expected
        assert DeltaTable(path).version() == version + (rows != before)
        if FEED.items() <= properties.items() and rows != before:
            theirs = pa.table(DeltaTable(path).load_cdf(starting_version=version + 1)).to_pylist()
            assert feed_of(theirs) == expected_feed(before, rows)
            assert feed_of(limno.json(f"changes t --from {version + 1}")) == expected_feed(before, rows)
    limno("optimize t")
    limno("vacuum t --retain 0s --force")
    assert by_deltalake(path) == expected
    assert not list(path.glob("deletion_vector_*"))


def test_a_delete_rewrites_no_file_and_every_command_sees_it(limno):
    path = limno.folder / "t"
    write_deltalake(path, pa.table({"id": range(1000), "part": ["a"] * 1000, "v": [0] * 1000}), configuration=VECTORS)
    files = set(path.glob("*.parquet"))
    limno("apply t filter --where 'id <> 5'")
    limno("tag add t one-gone")
    limno("apply t filter --where 'id <> 900'")
    assert set(path.glob("*.parquet")) == files
    limno("apply t update --set v=1 --where 'id = 7'")
    (written,) = set(path.glob("*.parquet")) - files
    assert pq.read_table(written).to_pylist() == [{"id": 7, "part": "a", "v": 1}]
    assert [(cell["version"], cell["previous"]) for cell in limno.json("blame t --keys id --where 'id = 7'")[-1:]] == [
        (3, 0)
    ]
    assert limno.json("replay t@v3")["matches"]
    limno("vacuum t --retain 0s --force")
    assert limno.column("t@one-gone", "id") == [key for key in range(1000) if key != 5]
    limno("restore t@one-gone")
    assert by_deltalake(path) == [(key, "a", 0) for key in range(1000) if key != 5]


def test_changes_reads_the_feed_that_deltalake_wrote(limno):
    path = limno.folder / "t"
    write_deltalake(
        path, pa.table({"id": [1, 2], "part": ["a", "b"], "v": [1, 2]}), partition_by=["part"], configuration=FEED
    )
    DeltaTable(path).update({"v": "5"}, predicate="id = 1")
    DeltaTable(path).delete("part = 'b'")
    theirs, ours = pa.table(DeltaTable(path).load_cdf(starting_version=0)).to_pylist(), limno.json("changes t --from 0")
    assert feed_of(ours) == feed_of(theirs)
    assert sorted(row["_commit_version"] for row in ours) == sorted(row["_commit_version"] for row in theirs)
    assert {row["_commit_version"] for row in limno.json("changes t --from 1 --to 1")} == {1}


def row_ids(path):
    """Each id's stable row id and commit version, worked out from the log and the files as the protocol says."""
    files, properties = {}, DeltaTable(path).metadata().configuration
    for commit in sorted(path.glob("_delta_log/*.json")):
        actions = [json.loads(line) for line in commit.read_text().splitlines()]
        for action in actions:
            files.pop(action.get("remove", {}).get("path"), None)
        files |= {action["add"]["path"]: action["add"] for action in actions if "add" in action}
    id_column = properties["delta.rowTracking.materializedRowIdColumnName"]
    version_column = properties["delta.rowTracking.materializedRowCommitVersionColumnName"]
    found = {}
    for name, add in files.items():
        for position, row in enumerate(pq.read_table(path / name).to_pylist()):
            stable, version = row.get(id_column), row.get(version_column)
            found[row["id"]] = (
                add["baseRowId"] + position if stable is None else stable,
                add["defaultRowCommitVersion"] if version is None else version,
            )
    return found


def test_rows_keep_their_ids_through_updates_upserts_and_compaction(limno):
    path = limno.folder / "t"
    limno("ingest - t --property delta.enableRowTracking=true", stdin="id,v\n1,1\n2,2\n3,3\n4,4\n")
    assert row_ids(path) == {1: (0, 0), 2: (1, 0), 3: (2, 0), 4: (3, 0)}
    limno("apply t filter --where 'id > 1'")
    limno("apply t update --set v=20 --where 'id = 2'")
    limno("ingest - t --mode upsert --keys id", stdin="id,v\n3,30\n5,5\n")
    limno("ingest - t", stdin="id,v\n6,6\n")
    before = row_ids(path)
    assert [before[key] for key in [2, 3, 4]] == [(1, 2), (2, 3), (3, 0)]
    assert len({stable for stable, _ in before.values()}) == 5
    assert limno.json("optimize t")["committed"]
    assert row_ids(path) == before
    limno("apply t rename --map v=w")
    assert {key: stable for key, (stable, _) in row_ids(path).items()} == {key: was[0] for key, was in before.items()}
