"""An export to PostgreSQL, MariaDB or SQLite arrives whole and unchanged, or not at all."""

import json
import math
import random
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pytest
from databases import PASSWORD
from deltalake import write_deltalake
from harness import wait_until
from source_databases import SYSTEMS, empty_source


class Target:
    """An empty database to export to."""

    def __init__(self, database, limno):
        self.database, self.system, self.url, self.limno = database, database.system, database.url, limno

    def sql(self, *statements):
        return [self.database(statement) for statement in statements][-1]

    def tables(self):
        query = {
            "postgres": "SELECT tablename FROM pg_tables WHERE schemaname = 'public'",
            "mariadb": "SHOW TABLES",
            "sqlite": "SELECT name FROM sqlite_schema WHERE type = 'table'",
        }
        return sorted(name for (name,) in self.sql(query[self.system]))

    def export(self, columns, options="", table="t", code=0, url=None):
        write_deltalake(self.limno.folder / "rows", pa.table(columns), mode="overwrite", schema_mode="overwrite")
        return self.limno(f"export rows '{url or self.url}' --target-table '{table}' {options}", code=code).stderr


@pytest.fixture
def target(request, limno):
    with empty_source(request.param, request, limno.folder) as database:
        if database.system != "sqlite":
            database("SET TimeZone = 'UTC'" if database.system == "postgres" else "SET time_zone = '+0:00'")
        yield Target(database, limno)


def on(*systems):
    return pytest.mark.parametrize("target", systems, indirect=True)


NOON = datetime(2024, 2, 29, 12, 0, 0, 120000)
# A column's type; a value that it keeps, and the server's text for that; values that it would change.
BOTH_SERVERS = [
    ("smallint", 2.0, "2", [2.5, 32768, "007", "NA"]),
    ("bigint", 2.0**62, str(2**62), []),
    ("decimal(10,2)", "-1234567.8900", "-1234567.89", ["1234567.891", Decimal("0.001"), 1e-7, "1e8"]),
    ("decimal(60,10)", "1e45", "1" + "0" * 45 + "." + "0" * 10, []),
    ("double precision", 2**53, "9.007199254740992e15", [2**53 + 1, "0.12345678901234567891"]),
    ("date", datetime(2024, 2, 29), "2024-02-29", [NOON, "2024-02-29 12:00", "01/02/2024"]),
    ("time(0)", "10:00:01.000", "10:00:01", ["10:00:01.5", NOON, "10:00+02"]),
    ("varchar(3)", "é😀 ", "é😀 ", ["abc ", 1234]),
]
COLUMNS = {
    "postgres": [
        *BOTH_SERVERS,
        ("numeric(5,-2)", 1200, "1200", [1250]),
        ("numeric(3,1)", math.nan, "NaN", [math.inf]),
        ("real", 0.1, "0.1", [0.1234567891, 16777217, "1234567.891", 1e-60]),
        ("timestamp(2)", "29 Feb 2024 12:00:00.12", "2024-02-29 12:00:00.12", ["2024-02-29 12:00+02"]),
        ("timestamp(1)", date(2024, 2, 29), "2024-02-29 00:00:00", [NOON]),
        ("timestamptz", "2024-02-29 12:00+02", "2024-02-29 10:00:00+00", ["2024-02-29 12:00:00.1234567"]),
        ("timestamptz(2)", NOON, "2024-02-29 12:00:00.12+00", []),
        ("interval(0)", "1 day 00:00:01", "1 day 00:00:01", ["00:00:01.5", "1 millisecond"]),
        ("interval day", "1 year 2 days", "1 year 2 days", ["2 days 01:00:00"]),
        ("money", "$1,234.50", "$1,234.50", [1.005, "$1.005"]),
        ("char(2)", "a", "a ", ["ab "]),
        ("name", "a" * 63, "a" * 63, ["a" * 64]),
        ("bytea", "a\\\\b", "\\x615c5c62", []),
        ("jsonb", '{"a": {"a": 1}, "b": "a"}', '{"a": {"a": 1}, "b": "a"}', ['{"a": 1, "\\u0061": 2}']),
        ("cents", 1.25, "1.25", [1.255]),
        ("cents[]", [1.25, None], "{1.25,NULL}", [[1.0, 1.255]]),
        ("varchar(2)[]", '{{"a,", NULL}}', '{{"a,",NULL}}', ['{"ab "}', ["abc"]]),
        ("priced", '("a""b",1.5)', '("a""b",1.50)', ["(a,1.555)"]),
        ("daterange", "[2024-01-01,)", "[2024-01-01,)", ['["2024-01-01 10:00",)']),
    ],
    "mariadb": [
        *BOTH_SERVERS,
        ("bigint unsigned", Decimal(2**64 - 1), str(2**64 - 1), [-1]),
        ("float", 0.1, "0.1", [0.1234567891, math.nan, math.inf]),
        ("double(6,2)", 1.25, "1.25", [1.255]),
        ("year", 2024, "2024", [24]),
        ("bit(7)", 65, "A", [128]),
        ("boolean", True, "1", []),
        ("datetime", NOON.replace(microsecond=0, tzinfo=UTC), "2024-02-29 12:00:00", [NOON]),
        ("timestamp(2) NULL", NOON.replace(tzinfo=UTC), "2024-02-29 12:00:00.12", [datetime(1960, 1, 1)]),
        ("char(3)", "ab", "ab", ["ab "]),
        ("tinytext", "é" * 127, "é" * 127, ["é" * 127 + "  "]),
        ("varchar(3) CHARSET latin1", "é", "é", ["😀"]),
        ("enum('b','it''s')", "it's", "it's", ["B", 1]),
        ("set('a','b')", "a,b", "a,b", ["b,a"]),
        ("binary(2)", b"ab", "ab", [b"a"]),
    ],
    "sqlite": [
        ("INTEGER", "12", 12, ["007", 2**63 + Decimal(1), "1e99999"]),
        ("DECIMAL(30,20)", Decimal("0.25"), 0.25, [Decimal("0.12345678901234567891")]),
        ("NUMERIC", "n/a", "n/a", [math.nan]),
        ("REAL", math.inf, math.inf, [2**53 + 1]),
        ("TEXT", 0.1 + 0.2, "0.30000000000000004", []),
        ("VARCHAR(2)", "007", "007", []),
        ("", Decimal("0.12345678901234567891"), "0.12345678901234567891", []),
    ],
}


