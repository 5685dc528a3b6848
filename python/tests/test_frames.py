"""Frames and streams, in and out."""

import datetime
import decimal
import sqlite3
from pathlib import Path

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from programs import column, printed, python

import limno

VALUES = {
    "id": [1, 2**62 + 1, None],
    "name": ["é", "", None],
    "ratio": [0.1, -1e300, None],
    "day": [datetime.date(1, 1, 1), datetime.date(2024, 2, 29), None],
    "at": [datetime.datetime(2024, 1, 1, 0, 0, 0, 1), datetime.datetime(1969, 12, 31), None],
    "price": [decimal.Decimal("1.10"), decimal.Decimal("-99.99"), None],
    "items": [[1, None], [], None],
    "point": [{"x": 1}, {"x": None}, None],
}
SCHEMA = pa.schema({"n": pa.int64()})


def stream(batches, schema=SCHEMA):
    return pa.RecordBatchReader.from_batches(schema, batches)


def counting(*ranges):
    return stream(pa.record_batch([each], SCHEMA) for each in ranges)


class OnlyAStream:
    def __init__(self, inner):
        self.inner = inner

    def __arrow_c_stream__(self, requested_schema=None):
        return self.inner.__arrow_c_stream__(requested_schema)


@pytest.mark.parametrize(
    "convert",
    [
        lambda table: table,
        lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
        pl.DataFrame,
        pl.LazyFrame,
        duckdb.from_arrow,
        lambda table: OnlyAStream(table.to_reader(max_chunksize=1)),
    ],
    ids=["pyarrow", "pandas", "polars", "lazy", "duckdb", "stream"],
)
def test_a_frame_keeps_its_values_as_a_source_and_in_a_query(convert):
    limno.ingest(convert(pa.table(VALUES)), "t")
    assert limno.Table("t").to_arrow().to_pydict() == VALUES
    assert limno.sql("FROM d", tables={"d": convert(pa.table(VALUES))}).to_arrow().to_pydict() == VALUES


def test_rows_come_out_to_every_library():
    limno.ingest(pa.table(VALUES), "t")
    rows = limno.Table("t")
    assert rows.to_polars().to_dict(as_series=False) == pl.DataFrame(rows).to_dict(as_series=False) == VALUES
    assert pa.table(rows).to_pydict() == pa.Table.from_batches(rows.to_batches()).to_pydict() == VALUES
    assert duckdb.sql("SELECT max(id), count(*) FROM rows").fetchone() == (2**62 + 1, 3)
    frame = rows.to_pandas()
    assert list(frame.columns) == rows.schema.names == list(VALUES)
    assert frame["id"].tolist() == [1, 2**62 + 1, pd.NA]
    nothing = rows.show(where="false")
    assert nothing.to_pandas().shape == nothing.to_polars().shape == (0, len(VALUES))


def test_a_frame_in_memory_is_not_copied():
    frame = pa.table({"n": pa.array(range(1000), pa.int64())})
    result = limno.sql("FROM d", tables={"d": frame}).to_arrow()
    assert result["n"].chunk(0).buffers()[1].address == frame["n"].chunk(0).buffers()[1].address


def test_an_index_of_pandas_is_data_unless_it_only_numbers_the_rows():
    frame = pd.DataFrame({"kind": pd.Categorical(["a", "b", "a", "a"]), "n": [1, 2, 3, 4]})
    read = lambda frame: limno.sql("FROM d", tables={"d": frame}).to_arrow().to_pydict()  # noqa: E731
    assert read(frame[frame.kind == "a"]) == {"kind": ["a"] * 3, "n": [1, 3, 4]}
    assert read(frame.groupby("kind").sum()) == {"kind": ["a", "b"], "n": [8, 2]}
    assert read(frame.rename_axis("row"))["row"] == [0, 1, 2, 3]
    assert read(frame.set_index("n", drop=False)) == read(frame)


@pytest.mark.parametrize("frame", [pd.DataFrame({"mixed": [1, "a"]}), pl.Series([1])], ids=["mixed", "series"])
def test_what_is_no_table_of_arrow_is_refused(frame):
    with pytest.raises(limno.Error, match="frame://.* cannot be read: .*(mixed|one column)"):
        limno.ingest(frame, "t")


