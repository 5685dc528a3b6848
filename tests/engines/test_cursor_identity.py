"""Which cursor a source goes on from: after another spelling, a move, a copy or an upgrade."""

import json
import re
import shutil
import signal
from contextlib import closing
from pathlib import Path

import pytest
from databases import new_server, running_mariadb, running_postgres
from source_databases import SYSTEMS, Source, empty_source, sqlite_source


@pytest.fixture(params=SYSTEMS)
def db(request, tmp_path):
    with empty_source(request.param, request, tmp_path) as source:
        yield source


only_postgres = pytest.mark.parametrize("db", ["postgres"], indirect=True)
only_sqlite = pytest.mark.parametrize("db", ["sqlite"], indirect=True)
only_servers = pytest.mark.parametrize("db", ["postgres", "mariadb"], indirect=True)


def refused(limno, line):
    """The option with which the refusal offers to go on."""
    return re.search(r"--cursor-from [0-9a-f]{8}", limno(line, code=1).stderr)[0]


def test_another_spelling_goes_on(limno, db):
    schema = {"postgres": "public", "mariadb": "shop", "sqlite": "main"}[db.system]
    other_url = db.url.replace("127.0.0.1", "localhost").replace("mysql:", "mariadb:")
    other_url = "sqlite:./shop.db" if db.system == "sqlite" else other_url
    spellings = [
        f"{db.url} t --source-table s --cursor id",
        f"{db.url} t --source-table {schema}.s --cursor ID",
        f"{other_url} t --query 'select *  from s; -- all' --cursor id",
    ]
    db("CREATE TABLE s (id int)")
    for number, spelling in enumerate(spellings):
        db(f"DELETE FROM s; INSERT INTO s VALUES (-1), ({number})")
        limno(f"ingest {spelling}")
    assert limno.column("t", "id") == [-1, 0, 1, 2]
    assert "the same" in limno(f"ingest {other_url} {spellings[0]}", code=2).stderr


@only_servers
def test_two_schemas_have_a_cursor_each(limno, db):
    db("CREATE SCHEMA other; CREATE TABLE other.s (id int); CREATE TABLE s (id int)")
    other = f"{db.url}?options=-csearch_path%3Dother" if db.system == "postgres" else db.url.replace("/shop", "/other")
    for high, low in [(10, 1), (11, 2)]:
        db(f"INSERT INTO s VALUES ({high}); INSERT INTO other.s VALUES ({low})")
        for url in [db.url, other]:
            limno(f"ingest {url} t --source-table s --cursor id")
    assert limno.column("t", "id") == [1, 2, 10, 11]


@only_postgres
def test_a_query_under_another_search_path_is_in_doubt(limno, db):
    db("CREATE SCHEMA other; CREATE TABLE other.s AS SELECT 1 AS id; CREATE TABLE s AS SELECT 9 AS id")
    options = "t --query 'SELECT id FROM s' --cursor id"
    limno(f"ingest {db.url} {options}")
    other = f"ingest {db.url}?options=-csearch_path%3Dother {options}"
    refused(limno, other)
    limno(f"{other} --cursor-from start")
    assert limno.column("t", "id") == [1, 9]


def test_an_edited_query_does_not_load_its_rows_again(limno, db):
    db("CREATE TABLE s (id int, n int); INSERT INTO s VALUES (1, 1), (2, 2)")
    limno(f"ingest {db.url} t --query 'SELECT id FROM s WHERE id < 9' --cursor id")
    edited = f"ingest {db.url} t --query 'SELECT id, n FROM s' --cursor id --merge-schema"
    limno(f"{edited} {refused(limno, edited)}")
    db("INSERT INTO s VALUES (3, 3)")
    limno(edited)
    assert "another cursor" in limno(edited.replace("--cursor id", "--cursor n"), code=1).stderr
    assert limno.column("t", "id") == [1, 2, 3]


