"""Cursors, ties and lookback, on each database."""

import random
import time
from contextlib import closing

import pytest
from harness import wait_until
from source_databases import SYSTEMS, empty_source


@pytest.fixture(params=SYSTEMS)
def db(request, tmp_path):
    with empty_source(request.param, request, tmp_path) as source:
        yield source


def rows(limno, columns):
    return sorted(tuple(row.values()) for row in limno.json(f"show t --columns {columns}"))


def test_ties_and_nulls_survive_a_change_of_columns(limno, db):
    load = f"ingest {db.url} t --source-table s --cursor day --merge-schema"
    db("CREATE TABLE s (id int, day date, a text)")
    db("INSERT INTO s VALUES (1, '2024-01-01', 'x'), (2, '2024-01-02', 'x'), (3, NULL, 'x')")
    limno(load)
    db("ALTER TABLE s ADD b int DEFAULT 7; INSERT INTO s (id, day) VALUES (4, '2024-01-02'), (5, NULL)")
    limno(load)
    db("ALTER TABLE s RENAME COLUMN b TO c; INSERT INTO s (id, day) VALUES (6, '2024-01-02')")
    limno(load)
    db("ALTER TABLE s DROP COLUMN a")
    assert "by their number alone" in limno(load).stderr
    db("INSERT INTO s (id, day) VALUES (7, '2024-01-02')")
    limno(f"{load} --keys id")
    assert limno.column("t", "id") == [1, 2, 3, 4, 5, 6, 7]


def test_ties_that_cannot_be_told_apart_are_refused(limno, db):
    load = f"ingest {db.url} t --source-table s --cursor n"
    db("CREATE TABLE s (id int, n int, a text); INSERT INTO s VALUES (1, 1, 'x')")
    limno(load)
    db("ALTER TABLE s DROP COLUMN a; INSERT INTO s VALUES (2, 1)")
    assert "--mode upsert" in limno(load, code=1).stderr
    limno(f"{load} --mode upsert --keys id")
    assert not limno.json(load)["committed"]
    assert limno.column("t", "id") == [1, 2]


def test_ties_are_told_apart_whatever_the_collation(limno, db):
    load = f"ingest {db.url} t --source-table s --cursor n --keys name"
    collation = {"postgres": "", "mariadb": "COLLATE utf8mb4_general_ci", "sqlite": "COLLATE NOCASE"}[db.system]
    db(f"CREATE TABLE s (name varchar(9) {collation}, n int); INSERT INTO s VALUES ('a', 1)")
    limno(load)
    db("INSERT INTO s VALUES ('A', 1), ('a ', 1)")
    limno(load)
    assert limno.column("t", "name") == ["A", "a", "a "]
    assert "a cursor must be" in limno(f"ingest {db.url} u --source-table s --cursor name", code=None).stderr


def test_a_float_cursor_finds_its_ties(limno, db):
    load = f"ingest {db.url} t --source-table s --cursor x"
    db("CREATE TABLE s (id int, x float4); INSERT INTO s VALUES (1, 0.6999999), (2, 0.7)")
    limno(load)
    db("INSERT INTO s VALUES (3, 0.7)")
    limno(load)
    assert limno.column("t", "id") == [1, 2, 3]


def test_an_upsert_never_brings_back_an_older_row(limno, db):
    load = f"ingest {db.url} t --source-table s --cursor n --mode upsert --keys id --order-by revision"
    db("CREATE TABLE s (id int, revision int, n int)")
    db("INSERT INTO s VALUES (1, 5, 1), (1, 4, 9), (2, 1, 9), (2, 2, 10), (3, 2, 10), (3, 1, NULL)")
    limno(f"{load} --lookback 2")
    assert not limno.json(f"{load} --lookback 2")["committed"]
    db("INSERT INTO s VALUES (3, 0, 10), (2, 0, NULL), (4, 1, 11)")
    limno(load)
    db("INSERT INTO s VALUES (4, 2, 9)")
    limno(f"{load} --lookback 2")
    assert rows(limno, "id,revision") == db("SELECT id, max(revision) FROM s GROUP BY id ORDER BY id")