def test_a_column_of_nothing_but_nulls_is_taken():
    for make in (pa.table, pd.DataFrame, pl.DataFrame):
        limno.ingest(make({"id": [1], "note": [None], "notes": [[]]}), "t")
    assert column(limno.Table("t"), "note") == [None] * 3


def test_a_value_that_no_table_holds_is_a_bad_row():
    frame = pa.table({"at": pa.array([1000, 1001], pa.timestamp("ns"))})
    with pytest.raises(limno.OperationError, match="frame://Table"):
        limno.ingest(frame, "t")
    outcome = limno.ingest(frame, "t", on_bad_row="quarantine")
    assert (outcome.version, outcome.rows_written, outcome.rows_rejected) == (0, 1, 1)


def test_a_frame_is_recorded_by_its_fingerprint_and_is_not_replayed():
    limno.ingest(counting(range(2), range(2, 5)), "t")
    limno.sql("FROM d", tables={"d": pl.DataFrame({"n": [4, 3, 2, 1, 0]})}, output="u")
    pinned = printed("snapshot", "create", "t.lock", "t=t")[0]["fingerprint"]
    assert limno.history("t")[0].inputs == [f"frame://RecordBatchReader#{pinned}"]
    assert limno.history("u")[0].inputs == [f"frame://d#{pinned}"]
    for table in "tu":
        with pytest.raises(limno.OperationError, match="frame://.* cannot be recomputed"):
            limno.replay(table)


def test_another_frame_of_the_same_name_is_never_taken_for_loaded():
    for n in (1, 1, 2):
        limno.ingest(pa.table({"n": [n]}), "appended")
        limno.ingest(pa.table({"n": [n]}), "replaced", mode="overwrite")
        limno.sql("FROM d", tables={"d": pa.table({"n": [n]})}, output="queried", mode="append")
    assert [sorted(column(limno.Table(name), "n")) for name in ("appended", "replaced", "queried")] == [
        [1, 1, 2],
        [2],
        [1, 1, 2],
    ]


def test_a_stream_serves_work_that_reads_it_more_than_once(meter):
    Path("rules.toml").write_text('[[check]]\nunique = ["n"]\n')
    limno.ingest([counting(range(3)), counting([7])], "t")
    limno.ingest(counting([2, 3], [4]), "t", mode="upsert", keys=["n"], rules="rules.toml")
    assert sorted(column(limno.Table("t"), "n")) == [0, 1, 2, 3, 4, 7]
    once = counting(range(3))
    pairs = limno.sql("SELECT count(*) AS n FROM a, a AS again, b", tables={"a": once, "b": once})
    assert column(pairs, "n") == column(pairs, "n") == [27]
    meter.apply("join", with_=counting([1, 3]), on={"id": "n"}, how="semi")
    assert sorted(column(meter, "id")) == [1, 3]
    limno.ingest(meter.show(columns=["id"]), "copy")
    assert sorted(column(limno.Table("copy"), "id")) == [1, 3]


def test_a_generator_runs_on_the_callers_thread():
    database = sqlite3.connect(":memory:")
    batches = (pa.record_batch([database.execute("SELECT ?", [n]).fetchone()], SCHEMA) for n in range(3))
    assert limno.ingest(stream(batches), "t").rows_written == 3
    database.close()


@pytest.mark.parametrize("wrap", [lambda reader: reader, OnlyAStream])
@pytest.mark.parametrize(("raised", "seen"), [(ValueError("a bad page"), limno.Error), (KeyboardInterrupt(), None)])
def test_a_stream_that_fails_midway_commits_nothing(wrap, raised, seen):
    def batches():
        yield pa.record_batch([[1]], SCHEMA)
        raise raised

    with pytest.raises(seen or KeyboardInterrupt, match="a bad page" if seen else None):
        limno.ingest(wrap(stream(batches())), "t")
    assert not Path("t").exists()


def test_a_misspelt_option_does_not_spend_a_stream():
    reader = counting(range(3))
    with pytest.raises(limno.UsageError):
        limno.ingest(reader, "t", mode="replace")
    assert limno.ingest(reader, "t").rows_written == 3


def test_options_without_an_effect_on_a_frame_are_refused():
    for option in ({"follow": True}, {"input_format": "csv"}, {"delimiter": ";"}):
        with pytest.raises(limno.UsageError, match="no effect on frame://Table"):
            limno.ingest(pa.table({"n": [1]}), "t", **option)