def test_an_edited_query_is_refused_only_if_the_table_has_its_rows(limno, db):
    db("CREATE TABLE s (id int); INSERT INTO s VALUES (1), (2), (3)")
    limno(f"ingest {db.url} t --query 'SELECT id FROM s WHERE id < 9' --cursor id")
    db("DELETE FROM s WHERE id = 3; INSERT INTO s VALUES (10)")
    refused(limno, f"ingest {db.url} t --query 'SELECT id FROM s' --cursor id")
    limno(f"ingest {db.url} t --query 'SELECT id FROM s WHERE id > 9' --cursor id")
    assert limno.column("t", "id") == [1, 2, 3, 10]


def test_a_first_cursor_does_not_repeat_a_whole_load(limno, db):
    db("CREATE TABLE s (id int); INSERT INTO s VALUES (1), (2)")
    load, drained = (f"ingest {db.url} {table} --source-table s" for table in ["t", "drained"])
    limno(load)
    limno(drained)
    assert "--cursor-from start" in limno(f"{load} --cursor id", code=1).stderr
    limno(f"{load} --cursor id --mode upsert --keys id")
    db("DELETE FROM s; INSERT INTO s VALUES (3)")
    limno(f"{load} --cursor id")
    limno(f"{drained} --cursor id")
    assert limno.column("t", "id") == limno.column("drained", "id") == [1, 2, 3]


@only_servers
def test_another_server_is_refused_until_it_is_said_what_it_is(limno, db):
    with (running_postgres if db.system == "postgres" else running_mariadb)() as server:
        second = Source(db.system, server.url, server.connect)
        with closing(second.connection):
            db("CREATE TABLE s (id int); INSERT INTO s VALUES (1), (2)")
            second("CREATE TABLE s (id int); INSERT INTO s VALUES (1), (2)")
            options = "--source-table s --cursor id"
            limno(f"ingest {db.url} restored {options}")
            limno(f"ingest {db.url} shards {options}")
            moved = refused(limno, f"ingest {second.url} restored {options}")
            limno(f"ingest {second.url} restored {options} {moved}")
            limno(f"ingest {second.url} shards {options} --cursor-from start")
            db("INSERT INTO s VALUES (9)")
            second("INSERT INTO s VALUES (3)")
            limno(f"ingest {second.url} restored {options}")
            limno(f"ingest {db.url} {second.url} shards {options}")
    assert limno.column("restored", "id") == [1, 2, 3]
    assert limno.column("shards", "id") == [1, 1, 2, 2, 3, 9]


@only_postgres
def test_a_physical_copy_goes_on_until_the_two_differ(limno, db):
    options, programs = "t --source-table s --cursor id", max(Path("/usr/lib/postgresql").glob("*/bin"))
    db("CREATE TABLE s AS SELECT 1 AS id")
    limno(f"ingest {db.url} {options}")
    with new_server("postgres", "postgres") as copy:
        copy.run(f"{programs}/pg_basebackup -D data -c fast -N -d {db.url}")
        settings = f"-h 127.0.0.1 -p {copy.port} -k {copy.folder} -c fsync=off"
        with copy.serving(f"{programs}/postgres -D data {settings}", stop=signal.SIGQUIT), copy.connect() as moved:
            db("INSERT INTO s VALUES (9)", moved)
            limno(f"ingest {copy.url} {options}")
    db("INSERT INTO s VALUES (2)")
    refused(limno, f"ingest {db.url} {options}")
    assert limno.column("t", "id") == [1, 9]