@on(*SYSTEMS)
def test_a_column_takes_only_what_it_keeps(target):
    if target.system == "postgres":
        target.sql("CREATE DOMAIN amount AS numeric(5,2)", "CREATE DOMAIN cents AS amount")
        target.sql("CREATE TYPE priced AS (name text, price cents)")
    cases = {f"c{index}": case for index, case in enumerate(COLUMNS[target.system])}
    target.sql(f"CREATE TABLE t ({', '.join(f'{name} {case[0]}' for name, case in cases.items())})")
    as_text = {"postgres": "concat({})", "mariadb": "CAST({} AS char)", "sqlite": "{}"}[target.system]
    read = f"SELECT {', '.join(map(as_text.format, cases))} FROM t"
    kept = [case[2] for case in cases.values()]
    if target.system == "postgres":
        kept[kept.index("9.007199254740992e15")] = "9.007199254740992e+15"
    target.export({name: [case[1]] for name, case in cases.items()})
    assert target.sql(read) == [tuple(kept)]
    for name, (declared, _, _, changed) in cases.items():
        for value in changed:
            said = target.export({name: [None, value]}, "--mode overwrite", code=1)
            assert "row 2" in said and name in said and "nothing was written" in said, (declared, value)
    assert target.sql(read) == [tuple(kept)]


@on(*SYSTEMS)
def test_a_decimal_is_refused_exactly_if_the_database_would_change_it(target):
    rng = random.Random(18)
    for _ in range(8):
        precision = rng.randint(1, 30)
        scale = rng.randint(0, precision)
        digits = rng.randint(1, precision + 1)
        text = (
            f"{rng.choice('-+')}{rng.randrange(10**digits)}.{'0' * rng.randint(1, 3)}e-{scale + rng.randint(-1, 1) + 1}"
        )
        target.sql("DROP TABLE IF EXISTS t", f"CREATE TABLE t (n decimal({precision},{scale}))")
        try:
            target.sql(f"INSERT INTO t VALUES ('{text}')")
            is_kept = Decimal(str(target.sql("SELECT n FROM t")[0][0])) == Decimal(text)
        except target.database.connection.DataError:
            is_kept = False
        target.export({"n": [text]}, "--mode overwrite", code=0 if is_kept else 1)
        assert not is_kept or [Decimal(str(n)) for (n,) in target.sql("SELECT n FROM t")] == [Decimal(text)]


