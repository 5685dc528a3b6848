"""Tables with the features that Spark and Databricks turn on: limno writes to them, and keeps each feature's rules."""

import json
from datetime import date

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from delta_log import (
    HandMadeLog,
    by_deltalake,
    domain,
    field,
    mapped,
    metadata,
    protocol,
    struct,
    versions,
)
from deltalake import DeltaTable, write_deltalake
from harness import wait_until

ROW_TRACKING = {
    "delta.enableRowTracking": "true",
    "delta.rowTracking.materializedRowIdColumnName": "_id",
    "delta.rowTracking.materializedRowCommitVersionColumnName": "_version",
}


@pytest.fixture
def log(limno):
    return HandMadeLog(limno.folder / "t")


def rows(limno, table="t"):
    return sorted((tuple(row.values()) for row in limno.json(f"show {table}")), key=repr)


def load(limno, text, options="", code=0):
    return limno(f"ingest - t {options}", stdin=text, code=code).stderr


def row_id_ranges(log):
    adds = [add for version in range(len(log.commits())) for add in log.actions("add", version)]
    counts = {add["path"]: (add["baseRowId"], json.loads(add["stats"])["numRecords"]) for add in adds}
    return sorted((first, first + count) for first, count in counts.values())


def last_row_id(log):
    (mark,) = log.actions("domainMetadata")
    return json.loads(mark["configuration"])["rowIdHighWaterMark"]


def test_racing_appends_get_distinct_row_ids_across_checkpoints(limno, log):
    properties = ROW_TRACKING | {"delta.checkpointInterval": "2"}
    mark = domain("delta.rowTracking", {"rowIdHighWaterMark": 99})
    log.commit(protocol(["rowTracking", "domainMetadata"]), metadata([field("n", "long")], properties), mark)
    names = [limno.write(f"{n}.csv", f"n\n{n}\n{n}\n").name for n in range(5)]
    writers = [limno.start(f"ingest {name} t") for name in names]
    wait_until(lambda: all(writer.poll() is not None for writer in writers))
    assert row_id_ranges(log) == [(first, first + 2) for first in range(100, 110, 2)]
    assert [log.actions("add", version)[0]["defaultRowCommitVersion"] for version in range(1, 6)] == [1, 2, 3, 4, 5]
    assert last_row_id(log) == 109
    assert list(log.folder.glob("*.checkpoint.parquet"))
    load(limno, "n\n7\n", "--mode overwrite")
    assert last_row_id(log) == 110
    assert sorted(file["baseRowId"] for file in log.actions("remove")) == list(range(100, 110, 2))
    limno("restore t@v1")
    assert [(add["baseRowId"], add["defaultRowCommitVersion"]) for add in log.actions("add")] == [(100, 1)]
    load(limno, "n\n8\n")
    assert last_row_id(log) == 111


def test_turning_row_tracking_on_gives_ids_to_the_files_that_are_there(limno, log):
    load(limno, "n\n1\n2\n")
    limno("property set t delta.enableRowTracking=true")
    assert [(add["baseRowId"], add["dataChange"]) for add in log.actions("add")] == [(0, False)]
    assert last_row_id(log) == 1
    assert {"rowTracking", "domainMetadata"} <= set(DeltaTable(log.path).protocol().writer_features)
    assert by_deltalake(log.path)["n"].to_pylist() == [1, 2]


def test_clustering_follows_its_column_and_keeps_its_statistics(limno, log):
    fields, unindexed = [field("n", "long"), field("city", "string")], {"delta.dataSkippingNumIndexedCols": "0"}
    clustered = log.add("liquid.parquet", pa.table({"n": [0], "city": ["Bern"]}), clusteringProvider="liquid")
    keys = domain("delta.clustering", {"clusteringColumns": [["city"]]})
    log.commit(protocol(["clustering", "domainMetadata"]), metadata(fields, unindexed), keys, clustered)
    load(limno, "n,city\n1,Lyon\n2,Oslo\n")
    assert json.loads(log.actions("add")[0]["stats"])["maxValues"] == {"city": "Oslo"}
    load(limno, "n,city\n3,Rome\n")
    limno("optimize t")
    assert "liquid.parquet" not in [file["path"] for file in log.actions("remove")]
    assert "clustered by `city`" in limno("apply t select --columns n", code=1).stderr
    assert "cannot be partitioned" in load(limno, "n,city\n1,Lyon\n", "--mode overwrite --partition-by n", code=1)
    limno("apply t rename --map city=town")
    assert json.loads(log.actions("domainMetadata")[0]["configuration"]) == {"clusteringColumns": [["town"]]}
    limno("restore t@v0")
    assert json.loads(log.actions("domainMetadata")[0]["configuration"]) == {"clusteringColumns": [["city"]]}
    assert log.actions("add")[0]["clusteringProvider"] == "liquid"