@only_sqlite
def test_a_file_that_moves_keeps_its_cursor_and_a_replacement_does_not(limno, db):
    options = "t --source-table s --cursor id --keys id"
    db("CREATE TABLE s (id int, v text); INSERT INTO s VALUES (1, 'a'), (2, 'a')")
    limno(f"ingest sqlite:shop.db {options}")
    db("INSERT INTO s VALUES (3, 'a')")
    moved = (limno.folder / "shop.db").rename(limno.folder / "moved.db")
    limno(f"ingest sqlite:moved.db {options}")
    copy = shutil.copy(moved, limno.folder / "copy.db")
    sqlite_source(copy)("INSERT INTO s VALUES (4, 'a')")
    copy.replace(moved)
    limno(f"ingest sqlite:moved.db {options}")
    sqlite_source(copy)("CREATE TABLE s (id int, v text); INSERT INTO s VALUES (1, 'b'), (4, 'b'), (5, 'b')")
    copy.replace(moved)
    refused(limno, f"ingest sqlite:moved.db {options}")
    assert limno.column("t", "id") == [1, 2, 3, 4]


# What the first release stored after it had loaded these rows by `--cursor n`.
LEGACY_ROWS = "(1, 1, '192.0.2.1'), (2, 2, '192.0.2.2'), (3, NULL, '2001:db8::1')"
LEGACY_KEY = 'postgres:/postgres:SELECT * FROM "s":n'
LEGACY_POSITIONS = {
    "": {"value": "2", "tied": {"d1962ca7a231cc75": 1}, "nulls": {"f77e5e4e8d17ae12": 1}},
    "--keys id": {"value": "2", "tied": {"0bd1cc1bc2a1477f": 1}, "nulls": {"fda58fa0e571f1fa": 1}},
}


@only_postgres
@pytest.mark.parametrize("keys", LEGACY_POSITIONS)
def test_progress_of_the_first_release_is_found(limno, db, keys):
    db(f"CREATE TABLE s (id int, n int, host inet); INSERT INTO s VALUES {LEGACY_ROWS}")
    load = f"ingest {db.url} t --source-table s --cursor n {keys}"
    limno(load)
    [progress] = (limno.folder / "t/_limno/progress").iterdir()
    progress.write_text(json.dumps({"format": 1, "base": 0, "entries": {LEGACY_KEY: LEGACY_POSITIONS[keys]}}))
    assert not limno.json(load)["committed"]
    db("ALTER TABLE s ADD note text; INSERT INTO s (id, n) VALUES (4, 2), (5, NULL)")
    limno(f"{load.replace('table s', 'table public.s')} --merge-schema")
    assert not limno.json(load)["committed"]
    assert limno.column("t", "id") == [1, 2, 3, 4, 5]


@only_postgres
def test_intervals_come_in_the_default_style_unless_the_first_release_loaded_them(limno, db):
    db("CREATE TABLE s (n int, span interval); INSERT INTO s VALUES (2, '-1 day -2 hours')")
    load = f"ingest {db.url}?options=-cintervalstyle%3Dsql_standard t --source-table s --cursor n"
    limno(load)
    assert limno.column("t", "span") == ["-1 days -02:00:00"]
    [progress] = (limno.folder / "t/_limno/progress").iterdir()
    position = {"value": "2", "tied": {"d7794bf954f6948d": 1}, "nulls": {}}
    progress.write_text(json.dumps({"format": 1, "base": 0, "entries": {LEGACY_KEY: position}}))
    assert not limno.json(load)["committed"]


@only_postgres
def test_a_pooled_connection_is_left_as_it_was(limno, db, pgbouncer):
    db("CREATE TYPE mood AS ENUM ('glad'); CREATE TABLE s (id int, mood mood); INSERT INTO s VALUES (1, 'glad')")
    limno(f"ingest {db.url} t --source-table s --cursor id")
    pooled = Source("postgres", pgbouncer.url, pgbouncer.connect)
    state = """SELECT pg_backend_pid(), (SELECT count(*) FROM pg_prepared_statements),
        (SELECT string_agg(name || setting, ' ' ORDER BY name) FROM pg_settings WHERE name <> 'application_name')"""
    with closing(pooled.connection):
        before = pooled(state)
        for number in [2, 3]:
            pooled(f"INSERT INTO s VALUES ({number}, 'glad')")
            limno(f"ingest {pooled.url} t --source-table s --cursor id")
            assert pooled(state) == before
    assert limno.column("t", "id") == [1, 2, 3]
