"""Runs one job on one peer: peers.py polars|duckdb|deltalake JOB SOURCE TARGET FILES TABLES.

Prints the seconds that the work took, without the interpreter's start and the imports.
"""

import importlib
import sys
import time
from dataclasses import dataclass


@dataclass
class Paths:
    source: str
    target: str
    files: str
    tables: str


def main() -> None:
    peer, job, *paths = sys.argv[1:]
    module = importlib.import_module(f"{peer}_jobs")
    started = time.perf_counter()
    module.run(job, Paths(*paths))
    print(f"{time.perf_counter() - started:.3f}")


if __name__ == "__main__":
    main()
