"""Each value of a database is kept exactly, or is a bad row."""

from contextlib import closing
from datetime import UTC, date, datetime
from decimal import Decimal

import pytest
from source_databases import empty_source


@pytest.fixture
def pg(request, tmp_path):
    with empty_source("postgres", request, tmp_path) as source:
        yield source


@pytest.fixture
def my(request, tmp_path):
    with empty_source("mariadb", request, tmp_path) as source:
        yield source


@pytest.fixture
def lite(request, tmp_path):
    with empty_source("sqlite", request, tmp_path) as source:
        yield source


def check_types(limno, db, cases, sources):
    """A case is a column's type there and its value in SQL; its type here and its value."""
    columns = ", ".join(f"c{index} {case[0]}" for index, case in enumerate(cases))
    db(f"CREATE TABLE s (id int, {columns}); INSERT INTO s (id) VALUES (2)")
    db(f"INSERT INTO s VALUES (1, {', '.join(case[1] for case in cases)})")
    for number, source in enumerate(sources):
        limno(f"ingest {db.url} t{number} {source}")
        values, nulls = limno.arrow(f"t{number}").sort_by("id").drop_columns("id").to_pylist()
        types = list(limno.types(f"t{number}").values())[1:]
        assert list(zip(types, values.values(), strict=True)) == [case[2:] for case in cases]
        assert set(nulls.values()) == {None}


WIDE = "1234567890" * 3 + "12345." + "1234567890" * 3
MYSQL_TYPES = [
    ("tinyint(1)", "-128", "byte", -128),
    ("tinyint unsigned", "255", "short", 255),
    ("smallint unsigned", "65535", "integer", 65535),
    ("mediumint", "-8388608", "integer", -8388608),
    ("int unsigned zerofill", "4294967295", "long", 4294967295),
    ("bigint", "-9223372036854775808", "long", -(2**63)),
    ("bigint unsigned", "18446744073709551615", "decimal(20,0)", 2**64 - 1),
    ("bit(1)", "1", "boolean", True),
    ("bit(9)", "b'100110001'", "long", 305),
    ("bit(64)", "~0", "decimal(20,0)", 2**64 - 1),
    ("float", "16777215", "float", 16777215.0),
    ("double", "0.1e0 + 0.2e0", "double", 0.1 + 0.2),
    ("decimal(38,2)", f"-{'9' * 36}.99", "decimal(38,2)", Decimal(f"-{'9' * 36}.99")),
    ("decimal(3,3) unsigned", "0.125", "decimal(3,3)", Decimal("0.125")),
    ("decimal(65,30)", WIDE, "string", WIDE),
    ("year", "2155", "short", 2155),
    ("date", "'1000-01-01'", "date", date(1000, 1, 1)),
    ("datetime(6)", "'9999-12-31 23:59:59.999999'", "timestamp_ntz", datetime.max),
    ("timestamp(3) NULL", "'2024-03-01 08:00:00.120'", "timestamp", datetime(2024, 2, 29, 23, 0, 0, 120000, UTC)),
    ("time", "'-838:59:59'", "string", "-838:59:59"),
    ("time(3)", "'25:00:00.5'", "string", "25:00:00.500"),
    ("json", """'{"a": 1.10}'""", "string", '{"a": 1.10}'),
    ("enum('a', 'NULL')", "'NULL'", "string", "NULL"),
    ("set('a', 'b')", "'b,a'", "string", "a,b"),
    ("varchar(9) CHARSET latin1", "'é€'", "string", "é€"),
    ("text COLLATE utf8mb4_bin", "'🐟'", "string", "🐟"),
    ("binary(3)", "x'ff'", "binary", b"\xff\0\0"),
    ("blob", "''", "binary", b""),
    ("inet6", "'2001:db8::1'", "string", "2001:db8::1"),
]


def test_the_types_of_mysql_are_exact(limno, my):
    check_types(limno, my, MYSQL_TYPES, ["--source-table s", "--query 'SELECT * FROM s WHERE id > 0'"])


