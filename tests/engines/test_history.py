"""Reverts, branches and erasures, as other engines and a search of every byte see them."""

import json
import os
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from delta_log import HandMadeLog, by_deltalake, field, metadata, protocol
from deltalake import DeltaTable, write_deltalake
from harness import wait_until

FEATURES = {
    "plain": "",
    "partitioned": "--partition-by mail",
    "vectors-and-feed": "--property delta.enableDeletionVectors=true,delta.enableChangeDataFeed=true",
    "mapped-and-tracked": "--property delta.columnMapping.mode=name,delta.enableRowTracking=true",
}
ANN = ["ann@secret.org", "Annabel O'Hara", "987654321"]
HEADER = "id,mail,name,n\n"


def row(number, n=0):
    return f"{number},p{number}@x.org,Person {number},{n}\n"


def traces(folder, values):
    """The files whose names, bytes or decoded Parquet content have one of the values."""
    found = []
    for path in folder.rglob("*"):
        text = unquote(unquote(str(path.relative_to(folder))))
        if path.is_file():
            text += path.read_bytes().decode(errors="replace")
        if path.is_file() and path.suffix == ".parquet":
            file = pq.ParquetFile(path)
            text += json.dumps([file.read().to_pylist(), file.metadata.to_dict()], default=str)
        text = unquote(unquote(text)).replace("''", "'")
        found += [(value, str(path.relative_to(folder))) for value in values if value in text]
    return found


def agreed_rows(limno, duck, table="t"):
    """The ids and counts, which all three engines must give alike."""
    path = limno.folder / table
    ours = sorted((row["id"], row["n"]) for row in limno.json(f"show {table}"))
    assert sorted((row["id"], row["n"]) for row in by_deltalake(path).to_pylist()) == ours
    assert sorted(duck.execute("SELECT id, n FROM delta_scan(?)", [str(path)]).fetchall()) == ours
    return ours


@pytest.mark.parametrize("options", FEATURES.values(), ids=FEATURES)
def test_other_engines_see_a_branch_only_once_it_is_published(limno, duck, options):
    limno(f"ingest - t {options}", stdin=HEADER + row(1) + row(2) + row(3))
    limno("branch create t b")
    limno("apply t update --set n=1 --where 'id = 1' --branch b")
    limno("ingest - t --branch b", stdin=HEADER + row(4) + row(5))
    limno("apply t delete --where 'id = 5' --branch b")
    assert agreed_rows(limno, duck) == [(1, 0), (2, 0), (3, 0)]
    DeltaTable(limno.folder / "t").vacuum(0, dry_run=False, enforce_retention_duration=False, full=True)
    limno("branch publish t b")
    assert agreed_rows(limno, duck) == [(1, 1), (2, 0), (3, 0), (4, 0)]
    limno("apply t update --set n=2 --where 'id = 2'")
    limno("apply t update --set n=3 --where 'id = 3' --branch b")
    limno("optimize t")
    published = limno.json("branch publish t b --keys id")["version"]
    limno("branch drop t b")
    assert agreed_rows(limno, duck) == [(1, 1), (2, 2), (3, 3), (4, 0)]
    limno("revert t@v1")
    assert agreed_rows(limno, duck) == [(1, 0), (2, 2), (3, 3)]
    if "ChangeDataFeed" in options:
        changes = limno.json(f"changes t --from {published} --to {published}")
        assert sorted((row["_change_type"], row["id"], row["n"]) for row in changes) == [
            ("delete", 3, 0),
            ("insert", 3, 3),
        ]


@pytest.mark.parametrize("options", FEATURES.values(), ids=FEATURES)
def test_no_file_holds_an_erased_value(limno, duck, options):
    mail, name, number = ANN
    table = limno.folder / "t"
    limno(f"ingest - t {options} --property delta.checkpointInterval=2", stdin=HEADER + row(1))
    ann = f"{number},{mail},{name},0\n"
    limno(f"ingest - t --on-bad-row quarantine -m 'for {mail}'", stdin=HEADER + ann + row(2) + ann[:-2] + "x\n")
    limno('''apply t update --set n=7 --where "name = 'Annabel O''Hara'"''')
    limno("branch create t b")
    limno("ingest - t --branch b", stdin=HEADER + row(3) + ann)
    limno("apply t update --set n=2 --where 'id = 2' --branch b")
    limno(f"apply t delete --where 'id = {number}'")
    limno(f"tag add t@v0 first -m 'before {mail}'")
    crashed = next(path for _, path in traces(table, [name]) if path.startswith(("part", "mail")))
    shutil.copy(table / crashed, (table / crashed).with_name("left-by-a-crash.parquet"))
    (table / ".0123.tmp").write_text(ann)
    assert {value for value, _ in traces(table, ANN)} == set(ANN)

    erased = limno.json(f"""erase t --where "mail = '{mail}'" -m 'asked by {mail}' """)
    assert traces(table, ANN) == []
    assert (erased["rows_erased"], erased["rejects_erased"], erased["warnings"]) == (0, 1, [])
    assert [branch["rows_erased"] for branch in erased["branches"]] == [2]
    readable = [commit["version"] for commit in limno.json("history t") if commit["readable"]]
    assert sorted(readable + erased["versions_lost"]) == list(range(5))
    assert by_deltalake(table, 0).num_rows == limno.count("t@first") == 1
    assert agreed_rows(limno, duck) == [(1, 0), (2, 0)]
    assert not limno.json(f'''erase t --where "mail = '{mail}'"''')["committed"]
    limno("vacuum t --retain 0s --force")
    limno("branch publish t b")
    assert agreed_rows(limno, duck) == [(1, 0), (2, 2), (3, 0)]
    for path in (table / "_delta_log").glob("*checkpoint*"):
        path.unlink()
    assert agreed_rows(limno, duck) == [(1, 0), (2, 2), (3, 0)]


