"""limno beside Polars and DuckDB at 10 million rows: medians of three runs that take turns."""

import sys

from measure import DATA, Cost, fresh, heading, median, pipeline, row, script, source_of

PEERS = ["polars", "duckdb"]


def compare(workload: str) -> None:
    source, tables = source_of(workload), {name: DATA / name for name in ["limno", *PEERS]}
    runs: dict[str, list[Cost]] = {name: [] for name in tables}
    for _ in range(3):
        runs["limno"].append(pipeline(workload, source, tables["limno"]))
        for peer in PEERS:
            cost = script("peers", peer, workload, source, fresh(tables[peer]))
            runs[peer].append(Cost(float(cost.output), cost.mebibytes))
    script("agree", *tables.values())
    ours, *theirs = [median(costs) for costs in runs.values()]
    size, *sizes = [sum(file.stat().st_size for file in table.rglob("*.parquet")) for table in tables.values()]
    speed = min(cost.seconds for cost in theirs) / ours.seconds
    row(workload, ours, *theirs, f"{speed:.2f}x", f"{size / 1e6:.0f} MB, {size / min(sizes) - 1:+.0%}")


if __name__ == "__main__":
    heading("workload", "limno", "Polars", "DuckDB", "against the faster", "files, against the smaller")
    for name in sys.argv[1:] or ["ingest", "clean", "taxi"]:
        compare(name)