@pytest.mark.parametrize("kind", ["date", "datetime(3)", "timestamp"])
def test_a_zero_date_is_a_bad_row_until_it_is_said_what_it_is(limno, my, kind):
    zero = "0000-00-00" if kind == "date" else "0000-00-00 00:00:00"
    load = f"ingest --source-table s --cursor at {my.url}"
    my(f"SET sql_mode = ''; CREATE TABLE s (id int, at {kind} NOT NULL DEFAULT 0)")
    my("INSERT INTO s VALUES (1, '2024-01-01'), (2, 0)")
    assert "--nulls" in limno(f"{load} t", code=1).stderr
    limno(f"{load} text --types at=string")
    assert limno.column("text", "at")[0] == zero
    limno(f"{load} t --nulls '{zero}'")
    my("INSERT INTO s VALUES (3, 0)")
    limno(f"{load} t")
    assert sorted((row["id"], row["at"] is None) for row in limno.json("show t")) == [(1, False), (2, True), (3, True)]


def test_mysql_runs_a_query_in_its_zone_and_keeps_a_repeated_hour(limno, my):
    # New York in 2024: the clocks go back at 06:00 UTC on the third of November.
    my("REPLACE INTO mysql.time_zone VALUES (1, 'N'); REPLACE INTO mysql.time_zone_name VALUES ('Test/East', 1)")
    my("REPLACE INTO mysql.time_zone_transition_type VALUES (1, 0, -18000, 0, 'EST'), (1, 1, -14400, 1, 'EDT')")
    my("REPLACE INTO mysql.time_zone_transition VALUES (1, 1710054000, 1), (1, 1730613600, 0)")
    my("CREATE TABLE s (at timestamp NULL); SET time_zone = '+00:00'; SET GLOBAL time_zone = 'Test/East'")
    instants = ["2024-11-03 05:45:00", "2024-11-03 06:15:00", "2024-11-03 06:30:00"]
    try:
        for instant in instants:
            my(f"INSERT INTO s VALUES ('{instant}')")
            stored = limno(f"ingest {my.url} t --query 'SELECT at, hour(at) AS h FROM s' --cursor at")
            assert "an hour off" not in stored.stderr
        my("CREATE VIEW latest AS SELECT max(at) AS at FROM s")
        assert "an hour off" in limno(f"ingest {my.url} u --source-table latest").stderr
        my("INSERT INTO s VALUES ('2024-11-03 07:00:00')")
        assert "an hour off" not in limno(f"ingest {my.url} v --source-table latest").stderr
        assert limno.column("v", "at") == ["2024-11-03T07:00:00Z"]
    finally:
        my("SET GLOBAL time_zone = '+09:00'")
    assert limno.column("t", "at") == [instant.replace(" ", "T") + "Z" for instant in instants]
    assert limno.column("t", "h") == [1, 1, 1]


def test_a_limit_of_the_server_does_not_cut_a_load_short(limno, my):
    my("CREATE TABLE s (id int); INSERT INTO s VALUES (1), (2); SET GLOBAL sql_select_limit = 1")
    try:
        limno(f"ingest {my.url} t --source-table s")
    finally:
        my("SET GLOBAL sql_select_limit = DEFAULT")
    assert limno.column("t", "id") == [1, 2]


def test_postgres_gives_the_text_of_psql_in_its_own_zone(limno, pg):
    range_in_tokyo = '["2024-01-01 09:00:00+09",)'
    cases = [
        ("inet", "'192.0.2.1'", "string", "192.0.2.1"),
        ("inet", "'10.1.0.0/16'", "string", "10.1.0.0/16"),
        ("cidr", "'192.0.2.1/32'", "string", "192.0.2.1/32"),
        ("inet[]", "'{2001:db8::1,NULL}'", "array<string>", ["2001:db8::1", None]),
        ("tstzrange", "'[2024-01-01 00:00Z,)'", "string", range_in_tokyo),
    ]
    check_types(limno, pg, cases, ["--source-table s"])


