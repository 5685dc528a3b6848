"""Fails unless some Delta tables or CSV files hold the same rows: agree.py COMPUTED,COLUMNS RESULT..."""

import math
import sys
from dataclasses import dataclass

import polars as pl


@dataclass
class Digest:
    rows: int
    # A hash of all the values that must be exact.
    exact: int
    # For each computed column, a sum in which each row has a weight of its own.
    weighted: list[float]

    def matches(self, other: "Digest") -> bool:
        sums = zip(self.weighted, other.weighted, strict=True)
        are_close = all(math.isclose(ours, theirs, rel_tol=1e-9) for ours, theirs in sums)
        return (self.rows, self.exact) == (other.rows, other.exact) and are_close


def scan(result: str) -> pl.LazyFrame:
    return pl.scan_csv(result) if result.endswith(".csv") else pl.scan_delta(result)


def digest(result: str, schema: pl.Schema, computed: list[str]) -> Digest:
    rows = scan(result).select(schema.names()).cast(schema)
    hashes = pl.struct(pl.exclude(computed)).hash()
    sums = [(pl.col(name) * (hashes % 1000)).sum() for name in computed]
    count, exact, *weighted = rows.select(pl.len(), (hashes % 2**32).sum().alias("exact"), *sums).collect().row(0)
    return Digest(count, exact, weighted)


def main() -> None:
    names, ours, *others = sys.argv[1:]
    computed = [name for name in names.split(",") if name]
    schema = scan(ours).collect_schema()
    expected = digest(ours, schema, computed)
    for result in others:
        found = digest(result, schema, computed)
        if scan(result).collect_schema().names() != schema.names() or not found.matches(expected):
            raise SystemExit(f"{result} differs from {ours}: {found} and {expected}")


if __name__ == "__main__":
    main()