def test_an_error_midway_is_not_the_end_of_the_rows():
    rows = limno.sql("SELECT CAST(n AS TINYINT) FROM d", tables={"d": counting([1], [2], [300])})
    with pytest.raises(limno.OperationError, match="300"):
        rows.to_arrow()
    with pytest.raises(pa.ArrowInvalid, match="300"):
        pa.table(rows)


def test_a_long_stream_keeps_its_order_and_each_batchs_dictionaries():
    def batch(n):
        words = pa.array([f"a word of batch {n}", None], pa.string_view())
        padding = pa.array([bytes(4 << 20)] * 2)
        return pa.record_batch({"a": pa.array([str(n), "x"]).dictionary_encode(), "b": words, "padding": padding})

    rows = limno.sql("SELECT a, b FROM d", tables={"d": stream(map(batch, range(8)), batch(0).schema)})
    expected = [row for n in range(8) for row in ({"a": str(n), "b": f"a word of batch {n}"}, {"a": "x", "b": None})]
    assert rows.to_arrow().to_pylist() == expected


def test_a_stream_is_not_held_in_memory_in_either_direction():
    most_batches_alive = python("""
        import pyarrow as pa
        most = 0
        def batches():
            global most
            for n in range(100):
                most = max(most, pa.total_allocated_bytes() >> 21)
                yield pa.record_batch({"b": [bytes(2 << 20)]})
        reader = pa.RecordBatchReader.from_batches(pa.schema({"b": pa.binary()}), batches())
        rows = limno.sql("FROM d", tables={"d": reader})
        assert sum(batch.num_rows for batch in pa.RecordBatchReader.from_stream(rows)) == 100

        endless = limno.sql("FROM generate_series(1, 1000000000000)")
        assert pa.RecordBatchReader.from_stream(endless).read_next_batch().num_rows > 0
        print(most)
    """)
    assert int(most_batches_alive) < 25


def test_a_slice_of_nested_structs_keeps_its_own_rows():
    pairs = pa.list_(pa.struct({"b": pa.struct({"c": pa.int64()})}), 2)
    structs = [{"b": {"c": n}} if n != 2 else None for n in range(5)]
    frame = pa.table({"s": structs, "pair": pa.array([[each, each] for each in structs], pairs)}).slice(1, 3)
    assert limno.sql("FROM d", tables={"d": frame}).to_arrow().to_pylist() == frame.to_pylist()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: stream([pa.record_batch({"n": [3.0]})]), "n: double.*declares.*n: int64"),
        (lambda: pd.DataFrame({"m": pd.period_range("2024-01", periods=2, freq="M")}), "`m`.*to_timestamp"),
        (lambda: pl.DataFrame({"o": pl.Series([object()], dtype=pl.Object)}), "`o`, of the type Object"),
        (lambda: duckdb.sql(f"SELECT {2**127 - 1}::HUGEINT AS h"), "`h`.*more than the 38 digits"),
    ],
    ids=["batch", "period", "object", "hugeint"],
)
def test_values_that_would_be_misread_are_refused(make, message):
    with pytest.raises(limno.Error, match=message):
        limno.ingest(make(), "t")
    assert not Path("t/_delta_log").exists()


def test_a_value_in_the_place_of_an_expression_is_that_value():
    wanted = {
        "day": datetime.date(2024, 1, 5),
        "at": datetime.datetime(2024, 1, 5, 1, 2, 3, 4),
        "price": decimal.Decimal("12345678901234567890.123456789012345678"),
        "ratio": float("-inf"),
        "name": None,
    }
    types = [pa.date32(), pa.timestamp("us"), pa.decimal128(38, 18), pa.float64(), pa.string()]
    limno.ingest(pa.Table.from_pylist([{"name": "a"}], pa.schema(zip(wanted, types, strict=True))), "t")
    limno.apply("t", "update", set=wanted)
    assert limno.Table("t").to_arrow().to_pylist() == [wanted]
    limno.apply("t", "update", set={"price": "-1.123456789012345678"})
    assert limno.Table("t").to_arrow()["price"].to_pylist() == [decimal.Decimal("-1.123456789012345678")]


def test_an_empty_list_of_columns_does_not_mean_all_of_them(meter):
    with pytest.raises(limno.UsageError, match="`columns` is empty"):
        meter.apply("drop-nulls", columns=[])