def identity_table(log, **settings):
    settings = {"start": 100, "step": 10, "allowExplicitInsert": False} | settings
    identity = field("id", "long", {f"delta.identity.{key}": value for key, value in settings.items()}, nullable=False)
    log.commit(versions(1, 6), metadata([identity, field("city", "string"), field("n", "long")]))


def test_an_identity_value_is_given_out_once(limno, log):
    identity_table(log)
    load(limno, "city,n\nLyon,1\nOslo,2\n")
    assert rows(limno) == [(100, "Lyon", 1), (110, "Oslo", 2)]
    load(limno, "city,n\nOslo,3\nRome,4\n", "--mode upsert --keys city")
    assert rows(limno) == [(100, "Lyon", 1), (110, "Oslo", 3), (120, "Rome", 4)]
    load(limno, "id,n\n110,5\n", "--mode upsert --keys id")
    for line in ["ingest - t", "ingest - t --mode upsert --keys city", "apply t update --set id=id+1"]:
        refusal = limno(line, stdin="id,city,n\n100,Bern,6\n", code=1).stderr
        assert "identity column" in refusal and "`id`" in refusal
    assert "identity column `id`" in load(limno, "id,city,n\n100,Bern,6\n", "--mode overwrite", code=1)
    limno("restore t@v1")
    load(limno, "city,n\nBern,7\n", "--mode overwrite")
    assert rows(limno) == [(130, "Bern", 7)]


def test_new_identity_values_pass_those_that_rows_bring(limno, log):
    identity_table(log, start=-1, step=-2, allowExplicitInsert=True)
    load(limno, "id,city\n-6,Lyon\n,Oslo\n")
    load(limno, "city\nRome\n")
    assert limno.column("t", "id") == [-9, -7, -6]
    assert "identity column" in limno("apply t update --set id=id-100", code=1).stderr


def test_an_identity_column_never_wraps_around(limno, log):
    identity_table(log, start=1, step=1, highWaterMark=2**63 - 2)
    assert "run out" in load(limno, "city\nLyon\nOslo\n", code=1)


def test_a_default_fills_a_column_that_the_source_lacks_and_never_a_null(limno, log):
    state = field("state", "string", {"CURRENT_DEFAULT": "'new'"})
    log.commit(protocol(["allowColumnDefaults"]), metadata([field("id", "long"), state]))
    limno.write("rules.toml", '[[check]]\nnot-null = ["state"]\n')
    load(limno, "id\n1\n", "--rules rules.toml")
    load(limno, "id,state\n2,\n3,old\n")
    load(limno, "id\n2\n3\n4\n", "--mode upsert --keys id")
    assert rows(limno) == [(1, "new"), (2, None), (3, "old"), (4, "new")]
    limno.write("batch/a.csv", "id\n5\n")
    limno.write("batch/b.csv", "id,state\n6,\n7,old\n")
    limno("ingest batch t")
    assert rows(limno)[4:] == [(5, "new"), (6, None), (7, "old")]
    assert "has the default 'new'" in load(limno, "id,state\n1,5\n", "--mode overwrite", code=1)


def generated_table(log):
    code = field("code", "string", {"delta.generationExpression": "concat(area, regexp_replace(lot, '-', ''))"})
    fields = [field("area", "string"), field("lot", "string"), code]
    log.commit(versions(1, 4), metadata(fields, {"delta.constraints.known": 'area IN ("N", "S")'}))


