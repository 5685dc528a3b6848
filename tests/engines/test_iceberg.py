"""pyiceberg and DuckDB's Iceberg extension return the rows of the Delta table."""

import json
import random
import shutil
from datetime import UTC, date, datetime
from decimal import Decimal

import duckdb
import duckdb_extensions
import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from delta_log import HandMadeLog, by_deltalake, field, mapped, metadata, protocol, versions
from deltalake import write_deltalake
from harness import same_values
from pyiceberg.expressions import EqualTo, GreaterThanOrEqual, IsNull, LessThanOrEqual
from pyiceberg.table import StaticTable
from test_spark_tables import expected_rows, unpack

SYNCED = "--property limno.iceberg=true"
MOMENTS = [datetime(1969, 12, 31, 23, 59, 59, 999_999), datetime(2026, 1, 31, 10, 30, 0, 1), datetime(1970, 1, 1)]
VALUES = {
    "flag": pa.array([False, True, True]),
    "tiny": pa.array([-128, 0, 127], pa.int8()),
    "small": pa.array([-300, 0, 300], pa.int16()),
    "whole": pa.array([-(2**31), 0, 2**31 - 1], pa.int32()),
    "big": pa.array([-(2**63), 0, 2**53 + 1]),
    "single": pa.array([-1.5, 0, 0.1], pa.float32()),
    # pyiceberg reads a partition value of this type as a float.
    "wide": pa.array([-(2.0**100), 0, 0.125]),
    "price": pa.array([Decimal("-1.28"), Decimal(0), Decimal("1.28")], pa.decimal128(9, 2)),
    "huge": pa.array([Decimal(-(10**27) - 1), Decimal(0), Decimal("1.000000001")], pa.decimal128(38, 9)),
    "day": pa.array([date(1969, 12, 31), date(1970, 1, 1), date(9999, 12, 31)]),
    "instant": pa.array([moment.replace(tzinfo=UTC) for moment in MOMENTS]),
    "local": pa.array(MOMENTS),
    "the text": pa.array(["a/b=c %2F#?+'", "é" * 70 + "😀", "__HIVE_DEFAULT_PARTITION__"]),
}
EVERY_TYPE = pa.table(
    {"id": range(4)} | {name: pa.concat_arrays([column, pa.nulls(1, column.type)]) for name, column in VALUES.items()}
)
NESTED = pa.table(
    {
        "id": [1, 2, 3],
        "raw": [b"\x00\xff", b"", None],
        "point": [{"x": 1, "tags": ["a", None]}, {"x": None, "tags": []}, None],
        # pyiceberg returns a null list or map of structs as an empty one.
        "stops": [[{"at": date(2026, 1, 1)}, None], [], []],
        "grid": [[[1], [2, None]], [None], None],
        "counts": pa.array([[("a", {"n": 1})], [], [("b", None)]], pa.map_(pa.string(), pa.struct({"n": pa.int64()}))),
    }
)


class Readers:
    def __init__(self, extensions):
        self.duck = duckdb.connect(
            config={"extension_directory": str(extensions), "autoinstall_known_extensions": False}
        )
        for name in ["avro", "httpfs", "iceberg"]:
            duckdb_extensions.import_extension(name, con=self.duck)
            self.duck.execute(f"LOAD {name}")
        self.duck.execute("SET TimeZone = 'UTC'")

    def by_duckdb(self, table, where="true", values=()):
        return pa.table(self.duck.execute(f"FROM iceberg_scan('{table}') WHERE {where}", values).arrow())

    def agree(self, table, expected, properties=None):
        same_values(StaticTable.from_metadata(str(table), properties or {}).scan().to_arrow(), expected)
        same_values(self.by_duckdb(table), expected)


@pytest.fixture(scope="module")
def readers(tmp_path_factory):
    return Readers(tmp_path_factory.mktemp("extensions"))


def load(limno, rows, options="", table="t"):
    pq.write_table(rows, limno.folder / "rows.parquet")
    ran = limno(f"ingest rows.parquet {table} --force {options}")
    assert "warning" not in ran.stderr
    return limno.folder / table


def described(table):
    hint = (table / "metadata/version-hint.text").read_text()
    return json.loads((table / f"metadata/v{hint}.metadata.json").read_text())


def avro_records(table):
    return [record for path in table.glob("metadata/*.avro") for record in fastavro.reader(path.open("rb"))]


def ids(rows):
    return sorted(rows["id"].to_pylist())


