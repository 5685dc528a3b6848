"""Tables and sources on S3 (moto) and Azure (Azurite)."""

import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from deltalake import DeltaTable
from harness import free_port


@pytest.fixture(params=["s3", "azure"])
def lake(limno, request):
    """The URL of an empty folder in a store that `limno` reaches."""
    limno.env |= request.getfixturevalue(request.param)
    return f"{'s3' if request.param == 's3' else 'az'}://lake/{request.node.originalname}"


def test_every_command_works_there(limno, lake):
    table = f"{lake}/t"
    limno("ingest - local", stdin="id,city,v\n1,São Paulo,1\n2,a/b,\n2,a/b,\n")
    limno(f"export local {lake}/inbox/a.csv.gz")
    assert limno.json(f"ingest '{lake}/inbox/*.csv.gz' {table} --partition-by city")["rows_written"] == 3
    assert not limno.json(f"ingest {lake}/inbox {table}")["committed"]
    limno(f"apply {table} dedupe")
    limno(f"tag add {table} kept")
    limno(f"snapshot create a.lock t={table}")
    limno(f"apply {table} fill --value 0 --dry-run")
    limno(f"apply {table} fill --value 0")
    assert limno.json(f"diff {table}@kept {table} --keys id --stat")["changed"] == 1
    assert {cell["version"] for cell in limno.json(f"blame {table} --keys id --where 'id = 2'")} == {0, 2}
    assert limno.json(f"replay {table}@v0")["matches"]
    limno(f"ingest - {table} --on-bad-row quarantine", stdin="id,city,v\n3,a/b,3\nx,a/b,4\n")
    assert [reject["line"] for reject in limno.json(f"rejects {table}")] == [3]
    assert limno.json(f"optimize {table}")["committed"]
    # These stores keep a file's time to the second.
    time.sleep(1)
    assert limno.json(f"vacuum {table} --retain 0s --force")["versions_lost"] == [0, 2, 3]
    limno("snapshot verify a.lock")
    limno("snapshot export a.lock copy")
    limno(f"report {table} --output {lake}/report.html")
    assert limno.json(f"""sql "SELECT sum(v) AS v FROM '{table}'" """) == [{"v": 4}]
    limno(f"restore {table}@kept")
    assert limno.column(table, "city") == ["São Paulo", "a/b"]
    options = {name: value for name, value in limno.env.items() if name.startswith(("AWS", "AZURE"))}
    assert DeltaTable(table, storage_options=options).to_pyarrow_table().num_rows == 2


def test_racing_writers_lose_nothing_and_load_a_file_once(limno, lake):
    limno.write("shared.csv", "id\n100\n")

    def work(writer):
        limno(f"ingest - {lake}", stdin=f"id\n{writer}\n")
        limno(f"ingest shared.csv {lake}")

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(work, range(6)))
    assert limno.column(lake, "id") == [0, 1, 2, 3, 4, 5, 100]


def test_kills_leave_every_row_once(limno, lake):
    load, rng = f"ingest {lake}/inbox {lake}/t", random.Random(2)
    limno("ingest - local", stdin="id\n" + "".join(f"{row}\n" for row in range(10)))
    for row in range(10):
        started = time.monotonic()
        limno(f"export local {lake}/inbox/{row}.csv --where 'id = {row}'")
        limno.kill_at_random(load, rng, (time.monotonic() - started) * 4)
    limno(load)
    assert limno.column(f"{lake}/t", "id") == list(range(10))


def test_a_store_that_is_down_is_an_error_without_the_key(limno, s3):
    options = s3 | {"AWS_ENDPOINT_URL": f"http://127.0.0.1:{free_port()}"}
    flags = " ".join(f"--storage-option {name}={value}" for name, value in options.items())
    said = limno(f"show s3://lake/t {flags}", code=1).stderr
    assert "s3://lake/t" in said and options["AWS_SECRET_ACCESS_KEY"] not in said