def test_a_tables_expressions_have_sparks_values_in_every_write(limno, log):
    generated_table(log)
    load(limno, "area,lot\nN,a-b-c\nS,\n")
    assert rows(limno) == [("N", "a-b-c", "Nabc"), ("S", None, None)]
    assert "constraint `known`" in load(limno, "area,lot\nW,a\n", code=1)
    load(limno, "area,lot\nS,d-e\n", "--mode upsert --keys area")
    limno("""apply t update --set "lot='f'" --where "area = 'N'" """)
    assert rows(limno) == [("N", "f", "Nf"), ("S", "d-e", "Sde")]
    load(limno, "area,lot\nN,g\n", "--mode overwrite")
    assert rows(limno) == [("N", "g", "Ng")]
    load(limno, "area,lot\nN,-g\n", """--mode overwrite --replace-where "code = 'Ng'" """)
    assert rows(limno) == [("N", "-g", "Ng")]


def test_optimize_computes_and_checks_nothing(limno, log):
    generated_table(log)
    odd = pa.table({"area": ["W"], "lot": ["1"], "code": pa.array([None], pa.string())})
    log.commit(log.add("a.parquet", odd), log.add("b.parquet", odd))
    assert limno.json("optimize t")["committed"]
    assert rows(limno) == [("W", "1", None)] * 2


def test_nested_invariants_and_the_length_of_a_varchar_are_enforced(limno, log):
    invariant = {"delta.invariants": json.dumps({"expression": {"expression": "box.lid.weight > 0"}})}
    box = field("box", struct(field("lid", struct(field("weight", "long", invariant)))))
    log.commit(versions(1, 2), metadata([box, field("tag", "string", {"__CHAR_VARCHAR_TYPE_STRING": "varchar(2)"})]))
    row, json_lines = '{{"box":{{"lid":{{"weight":{}}}}},"tag":"{}"}}\n'.format, "--input-format jsonl"
    load(limno, row(1, "éé"), json_lines)
    assert "invariant on `weight`" in load(limno, row(0, "a"), json_lines, code=1)
    assert "limit of 2 characters" in load(limno, row(1, "abc"), json_lines, code=1)


def variant_table(log, *values):
    kind = pa.struct([pa.field("value", pa.binary(), False), pa.field("metadata", pa.binary(), False)])
    log.commit(protocol(reader=["variantType"]), metadata([field("id", "long"), field("v", "variant")]))
    for number, value in enumerate(values):
        column = pa.array([value and {"metadata": b"\x01\x00\x00", "value": value}], kind)
        log.commit(log.add(f"{number}.parquet", pa.table({"id": [number], "v": column})))


def test_a_variant_is_json_text_both_ways(limno, log, duck):
    variant_table(log, b"\x0c\x05", None)
    document = {"a": [1, 2.50, None], "é": {"long": "x" * 70}}
    load(limno, json.dumps({"id": 2, "v": document}), "--input-format jsonl")
    limno("apply t update --set id=id+10")
    assert [(key, text and json.loads(text)) for key, text in rows(limno)] == [(10, 5), (11, None), (12, document)]
    assert limno.types("t")["v"] == "variant"
    (theirs,) = duck.execute(f"SELECT v::JSON FROM delta_scan('{log.path}') WHERE id = 12").fetchone()
    assert json.loads(theirs) == document
    assert "is not JSON" in load(limno, "id,v\n3,plain\n", code=1)


def test_a_variant_that_json_cannot_hold_is_never_harmed(limno, log):
    a_date = b"\x2c\x01\x00\x00\x00"
    variant_table(log, a_date, b"\x0c\x05")
    assert rows(limno) == [(0, f'"{date(1970, 1, 2)}"'), (1, "5")]
    assert "holds a date" in limno("apply t update --set id=7 --where id=0", code=1).stderr
    limno("optimize t")
    (add,) = log.actions("add")
    assert [v["value"] for v in pq.read_table(log.path / add["path"])["v"].to_pylist()] == [a_date, b"\x0c\x05"]


def test_a_shredded_variant_blocks_only_its_own_column(limno, log):
    log.commit(
        protocol(reader=["variantType", "variantShredding"]), metadata([field("id", "long"), field("v", "variant")])
    )
    shredded = pa.table({"id": [1], "v": [{"metadata": b"\x01\x00\x00", "typed_value": 5}]})
    log.commit(log.add("a.parquet", shredded), log.add("b.parquet", shredded))
    assert limno.column("t", "id") == [1, 1]
    for line in ["show t", "optimize t"]:
        assert "shredded" in limno(line, code=1).stderr


