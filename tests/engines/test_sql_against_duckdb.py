"""Random queries over small random tables give DuckDB's rows, on one thread and on several.

The tables are full of nulls, NaN, -0.0, extremes and ties. The queries keep to what both engines define alike.
"""

import datetime as dt
import json
import math
import os
import random
import shlex
from decimal import Decimal

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

SEEDS = range(int(os.environ.get("LIMNO_SQL_SEEDS", "4")))
NOON = dt.datetime(2024, 3, 1, 12)
COLUMNS = {
    "k": (pa.int64(), [1, 2, 3]),
    "n": (pa.int32(), [0, 1, -1, 2, 7, 2**31 - 1, -(2**31)]),
    "x": (pa.float64(), [0.0, -0.0, 1.5, 1.5, -2.0, 9.97e36, math.inf, -math.inf, math.nan, -math.nan]),
    "y": (pa.float64(), [0.0, -0.0, 0.25, 1.0, -3.0]),
    "f": (pa.float32(), [0.0, -0.0, 0.1, 2.5, math.nan]),
    "m": (pa.decimal128(20, 2), [Decimal(text) for text in ["0", "1", "0.5", "-2.25", "12345678901234567.89"]]),
    "s": (pa.string(), ["", "a", "A", "ab", "é"]),
    "d": (pa.date32(), [dt.date(2024, 2, 28), dt.date(2024, 3, 1), dt.date(2024, 3, 2), dt.date(1500, 1, 1)]),
    "t": (pa.timestamp("us"), [NOON, NOON + dt.timedelta(hours=1), NOON + dt.timedelta(4), dt.datetime(9999, 12, 31)]),
}
# The expressions of one list can be compared with each other.
FAMILIES = [
    (["k", "n", "n % 2"], ["0", "1", "2", "7"]),
    (["x", "y", "-x", "x * y", "y / y", "x - x"], ["0", "1.5", "-2", "0.25", "CAST('NaN' AS DOUBLE)"]),
    (["f"], ["0", "0.1", "2.5", "3"]),
    (["m", "m * 1.005", "m + 0.1"], ["0.5", "1.005", "12345678901234567.89", "12345678901234567.88", "1"]),
    (["s"], ["''", "'a'", "'b'", "'é'"]),
    (["t", "d + INTERVAL '36 hours'"], ["TIMESTAMP '9999-12-31 00:00:00'", "'2024-03-01 12:00:00'", "d"]),
    (["t - TIMESTAMP '2024-03-01 12:00:00'"], ["INTERVAL '1 day'", "INTERVAL '60 minutes'", "INTERVAL '96 hours'"]),
]
KEYS = ["k", "n", "x", "y", "f", "m", "s", "d", "t"]
AGGREGATES = [
    *(f"{function}({column})" for function in ["min", "max", "count"] for column in ["x", "f", "m", "s", "t"]),
    *(f"{function}({column})" for function in ["sum", "avg"] for column in ["n", "x", "y"]),
    *["sum(m)", "count(DISTINCT x)", "sum(DISTINCT n)", "sum(DISTINCT m)", "var_pop(y)", "bool_and(n > 0)"],
]
FRAMES = [
    "ORDER BY id ROWS 1 PRECEDING",
    "ORDER BY id ROWS BETWEEN 1 PRECEDING AND 2 FOLLOWING",
    "ORDER BY id ROWS BETWEEN 3 PRECEDING AND 2 PRECEDING",
    "ORDER BY id ROWS BETWEEN 1 FOLLOWING AND UNBOUNDED FOLLOWING",
    "ORDER BY x NULLS LAST",
    "ORDER BY y DESC NULLS FIRST",
    "ORDER BY k NULLS FIRST RANGE 1 PRECEDING",
    "ORDER BY d NULLS LAST RANGE BETWEEN 2 PRECEDING AND CURRENT ROW",
    "ORDER BY t NULLS LAST RANGE BETWEEN INTERVAL '1 hour' PRECEDING AND CURRENT ROW",
]


def condition(rng, depth=2, family=None):
    family = family if family and rng.random() < 0.6 else rng.choice(FAMILIES)
    values, constants = family
    value, other = rng.choice(values), rng.choice(values + constants)
    negation = rng.choice(["", "NOT "])
    listed = ", ".join(rng.choices(constants, k=rng.choice([1, 2, 5])))
    simple = [
        f"{value} {rng.choice(['=', '<>', '<', '<=', '>', '>='])} {other}",
        f"{value} = {rng.choice(constants)}",
        f"{value} IS {negation}DISTINCT FROM {other}",
        f"{value} {negation}IN ({listed})",
        f"{value} {negation}BETWEEN {other} AND {rng.choice(constants)}",
    ]
    if depth == 0 or rng.random() < 0.2:
        return rng.choice(simple)
    left, right = condition(rng, depth - 1, family), condition(rng, depth - 1, family)
    return rng.choice([f"{left} AND {right}", f"{left} OR {right}", f"NOT ({left} AND {right})"])


