"""An archive computes its tables again from its raw inputs, and says of each version that it cannot."""

import random
import shutil
import sqlite3

import pyarrow as pa
import pytest
from deltalake import write_deltalake
from harness import Limno
from web_site import web_site


@pytest.fixture
def work(limno):
    """A folder for the originals, which `replayed` deletes."""
    (limno.folder / "work").mkdir()
    return Limno(limno.folder / "work")


def replayed(work, *tables):
    """By table, whether it was recomputed, and the reasons of the versions that were archived as tables."""
    work(f"snapshot create p.lock {' '.join(f'{name}={name}' for name in tables)}")
    work("snapshot export p.lock ../archive --with-inputs")
    outside = Limno(work.folder.parent)
    shutil.rmtree(work.folder)
    shutil.move(outside.folder / "archive", outside.folder / "far/away")
    verdicts = outside.json("snapshot replay far/away/p.lock")
    assert all(verdict["replayed_fingerprint"] == verdict["fingerprint"] for verdict in verdicts)

    def stored(verdict):
        return {f"{one['table']}@v{one['version']}": one["reason"] for one in verdict["archived_as_tables"]}

    return {verdict["name"]: (verdict["recomputed"], stored(verdict)) for verdict in verdicts}


PIPELINE = """
[functions]
doubled = { args = ["x"], expr = "x * 2" }

[[table]]
path = "raw"
from = "inbox"
source-column = "file"
on-bad-row = "quarantine"

[[table]]
path = "clean"
from = "raw"
commit = "each-step"
[[table.step]]
do = "update"
set = ["v=doubled(v)"]
[[table.check]]
columns = ["id"]
references = "names.csv"
on-fail = "drop"

[[table]]
path = "latest"
from = "inbox"
mode = "upsert"
keys = ["id"]
sequence-by = "at"
delete-where = "v = 0"
on-bad-row = "quarantine"

[[table]]
path = "report"
from = "clean"
mode = "overwrite"
[[table.step]]
do = "join"
with = "names.csv"
on = ["id"]
[[table.step]]
do = "scale"
columns = ["v"]
method = "zscore"
"""


@pytest.mark.parametrize("seed", range(2))
def test_days_of_a_pipeline_are_recomputed_from_the_raw_files(work, seed):
    rng = random.Random(seed)
    work.write("p.toml", PIPELINE)
    work.write("names.csv", "id,name\n1,a\n2,b\n3,c\n")
    files = {}
    for day in range(4):
        lines = "".join(f"{rng.randint(1, 4)},{rng.randint(1, 99)},{rng.randint(0, 3)}\n" for _ in range(4))
        name = f"inbox/day={day if day != 2 else rng.randint(0, 1)}/log.csv"
        files[name] = files.get(name, "id,at,v\n1,1,1\n") + lines + ("1,2,oops\n" if day == 3 else "")
        work.write(name, files[name])
        work("run p.toml")
        if day == 1 + seed:
            work("optimize raw")
            work("optimize clean --z-order v")
    work("vacuum clean --retain 0s --force")
    tables = ["raw", "clean", "latest", "report"]
    assert replayed(work, *tables) == dict.fromkeys(tables, (True, {}))
    archived = {path.read_text() for path in (work.folder.parent / "far/away/inputs.d/files").rglob("*.csv")}
    assert archived == {*files.values(), "id,name\n1,a\n2,b\n3,c\n"}