@pytest.mark.parametrize(("mode", "expected"), [("name", "by name"), ("id", "by id")])
def test_column_mapping_heeds_its_mode_at_every_depth(limno, log, mode, expected):
    def numbered(name, kind, number):
        return pa.field(name, kind, metadata={"PARQUET:field_id": str(number)})

    element = pa.struct([numbered("c2", pa.string(), 8), numbered("other", pa.string(), 2)])
    stored = pa.table(
        {"c1": [[{"c2": "by name", "other": "by id"}]]}, pa.schema([numbered("c1", pa.list_(element), 1)])
    )
    stops = {"type": "array", "containsNull": True, "elementType": struct(mapped("city", "string", 2, "c2"))}
    properties = {"delta.columnMapping.mode": mode, "delta.columnMapping.maxColumnId": "8"}
    log.commit(versions(2, 5), metadata([mapped("stops", stops, 1, "c1")], properties), log.add("a.parquet", stored))
    load(limno, '{"stops":[{"city":"Oslo","zip":1}]}\n', "--input-format jsonl --merge-schema")
    found = [stop for (stops,) in rows(limno) for stop in stops]
    assert found == [{"city": "Oslo", "zip": 1}, {"city": expected, "zip": None}]
    assert log.actions("metaData")[0]["configuration"]["delta.columnMapping.maxColumnId"] == "9"


def test_columns_that_swap_names_keep_what_was_declared_of_them(limno, log):
    schema = pa.schema([pa.field("a", pa.int64(), False, {"comment": "first"}), ("b", pa.string())])
    properties = {"delta.columnMapping.mode": "name"}
    write_deltalake(log.path, pa.table({"a": [1], "b": ["x"]}, schema), configuration=properties)
    limno("property set t delta.dataSkippingStatsColumns=a")
    limno("apply t rename --map a=b,b=a")
    before, after = (json.loads(log.actions("metaData", version)[0]["schemaString"])["fields"] for version in (0, -1))
    assert after == [before[0] | {"name": "b"}, before[1] | {"name": "a"}]
    assert limno.json("detail t")["properties"]["delta.dataSkippingStatsColumns"] == "`b`"
    assert by_deltalake(log.path).to_pylist() == [{"b": 1, "a": "x"}]


def test_void_and_required_fields_stay_as_declared(limno, log):
    place = struct(field("city", "string", nullable=False), field("nothing", "void"))
    log.commit(versions(1, 2), metadata([field("id", "long"), field("note", "void"), field("place", place)]))
    load(limno, '{"id":1,"note":null,"place":{"city":"Lyon"}}\n{"id":2}\n', "--input-format jsonl")
    written = pq.read_schema(log.path / log.actions("add")[0]["path"])
    assert written.names == ["id", "place"]
    assert list(written.field("place").type) == [pa.field("city", pa.string(), False)]
    assert pl.read_delta(log.path, columns=["id", "note"]).rows() == [(1, None), (2, None)]
    assert "void" in load(limno, "id,note\n3,something\n", code=1)


def test_a_restore_brings_back_the_features_that_its_version_needs(limno, log):
    load(limno, "at\n2024-01-01T00:00:00\n")
    load(limno, "n\n1\n", "--mode overwrite")
    log.commit(versions(1, 2))
    limno("restore t@v0")
    assert DeltaTable(log.path).protocol().reader_features == ["timestampNtz"]


def test_the_digits_of_an_old_bound_do_not_hide_a_float_that_was_widened(limno, log):
    widened = field("x", "double", {"delta.typeChanges": [{"fromType": "float", "toType": "double"}]})
    stats = json.dumps({"numRecords": 1, "minValues": {"x": 0.1}, "maxValues": {"x": 0.1}, "nullCount": {"x": 0}})
    old = log.add("a-limno.snappy.parquet", pa.table({"x": pa.array([0.1], pa.float32())}), stats=stats)
    log.commit(protocol(reader=["typeWidening"]), metadata([widened]), old)
    assert len(limno.json("show t --where 'x > 0.1'")) == 1


