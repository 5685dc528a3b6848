"""Logs that are loaded while they are written and rotated: the table ends with every row once."""

import csv
import gzip
import io
import json
import os
import random
import shutil
import time

import pytest
from harness import wait_until

CITIES = ["Oslo", "Malmö", "東京", "Riga, LV", 'the "Big" one', "two\nlines"]
PIPELINE = """
[[table]]
path = "raw"
from = "{source}"
{options}

[[table]]
path = "doubled"
from = "raw"
step = [{{ do = "filter", where = "n % 3 != 0" }}, {{ do = "derive", name = "n", expr = "n * 2" }}]
"""


class Log:
    """A writer that stops anywhere in a row, and is rotated between rows."""

    def __init__(self, folder, kind, rng):
        self.path = folder / "logs" / f"app.{kind}"
        self.path.parent.mkdir()
        self.kind, self.rng = kind, rng
        self.ending = rng.choice(["\n", "\r\n"])
        self.rows = []
        self.pending = self.header()
        self.rotations = 0

    def header(self):
        return b"" if self.kind == "jsonl" else self.line(["id", "city", "n"])

    def line(self, values):
        if self.kind == "jsonl":
            return (
                json.dumps(dict(zip(["id", "city", "n"], values, strict=True)), ensure_ascii=False) + self.ending
            ).encode()
        text = io.StringIO()
        csv.writer(text, delimiter="\t" if self.kind == "tsv" else ",", lineterminator=self.ending).writerow(values)
        return text.getvalue().encode()

    def write(self, size):
        while len(self.pending) < size:
            self.rows.append((len(self.rows) + 1, self.rng.choice(CITIES), self.rng.randrange(1, 100_000)))
            self.pending += self.line(self.rows[-1])
        with self.path.open("ab") as file:
            file.write(self.pending[:size])
        self.pending = self.pending[size:]

    def finish_row(self):
        self.write(len(self.pending))

    def numbered(self, number, ending=""):
        return self.path.with_name(f"{self.path.name}.{number}{ending}")

    def rotate(self, between):
        """As logrotate does, with `between` called wherever a load could come between its moves."""
        self.finish_row()
        for number in range(self.rotations, 0, -1):
            for ending in ["", ".gz"]:
                if self.numbered(number, ending).exists():
                    self.numbered(number, ending).rename(self.numbered(number + 1, ending))
        self.rotations += 1
        if self.rng.random() < 0.5:
            self.path.rename(self.numbered(1))
            between()
            self.path.touch()
        else:
            shutil.copyfile(self.path, self.numbered(1))
            between()
            os.truncate(self.path, 0)
        self.pending = self.header()
        old = self.numbered(self.rng.choice([1, 2]))
        if old.exists():
            old.with_name(f"{old.name}.gz").write_bytes(gzip.compress(old.read_bytes()))
            between()
            old.unlink()


def rows_of(limno, table):
    ran = limno(f"show {table} --format json --limit 100000", code=None)
    return sorted((row["id"], row["city"], row["n"]) for row in json.loads(ran.stdout or "[]"))


def doubled(rows):
    return [(number, city, n * 2) for number, city, n in rows if n % 3]


@pytest.mark.parametrize(
    "seed, kind, source, options",
    [
        (1, "csv", "logs", ""),
        (2, "jsonl", "logs/app.jsonl", 'on-bad-row = "quarantine"'),
        (3, "tsv", "logs/*.tsv", 'on-bad-row = "quarantine"'),
        (4, "csv", "logs", 'mode = "upsert"\nkeys = ["id"]'),
    ],
)
def test_a_log_written_in_pieces_through_rotations_and_kills_gives_every_row_once(limno, seed, kind, source, options):
    rng = random.Random(seed + int(os.environ.get("LIMNO_SEED", "0")))
    log = Log(limno.folder, kind, rng)
    limno.write("p.toml", PIPELINE.format(source=source, options=options))

    def load(chance=0.5):
        if rng.random() < chance:
            if rng.random() < 0.25:
                limno.kill_at_random("run p.toml", rng, 0.5)
            else:
                ran = limno("run p.toml", code=None)
                assert ran.returncode in (0, 1) and "is not replaced" not in ran.stderr, ran.stderr

    # A source that names only the log can follow it once it has loaded some of it.
    log.write(40)
    log.finish_row()
    limno("run p.toml")
    for turn in range(24):
        log.write(rng.choice([1, 2, 3, 5, 8, 13, 21, 34]))
        load(0.8)
        if turn % 6 == 5:
            log.rotate(load)
        if rng.random() < 0.1:
            limno(f"optimize {rng.choice(['raw', 'doubled'])}")
    log.write(30)
    log.finish_row()
    limno("run p.toml")
    assert rows_of(limno, "raw") == log.rows
    assert rows_of(limno, "doubled") == doubled(log.rows)
    assert limno.json("rejects raw") == []


def test_following_a_log_through_rotations_gives_every_row_once(limno):
    rng = random.Random(5 + int(os.environ.get("LIMNO_SEED", "0")))
    log = Log(limno.folder, "csv", rng)
    limno.write("p.toml", PIPELINE.format(source="logs/app.csv", options=""))
    log.write(60)
    log.finish_row()
    process = limno.start("run p.toml --follow --trigger 100ms")
    wait_until(lambda: limno.count("doubled") > 0)
    for turn in range(40):
        log.write(rng.choice([1, 3, 8, 21, 34]))
        time.sleep(rng.choice([0, 0.05, 0.3]))
        if turn % 10 == 9:
            log.rotate(lambda: time.sleep(rng.choice([0, 0.3, 1.2])))
    log.write(30)
    log.finish_row()
    wait_until(lambda: process.poll() is not None or rows_of(limno, "doubled") == doubled(log.rows))
    wait_until(lambda: process.poll() is not None or rows_of(limno, "raw") == log.rows)
    assert process.poll() is None, process.log.read_text()


def test_following_takes_the_whole_rows_of_a_log_that_stays_open(limno):
    path = limno.write("app.csv", "id\n1\n")
    limno.start("ingest app.csv t --follow --trigger 100ms")
    wait_until(lambda: limno.count("t") == 1)
    with path.open("a") as log:
        log.write("2\n3")
        log.flush()
        wait_until(lambda: limno.count("t") > 1)
        assert limno.column("t", "id") == [1, 2]
        log.write("0\n")
        log.flush()
        wait_until(lambda: limno.count("t") == 3)
        assert limno.column("t", "id") == [1, 2, 30]


def test_following_waits_for_a_file_that_is_gone_and_says_so_once(limno):
    path = limno.write("app.csv", "id\n1\n")
    process = limno.start("ingest app.csv t --follow --trigger 100ms")
    wait_until(lambda: limno.count("t") == 1)
    path.unlink()
    wait_until(lambda: "trying again" in process.log.read_text())
    limno.write(".new", "id\n22\n").rename(path)
    wait_until(lambda: limno.count("t") == 2)
    assert limno.column("t", "id") == [1, 22]
    assert process.log.read_text().count("trying again") == 1