@pytest.mark.parametrize("is_partitioned", [False, True])
def test_filters_on_every_type_find_their_rows_and_skip_files(limno, readers, is_partitioned):
    options = f"--partition-by '{','.join(VALUES)}'" if is_partitioned else ""
    for rows in [EVERY_TYPE] if is_partitioned else [EVERY_TYPE.slice(row, 1) for row in range(4)]:
        table = load(limno, rows, f"{SYNCED} {options}")
    readers.agree(table, EVERY_TYPE)
    iceberg = StaticTable.from_metadata(str(table))
    for name in VALUES:
        column = EVERY_TYPE[name].to_pylist()
        assert ids(iceberg.scan(IsNull(name)).to_arrow()) == ids(readers.by_duckdb(table, f'"{name}" IS NULL')) == [3]
        for value in column[:3]:
            for test, sign, holds in [
                (EqualTo, "=", value.__eq__),
                (GreaterThanOrEqual, ">=", value.__le__),
                (LessThanOrEqual, "<=", value.__ge__),
            ]:
                expected = [row for row in range(3) if holds(column[row])]
                assert ids(iceberg.scan(test(name, value)).to_arrow()) == expected, (name, sign, value)
                assert ids(readers.by_duckdb(table, f'"{name}" {sign} ?', [value])) == expected, (name, sign, value)
    for name in ["big", "price", "day", "instant"]:
        assert len(list(iceberg.scan(EqualTo(name, VALUES[name][1].as_py())).plan_files())) == 1, name


def test_bounds_leave_out_no_nan_and_no_zero(limno, readers):
    for row, value in enumerate([[1.0, float("nan")], [-0.0, -0.0], [float("inf"), float("-inf")]]):
        table = load(limno, pa.table({"id": [row, row], "x": value}), SYNCED)
    assert ids(readers.by_duckdb(table, "x > 5")) == [0, 2]
    assert ids(readers.by_duckdb(table, "x = 0")) == [1, 1]
    assert ids(StaticTable.from_metadata(str(table)).scan("x is nan or x >= 0").to_arrow()) == [0, 0, 1, 1, 2]


@pytest.mark.parametrize("options", ["", "--property delta.columnMapping.mode=name"])
def test_nested_columns(limno, readers, duck, options):
    table = load(limno, NESTED, options)
    same_values(by_deltalake(table), NESTED)
    same_values(pa.table(duck.execute(f"FROM delta_scan('{table}')").arrow()), NESTED)
    assert limno.json("iceberg sync t").items() >= {"version": 0, "rows": 3, "changed": True}.items()
    readers.agree(table, NESTED)
    assert not limno.json("iceberg sync t")["changed"]


@pytest.mark.parametrize("mapping", ["delta.enableChangeDataFeed=true", "delta.columnMapping.mode=name"])
def test_every_command_that_commits_is_followed(limno, readers, mapping):
    table = load(
        limno,
        pa.table({"id": pa.array([1, 2, 3], pa.int32()), "city": ["a b", None, "c"], "n": [1, 2, 3]}),
        "--partition-by city",
    )
    limno.write("more.csv", "id,city,n,note\n4,c,4,new\n")
    limno.write("key.csv", "id,city,n,note\n1,c,9,changed\n")
    for line in [
        f"property set t limno.iceberg=true {mapping} delta.enableRowTracking=true",
        "ingest more.csv t --merge-schema",
        "ingest key.csv t --mode upsert --keys id",
        "optimize t",
        "apply t rename --map n=note,note=n,city=town",
        "apply t cast --types id=long",
        "apply t drop --columns n",
        "apply t derive --name n --expr id*2",
        "revert t@v8",
        "branch create t work",
        "apply t delete --where id=2 --branch work",
        "branch publish t work",
        "apply t delete --where true",
        "restore t@v0",
        "vacuum t --retain 0s --force",
        "ingest more.csv t --mode overwrite --force --partition-by n",
    ]:
        assert "Iceberg" not in limno(line).stderr
        assert described(table)["properties"]["delta-version"] == str(limno.json("detail t")["version"]), line
        readers.agree(table, limno.arrow("t"))


def test_a_column_keeps_its_id_and_a_new_one_gets_no_used_id(limno):
    table = load(limno, pa.table({"a": [1], "b": [2], "c": [3]}), SYNCED)
    limno("apply t drop --columns b")
    limno("apply t derive --name b --expr a")
    fields = described(table)["schemas"][-1]["fields"]
    assert [(field["name"], field["id"]) for field in fields] == [("a", 1), ("c", 3), ("b", 4)]