def test_in_commit_timestamps_say_since_when_they_are_on(limno, log):
    load(limno, "n\n1\n")
    limno("property set t delta.enableInCommitTimestamps=true")
    load(limno, "n\n2\n")
    first, second = (log.actions("commitInfo", version)[0]["inCommitTimestamp"] for version in (1, 2))
    properties = DeltaTable(log.path).metadata().configuration
    assert properties["delta.inCommitTimestampEnablementVersion"] == "1"
    assert int(properties["delta.inCommitTimestampEnablementTimestamp"]) == first < second


def test_indexing_more_columns_hides_no_old_row(limno, log):
    load(limno, "a,b\n1,2\n", "--property delta.dataSkippingNumIndexedCols=1")
    limno("property unset t delta.dataSkippingNumIndexedCols")
    assert DeltaTable(log.path).to_pyarrow_table(filters=[("b", "=", 2)]).num_rows == 1


def expire_progress(log, keep_log):
    """Leaves the table as Spark does a month later: with a checkpoint that has no `txn`."""
    write_deltalake(log.path, pa.table({"n": [0]}), mode="append")
    log.age(30)
    DeltaTable(log.path).create_checkpoint()
    (checkpoint,) = log.folder.glob("*.checkpoint.parquet")
    assert pq.read_table(checkpoint)["txn"].drop_null().to_pylist() == []
    for commit in [] if keep_log else log.commits()[:-1]:
        commit.unlink()


@pytest.mark.parametrize("keep_log", [True, False])
def test_progress_is_found_again_after_it_has_expired(limno, log, keep_log):
    limno.write("a.csv", "n\n1\n")
    limno("ingest a.csv t --property delta.setTransactionRetentionDuration=1d")
    expire_progress(log, keep_log)
    assert not limno.json("ingest a.csv t")["committed"]


def test_progress_that_cannot_be_found_again_is_an_error(limno, log):
    limno.write("a.csv", "n\n1\n")
    limno("ingest a.csv t --property delta.setTransactionRetentionDuration=1d")
    DeltaTable(log.path).update({"n": "2"})
    expire_progress(log, keep_log=False)
    assert "no longer says what was loaded" in limno("ingest a.csv t", code=1).stderr
    assert limno.column("t", "n") == [0, 2]


def test_statistics_survive_a_checkpoint_that_has_them_only_as_structs(limno, log):
    formats = {"delta.checkpoint.writeStatsAsJson": "false", "delta.checkpoint.writeStatsAsStruct": "true"}
    log.commit(versions(1, 3), metadata([field("n", "long")], formats | {"delta.checkpointInterval": "2"}))
    load(limno, "n\n1\n2\n")
    (checkpoint,) = log.folder.glob("*.checkpoint.parquet")
    (add,) = pq.read_table(checkpoint)["add"].drop_null().to_pylist()
    assert (add.get("stats"), add["stats_parsed"]["maxValues"]) == (None, {"n": 2})
    load(limno, "n\n3\n", "--mode overwrite")
    limno("restore t@v1")
    assert json.loads(log.actions("add")[0]["stats"])["maxValues"] == {"n": 2}


@pytest.mark.parametrize("kind", [pa.float32(), pa.float64()])
def test_no_bound_in_a_footer_hides_a_nan(limno, log, duck, kind):
    pq.write_table(pa.table({"id": [0, 1], "x": pa.array([1, float("nan")], kind)}), limno.folder / "a.parquet")
    limno("ingest a.parquet t")
    assert by_deltalake(log.path, query="SELECT id FROM t WHERE x > 5")["id"].to_pylist() == [1]
    assert duck.execute(f"SELECT id FROM delta_scan('{log.path}') WHERE x > 5").fetchall() == [(1,)]


def test_a_partition_keeps_the_sign_of_its_zero(limno):
    pq.write_table(pa.table({"id": [1, 2], "x": [-0.0, 0.0]}), limno.folder / "a.parquet")
    limno("ingest a.parquet t --partition-by x")
    assert repr(rows(limno)) == "[(1, -0.0), (2, 0.0)]"
