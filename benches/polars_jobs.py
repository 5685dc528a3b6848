"""The jobs in Polars, which writes its tables through deltalake."""

from collections.abc import Callable

import deltalake  # noqa: F401  (imported here so that the clock does not count it)
import polars as pl
import pyarrow  # noqa: F401
from jobs import PLACES, POWER, WINDOW_ORDER
from peers import Paths

LINEITEM = {
    **dict.fromkeys(["l_orderkey", "l_partkey", "l_suppkey", "l_linenumber"], pl.Int64),
    **dict.fromkeys(["l_quantity", "l_extendedprice", "l_discount", "l_tax"], pl.Float64),
    **dict.fromkeys(["l_returnflag", "l_linestatus"], pl.String),
    **dict.fromkeys(["l_shipdate", "l_commitdate", "l_receiptdate"], pl.Date),
    **dict.fromkeys(["l_shipinstruct", "l_shipmode", "l_comment"], pl.String),
}


def ingest(paths: Paths) -> pl.LazyFrame:
    frame = pl.scan_csv(paths.source, separator=";", null_values="?")
    return frame.with_columns(pl.col("Date").str.to_date("%d/%m/%Y"))


def clean(paths: Paths) -> pl.LazyFrame:
    power = pl.col(POWER)
    return (
        pl.scan_delta(paths.source)
        .unique(["Meter", "Date", "Time"])
        .sort("Meter", "Date", "Time")
        .with_columns(power.forward_fill().over("Meter"))
        .filter(power.is_null() | (((power - power.mean()) / power.std()).abs() <= 5))
        .with_columns(scaled=(power - power.min()) / (power.max() - power.min()))
    )


def taxi(paths: Paths) -> pl.LazyFrame:
    at = pl.col("origindatetime").str.to_datetime("%m/%d/%Y %H:%M")
    return (
        pl.scan_csv(paths.source, null_values=["NULL", ""])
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


def dedupe(paths: Paths) -> pl.LazyFrame:
    return pl.scan_delta(paths.source).sort("l_shipdate", "l_linenumber").unique("l_orderkey", keep="last")


def rolling_mean(paths: Paths) -> pl.LazyFrame:
    mean = pl.col("l_extendedprice").rolling_mean(7, min_samples=1)
    return pl.scan_delta(paths.source).with_columns(mean=mean.over("l_suppkey", order_by=WINDOW_ORDER.split(", ")))


def as_of(paths: Paths) -> pl.LazyFrame:
    rates = pl.scan_parquet(f"{paths.files}/rates.parquet").sort("day")
    items = pl.scan_delta(paths.source).sort("l_shipdate")
    return items.join_asof(rates, left_on="l_shipdate", right_on="day", by="l_suppkey", check_sortedness=False)


def detected_csv(paths: Paths) -> pl.LazyFrame:
    return pl.scan_csv(paths.source, try_parse_dates=True)


def lineitem_csv(paths: Paths) -> pl.LazyFrame:
    return pl.scan_csv(paths.source, schema=LINEITEM)


TABLES: dict[str, Callable[[Paths], pl.LazyFrame]] = {
    "ingest": ingest,
    "clean": clean,
    "taxi": taxi,
    "csv": lineitem_csv,
    "flights": detected_csv,
    "quoted": detected_csv,
    "gzip": detected_csv,
    "small_files": lineitem_csv,
    "json_lines": lambda paths: pl.scan_ndjson(paths.source, schema=LINEITEM),
    "parquet": lambda paths: pl.scan_parquet(paths.source),
    "dedupe": dedupe,
    "window": rolling_mean,
    "rolling": rolling_mean,
    "as_of": as_of,
}


def run(job: str, paths: Paths) -> None:
    if job == "export":
        pl.scan_delta(paths.source).sink_csv(paths.target)
    else:
        TABLES[job](paths).sink_delta(paths.target, mode="overwrite")