def test_a_table_in_a_bucket(limno, readers, s3, monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    limno.env |= s3
    url, key, secret = s3["AWS_ENDPOINT_URL"], s3["AWS_ACCESS_KEY_ID"], s3["AWS_SECRET_ACCESS_KEY"]
    readers.duck.execute(
        f"CREATE SECRET (TYPE s3, KEY_ID '{key}', SECRET '{secret}', REGION 'us-east-1', "
        f"ENDPOINT '{url.removeprefix('http://')}', URL_STYLE 'path', USE_SSL false)"
    )
    properties = {"s3.endpoint": url, "s3.access-key-id": key, "s3.secret-access-key": secret, "s3.region": "us-east-1"}
    load(limno, EVERY_TYPE, f"{SYNCED} --partition-by 'the text,instant'", "s3://lake/iceberg")
    readers.agree("s3://lake/iceberg", EVERY_TYPE, properties)
    limno("apply s3://lake/iceberg delete --where id=3")
    limno("vacuum s3://lake/iceberg --retain 0s --force")
    readers.agree("s3://lake/iceberg", EVERY_TYPE.slice(0, 3), properties)


@pytest.mark.parametrize(
    "name",
    [
        "data-reader-array-complex-objects",
        "data-reader-timestamp_ntz-id-mode",
        "decimal-various-scale-precision",
        "log-replay-special-characters",
        "time-travel-partition-changes-b",
    ],
)
def test_a_table_that_spark_wrote(limno, readers, name):
    folder = unpack(name, limno.folder)
    limno(f"iceberg sync {folder}/delta")
    readers.agree(folder / "delta", expected_rows(folder))


def test_mapped_lists_that_spark_wrote_get_a_warning_with_a_way_out(limno, readers):
    folder = unpack("table-with-columnmapping-mode-name", limno.folder)
    (warning,) = limno.json(f"iceberg sync {folder}/delta")["warnings"]
    limno(warning.split("`limno ")[1].split("`")[0].replace("COLUMN", "IntegerType"))
    assert limno.json(f"iceberg sync {folder}/delta")["warnings"] == []
    same_values(readers.by_duckdb(folder / "delta"), expected_rows(folder))


def test_the_commits_of_deltalake_are_caught_up_with(limno, readers):
    table = limno.folder / "t"
    for _ in range(2):
        write_deltalake(table, NESTED.drop("counts"), mode="append")
        limno("iceberg sync t")
        readers.agree(table, by_deltalake(table))
    write_deltalake(table, NESTED, mode="append", schema_mode="merge")
    assert "lists or maps" in limno("iceberg sync t").stderr
    limno("optimize t --z-order id")
    limno("iceberg sync t")
    same_values(readers.by_duckdb(table), by_deltalake(table))


def test_files_with_dropped_or_respelt_columns_and_no_statistics(limno, readers):
    log = HandMadeLog(limno.folder / "t")
    rows = pa.table({"ID": pa.array([1], pa.int32()), "gone": [{"deep": ["x"]}]})
    columns = [mapped("id", "long", 1, "id"), mapped("gone", "string", 4, "col-4")]
    log.commit(
        versions(2, 5), metadata(columns, {"delta.columnMapping.mode": "name"}), log.add("a.parquet", rows, stats=None)
    )
    assert limno.json("iceberg sync t")["rows"] == 1
    readers.agree(log.path, pa.table({"id": [1], "gone": pa.nulls(1, pa.string())}))


@pytest.mark.parametrize(
    ("stored", "words"),
    [
        (pa.schema([("x", pa.int32())]), "`x` is integer there"),
        (pa.schema([pa.field("x", pa.float64(), metadata={"PARQUET:field_id": "7"})]), "field id"),
    ],
)
def test_a_file_that_readers_would_misread_is_refused_with_a_way_out(limno, readers, stored, words):
    log = HandMadeLog(limno.folder / "t")
    features = protocol(reader=["typeWidening"])
    log.commit(features, metadata([field("x", "double")]), log.add("a.parquet", pa.table({"x": [1]}, stored)))
    refusal = limno("iceberg sync t", code=1).stderr
    assert words in refusal
    limno(refusal.split("`limno ")[1].split("`")[0].replace("COLUMN", "x"))
    limno("iceberg sync t")
    readers.agree(log.path, pa.table({"x": [1.0]}))


def test_deletion_vectors_are_refused_with_a_way_out_and_the_commit_stands(limno, readers):
    before = pa.table({"id": range(100)})
    table = load(limno, before, SYNCED)
    assert "Iceberg" in limno("property set t delta.enableDeletionVectors=true").stderr
    deleted = limno.json("apply t delete --where id=0")
    assert deleted["committed"] and "deletion vectors" in deleted["warnings"][0]
    assert limno.count("t") == 99
    limno("vacuum t --retain 0s --force")
    readers.agree(table, before)
    for line in limno("iceberg sync t", code=1).stderr.split("`")[1::2]:
        limno(line.removeprefix("limno "))
    readers.agree(table, before.slice(1))


def test_a_failed_sync_is_made_up_for_by_a_run_that_has_nothing_to_load(limno, readers):
    limno.write("a.csv", "id\n1\n")
    blocker = limno.write("t/metadata", "a file in the place of the folder")
    outcome = limno.json(f"ingest a.csv t {SYNCED}")
    assert outcome["committed"] and "sync to Iceberg failed" in outcome["warnings"][0]
    blocker.unlink()
    assert not limno.json("ingest a.csv t")["committed"]
    readers.agree(limno.folder / "t", pa.table({"id": [1]}))


def test_a_sync_mends_lost_files_and_a_moved_table(limno, readers):
    table = load(limno, NESTED, SYNCED)
    for pattern in ["*.text", "*-list-*", "*-manifest-*"]:
        for path in table.glob(f"metadata/{pattern}"):
            path.unlink()
        limno("iceberg sync t")
        readers.agree(table, NESTED)
    moved = shutil.move(table, limno.folder / "new place")
    limno("iceberg sync 'new place'")
    readers.agree(moved, NESTED)


def test_racing_writers_leave_the_hint_on_the_newest_version(limno, readers):
    table = load(limno, pa.table({"id": [0]}), SYNCED)
    for number in range(1, 9):
        limno.write(f"{number}.csv", f"id\n{number}\n")
    lines = [f"ingest {number}.csv t" for number in range(1, 9)] + ["iceberg sync t"] * 3
    random.Random(1).shuffle(lines)
    for process in [limno.start(line) for line in lines]:
        assert process.wait() == 0 and "warning" not in process.log.read_text()
    readers.agree(table, pa.table({"id": range(9)}))


def test_an_append_writes_one_manifest_of_several(limno, readers):
    log = HandMadeLog(limno.folder / "t")
    files = [log.add(f"{number:03}.parquet", pa.table({"id": [number]})) for number in range(400)]
    log.commit(versions(1, 2), metadata([field("id", "long")], {"limno.iceberg": "true"}), *files)
    limno("iceberg sync t")
    before = set(log.path.glob("metadata/*-manifest-*"))
    limno("ingest - t", stdin="id\n400\n")
    (written,) = set(log.path.glob("metadata/*-manifest-*")) - before
    assert len(list(fastavro.reader(written.open("rb")))) < 400
    readers.agree(log.path, pa.table({"id": range(401)}))


def test_the_folder_stops_growing_and_what_stays_can_be_read(limno):
    small = load(limno, pa.table({"id": [0]}), SYNCED, "small")
    for number in range(1, 25):
        limno("ingest - small", stdin=f"id\n{number}\n")
    kept = list(small.glob("metadata/*.json"))
    assert len(kept) == 20 and len(list(small.glob("metadata/*"))) <= 61
    for path in kept:
        rows = int(json.loads(path.read_text())["properties"]["delta-version"]) + 1
        assert ids(StaticTable.from_metadata(str(path)).scan().to_arrow()) == list(range(rows))


def test_a_vacuum_leaves_no_metadata_that_points_at_deleted_files(limno, readers):
    table = load(limno, pa.table({"id": [1]}))
    limno("iceberg sync t")
    load(limno, pa.table({"id": [2]}), "--mode overwrite")
    stored = limno.stored_bytes("t")
    planned = limno.json("vacuum t --retain 0s --force --dry-run")["files"]
    assert limno.stored_bytes("t") == stored
    assert limno.json("vacuum t --retain 0s --force")["files"] == planned != []
    readers.agree(table, pa.table({"id": [2]}))
    for path in table.glob("metadata/*.json"):
        assert ids(StaticTable.from_metadata(str(path)).scan().to_arrow()) == [2]


def test_a_vacuum_keeps_the_files_of_metadata_that_it_cannot_bring_up_to_date(limno, readers):
    table = load(limno, pa.table({"id": [1]}), "--property delta.enableDeletionVectors=true")
    limno("iceberg sync t")
    load(limno, pa.table({"id": range(100)}), "--mode overwrite")
    limno("apply t delete --where id=5")
    assert "deletion vectors" in limno("vacuum t --retain 0s --force").stderr
    readers.agree(table, pa.table({"id": [1]}))


@pytest.mark.parametrize("options", [SYNCED, "--partition-by name"])
def test_an_erase_reaches_the_manifests(limno, readers, options):
    table = load(limno, pa.table({"id": [1, 2], "name": ["ann", "zebedee"]}), options)
    limno("iceberg sync t")
    assert "zebedee" in repr(avro_records(table))
    assert limno.json("""erase t --where "name = 'zebedee'" """)["warnings"] == []
    assert "zebedee" not in repr(avro_records(table)) and b"zebedee" not in limno.stored_bytes("t")
    readers.agree(table, pa.table({"id": [1], "name": ["ann"]}))


def test_an_erase_deletes_metadata_that_it_cannot_write_anew(limno):
    table = load(limno, pa.table({"id": range(100)}), "--property delta.enableDeletionVectors=true")
    load(limno, pa.table({"id": [1000]}))
    limno("iceberg sync t")
    limno("apply t delete --where id=5")
    assert "Iceberg metadata" in limno.json("erase t --where id=1000")["warnings"][0]
    assert not list(table.glob("metadata/*"))
