"""Run one workload on one peer: peers.py polars|duckdb ingest|clean|taxi SOURCE TARGET.

Prints the seconds that the work took, without interpreter start-up and imports.
"""

import sys
import time

import duckdb
import polars as pl
import pyarrow  # noqa: F401  (imported here so that the clock does not count it)
from deltalake import DeltaTable, write_deltalake

POWER = "Global_active_power"
PLACES = ["origin_latitude", "origin_longitude", "destination_latitude", "destination_longitude"]


def polars_ingest(source: str) -> pl.LazyFrame:
    frame = pl.scan_csv(source, separator=";", null_values="?")
    return frame.with_columns(pl.col("Date").str.to_date("%d/%m/%Y"))


def polars_clean(source: str) -> pl.LazyFrame:
    power = pl.col(POWER)
    return (
        pl.scan_delta(source)
        .unique(["Meter", "Date", "Time"])
        .sort("Meter", "Date", "Time")
        .with_columns(power.forward_fill().over("Meter"))
        .filter(power.is_null() | (((power - power.mean()) / power.std()).abs() <= 5))
        .with_columns(scaled=(power - power.min()) / (power.max() - power.min()))
    )


def polars_taxi(source: str) -> pl.LazyFrame:
    at = pl.col("origindatetime").str.to_datetime("%m/%d/%Y %H:%M")
    return (
        pl.scan_csv(source, null_values=["NULL", ""])
        .filter(pl.col("fareamount").is_between(3.25, 180.0))
        .select(
            "fareamount",
            *PLACES,
            year=at.dt.year(),
            month=at.dt.month().cast(pl.Int32),
            weekday=at.dt.weekday().cast(pl.Int32),
            hour=at.dt.hour().cast(pl.Int32),
        )
        .drop_nulls()
        .unique()
    )


def duckdb_ingest(source: str) -> str:
    return f"""SELECT * FROM read_csv('{source}', delim=';', nullstr='?', dateformat='%d/%m/%Y',
               types={{'Time': 'VARCHAR', 'Date': 'DATE'}})"""


def duckdb_clean(source: str) -> str:
    return f"""
        WITH once AS (SELECT DISTINCT ON (Meter, Date, Time) * FROM read_parquet({DeltaTable(source).file_uris()})),
        filled AS MATERIALIZED (
            SELECT * REPLACE (last_value({POWER} IGNORE NULLS) OVER (
                PARTITION BY Meter ORDER BY Date, Time ROWS UNBOUNDED PRECEDING) AS {POWER}) FROM once),
        spread AS (SELECT avg({POWER}) AS mean, stddev({POWER}) AS std FROM filled),
        kept AS NOT MATERIALIZED (
            SELECT filled.* FROM filled, spread WHERE {POWER} IS NULL OR abs(({POWER} - mean) / std) <= 5),
        span AS (SELECT min({POWER}) AS low, max({POWER}) AS high FROM kept)
        SELECT kept.*, ({POWER} - low) / (high - low) AS scaled FROM kept, span"""


def duckdb_taxi(source: str) -> str:
    return f"""
        SELECT DISTINCT fareamount, {", ".join(PLACES)}, year(origindatetime)::INT AS year,
            month(origindatetime)::INT AS month, isodow(origindatetime)::INT AS weekday,
            hour(origindatetime)::INT AS hour
        FROM read_csv('{source}', nullstr=['NULL', ''], timestampformat='%m/%d/%Y %H:%M',
            types={{'origindatetime': 'TIMESTAMP'}})
        WHERE fareamount BETWEEN 3.25 AND 180 AND origindatetime IS NOT NULL
            AND {" AND ".join(f"{name} IS NOT NULL" for name in PLACES)}"""


POLARS = {"ingest": polars_ingest, "clean": polars_clean, "taxi": polars_taxi}
DUCKDB = {"ingest": duckdb_ingest, "clean": duckdb_clean, "taxi": duckdb_taxi}


def main() -> None:
    peer, workload, source, target = sys.argv[1:]
    started = time.perf_counter()
    if peer == "polars":
        POLARS[workload](source).sink_delta(target, mode="overwrite")
    else:
        database = duckdb.connect(config={"preserve_insertion_order": False})
        database.execute("SET enable_progress_bar = false")
        write_deltalake(target, database.execute(DUCKDB[workload](source)).to_arrow_reader(122_880), mode="overwrite")
    print(f"{time.perf_counter() - started:.3f}")


if __name__ == "__main__":
    main()
