"""Times processes. It imports nothing large, since a child's peak memory starts at its parent's."""

import os
import shlex
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
DATA = Path(os.environ["LIMNO_BENCH_DATA"])
BINARY = os.environ["LIMNO_BINARY"]


@dataclass
class Cost:
    seconds: float
    mebibytes: float
    output: str = ""

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.mebibytes:,.0f} MiB"


def measure(*command: str | Path) -> Cost:
    """The wall time and peak resident memory of a whole process, which must succeed."""
    started = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        output = process.stdout.read() if process.stdout else ""
        _, status, usage = os.wait4(process.pid, 0)
    if status != 0:
        raise SystemExit(f"failed: {shlex.join(map(str, command))}")
    return Cost(time.perf_counter() - started, usage.ru_maxrss / 1024, output)


def limno(line: str) -> Cost:
    return measure(BINARY, *shlex.split(line), "--quiet")


def script(name: str, *arguments: str | Path) -> Cost:
    return measure(sys.executable, "-B", HERE / f"{name}.py", *arguments)


def pipeline(workload: str, source: Path, target: Path, options: str = "") -> Cost:
    return limno(f"run {HERE}/{workload}.toml --set source={source} --set target={fresh(target)} {options}")


def median(costs: Sequence[Cost]) -> Cost:
    return Cost(statistics.median(cost.seconds for cost in costs), statistics.median(cost.mebibytes for cost in costs))


def fresh(path: Path) -> Path:
    if path.is_file():
        path.unlink()
    shutil.rmtree(path, ignore_errors=True)
    return path


def generated(name: str, rows: int = 10_000_000) -> Path:
    """An input file, which is made the first time, and is read into the page cache."""
    folder = DATA / str(rows)
    if not (folder / f"{name}.csv").exists():
        script("generate", folder / "partial", str(rows), name)
        (folder / f"partial/{name}.csv").rename(folder / f"{name}.csv")
    read_into_cache(folder / f"{name}.csv")
    return folder / f"{name}.csv"


def read_into_cache(path: Path) -> None:
    with path.open("rb") as file:
        while file.read(1 << 20):
            pass


def meter_table(rows: int = 10_000_000) -> Path:
    table = DATA / f"{rows}/meter"
    pipeline("ingest", generated("meter", rows), table)
    return table


def heading(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
