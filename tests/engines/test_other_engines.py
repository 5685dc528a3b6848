"""Python's deltalake and DuckDB read what limno writes, and limno carries on after them."""

import json
import os
import shutil
import struct
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import xxhash
from deltalake import DeltaTable, Field, QueryBuilder, Schema, write_deltalake
from deltalake.schema import PrimitiveType
from harness import ROOT, WEATHER, same_values
from pyarrow.parquet import write_table


def by_deltalake(path, version=None):
    return pa.table(QueryBuilder().register("t", DeltaTable(path, version=version)).execute("SELECT * FROM t"))


def both_read_every_version(limno, duck, table):
    path = limno.folder / table
    for version in range(DeltaTable(path).version() + 1):
        ours = limno.arrow(f"{table}@v{version}")
        same_values(by_deltalake(path, version), ours)
        same_values(duck.execute(f"FROM delta_scan('{path}', version = {version})").to_arrow_table(), ours)


def test_every_kind_of_commit(limno, duck):
    limno(f"""sql "SELECT * FROM '{WEATHER}' WHERE day = 1" --output t --partition-by origin""")
    limno.write("late.csv", "origin,time_hour,temp,source\nJFK,2013-01-01T06:00:00Z,1.5,late\nBOS,,2.5,late\n")
    for line in [
        "apply t fill --columns pressure --method linear --order-by time_hour --group-by origin",
        """apply t filter --where "origin <> 'EWR' OR month > 1" """,
        "ingest late.csv t --mode upsert --keys origin,time_hour --merge-schema",
        "ingest late.csv t --force",
        "optimize t --z-order temp,humid",
        """apply t derive --name local --expr "to_timestamp(time_hour)" """,
        "apply t rename --map 'temp=Temp (F)'",
        "restore t@v1",
        "apply t filter --where false",
    ]:
        assert limno.json(line)["committed"], line
    both_read_every_version(limno, duck, "t")


def test_every_type(limno, duck):
    values = {
        "boolean": pa.array([True, None]),
        "byte": pa.array([-128, None], pa.int8()),
        "short": pa.array([32767, None], pa.int16()),
        "integer": pa.array([-(2**31), None], pa.int32()),
        "long": pa.array([2**63 - 1, None]),
        "float": pa.array([0.1, float("nan")], pa.float32()),
        "double": pa.array([-0.0, float("inf")]),
        "decimal": pa.array([Decimal("1234567890123456789012345678.0123456789"), None], pa.decimal128(38, 10)),
        "date": pa.array([date(1, 1, 1), date(9999, 12, 31)]),
        "instant": pa.array([datetime(1500, 1, 1, 0, 0, 0, 1, UTC), None], pa.timestamp("us", "UTC")),
        "local": pa.array([datetime(9999, 12, 31, 23, 59, 59, 999999), None]),
        "text": pa.array(["", "名前\n" * 40]),
        "bytes": pa.array([b"\x00\xff", None]),
        "list": pa.array([[1, None], []]),
        "struct": pa.array([{"a b": 1, "c": ["x"]}, None]),
        "map": pa.array([[("k", 1.5)], None], pa.map_(pa.string(), pa.float64())),
    }
    write_table(pa.table(values), limno.folder / "all.parquet")
    limno("ingest all.parquet t")
    same_values(limno.arrow("t"), pa.table(values))
    both_read_every_version(limno, duck, "t")


def test_odd_partition_values_and_keys_go_both_ways(limno, duck):
    values = ["a/b", "100%", "%2F", "x=y", "$5", "12:30", " two words ", "Zürich", "a+b#c?", "..", None]
    rows = pa.table({"Sales Region": values, "n": range(len(values))})
    write_table(rows, limno.folder / "rows.parquet")
    limno("ingest rows.parquet ours --partition-by 'sales region'")
    same_values(by_deltalake(limno.folder / "ours"), rows)
    both_read_every_version(limno, duck, "ours")
    write_deltalake(limno.folder / "theirs", rows, partition_by=["Sales Region"])
    same_values(limno.arrow("theirs"), rows)
    limno("apply theirs update --set n=-n")
    same_values(by_deltalake(limno.folder / "theirs"), rows.set_column(1, "n", [[-n for n in range(len(values))]]))


def test_limno_carries_on_after_they_have_written(limno, duck):
    path = limno.folder / "t"
    limno.write("a.csv", "id,v\n1,10\n2,20\n")
    limno("ingest a.csv t")
    write_deltalake(path, pa.table({"id": [3], "v": [30]}), mode="append")
    DeltaTable(path).update({"v": "11"}, predicate="id = 1")
    DeltaTable(path).create_checkpoint()
    duck.execute(f"ATTACH '{path}' AS written (TYPE delta); INSERT INTO written VALUES (4, 40); DETACH written")
    assert not limno.json("ingest a.csv t")["committed"]
    limno("apply t update --set 'v=v + 1' --where 'id > 1'")
    assert limno.column("t", "v") == [11, 21, 31, 41]
    (cell,) = limno.json("blame t --keys id --where 'id = 1'")
    assert (cell["version"], cell["previous"]) == (2, 10)
    both_read_every_version(limno, duck, "t")