@on(*SYSTEMS)
def test_a_new_table_holds_every_type(target):
    wide = Decimal("1234567890123456789012345678.0123456789")
    values = {
        "flag": pa.scalar(True),
        "tiny": pa.scalar(-128, pa.int8()),
        "big": pa.scalar(-(2**63)),
        "single": pa.scalar(0.5, pa.float32()),
        "dbl": pa.scalar(0.1 + 0.2),
        "price": pa.scalar(Decimal("0.10"), pa.decimal128(12, 2)),
        "wide": pa.scalar(wide, pa.decimal128(38, 10)),
        "words": pa.scalar("007 \\ ' \" 😀\n"),
        "blank": pa.scalar(""),
        "bytes": pa.scalar(b"\0\xff"),
        "day": pa.scalar(date(1, 1, 1)),
        "wall": pa.scalar(NOON),
        "instant": pa.scalar(NOON.replace(year=2104, tzinfo=UTC)),
        "nested": pa.scalar({"a": [1, None]}),
    }
    target.export({name: pa.array([value.as_py(), None], value.type) for name, value in values.items()})
    expected = {name: value.as_py() for name, value in values.items()}
    if target.system == "mariadb":
        expected["instant"] = NOON.replace(year=2104)
    if target.system == "sqlite":
        expected |= {"price": 0.1, "wide": str(wide), "day": "0001-01-01"}
        expected |= {"wall": "2024-02-29 12:00:00.120", "instant": "2104-02-29 12:00:00.120Z"}
    row, nulls = (dict(zip(values, row, strict=True)) for row in target.sql("SELECT * FROM t"))
    if target.system != "postgres":
        row["nested"] = json.loads(row["nested"])
    assert (row, set(nulls.values()), target.tables()) == (expected, {None}, ["t"])


@on(*SYSTEMS)
def test_modes_and_odd_names(target):
    rows = {'a "b" `c` :d ?': ["'); DROP TABLE x; --", "\\."], "N": [1, 2]}
    quoted = "`Odd;na.me`" if target.system == "mariadb" else '"Odd;na.me"'
    for mode, count in [("overwrite", 1), ("append", 2), ("overwrite", 1)]:
        target.export(rows, f"--mode {mode}", table='"Odd;na.me"')
        assert target.sql(f"SELECT * FROM {quoted}") == [("'); DROP TABLE x; --", 1), ("\\.", 2)] * count
    target.export({"n": [3]}, "--mode overwrite", table='"Odd;na.me"')
    assert "no column `m`" in target.export({"m": [4]}, "--mode overwrite", table='"Odd;na.me"', code=1)
    assert target.sql(f"SELECT * FROM {quoted}") == [(None, 3)]


@on(*SYSTEMS)
def test_a_late_failure_or_a_kill_leaves_the_table_as_it_was(target, limno):
    target.sql("CREATE TABLE t (n int PRIMARY KEY)", "INSERT INTO t VALUES (-1)")
    many = [float(n) for n in range(20_000)]
    assert "row 20001, column `n`" in target.export({"n": [*many, math.nan]}, "--mode overwrite", code=1)
    target.export({"n": [*many, 7.0]}, "--mode overwrite", code=1)
    assert target.sql("SELECT * FROM t") == [(-1,)]
    write_deltalake(limno.folder / "many", pa.table({"n": pa.array(range(3_000_000))}))
    process = limno.start(f"export many {target.url} --target-table t --mode overwrite")
    is_under_way = {
        "postgres": lambda: target.sql("SELECT 1 FROM pg_stat_progress_copy WHERE tuples_processed > 0"),
        "mariadb": lambda: int(target.sql("SHOW GLOBAL STATUS LIKE 'Handler_write'")[0][1]) > written + 5000,
        "sqlite": (limno.folder / "shop.db-journal").exists,
    }
    written = int(target.sql("SHOW GLOBAL STATUS LIKE 'Handler_write'")[0][1]) if target.system == "mariadb" else 0
    wait_until(is_under_way[target.system])
    process.kill()
    process.wait()
    assert target.sql("SELECT * FROM t") == [(-1,)]


@on(*SYSTEMS)
def test_a_failure_leaves_no_new_table(target):
    refused = ["a", "\0"] if target.system == "postgres" else [1.0, math.nan]
    assert "row 2" in target.export({"n": refused}, code=1)
    assert target.tables() == []


@on(*SYSTEMS)
def test_an_overwrite_never_empties_another_table(target):
    target.sql("CREATE TABLE t (n int PRIMARY KEY)", "INSERT INTO t VALUES (1)")
    target.sql("CREATE TABLE child (n int, FOREIGN KEY (n) REFERENCES t (n) ON DELETE CASCADE)")
    target.sql("INSERT INTO child VALUES (1)")
    assert "foreign key" in target.export({"n": [1]}, "--mode overwrite", code=None)
    assert target.sql("SELECT * FROM child") == [(1,)]


