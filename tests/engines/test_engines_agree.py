"""Over random schemas, extreme values and random filters, the other engines return the rows that limno was given."""

import math
import operator
import os
import random
import shlex
from datetime import UTC, date, datetime
from decimal import Decimal

import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from delta_log import by_deltalake
from deltalake import DeltaTable
from harness import same_values

WIDE = "1234567890123456789012345678.012345678"
TIMES = [
    datetime(1, 1, 1),
    datetime(1969, 12, 31, 23, 59, 59, 999999),
    datetime(2024, 2, 29, 12, 0, 0, 1),
    datetime(2024, 2, 29, 12, 0, 0, 999),
    datetime(9999, 12, 31, 23, 59, 59, 999999),
]
# Each type under its name in SQL, with the values at its edges.
TYPES = {
    "BOOLEAN": (pa.bool_(), [False, True]),
    "TINYINT": (pa.int8(), [-128, 0, 127]),
    "INT": (pa.int32(), [-(2**31), -1, 2**31 - 1]),
    "BIGINT": (pa.int64(), [-(2**63), 2**53, 2**53 + 1, 2**63 - 1]),
    "FLOAT": (pa.float32(), [-math.inf, 0.10000000149011612, 16777216.0, math.nan]),
    "DOUBLE": (pa.float64(), [-1.7976931348623157e308, 5e-324, 0.1, math.inf, math.nan]),
    "DECIMAL(5,2)": (pa.decimal128(5, 2), [Decimal("-999.99"), Decimal("-0.01"), Decimal("999.99")]),
    "DECIMAL(18,2)": (pa.decimal128(18, 2), [Decimal("9999999999999999.98"), Decimal("9999999999999999.99")]),
    "DECIMAL(38,10)": (pa.decimal128(38, 10), [Decimal(f"-{WIDE}9"), Decimal(f"{WIDE}8"), Decimal(f"{WIDE}9")]),
    "DATE": (pa.date32(), [date(1, 1, 1), date(1969, 12, 31), date(9999, 12, 31)]),
    "TIMESTAMP": (pa.timestamp("us"), TIMES),
    "TIMESTAMPTZ": (pa.timestamp("us", "UTC"), [time.replace(tzinfo=UTC) for time in TIMES]),
    "VARCHAR": (pa.string(), [" a/b=%20", 'q"\\', "z" * 80 + "a", "z" * 80 + "b", "é" * 40, "\U0010ffff" * 20]),
    "BYTEA": (pa.binary(), [b"", b"\x00", b"\xff\xfe"]),
}
PARTITION_TYPES = ["BOOLEAN", "INT", "BIGINT", "DATE", "TIMESTAMP", "TIMESTAMPTZ"]
COMPARISONS = {"=": operator.eq, "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
PROPERTIES = [
    "delta.enableChangeDataFeed=true",
    "delta.enableDeletionVectors=true",
    "delta.dataSkippingNumIndexedCols=3",
    "delta.checkpointInterval=2",
]


class Column:
    """A column of one type: plain, or inside a struct or a list."""

    def __init__(self, name, sql_type, shape):
        self.name, self.sql_type, self.shape = name, sql_type, shape
        self.leaf, self.values = TYPES[sql_type]
        shapes = {"plain": self.leaf, "struct": pa.struct([("x", self.leaf)]), "list": pa.list_(self.leaf)}
        self.type = shapes[shape]

    def draw(self, rng, count):
        choices = rng.sample([*self.values, None], rng.randint(1, 2))
        wrap = {"plain": lambda x: x, "struct": lambda x: {"x": x}, "list": lambda x: [x]}[self.shape]
        return [None if rng.random() < 0.15 else wrap(rng.choice(choices)) for _ in range(count)]


def random_rows(rng, columns, ids):
    return pa.table(
        {"id": ids} | {column.name: pa.array(column.draw(rng, len(ids)), column.type) for column in columns}
    )


class Filter:
    """One condition, in the words of each engine."""

    def __init__(self, rng, column):
        self.column = column
        self.symbol = rng.choice([*COMPARISONS, "IS NULL", "IS NOT NULL"])
        if column.shape == "list" or column.sql_type == "BYTEA":
            self.symbol = rng.choice(["IS NULL", "IS NOT NULL"])
        self.value = rng.choice([value for value in column.values if value == value])
        self.is_nested = column.shape == "struct" and self.symbol in COMPARISONS

    def __repr__(self):
        return f"{self.column.name} ({self.column.type}) {self.symbol} {self.value!r}"

    def holds(self, row):
        """Nothing for a NaN, which the engines do not order alike."""
        value = row[self.column.name]
        if self.symbol not in COMPARISONS:
            return (value is None) == (self.symbol == "IS NULL")
        value = value and value["x"] if self.is_nested else value
        return None if value != value else value is not None and COMPARISONS[self.symbol](value, self.value)

    def sql(self, arrow_cast):
        name = self.column.name + ("['x']" if self.is_nested else "")
        if self.symbol not in COMPARISONS:
            return f"{name} {self.symbol}"
        if arrow_cast and isinstance(self.value, datetime):
            zone = 'Some("UTC")' if self.value.tzinfo else "None"
            return f"{name} {self.symbol} arrow_cast('{self.value.isoformat()}', 'Timestamp(Microsecond, {zone})')"
        return f"{name} {self.symbol} CAST('{self.value}' AS {self.column.sql_type})"

    def pyarrow(self):
        values = pc.field(self.column.name, "x") if self.is_nested else pc.field(self.column.name)
        if self.symbol in COMPARISONS:
            return COMPARISONS[self.symbol](values, pa.scalar(self.value, self.column.leaf))
        return values.is_null() if self.symbol == "IS NULL" else values.is_valid()

    def polars(self):
        values = pl.col(self.column.name).struct.field("x") if self.is_nested else pl.col(self.column.name)
        if self.symbol in COMPARISONS:
            kind = pl.from_arrow(pa.array([], self.column.leaf)).dtype
            return COMPARISONS[self.symbol](values, pl.lit(self.value, kind))
        return values.is_null() if self.symbol == "IS NULL" else values.is_not_null()


def build(limno, rng, columns, options):
    """Makes a table by random writes. Gives the rows of each version, by their ids."""
    model, history = {}, {}
    for turn, action in enumerate(["append", "append", *rng.sample(["append", "upsert", "delete", "optimize"], 3)]):
        if action == "optimize":
            outcome = limno.json("optimize t")
        elif action == "delete":
            gone = rng.choice(sorted(model))
            outcome = limno.json(f"apply t filter --where 'id <> {gone}'")
            del model[gone]
        else:
            ids = [10 * turn + n for n in range(3)] + (rng.sample(sorted(model), 2) if action == "upsert" else [])
            rows = random_rows(rng, columns, ids)
            pq.write_table(rows, limno.folder / f"{turn}.parquet")
            mode = "--mode upsert --keys id" if action == "upsert" else ""
            outcome = limno.json(f"ingest {turn}.parquet t {mode} {options}")
            model |= {row["id"]: row for row in rows.to_pylist()}
        history[outcome["version"]] = dict(model)
    return history


def filtered_ids(limno, duck, version, condition, has_vectors):
    path, sql = limno.folder / "t", condition.sql(arrow_cast=True)
    ours = limno.json(f"show t@v{version} --columns id --where {shlex.quote(sql)}")
    query = f"SELECT id FROM delta_scan('{path}', version = {version}) WHERE {condition.sql(arrow_cast=False)}"
    found = {
        "limno": [row["id"] for row in ours],
        "deltalake": by_deltalake(path, version, f"SELECT id FROM t WHERE {sql}")["id"].to_pylist(),
        "Polars": pl.scan_delta(path, version=version).filter(condition.polars()).collect()["id"].to_list(),
        "DuckDB": [key for (key,) in duck.execute(query).fetchall()],
    }
    # This route refuses a table that may have deletion vectors.
    if not has_vectors:
        dataset = DeltaTable(path, version=version).to_pyarrow_dataset()
        found["pyarrow"] = dataset.to_table(["id"], filter=condition.pyarrow())["id"].to_pylist()
    return found


@pytest.mark.parametrize("seed", range(int(os.environ.get("LIMNO_SEEDS", "8"))))
def test_other_engines_agree(limno, duck, seed):
    rng = random.Random(seed)
    kinds = rng.sample(sorted(TYPES), 7)
    columns = [Column(f"c{n}", kind, rng.choice(["plain"] * 4 + ["struct", "list"])) for n, kind in enumerate(kinds)]
    options = "".join(f" --property {setting}" for setting in PROPERTIES if rng.random() < 0.35)
    if rng.random() < 0.4:
        columns.append(Column("part", rng.choice(PARTITION_TYPES), "plain"))
        options += " --partition-by part"
    history = build(limno, rng, columns, options)
    path, schema = limno.folder / "t", random_rows(rng, columns, [0]).schema

    for version, model in history.items():
        expected = pa.Table.from_pylist(list(model.values()), schema)
        same_values(limno.arrow(f"t@v{version}"), expected)
        same_values(by_deltalake(path, version), expected)
        same_values(pl.read_delta(path, version=version).to_arrow(), expected)
        same_values(duck.execute(f"FROM delta_scan('{path}', version = {version})").to_arrow_table(), expected)

    for column in columns * 2:
        condition, version = Filter(rng, column), rng.choice(sorted(history))
        verdicts = {key: condition.holds(row) for key, row in history[version].items()}
        expected = sorted(key for key, holds in verdicts.items() if holds)
        for engine, ids in filtered_ids(limno, duck, version, condition, "DeletionVectors" in options).items():
            found = sorted(key for key in ids if verdicts[key] is not None)
            assert found == expected, f"{engine}, version {version}, {condition}"