def test_their_pruning_by_our_statistics_loses_no_row(limno, duck):
    for row in ["1,NaN,2024-01-01T00:00:00.000999Z", "2,1.5,2024-01-01T00:00:00.001001Z"]:
        limno("ingest - t --types v=double", stdin=f"id,v,at\n{row}\n")
    for condition, ids in [("v > 2", [(1,)]), ("\"at\" > '2024-01-01 00:00:00.001+00'", [(2,)])]:
        assert duck.execute(f"SELECT id FROM delta_scan('{limno.folder}/t') WHERE {condition}").fetchall() == ids


def test_their_constraints_and_generated_columns_are_kept(limno):
    path, long = limno.folder / "t", PrimitiveType("long")
    twice = Field("twice", long, metadata={"delta.generationExpression": "id * 2"})
    DeltaTable.create(path, Schema([Field("id", long, nullable=False), twice])).alter.add_constraint({"some": "id > 0"})
    assert "constraint `some`" in limno("ingest - t", stdin="id\n-1\n", code=1).stderr
    assert "generated column `twice`" in limno("ingest - t", stdin="id,twice\n1,3\n", code=1).stderr
    limno("ingest - t", stdin="id\n4\n")
    assert by_deltalake(path).to_pylist() == [{"id": 4, "twice": 8}]


def test_a_change_feed_shows_what_limno_changed(limno):
    path = limno.folder / "t"
    write_deltalake(path, pa.table({"v": [1]}), configuration={"delta.enableChangeDataFeed": "true"})
    limno("apply t update --set v=2")
    changes = pa.table(DeltaTable(path).load_cdf(starting_version=1)).to_pylist()
    assert sorted((change["_change_type"], change["v"]) for change in changes) == [
        ("update_postimage", 2),
        ("update_preimage", 1),
    ]


def test_mapped_columns_can_be_written(limno, duck):
    path = limno.folder / "t"
    write_deltalake(path, pa.table({"a b": [1], "p": ["x"]}), configuration={"delta.columnMapping.mode": "name"})
    limno("ingest - t --merge-schema", stdin="a b,p,new\n2,y,z\n")
    same_values(limno.arrow("t"), pa.table({"a b": [1, 2], "p": ["x", "y"], "new": [None, "z"]}))
    both_read_every_version(limno, duck, "t")


def test_a_copy_gives_the_same_answers_by_time(limno):
    for value in range(3):
        limno("ingest - t --mode overwrite", stdin=f"v\n{value}\n")
    shutil.copytree(limno.folder / "t", limno.folder / "copy")
    for age, file in enumerate(sorted((limno.folder / "copy/_delta_log").iterdir())):
        os.utime(file, (1e9 - age, 1e9 - age))
    for commit in limno.json("history t"):
        assert limno.column(f"copy@{commit['timestamp']}", "v") == [commit["version"]]


def test_an_old_tag_survives_200_commits_and_the_cleaning_of_the_log(limno):
    path = limno.folder / "t"
    write_deltalake(path, pa.table({"v": [0]}), configuration={"delta.logRetentionDuration": "interval 1 second"})
    limno.write("once.csv", "v\n-1\n")
    limno("ingest once.csv t")
    limno("tag add t paper")
    tagged = limno.json("history t")[0]["timestamp"]
    steps = '[[table.step]]\ndo = "update"\nset = { v = "v + 1" }\n' * 202
    limno.write("many.toml", f'[[table]]\npath = "t"\ncommit = "each-step"\n{steps}')
    assert limno.json("run many.toml")["version"] == 203
    deleted = limno.json("vacuum t --retain 0s --force")["files"]
    assert f"_delta_log/{50:020}.json" in deleted
    assert sorted(by_deltalake(path, 1)["v"].to_pylist()) == limno.column(f"t@{tagged}", "v") == [-1, 0]
    assert sorted(by_deltalake(path)["v"].to_pylist()) == [201, 202]
    assert "vacuumed" in limno("show t@v50", code=1).stderr
    assert not limno.json("ingest once.csv t")["committed"], "progress outlives the log"
    assert json.loads((path / "_delta_log/_last_checkpoint").read_text())["version"] == 199


def test_the_manual_reads_a_pinned_table_from_python(limno, monkeypatch):
    limno("ingest - lake/orders", stdin="v\n1\n")
    limno("snapshot create paper.lock orders=lake/orders")
    limno("apply lake/orders update --set v=2")
    limno("vacuum lake/orders --retain 0s --force")
    monkeypatch.chdir(limno.folder)
    names = {}
    exec((ROOT / "docs/reproducibility.md").read_text().split("```python")[1].split("```")[0], names)
    assert list(names["orders"].v) == [1]


def test_the_fingerprint_is_as_the_manual_specifies(limno):
    def sized(text):
        return struct.pack("<Q", len(text.encode())) + text.encode()

    limno("ingest - t", stdin="n,x,s\n-7,1.5,é\n8,,b\n")
    rows = [struct.pack("<bqbdb", 1, -7, 1, 1.5, 1) + sized("é"), struct.pack("<bqbb", 1, 8, 0, 1) + sized("b")]
    total = sum(xxhash.xxh3_128_intdigest(row) for row in rows) % 2**128
    columns = b"".join(map(sized, ["n", "long", "x", "double", "s", "string"]))
    expected = xxhash.xxh3_128_hexdigest(columns + struct.pack("<Q", 2) + total.to_bytes(16, "little"))
    assert limno.json("snapshot create a.lock t=t")[0]["fingerprint"] == f"xxh3:{expected}"
