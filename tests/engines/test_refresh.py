"""A table with `refresh-by` equals what DuckDB computes from the whole source, whatever happens to the source."""

import random

import duckdb
import pytest
from deltalake import DeltaTable
from harness import same_values

TOTALS = "SELECT CAST(ts AS DATE) AS day, shop, sum(n)::BIGINT AS total FROM raw GROUP BY ALL"
ENTRIES = {
    "steps": (
        """from = "raw"
        refresh-by = ["day"]
        step = [
            { do = "derive", name = "day", expr = "CAST(ts AS DATE)" },
            { do = "aggregate", group-by = ["day", "shop"], agg = { total = "sum(n)" } },
        ]""",
        TOTALS,
    ),
    "query": (
        '''sql = """SELECT CAST(ts AS DATE) AS day, shop, sum(n) AS total FROM 'raw'
            GROUP BY CAST(ts AS DATE), shop HAVING sum(n) > 5"""
        refresh-by = ["day", "shop"]''',
        f"{TOTALS} HAVING sum(n) > 5",
    ),
    "expression": (
        """from = "raw"
        refresh-by = ["year(ts) * 1000 + dayofyear(ts)"]
        step = [{ do = "filter", where = "n > 1" }]""",
        "FROM raw WHERE n > 1",
    ),
}


def sales(rng, day):
    moment = f"2026-01-{day:02} 10:00:00" if rng.random() < 0.9 else ""
    return "ts,shop,n\n" + "".join(f"{moment},{rng.choice('ab')},{rng.randrange(9)}\n" for _ in range(4))


@pytest.mark.parametrize("name", ENTRIES)
def test_a_partial_refresh_equals_a_full_one(limno, name):
    rng, (entry, query) = random.Random(name), ENTRIES[name]
    limno.write("p.toml", f'[[table]]\npath = "out"\n{entry}\n')
    for day in range(1, 5):
        limno("ingest - raw --types ts=timestamp_ntz", stdin=sales(rng, day))
    edits = [
        lambda: limno("ingest - raw", stdin=sales(rng, 5)),
        lambda: limno("ingest - raw", stdin=sales(rng, 2)),
        lambda: limno("apply raw filter --where 'ts IS NULL OR day(ts) <> 3'"),
        lambda: limno("""apply raw update --set "ts=TIMESTAMP '2026-01-09 00:00:00'" --where 'day(ts) = 1'"""),
        lambda: DeltaTable(limno.folder / "raw").update({"n": "n + 3"}, predicate="shop = 'a'"),
        lambda: limno("restore raw@v2"),
        lambda: (limno("apply raw filter --where 'n > 2'"), limno("vacuum raw --retain 0s --force")),
    ]
    summaries = []
    for edit in [lambda: None, *edits]:
        edit()
        summaries.append(limno("run p.toml").stderr)
        database = duckdb.connect()
        database.register("raw", limno.arrow("raw"))
        same_values(limno.arrow("out"), database.execute(query).to_arrow_table())
    assert "refresh " in summaries[1]
    assert limno.json("replay out")["matches"]
