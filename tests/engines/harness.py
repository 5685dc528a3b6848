"""Runs the binary as a user would, and compares rows."""

import contextlib
import itertools
import json
import os
import shlex
import socket
import subprocess
import time
import urllib.request
from pathlib import Path

import polars as pl
import pyarrow.parquet as pq
from polars.testing import assert_frame_equal

ROOT = Path(__file__).resolve().parents[2]
BINARY = os.environ["LIMNO_BINARY"]
WEATHER = ROOT / "fixtures/weather.csv.gz"
# No test may pick up the credentials or the proxy of whoever runs it.
PLAIN_ENVIRONMENT = {name: os.environ[name] for name in ["PATH", "HOME", "TMPDIR"] if name in os.environ}
PLAIN_ENVIRONMENT |= {"AWS_CONFIG_FILE": os.devnull, "AWS_SHARED_CREDENTIALS_FILE": os.devnull}
WITHOUT_PROXY = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def reference_data(name):
    """A folder of the data that others recorded. Its absence is a failure, never a skip."""
    folder = Path(os.environ["LIMNO_DATA"]) / name
    assert folder.is_dir(), f"{folder} is missing; LIMNO_DATA must name the folder of reference data"
    return folder.resolve()


class Limno:
    def __init__(self, folder):
        self.folder = folder
        self.env = dict(PLAIN_ENVIRONMENT)
        self.started = []

    def __call__(self, line, code=0, stdin=None, **env):
        """Runs a command line, which must end with `code` unless that is None."""
        command, env = [BINARY, *shlex.split(line)], self.env | env
        ran = subprocess.run(
            command, cwd=self.folder, env=env, input=stdin or "", capture_output=True, text=True, timeout=180
        )
        assert code in (None, ran.returncode), f"limno {line}\nexit {ran.returncode}\n{ran.stderr}"
        return ran

    def start(self, line, **env):
        """Starts a command, whose stderr goes to the file `process.log`."""
        log = self.folder / f"process-{len(self.started)}.log"
        with log.open("w") as stderr:
            process = subprocess.Popen(
                [BINARY, *shlex.split(line)],
                cwd=self.folder,
                env=self.env | env,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=stderr,
            )
        process.log = log
        self.started.append(process)
        return process

    def stop_all(self):
        for process in self.started:
            process.kill()
            process.wait()

    def kill_at_random(self, line, rng, longest):
        process = self.start(line)
        time.sleep(rng.uniform(0, longest))
        process.kill()
        process.wait()

    def json(self, line, **options):
        return json.loads(self(f"{line} --format json", **options).stdout)

    def arrow(self, table):
        self(f"export {table} exported.parquet")
        return pq.ParquetFile(self.folder / "exported.parquet").read()

    def frame(self, table):
        return pl.from_arrow(self.arrow(table))

    def column(self, table, name):
        return sorted(row[name] for row in self.json(f"show {table} --columns {name}"))

    def count(self, table):
        """The rows of a table, which may not exist yet."""
        ran = self(f"detail {table} --format json", code=None)
        return json.loads(ran.stdout)["rows"] if ran.returncode == 0 else 0

    def types(self, table):
        return {column["name"]: column["type"] for column in self.json(f"detail {table}")["schema"]}

    def write(self, name, content):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def stored_bytes(self, folder):
        return b"".join(path.read_bytes() for path in sorted((self.folder / folder).rglob("*")) if path.is_file())


def same_frames(found, expected, keys=None, abs_tol=1e-12):
    """The same rows in any order, with floats to a relative 1e-9, or within `abs_tol` near zero."""
    expected = pl.DataFrame(expected)
    keys = keys or [name for name, kind in expected.schema.items() if not kind.is_nested()]
    assert_frame_equal(found.sort(keys), expected.sort(keys), check_dtypes=False, rel_tol=1e-9, abs_tol=abs_tol)


def same_values(found, expected):
    """The same rows of two Arrow tables in any order, exactly, whatever their types."""

    def spelt(table):
        return sorted(repr(sorted(row.items())) for row in table.cast(expected.schema).to_pylist())

    assert sorted(found.column_names) == sorted(expected.column_names)
    assert spelt(found.select(expected.column_names)) == spelt(expected)


def json_messages(ids):
    return [json.dumps({"id": row}).encode() for row in ids]


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.1)


# Below the ports that the system gives to outgoing connections, which could take one before its server starts. Each
# worker of pytest has a thousand pairs of its own.
WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw")) % 10
PORTS = itertools.cycle(range(12_000 + WORKER * 2000, 14_000 + WORKER * 2000, 2))


def free_port():
    """A port that is free, as is the next one."""
    for port in itertools.islice(PORTS, 1000):
        with socket.socket() as first, socket.socket() as second, contextlib.suppress(OSError):
            first.bind(("127.0.0.1", port))
            second.bind(("127.0.0.1", port + 1))
            return port
    raise AssertionError("no port is free")


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