def test_work_by_hand_is_recomputed(work):
    work.write("log.csv", "id,v\n1,10\n2,2")
    work.write("fix.csv", "id,v\n1,11\n5,\n")
    work.write("rules/r.toml", '[[check]]\ncolumns = ["id"]\nreferences = "ids.csv"\non-fail = "quarantine"\n')
    work.write("rules/ids.csv", "id\n1\n5\n")
    work("ingest log.csv t --property delta.enableDeletionVectors=true --property delta.checkpointInterval=4")
    work.write("log.csv", "id,v\n1,10\n2,25\n3,30\n")
    work("ingest log.csv t")
    work("apply t drop --columns v")
    work("restore t@v1")
    work(f"ingest {work.folder}/fix.csv t --mode upsert --keys id --rules rules/r.toml")
    work("property set t delta.enableChangeDataFeed=true")
    work("apply t fill --columns v --method mean")
    work("apply t union --with t@v0")
    work("apply t delete --where 'id = 3'")
    work.write("in/a.csv", "id\n1\n")
    work("ingest in moved")
    shutil.move(work.folder / "in/a.csv", work.folder / "in/done.csv")
    work("ingest in moved")
    assert replayed(work, "t", "moved") == {"t": (True, {}), "moved": (True, {})}


def test_what_cannot_be_recomputed_is_archived_as_a_table_and_named(work):
    for day in range(3):
        work.write(f"in/{day}.csv", f"id\n{day}\n")
        work("ingest in raw")
        work("ingest raw clean")
    work.write("in/1.csv", "id\n7\n")
    with sqlite3.connect(work.folder / "a.db") as database:
        database.execute("CREATE TABLE a AS SELECT 1 AS id")
    work("ingest sqlite:a.db served --source-table a")
    work("apply served derive --name twice --expr 'id * 2'")
    write_deltalake(work.folder / "foreign", pa.table({"id": [1, 2]}))
    work("sql 'SELECT sum(id) AS s FROM \"foreign\"' --output sums")
    work("sql 'SELECT random() AS r' --output noise")
    work("property set noise owner=me")
    work("ingest in/0.csv links")
    work("""apply links derive --name link --expr "'https://example.com/?sort_key=a&id=' || id" """)
    found = replayed(work, "clean", "served", "sums", "noise", "links")
    expected = {
        "clean": (True, "raw@v1", "in/1.csv has changed since"),
        "served": (True, "served@v0", "cannot be read again"),
        "sums": (True, "foreign@v0", "recorded no recipe"),
        "noise": (False, "noise@v0", "random()"),
        "links": (False, "links@v1", "leaves out a part of a URL"),
    }
    for name, (recomputed, version, words) in expected.items():
        assert (found[name][0], list(found[name][1])) == (recomputed, [version]), name
        assert words in found[name][1][version]


def test_a_version_that_is_neither_there_nor_computable_gives_way_to_a_later_one(work):
    work("ingest - t", stdin="v\n1\n")
    work("apply t update --set v=2")
    work("tag add t kept")
    work("apply t update --set v=3")
    work("vacuum t --retain 0s --force")
    ((recomputed, stored),) = replayed(work, "t").values()
    assert recomputed and list(stored) == ["t@v1"] and "t@v0, which cannot be read" in stored["t@v1"]


def test_files_and_tables_on_servers_are_replayed_without_them(work, s3):
    work.env |= s3
    lake = "s3://lake/archives"
    for rows in ["1,10\n", "1,10\n2,20\n"]:
        work("ingest - local --mode overwrite", stdin=f"id,v\n{rows}")
        work(f"export local {lake}/inbox/a.csv")
        work(f"ingest {lake}/inbox {lake}/raw")
    work(f"ingest {lake}/raw t")
    with web_site(lambda request: (200, {}, b"id,name\n1,a\n2,b\n")) as site:
        work(f"apply t join --with {site.url}/names.csv --on id")
        work("snapshot create p.lock t=t")
        work("snapshot export p.lock ../archive --with-inputs")
        requests = len(site.statuses)
        # The site now also gets any request for the store.
        work.env["AWS_ENDPOINT_URL"] = site.url
        (verdict,) = work.json("snapshot replay ../archive/p.lock")
        assert len(site.statuses) == requests
    assert (verdict["matches"], verdict["recomputed"], verdict["archived_as_tables"]) == (True, True, [])
