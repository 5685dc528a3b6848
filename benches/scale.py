"""Ingest, clean and upsert under a limit of 2 GiB, at 100 million rows and at more: scale.py [MILLIONS]."""

import sys
from pathlib import Path

from measure import DATA, Cost, fresh, generated, heading, limno, pipeline, row

LIMIT = "--memory-limit 2GiB"
MILLIONS_IN_A_FILE = 10


def write_piece(number: int, file: Path) -> None:
    """The same readings each time, from 20 other meters."""
    with generated("meter").open("rb") as readings, file.open("wb") as out:
        while lines := readings.read(1 << 20) + readings.readline():
            out.write(lines.replace(b"M1", b"M%d-" % number))


def ingest_stream(millions: int, table: Path) -> Cost:
    """Appends one file after another, so that the text is never on the disk whole. Only the loads are timed."""
    costs = []
    for number in range(millions // MILLIONS_IN_A_FILE):
        file = DATA / f"piece-{number}.csv"
        write_piece(number, file)
        costs.append(limno(f"ingest {file} {table} {LIMIT}"))
        file.unlink()
    return Cost(sum(cost.seconds for cost in costs), max(cost.mebibytes for cost in costs))


def costs_at(millions: int) -> dict[str, Cost]:
    raw, clean, changes = (fresh(DATA / name) for name in ["raw", "clean", "changes"])
    costs = {"ingest": ingest_stream(millions, raw)}
    costs["clean"] = pipeline("clean", raw, clean, LIMIT)
    fresh(raw)
    # One row in twenty changes, and there is one in every file.
    changed = f"SELECT * REPLACE (Voltage + 1 AS Voltage) FROM '{clean}' WHERE Meter LIKE '%-00'"
    limno(f"""sql "{changed}" --output {changes} {LIMIT}""")
    costs["upsert"] = limno(f"ingest {changes} {clean} --mode upsert --keys Meter,Date,Time {LIMIT}")
    fresh(clean)
    fresh(changes)
    return costs


def main() -> None:
    millions = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    small, large = costs_at(100), costs_at(millions)
    heading("under a limit of 2 GiB", "100 million rows", f"{millions:,} million rows", "growth")
    for name in small:
        row(name, small[name], large[name], f"{large[name].seconds / small[name].seconds:.1f}x")


if __name__ == "__main__":
    main()
