"""Work that is larger than the memory limit: the same rows as DuckDB's, and no temporary file left."""

import subprocess

import duckdb
import pytest
from harness import BINARY, same_frames

LIMIT = "--memory-limit 16MiB --threads 2"
# One key in the table is there twice, and some keys are null on both sides.
OLD = """
    SELECT i // 3 AS a, nullif('k' || i % 3, 'k0') AS b, i % 7 AS v, 'note ' || i AS note
    FROM (FROM range(240000) UNION ALL SELECT 150000) AS t(i)
"""
NEW = "SELECT i // 3 AS a, nullif('k' || i % 3, 'k0') AS b, i % 5 AS v FROM range(120000, 320000) AS t(i)"
PAIRS = f"({OLD}) AS old FULL JOIN ({NEW}) AS new ON old.a = new.a AND old.b IS NOT DISTINCT FROM new.b"
WORK = {
    "ingest new.parquet t --mode upsert --keys a,b": (
        f"SELECT coalesce(new.a, old.a) a, coalesce(new.b, old.b) b, coalesce(new.v, old.v) v, note FROM {PAIRS}"
    ),
    "apply t dedupe --keys a --keep last --order-by v,note": (
        f"FROM ({OLD}) QUALIFY row_number() OVER (PARTITION BY a ORDER BY v DESC, note DESC) = 1"
    ),
}


@pytest.fixture(autouse=True)
def table(limno):
    duckdb.sql(OLD).write_parquet(str(limno.folder / "old.parquet"))
    duckdb.sql(NEW).write_parquet(str(limno.folder / "new.parquet"))
    limno("ingest old.parquet t")
    (limno.folder / "spill").mkdir()


@pytest.mark.parametrize("line", WORK)
def test_work_that_spills_gives_the_same_rows_and_leaves_no_file(limno, line):
    limno(f"{line} {LIMIT}", TMPDIR="spill")
    same_frames(limno.frame("t"), duckdb.sql(WORK[line]).pl())
    assert not list((limno.folder / "spill").iterdir())


def test_an_upsert_that_spills_counts_its_rows(limno):
    count = f"SELECT count_if(old.a IS NULL), count_if(old.v <> new.v) FROM {PAIRS}"
    new, changed = duckdb.sql(count).fetchone()
    assert f"{new:,} new, {changed:,} changed" in limno(f"{next(iter(WORK))} {LIMIT}").stderr


@pytest.mark.parametrize("line", WORK)
def test_a_disk_that_fills_with_spilled_rows_is_a_clear_error(limno, line):
    before = limno.stored_bytes("t")
    script = f"mount -t tmpfs -o size=64k tmpfs spill && TMPDIR=spill {BINARY} {line} {LIMIT}; echo $?; ls -A spill"
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script]
    ran = subprocess.run(command, cwd=limno.folder, env=limno.env, capture_output=True, text=True, check=True)
    assert ran.stdout == "1\n", ran.stderr
    assert "nothing was committed" in ran.stderr and "point TMPDIR at a larger disk" in ran.stderr
    assert limno.stored_bytes("t") == before


PAST_LIMIT = "went past --memory-limit"
SPILLING_QUERIES = [
    "SELECT x.a, x.note, y.v FROM t x JOIN t y ON x.note = y.note",
    "SELECT * FROM t ORDER BY v, note",
    "SELECT note, sum(v) OVER (PARTITION BY a % 500 ORDER BY note ROWS 3 PRECEDING) AS s FROM t",
    "SELECT note, rank() OVER (ORDER BY note) AS place, max(a) OVER (PARTITION BY v) AS greatest FROM t",
    "SELECT a % 500 AS k, median(a * 1e0) AS m FROM t GROUP BY 1",
    "SELECT note, b, count(*) AS n, max(v) AS greatest FROM t GROUP BY note, b",
]
MEDIANS = ", ".join(f"median(a * {factor}e0 + v) AS m{factor}" for factor in range(8))
UNSPILLABLE_QUERIES = [
    f"SELECT {MEDIANS} FROM t",
    f"SELECT a < 0 AS k, {MEDIANS} FROM t GROUP BY 1",
    "SELECT note, median(a * 1e0) OVER () AS m FROM t",
]


def run_query(limno, query, limit):
    """Checks the rows and the temporary folder, and gives the messages."""
    ran = limno(f'sql "{query}" --output out {limit}', TMPDIR="spill")
    same_frames(limno.frame("out"), duckdb.sql(f"WITH t AS ({OLD}) {query}").pl())
    assert not list((limno.folder / "spill").iterdir())
    return ran.stderr


@pytest.mark.parametrize("query", SPILLING_QUERIES)
def test_a_query_that_can_spill_keeps_to_the_limit(limno, query):
    assert PAST_LIMIT not in run_query(limno, query, LIMIT)


@pytest.mark.parametrize("query", UNSPILLABLE_QUERIES)
def test_a_query_that_cannot_spill_finishes_and_says_so(limno, query):
    assert PAST_LIMIT in run_query(limno, query, "--memory-limit 8MiB --threads 2")


def test_a_printed_query_and_a_step_say_that_they_passed_the_limit(limno):
    assert PAST_LIMIT in limno(f'sql "{UNSPILLABLE_QUERIES[0]}" --memory-limit 8MiB').stderr
    assert PAST_LIMIT in limno(f"apply t rolling --columns v --stat sum --window 3 --order-by note {LIMIT}").stderr


def test_a_join_that_sorts_many_small_keys_finishes_in_little_memory(limno):
    query = "SELECT count(*) AS n FROM t x WHERE NOT EXISTS (SELECT 1 FROM t y WHERE x.a = y.a AND y.note > x.note)"
    run_query(limno, query, "--memory-limit 4MiB --threads 2")
