"""What a cluster costs on one machine: a scheduler and two executors of one thread each, on loopback."""

import subprocess
import time

from compare import source_of
from jobs import JOBS
from measure import BINARY, DATA, heading, median, meter_table, pipeline, row, script

URL = "df://127.0.0.1:50050"
RUNS = 3


def main() -> None:
    executors = [f"executor --scheduler {URL} --bind 127.0.0.1:{port} --threads 1" for port in [50060, 50062]]
    parts = [subprocess.Popen([BINARY, "cluster", *part.split(), "--quiet"]) for part in ["scheduler", *executors]]
    try:
        time.sleep(3)
        heading("workload", "alone", "on the cluster, and the client's memory", "overhead")
        cases = [(job.name, job.name, source_of(job)) for job in JOBS if job.name in ["ingest", "clean", "taxi"]]
        for name, workload, source in [*cases, ("clean, 1 million rows", "clean", meter_table(1_000_000))]:
            options = f"--cluster {URL} --threads 1"
            alone = median([pipeline(workload, source, DATA / "alone") for _ in range(RUNS)])
            spread = median([pipeline(workload, source, DATA / "spread", options) for _ in range(RUNS)])
            script("agree", "scaled" if workload == "clean" else "", DATA / "alone", DATA / "spread")
            row(name, alone, spread, f"{spread.seconds / alone.seconds:.1f}x")
    finally:
        for part in reversed(parts):
            part.terminate()
            part.wait()


if __name__ == "__main__":
    main()
