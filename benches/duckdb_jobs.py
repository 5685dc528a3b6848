"""The jobs in DuckDB, which reads a table's Parquet files and writes its tables through deltalake."""

from collections.abc import Callable
from glob import glob

import duckdb
import pyarrow  # noqa: F401  (imported here so that the clock does not count it)
from deltalake import DeltaTable, write_deltalake
from jobs import PLACES, POWER, PRICING_SUMMARY, REVENUE_BY_PRIORITY, ROLLING_MEAN
from peers import Paths


def files_of(table: str) -> str:
    return f"read_parquet({DeltaTable(table).file_uris()})"


def ingest(paths: Paths) -> str:
    return f"""SELECT * FROM read_csv('{paths.source}', delim=';', nullstr='?', dateformat='%d/%m/%Y',
               types={{'Time': 'VARCHAR', 'Date': 'DATE'}})"""


def clean(paths: Paths) -> str:
    return f"""
        WITH once AS (SELECT DISTINCT ON (Meter, Date, Time) * FROM {files_of(paths.source)}),
        filled AS MATERIALIZED (
            SELECT * REPLACE (last_value({POWER} IGNORE NULLS) OVER (
                PARTITION BY Meter ORDER BY Date, Time ROWS UNBOUNDED PRECEDING) AS {POWER}) FROM once),
        spread AS (SELECT avg({POWER}) AS mean, stddev({POWER}) AS std FROM filled),
        kept AS NOT MATERIALIZED (
            SELECT filled.* FROM filled, spread WHERE {POWER} IS NULL OR abs(({POWER} - mean) / std) <= 5),
        span AS (SELECT min({POWER}) AS low, max({POWER}) AS high FROM kept)
        SELECT kept.*, ({POWER} - low) / (high - low) AS scaled FROM kept, span"""


def taxi(paths: Paths) -> str:
    return f"""
        SELECT DISTINCT fareamount, {", ".join(PLACES)}, year(origindatetime)::INT AS year,
            month(origindatetime)::INT AS month, isodow(origindatetime)::INT AS weekday,
            hour(origindatetime)::INT AS hour
        FROM read_csv('{paths.source}', nullstr=['NULL', ''], timestampformat='%m/%d/%Y %H:%M',
            types={{'origindatetime': 'TIMESTAMP'}})
        WHERE fareamount BETWEEN 3.25 AND 180 AND origindatetime IS NOT NULL
            AND {" AND ".join(f"{name} IS NOT NULL" for name in PLACES)}"""


def detected(paths: Paths) -> str:
    return f"SELECT * FROM '{paths.source}'"


def small_files(paths: Paths) -> str:
    # Left to itself, DuckDB detects each file anew, which takes over a minute.
    first = min(glob(paths.source))
    columns = {name: kind for name, kind, *_ in duckdb.sql(f"DESCRIBE FROM '{first}'").fetchall()}
    return f"SELECT * FROM read_csv('{paths.source}', auto_detect=false, header=true, columns={columns})"


def dedupe(paths: Paths) -> str:
    order = "l_shipdate DESC, l_linenumber DESC"
    return f"SELECT DISTINCT ON (l_orderkey) * FROM {files_of(paths.source)} ORDER BY l_orderkey, {order}"


def rolling_mean(paths: Paths) -> str:
    return f"SELECT *, {ROLLING_MEAN} AS mean FROM {files_of(paths.source)}"


def as_of(paths: Paths) -> str:
    return f"""SELECT l.*, day, rate FROM {files_of(paths.source)} AS l
        ASOF LEFT JOIN '{paths.files}/rates.parquet' AS r ON l.l_suppkey = r.l_suppkey AND l_shipdate >= day"""


def over_tpch(query: str) -> Callable[[Paths], str]:
    return lambda paths: query.format(lineitem=files_of(paths.source), orders=files_of(f"{paths.tables}/orders"))


TABLES: dict[str, Callable[[Paths], str]] = {
    "ingest": ingest,
    "clean": clean,
    "taxi": taxi,
    **dict.fromkeys(["csv", "flights", "quoted", "gzip", "json_lines", "parquet"], detected),
    "small_files": small_files,
    "dedupe": dedupe,
    "window": rolling_mean,
    "rolling": rolling_mean,
    "as_of": as_of,
}
FILES: dict[str, Callable[[Paths], str]] = {
    "export": lambda paths: f"SELECT * FROM {files_of(paths.source)}",
    "tpch_q1": over_tpch(PRICING_SUMMARY),
    "join": over_tpch(REVENUE_BY_PRIORITY),
}


def run(job: str, paths: Paths) -> None:
    database = duckdb.connect(config={"preserve_insertion_order": False})
    database.execute("SET enable_progress_bar = false; SET TimeZone = 'UTC'")
    if job in FILES:
        database.execute(f"COPY ({FILES[job](paths)}) TO '{paths.target}'")
    else:
        rows = database.execute(TABLES[job](paths)).to_arrow_reader(122_880)
        write_deltalake(paths.target, rows, mode="overwrite")