def test_a_query_may_repeat_a_name_and_end_in_a_comment(limno, db):
    load = f"ingest {db.url} t --query \"SELECT id, id, ';' AS c FROM s; -- all; of it\" --cursor id"
    db("CREATE TABLE s (id int); INSERT INTO s VALUES (1)")
    limno(load)
    db("INSERT INTO s VALUES (2)")
    limno(load)
    assert rows(limno, "id,id_2,c") == [(1, 1, ";"), (2, 2, ";")]


def test_a_query_cannot_write(limno, db):
    db("CREATE TABLE s (id int); INSERT INTO s VALUES (1)")
    for query in ["DROP TABLE s", "DELETE FROM s RETURNING id", "SELECT 1; DELETE FROM s"]:
        assert limno(f"ingest {db.url} t --query '{query}'", code=None).returncode in (1, 2)
    assert db("SELECT id FROM s") == [(1,)]


def test_values_that_start_again_get_a_warning(limno, db):
    load = f"ingest {db.url} t --source-table s --cursor id"
    db("CREATE TABLE s (id int); INSERT INTO s VALUES (9)")
    limno(load)
    db("DELETE FROM s; INSERT INTO s VALUES (1)")
    assert "no row at or past its cursor" in limno(load).stderr
    limno(f"{load} --force")
    db("INSERT INTO s VALUES (2)")
    limno(load)
    assert limno.column("t", "id") == [1, 2, 9]


@pytest.mark.parametrize("db", ["postgres"], indirect=True)
def test_a_table_that_is_truncated_and_filled_meanwhile_is_not_seen_empty(limno, db):
    db("CREATE TABLE s (id int); INSERT INTO s VALUES (1)")
    with closing(db.connect()) as writer:
        db("BEGIN; TRUNCATE s; INSERT INTO s VALUES (2)", writer)
        process = limno.start(f"ingest {db.url} t --source-table s")
        wait_until(lambda: db("SELECT 1 FROM pg_locks WHERE NOT granted"))
        db("COMMIT", writer)
    assert process.wait() == 0
    assert limno.column("t", "id") == [2]


class Workload:
    """Writes rows whose times tie or are null, some in transactions that stay open while later rows are loaded."""

    def __init__(self, db, rng, slow):
        self.db, self.rng, self.slow = db, rng, slow
        self.minute, self.count, self.is_open = 0, 0, False

    def insert(self, connection=None):
        values = []
        for _ in range(self.rng.randint(1, 30)):
            at = "NULL" if self.rng.random() < 0.1 else f"'2024-01-01 00:{self.minute:02}:00.5'"
            values.append(f"({self.count}, {at})")
            self.count += 1
        self.db(f"INSERT INTO s VALUES {', '.join(values)}", connection)

    def commit_late(self):
        if self.is_open:
            self.db("COMMIT", self.slow)
        self.is_open = False

    def step(self, may_pass_open_rows):
        """Without a lookback, a late commit is only found while its time is still the last."""
        # SQLite has one writer at a time.
        if self.db.system == "sqlite" or self.rng.random() < 0.5:
            self.commit_late()
        if may_pass_open_rows or not self.is_open:
            self.minute += self.rng.choice([0, 0, 1])
        if may_pass_open_rows and self.rng.random() < 0.4:
            self.db(f"INSERT INTO s VALUES ({self.count}, '2024-01-01 00:{max(self.minute - 2, 0):02}:00')")
            self.count += 1
        self.insert()
        if not self.is_open and self.rng.random() < 0.6:
            self.db("BEGIN", self.slow)
            self.insert(self.slow)
            self.is_open = True


@pytest.mark.parametrize("options", ["", "--mode upsert --keys id --lookback 30m"])
def test_inserts_ties_late_commits_and_kills_leave_every_row_once(limno, db, options):
    load, rng = f"ingest {db.url} t --source-table s --cursor at {options}", random.Random(f"{db.system}{options}")
    db(f"CREATE TABLE s (id int, at {db.time_type})")
    with closing(db.connect()) as slow:
        workload = Workload(db, rng, slow)
        workload.insert()
        limno(load)
        workload.insert()
        started = time.monotonic()
        limno(load)
        took = time.monotonic() - started
        for _ in range(10):
            workload.step(may_pass_open_rows=bool(options))
            if rng.random() < 0.6:
                limno.kill_at_random(load, rng, took * 1.3)
            else:
                limno(load)
        workload.commit_late()
    limno(load)
    assert limno.column("t", "id") == list(range(workload.count))