@on("mariadb", "sqlite")
def test_no_value_takes_the_place_of_a_null_or_a_zero(target):
    counted = "AUTO_INCREMENT" if target.system == "mariadb" else "ON CONFLICT REPLACE"
    target.sql(f"CREATE TABLE t (n integer PRIMARY KEY {counted})")
    assert "row 2, column `n`: the value is null" in target.export({"n": [0, None]}, code=1)
    target.export({"n": [0, 0]}, code=1)
    target.export({"n": [0]})
    assert target.sql("SELECT * FROM t") == [(0,)]


@on("postgres")
def test_a_table_is_found_on_the_search_path_with_only_the_right_to_insert(target):
    target.sql(f"CREATE ROLE loader LOGIN PASSWORD '{PASSWORD}'", "CREATE SCHEMA AUTHORIZATION loader")
    target.sql("CREATE TABLE t (n int, day date)", "GRANT USAGE ON SCHEMA public TO loader")
    target.sql("GRANT INSERT (n, day) ON t TO loader")
    before_common_era = pa.array([-719_163], pa.int32()).cast(pa.date32())
    for table in ["t", "public.t"]:
        target.export({"n": [1], "day": before_common_era}, table=table, url=target.url.replace("ann", "loader"))
    assert target.sql("SELECT n, day::text FROM public.t") == [(1, "0001-12-31 BC")] * 2
    target.sql("DROP OWNED BY loader", "DROP ROLE loader")


@on("mariadb")
def test_mysql_needs_only_the_right_to_insert_and_ignores_a_lax_mode(target):
    target.sql(
        "CREATE TABLE t (s varchar(2) CHARSET latin1)", f"GRANT INSERT ON t TO loader IDENTIFIED BY '{PASSWORD}'"
    )
    url = target.url.replace("ann", "loader")
    target.sql("SET GLOBAL sql_mode = 'EMPTY_STRING_IS_NULL,ANSI_QUOTES'")
    try:
        target.export({"s": ["😀"]}, url=url, code=1)
        target.export({"s": [""]}, table="shop.t", url=url)
    finally:
        target.sql("SET GLOBAL sql_mode = DEFAULT", "DROP USER loader")
    assert target.sql("SELECT * FROM t") == [("",)]


@on("mariadb")
def test_mysql_refuses_a_table_without_transactions(target):
    for engine in ["MyISAM", "Aria"]:
        target.sql(f"CREATE OR REPLACE TABLE t (n int) ENGINE = {engine}", "INSERT INTO t VALUES (1)")
        assert engine in target.export({"n": [2]}, "--mode overwrite", code=1)
        assert target.sql("SELECT * FROM t") == [(1,)]


@on("mariadb")
def test_mysql_statements_fit_the_largest_packet(target):
    target.sql("SET GLOBAL max_allowed_packet = 65536")
    try:
        target.export({"s": ["a" * 30_000] * 10 + ["b"] * 3000 + ["c" * 65_000]})
        said = target.export({"s": ["a", "b" * 70_000]}, code=1)
    finally:
        target.sql("SET GLOBAL max_allowed_packet = DEFAULT")
    assert "row 2 is larger than the server's max_allowed_packet" in said
    assert target.sql("SELECT count(*), sum(length(s)) FROM t") == [(3011, 368_000)]


@on("sqlite")
def test_a_sqlite_file_is_made_only_by_success_and_its_lock_is_waited_for(target, limno):
    target.export({"n": [math.nan]}, url="sqlite:new.db", code=1)
    assert not list(limno.folder.glob("new.db*"))
    target.export({"n": [1]}, url=f"sqlite://{limno.folder}/shop.db")
    limno.write("notes.txt", "not a database, and longer than a few bytes")
    assert "not a database" in target.export({"n": [1]}, url="sqlite:notes.txt", code=1)
    assert "no parameters" in target.export({"n": [1]}, url="sqlite:shop.db?mode=rw", code=2)
    target.sql("BEGIN IMMEDIATE")
    assert "--timeout" in target.export({"n": [2]}, "--timeout 200ms", code=1)
    assert target.sql("COMMIT", "SELECT * FROM t") == [(1,)]


@on(*SYSTEMS)
def test_a_new_table_loads_back_as_it_was(target, limno):
    rows = {"n": [2**63 - 1], "x": [0.1 + 0.2], "s": ["007"], "b": [b"\0"], "day": [NOON.date()], "wall": [NOON]}
    rows["price"] = pa.array([Decimal("1234567890123.45")], pa.decimal128(15, 2))
    target.export(rows)
    limno(f"ingest {target.url} back --source-table t")
    assert (limno.types("back"), limno.json("show back")) == (limno.types("rows"), limno.json("show rows"))
