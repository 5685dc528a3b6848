"""limno beside its peers: medians of three runs that take turns. compare.py [JOB...]"""

import os
import shutil
import sys
from functools import cache
from pathlib import Path

from jobs import JOBS, Job
from measure import DATA, Cost, fresh, generated, heading, limno, median, meter_table, read_into_cache, row, script

FILES = DATA / "everyday"
TABLES = DATA / "tables"
ENGINES = ["limno", "polars", "duckdb", "deltalake"]


@cache
def everyday_files() -> Path:
    if not FILES.exists():
        script("datasets", fresh(DATA / "partial"))
        (DATA / "partial").rename(FILES)
    return FILES


@cache
def tpch_tables() -> Path:
    for name in ["lineitem", "orders"]:
        limno(f"ingest {everyday_files()}/{name}.parquet {fresh(TABLES / name)}")
    return TABLES


def source_of(job: Job) -> Path:
    if job.source == "meter":
        return meter_table()
    if job.source in ["meter.csv", "taxi.csv"]:
        return generated(job.source.removesuffix(".csv"))
    if job.source == "lineitem":
        return tpch_tables() / "lineitem"
    for file in everyday_files().glob(job.source):
        read_into_cache(file)
    return FILES / job.source


def target_of(job: Job, engine: str) -> Path:
    return DATA / "results" / (f"{engine}.csv" if job.result in ["file", "answer"] else engine)


def run_once(job: Job, engine: str, source: Path) -> Cost:
    target = fresh(target_of(job, engine))
    if job.result == "changed":
        shutil.copytree(source, target)
        # delta-rs writes no deletion vectors, so its copy stays a plain table.
        if engine == "limno":
            limno(f"property set {target} delta.enableDeletionVectors=true")
    # So that no run waits for the disk to take what an earlier one wrote.
    os.sync()
    if engine != "limno":
        cost = script("peers", engine, job.name, source, target, FILES, TABLES)
        return Cost(float(cost.output), cost.mebibytes)
    cost = limno(job.command.format(source=source, target=target, files=FILES, tables=TABLES))
    if job.result == "answer":
        target.write_text(cost.output)
    return cost


def file_sizes(job: Job, targets: list[Path]) -> str:
    if job.result != "table":
        return ""
    size, *sizes = [sum(file.stat().st_size for file in table.rglob("*.parquet")) for table in targets]
    return f"{size / 1e6:.0f} MB, {size / min(sizes) - 1:+.0%}"


def compare(job: Job) -> None:
    source = source_of(job)
    (DATA / "results").mkdir(exist_ok=True)
    runs: dict[str, list[Cost]] = {engine: [] for engine in ["limno", *job.peers]}
    for _ in range(3):
        for engine, costs in runs.items():
            costs.append(run_once(job, engine, source))
    targets = [target_of(job, engine) for engine in runs]
    script("agree", ",".join(job.computed), *targets)
    medians = {engine: median(costs) for engine, costs in runs.items()}
    speed = min(medians[peer].seconds for peer in job.peers) / medians["limno"].seconds
    row(job.name, *(medians.get(engine, "") for engine in ENGINES), f"{speed:.2f}x", file_sizes(job, targets))
    fresh(DATA / "results")


def main() -> None:
    by_name = {job.name: job for job in JOBS}
    heading("job", "limno", "Polars", "DuckDB", "delta-rs", "against the faster", "files, against the smaller")
    for name in sys.argv[1:] or by_name:
        compare(by_name[name])


if __name__ == "__main__":
    main()
