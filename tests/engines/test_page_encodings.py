"""Columns whose encoding changes from page to page: other readers get the values, and the bounds are true."""

import duckdb
import polars as pl
import pyarrow.compute as pc
import pyarrow.parquet as pq
from harness import same_frames

ROWS = 600_000
COLUMNS = {
    "id": "i",
    "repeats_then_varies": "CASE WHEN i < 100000 THEN i % 7 ELSE hash(i) >> 2 END::BIGINT",
    "fills_its_dictionary": "(i // 3)::INT",
    "starts_with_nulls": "CASE WHEN i > 200000 THEN 'k' || i % 300 END",
    "only_nulls": "NULL::DOUBLE",
    "sparse": "CASE WHEN i % 50000 = 1 THEN -i / 8 END",
    "late_nan": "CASE WHEN i = 400000 THEN 'nan'::DOUBLE WHEN i % 2 = 0 THEN -0e0 ELSE i % 9 END",
    "long_and_alike": "repeat('é', 20) || i // 5",
    "amount": "((i % 20011 - 9000) / 100)::DECIMAL(12, 2)",
}


def test_other_readers_get_the_values_and_true_bounds(limno):
    listed = ", ".join(f"{value} AS {name}" for name, value in COLUMNS.items())
    rows = duckdb.sql(f"SELECT {listed} FROM range({ROWS}) AS t(i)")
    rows.write_parquet(str(limno.folder / "rows.parquet"))
    limno("ingest rows.parquet t --threads 1")
    [file] = (limno.folder / "t").glob("*.parquet")

    for found in [pl.read_parquet(file), duckdb.read_parquet(str(file)).pl(), pl.from_arrow(pq.read_table(file))]:
        same_frames(found, rows.pl())
    parquet = pq.ParquetFile(file)
    assert parquet.num_row_groups > 1
    for group in range(parquet.num_row_groups):
        for position, values in enumerate(parquet.read_row_group(group).columns):
            stated = parquet.metadata.row_group(group).column(position).statistics
            assert stated.null_count == values.null_count
            has_nan = values.type == "double" and pc.any(pc.is_nan(values)).as_py()
            if has_nan or values.null_count == len(values):
                assert not stated.has_min_max
            else:
                assert {"min": stated.min, "max": stated.max} == pc.min_max(values).as_py()
