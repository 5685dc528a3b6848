"""Loading from and exporting to a real PostgreSQL server."""

import random
import socket
import threading
import time
from contextlib import suppress

import psycopg
import pytest
from databases import PASSWORD
from harness import free_port


@pytest.fixture
def server(postgres):
    """The port of a server, and its certificate."""
    return postgres.port, postgres.folder / "data/server.crt"


def address(port):
    return f"postgres://ann:{PASSWORD}@127.0.0.1:{port}/postgres"


@pytest.fixture
def url(server):
    return address(server[0])


@pytest.fixture
def db(url):
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
        yield connection


@pytest.fixture
def without_copy(server):
    """The URL of a relay that garbles each COPY, so that the server refuses it as QuestDB would."""

    def pump(source, target):
        with suppress(OSError), source, target:
            while data := source.recv(1 << 16):
                target.sendall(data.replace(b"COPY (", b"NOPE ("))

    def accept():
        with suppress(OSError):
            while True:
                ends = listener.accept()[0], socket.create_connection(("127.0.0.1", server[0]))
                for direction in [ends, ends[::-1]]:
                    threading.Thread(target=pump, args=direction, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        yield f"{address(listener.getsockname()[1])}?sslmode=disable"


UUID = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"
DIGITS = "0.1234567890123456789012345678901234567890123"
# A column's type there and its value; its type here and its value in JSON.
TYPES = [
    ("int2", "-32768", "short", -32768),
    ("int8", "9223372036854775807", "long", 9223372036854775807),
    ("float4", "0.1", "float", 0.1),
    ("float8", "-Infinity", "double", "-inf"),
    ("float8", "NaN", "double", "NaN"),
    ("bool", "t", "boolean", True),
    ("numeric(12,2)", "1234567890.25", "decimal(12,2)", 1234567890.25),
    ("numeric", DIGITS, "string", DIGITS),
    ("text", "", "string", ""),
    ("text", "NULL", "string", "NULL"),
    ("char(3)", "a", "string", "a  "),
    ("date", "2024-02-29", "date", "2024-02-29"),
    ("timestamp", "2024-02-29 01:02:03.000004", "timestamp_ntz", "2024-02-29T01:02:03.000004"),
    ("timestamptz", "2024-02-29 01:02:03+02", "timestamp", "2024-02-28T23:02:03Z"),
    ("uuid", UUID, "string", UUID),
    ("jsonb", "null", "string", "null"),
    ("mood", "glad", "string", "glad"),
    ("bytea", "\\x00ff", "binary", "00ff"),
    ("int4[]", "{1,NULL}", "array<integer>", [1, None]),
    ("text[]", '{"a,b","NULL",""}', "array<string>", ["a,b", "NULL", ""]),
]


def fill_with_every_type(db):
    columns = ", ".join(f"'{value}'::{kind} AS c{index}" for index, (kind, value, _, _) in enumerate(TYPES))
    db.execute(f"CREATE TYPE mood AS ENUM ('glad'); CREATE TABLE every AS SELECT {columns}")
    db.execute("INSERT INTO every DEFAULT VALUES")


@pytest.mark.parametrize("route", ["url", "without_copy"])
def test_types_are_exact(limno, db, route, request):
    fill_with_every_type(db)
    said = limno(f"ingest {request.getfixturevalue(route)} t --source-table every").stderr
    assert ("without COPY" in said) == (route == "without_copy")
    assert list(limno.types("t").values()) == [kind for _, _, kind, _ in TYPES]
    values, nulls = limno.json("show t")
    assert list(values.values()) == [value for _, _, _, value in TYPES]
    assert set(nulls.values()) == {None}


def test_an_export_gives_back_what_was_loaded(limno, db, url):
    fill_with_every_type(db)
    limno(f"ingest {url} t --source-table every")
    db.execute("CREATE TABLE again (LIKE every)")
    limno(f"export t {url} --target-table again")
    assert (
        db.execute("SELECT again::text FROM again").fetchall() == db.execute("SELECT every::text FROM every").fetchall()
    )


def test_an_export_is_one_transaction_and_quotes_names(limno, db, url):
    limno("ingest - t", stdin='"a ""b"";",n\n\'); DROP TABLE x; --,1\n\\.,2\n')
    target = f"{url} --target-table 'Odd; name'"
    for mode, count in [("append", 2), ("append", 4), ("overwrite", 2)]:
        limno(f"export t {target} --mode {mode}")
        assert db.execute('SELECT count(*) FROM "Odd; name"').fetchone() == (count,)
    db.execute('ALTER TABLE "Odd; name" ADD CHECK (n < 3)')
    limno("apply t update --set n=n+1")
    limno(f"export t {target} --mode overwrite", code=1)
    assert db.execute('SELECT "a ""b"";", n FROM "Odd; name"').fetchall() == [("'); DROP TABLE x; --", 1), ("\\.", 2)]


def test_what_no_type_holds_fails_or_is_quarantined(limno, db, url):
    db.execute("CREATE TABLE s (at timestamp, n numeric(5,2))")
    db.execute("INSERT INTO s VALUES ('infinity', 1), ('2024-01-01', 'NaN'), ('2024-01-01', 2)")
    assert "column `at`" in limno(f"ingest {url} t --source-table s", code=1).stderr
    loaded = limno.json(f"ingest {url} t --source-table s --on-bad-row quarantine")
    assert (loaded["rows_written"], loaded["rows_rejected"]) == (1, 2)


def test_a_cursor_neither_loses_nor_repeats_tied_rows(limno, db, url):
    load = f"ingest {url} t --source-table s --cursor at --keys id"
    db.execute("CREATE TABLE s (id int, at timestamptz); INSERT INTO s VALUES (1, '2024-01-01'), (2, '2024-01-02')")
    limno(load)
    db.execute("INSERT INTO s VALUES (3, '2024-01-02'), (4, NULL)")
    assert limno.json(load)["rows_written"] == 2
    assert not limno.json(load)["committed"]
    limno("restore t@v0")
    db.execute("INSERT INTO s VALUES (5, '2024-01-03')")
    limno(load)
    assert limno.column("t", "id") == [1, 2, 3, 4, 5]


def test_a_lookback_catches_late_rows(limno, db, url):
    load = f"ingest {url} t --query 'SELECT * FROM s' --cursor at --keys id --mode upsert --lookback 2d"
    db.execute("CREATE TABLE s (id int, at date); INSERT INTO s VALUES (1, '2024-01-10')")
    limno(load)
    db.execute("INSERT INTO s VALUES (2, '2024-01-09'), (3, '2024-01-01')")
    limno(load)
    assert limno.column("t", "id") == [1, 2]


def test_tls_follows_sslmode(limno, server, url):
    query = "--query 'SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()' --mode overwrite"
    for mode, encrypted in [("disable", False), ("require", True), (f"verify-full&sslrootcert={server[1]}", True)]:
        limno(f"ingest '{url}?sslmode={mode}' t {query}")
        assert limno.column("t", "ssl") == [encrypted]
    assert "certificate" in limno(f"ingest {url} t {query}", code=1, PGSSLMODE="verify-full").stderr


def test_the_password_comes_from_anywhere_and_goes_nowhere(limno, server, url):
    said = limno(
        "ingest postgres:// t --query 'SELECT 1 AS n'",
        PGHOST="127.0.0.1",
        PGPORT=str(server[0]),
        PGUSER="ann",
        PGDATABASE="postgres",
        PGPASSWORD=PASSWORD,
    ).stderr
    limno.write("p.toml", f'[[table]]\npath = "t"\nfrom = "{url}"\nquery = "SELECT 2 AS n"\nmode = "overwrite"\n')
    said += limno("run p.toml").stderr + limno("history t --format json").stdout
    limno("snapshot create t/a.lock t=t")
    refused = limno(f"ingest {url.replace(PASSWORD, PASSWORD + 'x')} t --source-table s", code=1).stderr
    assert "password authentication failed" in refused
    assert PASSWORD.encode() not in (said + refused).encode() + limno.stored_bytes("t")


def test_a_server_that_is_down_or_slow_is_an_error(limno, url):
    assert "cannot connect" in limno(f"ingest {address(free_port())} t --source-table s", code=1).stderr
    assert "timed out" in limno(f"ingest {url} t --query 'SELECT pg_sleep(20)' --timeout 2s", code=1).stderr


def test_kills_leave_every_row_once(limno, db, url):
    load, rng = f"ingest {url} t --source-table s --cursor at --keys id", random.Random(1)
    db.execute("CREATE TABLE s AS SELECT id, id / 7 AS at FROM generate_series(0, 499) AS id")
    started = time.monotonic()
    limno(load)
    took = time.monotonic() - started
    for first in range(500, 10_500, 500):
        db.execute(f"INSERT INTO s SELECT id, id / 7 FROM generate_series({first}, {first + 499}) AS id")
        limno.kill_at_random(load, rng, took * 1.5)
    limno(load)
    assert limno.column("t", "id") == list(range(10_500))