SQLITE_TYPES = [
    ("int", "9223372036854775807", "long", 2**63 - 1),
    ("real", "0.1 + 0.2", "double", 0.1 + 0.2),
    ("real", "-9e999", "double", float("-inf")),
    ("text", "'007'", "string", "007"),
    ("blob", "x'00ff'", "binary", b"\0\xff"),
    ("boolean", "1", "boolean", True),
    ("boolean", "2", "long", 2),
    ("date", "'2024-02-29'", "date", date(2024, 2, 29)),
    ("date", "'2023-02-29'", "string", "2023-02-29"),
    ("datetime", "'2024-02-29 01:02:03.5'", "timestamp_ntz", datetime.fromisoformat("2024-02-29 01:02:03.5")),
    ("timestamp", "'2024-02-29T01:00:00+01:00'", "timestamp", datetime(2024, 2, 29, tzinfo=UTC)),
    ("datetime", "1700000000", "long", 1700000000),
    ("decimal(5, 2)", "19.9", "decimal(5,2)", Decimal("19.90")),
    ("decimal(5, 2)", "19.999", "double", 19.999),
    ("int", "'N/A'", "string", "N/A"),
    ("", "5.0", "double", 5.0),
]


def test_the_types_of_sqlite_are_exact(limno, lite):
    check_types(limno, lite, SQLITE_TYPES, ["--source-table s"])


def test_a_column_of_sqlite_may_mix_its_types(limno, lite):
    lite("CREATE TABLE s (a, b, c, d); INSERT INTO s (a, b, c) VALUES (1, 9007199254740993, 'x'), (0.5, 0.5, x'ff')")
    limno(f"ingest {lite.url} t --source-table s")
    expected = {"a": [1.0, 0.5], "b": ["9007199254740993", "0.5"], "c": [b"x", b"\xff"], "d": [None, None]}
    assert limno.arrow("t").to_pydict() == expected


def test_a_later_value_of_another_type_is_a_bad_row(limno, lite):
    load = f"ingest {lite.url} t --source-table s --cursor id"
    lite("CREATE TABLE s (id int, n int, v text); INSERT INTO s VALUES (1, 1, 'a')")
    limno(load)
    lite("INSERT INTO s VALUES (2, 'NA', 'a'), (3, '', 'a'), (4, 1.5, 'a'), (5, 5, CAST(x'ff' AS text)), (6, 6, 'a')")
    assert "`NA` (text) does not fit the type long" in limno(load, code=1).stderr
    assert limno.json(f"{load} --on-bad-row quarantine")["rows_rejected"] == 4
    assert limno.column("t", "id") == [1, 6]


def test_a_cursor_of_sqlite_compares_times_and_not_their_text(limno, lite):
    load = f"ingest {lite.url} t --source-table s --cursor at"
    lite("CREATE TABLE s (id int, at text)")
    for number, at in enumerate(["2024-01-02T01:00:00Z", "2024-01-02 02:00:00", "2024-01-01T23:00:00-05:00"]):
        lite(f"INSERT INTO s VALUES ({number}, '{at}')")
        limno(load)
    assert limno.column("t", "id") == [0, 1, 2]
    lite("INSERT INTO s VALUES (3, '01/03/2024')")
    assert "01/03/2024" in limno(load, code=1).stderr


def test_a_file_of_sqlite_is_only_read_and_is_found_beside_its_pipeline(limno, lite):
    assert "does not exist" in limno("ingest sqlite:absent.db t --source-table s", code=None).stderr
    assert not (limno.folder / "absent.db").exists()
    lite("CREATE TABLE s (id int); INSERT INTO s VALUES (1)")
    before = (limno.folder / "shop.db").read_bytes()
    limno.write("jobs/p.toml", '[[table]]\npath = "t"\nfrom = "sqlite:../shop.db"\nsource-table = "s"\ncursor = "id"\n')
    limno("run jobs/p.toml")
    assert (limno.folder / "shop.db").read_bytes() == before
    lite("PRAGMA journal_mode = wal; INSERT INTO s VALUES (2)")
    with closing(lite.connect()) as writer:
        lite("BEGIN; INSERT INTO s VALUES (3)", writer)
        limno("run jobs/p.toml")
    assert limno.column("jobs/t", "id") == [1, 2]
