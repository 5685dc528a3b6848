"""Windows and the steps that sort, on more rows than one bucket or one batch holds, against DuckDB."""

import duckdb
import numpy as np
import polars as pl
import pytest
from harness import same_frames

ROWS = 40_000
SETTINGS = ["--threads 1", "--threads 4", "--threads 2 --memory-limit 8MiB"]
# The order in which the steps break ties.
TIES = "g, t, flag, word, x, n, price, id"


@pytest.fixture(autouse=True)
def database(limno):
    """A third of the rows are in one group. Every key has nulls and ties, and only `id` tells all the rows apart."""
    rng = np.random.default_rng(7)

    def with_nulls(values):
        return pl.Series(values).scatter(np.flatnonzero(rng.random(ROWS) < 0.05), None)

    doubles = np.round(rng.normal(0, 50, ROWS), 1)
    doubles[rng.random(ROWS) < 0.002] = np.nan
    rows = pl.DataFrame(
        {
            "g": with_nulls(np.where(rng.random(ROWS) < 0.3, 0, rng.integers(1, 600, ROWS))),
            "t": with_nulls(rng.integers(-40, 40, ROWS)),
            "flag": rng.random(ROWS) < 0.5,
            "word": with_nulls(rng.choice(["", "a", "a long word", "a long word too", "é"], ROWS)),
            "x": with_nulls(doubles),
            "n": with_nulls(rng.integers(-(10**12), 10**12, ROWS)),
            "price": with_nulls(rng.integers(0, 10_000, ROWS)).cast(pl.Decimal(12, 2)),
            "id": rng.permutation(ROWS),
        }
    )
    for number, part in enumerate(rows.iter_slices(ROWS // 2)):
        part.write_parquet(limno.folder / f"part-{number}.parquet")
    limno("ingest 'part-*.parquet' t")
    database = duckdb.connect()
    database.register("t", rows.to_arrow())
    return database


ORDERED = "PARTITION BY g ORDER BY t DESC NULLS FIRST, flag, word NULLS LAST, x NULLS LAST, id"
PEERS = "PARTITION BY word, flag ORDER BY t NULLS LAST"
CALLS = [
    f"avg(x) OVER ({ORDERED} ROWS 6 PRECEDING)",
    f"sum(n) OVER ({ORDERED} ROWS UNBOUNDED PRECEDING)",
    f"sum(price) OVER ({ORDERED} ROWS BETWEEN 2 FOLLOWING AND 4 FOLLOWING)",
    f"stddev(n) OVER ({ORDERED} ROWS BETWEEN 5 PRECEDING AND 2 PRECEDING)",
    f"count(x) OVER ({ORDERED} ROWS BETWEEN 1 PRECEDING AND UNBOUNDED FOLLOWING)",
    f"max(x) OVER ({ORDERED} ROWS BETWEEN 3 PRECEDING AND 3 FOLLOWING)",
    f"min(word) OVER ({ORDERED} ROWS BETWEEN 2 PRECEDING AND 1 PRECEDING)",
    f"last_value(n IGNORE NULLS) OVER ({ORDERED} ROWS 1 PRECEDING)",
    f"first_value(word) OVER ({ORDERED} ROWS BETWEEN 1 FOLLOWING AND 2 FOLLOWING)",
    f"lag(word, 2) OVER ({ORDERED})",
    f"lead(x) OVER ({ORDERED})",
    f"lag(n, 1, 0) OVER ({ORDERED})",
    f"row_number() OVER ({ORDERED})",
    f"ntile(3) OVER ({ORDERED})",
    f"rank() OVER ({PEERS})",
    f"dense_rank() OVER ({PEERS})",
    f"cume_dist() OVER ({PEERS})",
    f"count(*) OVER ({PEERS})",
    f"sum(n) OVER ({PEERS} RANGE BETWEEN 3 PRECEDING AND 1 FOLLOWING)",
    f"sum(n) FILTER (WHERE x > 0) OVER ({PEERS})",
    "rank() OVER (ORDER BY x DESC NULLS LAST)",
    "median(n / 7.0) OVER (PARTITION BY x)",
    "max(n) OVER (PARTITION BY flag)",
    "avg(n) OVER ()",
]


@pytest.mark.parametrize("settings", SETTINGS)
def test_sql_windows_agree_with_duckdb(limno, database, settings):
    query = f"SELECT id, {', '.join(f'{call} AS c{number}' for number, call in enumerate(CALLS))} FROM t"
    limno(f'sql "{query}" --output out {settings}')
    same_frames(limno.frame("out"), database.sql(query).pl(), ["id"])


def test_windows_over_a_join_and_a_summary_agree_with_duckdb(limno, database):
    query = """
        SELECT a.id, b.id AS other, sum(sum(b.n)) OVER (PARTITION BY a.g ORDER BY a.id) AS total
        FROM t a JOIN t b ON a.id = b.id + 1 GROUP BY a.id, a.g, b.id
        QUALIFY row_number() OVER (PARTITION BY a.g ORDER BY b.id DESC) <= 9
    """
    limno(f'sql "{query}" --output out --threads 4')
    same_frames(limno.frame("out"), database.sql(query).pl(), ["id"])


MEAN = "avg(nullif(x, 'nan'::DOUBLE))"
STEPS = {
    "derive --name m --expr 'sum(n) OVER (ORDER BY t NULLS LAST ROWS 2 PRECEDING)' --group-by g": (
        f"SELECT *, sum(n) OVER (PARTITION BY g ORDER BY t, {TIES} ROWS 2 PRECEDING) AS m FROM t"
    ),
    "filter --where 'n > avg(n)' --group-by g": "FROM t QUALIFY n > avg(n) OVER (PARTITION BY g)",
    "dedupe --keys g,flag --keep last --order-by t": (
        f"FROM t QUALIFY row_number() OVER (PARTITION BY g, flag ORDER BY t DESC, {TIES}) = 1"
    ),
    "dedupe --keys x": f"FROM t QUALIFY row_number() OVER (PARTITION BY x ORDER BY {TIES}) = 1",
    "top --n 3 --order-by 'word desc' --group-by g": (
        f"FROM t QUALIFY row_number() OVER (PARTITION BY g ORDER BY word DESC, {TIES}) <= 3"
    ),
    "rolling --columns x --stat mean --window 7 --order-by t --group-by g --into m": f"""
        SELECT *, if(t IS NULL, NULL, {MEAN} OVER (PARTITION BY g ORDER BY t, {TIES} ROWS 6 PRECEDING)) AS m FROM t
    """,
    "join --with t --on g --as-of t": f"""
        WITH other AS (FROM t WHERE t IS NOT NULL QUALIFY count(*) OVER (
            PARTITION BY g, t ORDER BY {TIES} ROWS BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING) = 1)
        SELECT t.*, other.flag AS flag_right, other.word AS word_right, other.x AS x_right, other.n AS n_right,
            other.price AS price_right, other.id AS id_right
        FROM t LEFT JOIN other USING (g, t)
    """,
}


@pytest.mark.parametrize("settings", SETTINGS)
def test_steps_break_ties_by_the_other_columns(limno, database, settings):
    for number, (step, query) in enumerate(STEPS.items()):
        limno(f"apply t {step} --output out{number} {settings}")
        same_frames(limno.frame(f"out{number}"), database.sql(query).pl(), ["id"], abs_tol=1e-9)


def test_a_window_in_a_step_keeps_the_order_of_the_rows(limno):
    before = limno.frame("t")["id"]
    limno(f"apply t {next(iter(STEPS))} --threads 1")
    assert limno.frame("t")["id"].equals(before)