def test_erase_cleans_what_another_engine_recorded_even_after_its_vacuum(limno, duck):
    mail, table = ANN[0], limno.folder / "t"
    properties = {"delta.checkpoint.writeStatsAsStruct": "true", "delta.enableChangeDataFeed": "true"}
    write_deltalake(table, pa.table({"id": [1, 2], "mail": [mail, "b@x"], "n": [0, 0]}), configuration=properties)
    DeltaTable(table).create_checkpoint()
    DeltaTable(table).update({"n": "1"}, predicate=f"mail = '{mail}'")
    DeltaTable(table).vacuum(0, dry_run=False, enforce_retention_duration=False)
    limno("erase t --where 'id = 1'")
    assert traces(table, [mail]) == []
    assert agreed_rows(limno, duck) == [(2, 0)]


def test_erase_reaches_remembered_changes_and_names_a_cursor_that_it_must_keep(limno):
    mail = ANN[0]
    load = "ingest - t --mode upsert --keys mail --sequence-by at --delete-where gone"
    limno(load, stdin=f"mail,at,gone\n{mail},1,false\nbob@x.org,1,false\n")
    limno(load, stdin=f"mail,at,gone\n{mail},5,true\nbob@x.org,5,true\n")
    limno(f'''erase t --where "mail = '{mail}'"''')
    assert traces(limno.folder / "t", [mail]) == []
    limno(load, stdin="mail,at,gone\nbob@x.org,3,false\n")
    assert limno.count("t") == 0

    with sqlite3.connect(limno.folder / "a.db") as database:
        database.execute("CREATE TABLE people AS SELECT 1 AS id UNION SELECT 987654321")
    load = "ingest sqlite:a.db u --source-table people --cursor id"
    limno(load)
    assert "as a cursor" in limno("erase u --where 'id > 1'").stderr
    assert not limno.json(load)["committed"]


def test_racing_writers_lose_nothing_to_a_publish_a_revert_and_an_erase(limno, duck):
    limno("ingest - t", stdin=HEADER + row(1) + row(2))
    limno("ingest - t", stdin=HEADER + row(3))
    limno("branch create t b")
    limno("ingest - t --branch b", stdin=HEADER + row(4))
    for number in range(5, 8):
        limno.write(f"{number}.csv", HEADER + row(number))
    lines = ["branch publish t b", "branch publish t b", "revert t@v1", "erase t --where 'id = 1'"]
    with ThreadPoolExecutor(7) as pool:
        list(pool.map(limno, lines + [f"ingest {number}.csv t" for number in range(5, 8)]))
    assert agreed_rows(limno, duck) == [(number, 0) for number in (2, 4, 5, 6, 7)]
    assert traces(limno.folder / "t", ["p1@x.org"]) == []


def test_a_merge_waits_for_an_erase_that_has_announced_its_files(limno):
    limno("ingest - t", stdin=HEADER + row(1))
    limno("branch create t b")
    limno("ingest - t --branch b", stdin=HEADER + row(2))
    limno("apply t delete --where 'id = 1' --branch b")
    table = limno.folder / "t"
    files = [str(path.relative_to(table)) for path in table.rglob("*.parquet")]
    content = {"format": 1, "versions": [], "files": files, "new_paths": {}, "is_redacted": False}
    for line in ["branch publish t b", "revert t@v2 --branch b"]:
        announcement = limno.write("t/_limno/vacuum/erase-0.json", json.dumps(content))
        os.utime(announcement, (0, 0))
        assert "an erase has not ended" in limno(line, code=1).stderr
        announcement.touch()
        process = limno.start(f"{line} -v")
        wait_until(lambda process=process: "erased meanwhile" in process.log.read_text())
        announcement.unlink()
        assert process.wait(60) == 0, process.log.read_text()
    assert (limno.column("t", "id"), limno.column("t@b", "id")) == ([2], [1, 2])


def test_a_publish_keeps_identities_unique_and_constraints_true(limno):
    identity = {"delta.identity.start": 1, "delta.identity.step": 1, "delta.identity.allowExplicitInsert": False}
    columns = [field("id", "long", identity), field("n", "long")]
    log = HandMadeLog(limno.folder / "t")
    log.commit(protocol(["identityColumns", "checkConstraints"]), metadata(columns))
    limno("branch create t b")
    limno("branch create t c")
    limno("ingest - t --branch b", stdin="n\n1\n")
    limno("ingest - t --branch c", stdin="n\n2\n")
    limno("branch publish t b")
    assert "identity column `id`" in limno("branch publish t c", code=3).stderr
    limno("ingest - t --branch b", stdin="n\n-1\n")
    constrained = log.actions("metaData")[0] | {"configuration": {"delta.constraints.positive": "n > 0"}}
    log.commit({"metaData": constrained})
    assert "constraint `positive`" in limno("branch publish t b", code=1).stderr
    assert limno.json("show t") == [{"id": 1, "n": 1}]
