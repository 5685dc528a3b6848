"""The jobs that limno and its peers are timed on, as limno's commands."""

from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
POWER = "Global_active_power"
PLACES = ["origin_latitude", "origin_longitude", "destination_latitude", "destination_longitude"]
WINDOW_ORDER = "l_shipdate, l_orderkey, l_linenumber"
ROLLING_MEAN = f"avg(l_extendedprice) OVER (PARTITION BY l_suppkey ORDER BY {WINDOW_ORDER} ROWS 6 PRECEDING)"
PRICING_SUMMARY = """
    SELECT l_returnflag, l_linestatus, sum(l_quantity) AS sum_qty, sum(l_extendedprice) AS sum_base_price,
        sum(l_extendedprice * (1 - l_discount)) AS sum_disc_price,
        sum(l_extendedprice * (1 - l_discount) * (1 + l_tax)) AS sum_charge, avg(l_quantity) AS avg_qty,
        avg(l_extendedprice) AS avg_price, avg(l_discount) AS avg_disc, count(*) AS count_order
    FROM {lineitem} WHERE l_shipdate <= DATE '1998-09-02'
    GROUP BY l_returnflag, l_linestatus ORDER BY l_returnflag, l_linestatus"""
REVENUE_BY_PRIORITY = """
    SELECT o_orderpriority, count(*) AS items, sum(l_extendedprice * (1 - l_discount)) AS revenue
    FROM {lineitem} AS l JOIN {orders} AS o ON l_orderkey = o_orderkey
    GROUP BY o_orderpriority ORDER BY o_orderpriority"""
RARE_ROWS = "l_partkey % 10000 = 7"


@dataclass(frozen=True)
class Job:
    name: str
    # A file's name, or the name of the table that is made from it.
    source: str
    # `{source}`, `{target}`, `{files}` and `{tables}` stand for paths.
    command: str
    peers: tuple[str, ...] = ("polars", "duckdb")
    # What it leaves: a new `table`, a `changed` copy of its source, a CSV `file`, or the `answer` that it prints.
    result: str = "table"
    # The columns of the result whose last digits depend on the order of the arithmetic.
    computed: tuple[str, ...] = ()


def ingest(name: str, source: str) -> Job:
    return Job(name, source, "ingest '{source}' {target}")


def pipeline(name: str, source: str, *computed: str) -> Job:
    return Job(
        name, source, f"run {HERE}/{name}.toml --set source={{source}} --set target={{target}}", computed=computed
    )


def step(name: str, arguments: str, *computed: str) -> Job:
    return Job(name, "lineitem", f"apply {{source}} {arguments} --output {{target}}", computed=computed)


def query(name: str, text: str, *computed: str) -> Job:
    text = text.format(lineitem="'{source}'", orders="'{tables}/orders'")
    return Job(name, "lineitem", f'sql "{text}" --format csv', ("duckdb",), "answer", computed)


def change(name: str, command: str) -> Job:
    return Job(name, "lineitem", command, ("deltalake",), "changed")


JOBS = [
    pipeline("ingest", "meter.csv"),
    pipeline("clean", "meter", "scaled"),
    pipeline("taxi", "taxi.csv"),
    ingest("csv", "lineitem.csv"),
    ingest("flights", "flights.csv"),
    ingest("quoted", "flights-quoted.csv"),
    ingest("gzip", "flights.csv.gz"),
    ingest("small_files", "parts/*.csv"),
    ingest("json_lines", "lineitem.jsonl"),
    ingest("parquet", "lineitem.parquet"),
    Job("export", "lineitem", "export {source} {target}", result="file"),
    step("dedupe", "dedupe --keys l_orderkey --keep last --order-by l_shipdate,l_linenumber"),
    step("window", f"derive --name mean --expr '{ROLLING_MEAN}'", "mean"),
    step(
        "rolling",
        f"rolling --columns l_extendedprice --stat mean --window 7 --into mean --group-by l_suppkey"
        f" --order-by {WINDOW_ORDER.replace(' ', '')}",
        "mean",
    ),
    step("as_of", "join --with {files}/rates.parquet --on l_suppkey --as-of l_shipdate=day"),
    query(
        "tpch_q1",
        PRICING_SUMMARY,
        *["sum_base_price", "sum_disc_price", "sum_charge", "avg_qty", "avg_price", "avg_disc"],
    ),
    query("join", REVENUE_BY_PRIORITY, "revenue"),
    change("upsert", "ingest {files}/changes.parquet {target} --mode upsert --keys l_orderkey,l_linenumber"),
    change("delete", f"apply {{target}} delete --where '{RARE_ROWS}'"),
]