def conditions(rng):
    return f"SELECT id, {', '.join(f'({condition(rng)}) AS c{index}' for index in range(10))} FROM a"


def filtered(rng):
    return f"SELECT id FROM a WHERE {condition(rng)}"


def grouped(rng):
    keys = ", ".join(rng.sample(KEYS, rng.choice([1, 2])))
    groups = rng.choice([keys, keys, f"ROLLUP ({keys})"])
    return f"SELECT {keys}, {', '.join(rng.sample(AGGREGATES, 8))} FROM a GROUP BY {groups}"


def windowed(rng):
    calls = [*rng.sample(AGGREGATES, 7), "rank()"]
    windows = ", ".join(f"{call} OVER (w {rng.choice(FRAMES)}) AS c{index}" for index, call in enumerate(calls))
    return f"SELECT id, {windows} FROM a WINDOW w AS (PARTITION BY {rng.choice(['k', 'y', 'id > 0'])})"


def joined(rng):
    key = rng.choice(["k", "x", "y", "s", "m"])
    left, right = f"(SELECT id, {key} FROM a) AS z", f"(SELECT {key}, id AS other FROM b) AS c"
    kind = rng.choice(["INNER", "LEFT", "RIGHT", "FULL"])
    join = rng.choice([f"{left} {kind} JOIN {right} USING ({key})", f"{left} NATURAL {kind} JOIN {right}"])
    return rng.choice(
        [
            f"SELECT * FROM {join}",
            f"SELECT {key}, z.{key}, c.{key} FROM {join} WHERE {key} IS NOT NULL",
            f"SELECT {key}, count(*) FROM {join} GROUP BY {key} ORDER BY {key}",
        ]
    )


def set_operation(rng):
    columns = ", ".join(rng.sample(["k", "x", "y", "s"], rng.choice([1, 2])))
    operator = rng.choice(["EXCEPT ALL", "INTERSECT ALL", "EXCEPT", "INTERSECT", "UNION"])
    return f"SELECT {columns} FROM a {operator} SELECT {columns} FROM b"


def subquery(rng):
    key = rng.choice(["n", "y", "s"])
    kept = rng.choice(["true", f"b.{key} IS NOT NULL", "b.id < 0", "b.k = a.k", "b.id < 3"])
    test = f"a.{key} {rng.choice(['', 'NOT '])}IN (SELECT b.{key} FROM b WHERE {kept})"
    return rng.choice(
        [
            f"SELECT id FROM a WHERE {test}",
            f"SELECT id FROM a WHERE NOT ({test})",
            f"SELECT id FROM a WHERE id = 1 OR {test}",
            f"SELECT id, {test} AS found FROM a",
        ]
    )


def ordered(rng):
    keys = [f"{key} {rng.choice(['ASC', 'DESC'])} NULLS LAST" for key in rng.sample([*KEYS, "y / y", "-x"], 2)]
    return f"SELECT id FROM a ORDER BY {', '.join(keys)}, id LIMIT 9"


def random_table(rng, rows):
    columns = {name: pa.array(rng.choices([*values, None], k=rows), kind) for name, (kind, values) in COLUMNS.items()}
    return pa.table({"id": range(rows), **columns})


def comparable(value):
    """One spelling for a value of DuckDB's and for the same value in JSON."""
    match value:
        case dt.date():
            return value.isoformat()
        case float() if not math.isfinite(value):
            return {"nan": "NaN"}.get(str(value), str(value))
        case bool() | str() | None:
            return value
    return float(f"{float(value) + 0.0:.6e}") + 0.0


def as_multiset(rows):
    return sorted(([comparable(value) for value in row] for row in rows), key=repr)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", [conditions, filtered, grouped, windowed, joined, set_operation, subquery, ordered])
def test_a_random_query_gives_the_rows_of_duckdb(limno, kind, seed):
    rng = random.Random(f"{kind.__name__} {seed}")
    database = duckdb.connect()
    for name, rows in [("a", 24), ("b", 12)]:
        table = random_table(rng, rows)
        database.from_arrow(table).create(name)
        (limno.folder / name).mkdir()
        for part in range(3):
            pq.write_table(table.slice(part * rows // 3, rows // 3), limno.folder / name / f"{part}.parquet")
    # Its optimizer reasons about floats as if there were no NaN.
    database.execute("PRAGMA disable_optimizer")
    for _ in range(3):
        query = kind(rng)
        expected = as_multiset(database.execute(query).fetchall())
        tables = "--table 'a=a/*.parquet' --table 'b=b/*.parquet'"
        for threads in [1, 4]:
            lines = limno(f"sql {shlex.quote(query)} {tables} --threads {threads} --format jsonl").stdout.splitlines()
            assert as_multiset(json.loads(line).values() for line in lines) == expected, query
