"""Fails unless some Delta tables hold the same rows: agree.py TABLE..."""

import math
import sys

import polars as pl


def digest(table: str, schema: pl.Schema) -> tuple[int, int, float]:
    """The count, a hash of all the values that must be exact, and a weighted sum of those that are computed."""
    rows = pl.scan_delta(table).select(schema.names()).cast(schema)
    hashes = pl.struct(pl.exclude("scaled")).hash()
    computed = (pl.col("scaled") * (hashes % 1000)).sum() if "scaled" in schema else pl.lit(0.0)
    count, exact, weighted = rows.select(pl.len(), exact=(hashes % 2**32).sum(), computed=computed).collect().row(0)
    return count, exact, weighted


def main() -> None:
    schema = pl.scan_delta(sys.argv[1]).collect_schema()
    first = digest(sys.argv[1], schema)
    for table in sys.argv[2:]:
        other, names = digest(table, schema), pl.scan_delta(table).collect_schema().names()
        if names != schema.names() or other[:2] != first[:2] or not math.isclose(other[2], first[2], rel_tol=1e-9):
            raise SystemExit(f"{table} differs from {sys.argv[1]}: {other} and {first}")


if __name__ == "__main__":
    main()
