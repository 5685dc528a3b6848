"""Tables and sources on S3 (moto) and Azure (Azurite)."""

import random
import time
from concurrent.futures import ThreadPoolExecutor

import boto3
import pytest
from botocore.config import Config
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


@pytest.mark.parametrize("name", ["at=10%3A30 a+b", "a#1?b"])
def test_keys_are_literal(limno, lake, name):
    limno("ingest - local", stdin="id,day\n1,a\n")
    limno(f"export local '{lake}/{name}/{name}.csv'")
    limno(f"ingest '{lake}/{name}/' listed --source-column file")
    assert limno.column("listed", "file") == [f"{lake}/{name}/{name}.csv"]
    table = f"'{lake}/{name}.t'"
    limno(f"ingest '{lake}/{name}/{name}.csv' {table} --property delta.enableDeletionVectors=true")
    limno(f"ingest - {table} --property delta.checkpointInterval=1", stdin="id,day\n2,b\n3,c\n")
    limno(f"apply {table} delete --where 'id = 2'")
    assert limno.column(table, "id") == [1, 3]
    assert limno.json(f"detail {table}")["location"] == f"{lake}/{name}.t"


def test_a_missing_file_is_an_error_and_an_empty_folder_is_not(limno, lake):
    limno("ingest - t", stdin="id\n1\n")
    limno(f"export t {lake}/north.csv")
    assert "suoth.csv" in limno(f"ingest {lake}/north.csv {lake}/suoth.csv t", code=1).stderr
    assert "`..`" in limno(f"export t {lake}/a/../north.csv", code=2).stderr
    assert not limno.json(f"ingest {lake}/inbox/ '{lake}/*.tsv' t")["committed"]


@pytest.fixture
def bucket(limno, s3):
    """boto3's client of the store that `limno` reaches."""
    limno.env |= s3
    keys = {name.lower(): s3[name] for name in ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"]}
    return boto3.client("s3", "us-east-1", endpoint_url=s3["AWS_ENDPOINT_URL"], config=Config(proxies={}), **keys)


def test_an_export_has_the_key_that_was_typed(limno, bucket):
    limno("ingest - t", stdin="id\n1\n")
    keys = ["typed/a b+c.csv", "typed/a#1.csv", "typed/a%20b.csv", "typed/a?1.csv"]
    for key in keys:
        limno(f"export t 's3://lake/{key}'")
    assert [found["Key"] for found in bucket.list_objects_v2(Bucket="lake", Prefix="typed/")["Contents"]] == keys


def test_markers_hide_nothing_and_an_emptied_inbox_is_still_a_folder(limno, bucket):
    for key, body in [("marked", ""), ("marked/", ""), ("marked/in/", ""), ("marked/in/a.csv", "id\n1\n")]:
        bucket.put_object(Bucket="lake", Key=key, Body=body)
    for table, source in [("t", "marked"), ("u", "marked/")]:
        limno(f"ingest s3://lake/{source} {table}")
        assert limno.column(table, "id") == [1]
    for key in ["marked/in/", "marked/in/a.csv"]:
        bucket.delete_object(Bucket="lake", Key=key)
    assert not limno.json("ingest s3://lake/marked/in t")["committed"]


def test_another_bucket_is_another_place(limno, bucket):
    bucket.create_bucket(Bucket="raw")
    for row in [1, 2]:
        bucket.put_object(Bucket="raw", Key=f"events/{row}.csv", Body=f"id\n{row}\n")
        limno("ingest s3://raw/events/ s3://lake/events")
    assert limno.column("s3://lake/events", "id") == [1, 2]


def test_s3a_is_s3_in_new_progress_and_in_that_of_the_first_release(limno, bucket):
    bucket.put_object(Bucket="lake", Key="spelt/a.csv", Body="id\n1\n")
    limno("ingest s3a://lake/spelt/ s3://lake/spelt/a.csv t")
    (progress,) = (limno.folder / "t/_limno/progress").iterdir()
    progress.write_text(progress.read_text().replace("s3://", "s3a://"))
    for row, scheme in [(2, "s3"), (3, "s3a")]:
        bucket.put_object(Bucket="lake", Key="spelt/a.csv", Body="id\n" + "".join(f"{n + 1}\n" for n in range(row)))
        limno(f"ingest {scheme}://lake/spelt/ t")
    assert limno.column("t", "id") == [1, 2, 3]


def test_branches_reverts_and_erasures_work_there(limno, lake):
    table = f"{lake}/t"
    limno(f"ingest - {table} --partition-by city", stdin="id,city\n1,São Paulo\n2,a/b\n")
    limno(f"branch create {table} b")
    limno(f"ingest - {table} --branch b", stdin="id,city\n3,a/b\n")
    limno(f"ingest - {table}", stdin="id,city\n4,Oslo\n")
    limno(f"revert {table}@v1")
    assert limno.json(f"erase {table} --where 'id = 1'")["versions_lost"] == [0, 1, 2]
    assert limno.column(f"{table}@b", "id") == [2, 3]
    limno(f"branch publish {table} b")
    limno(f"branch drop {table} b")
    options = {name: value for name, value in limno.env.items() if name.startswith(("AWS", "AZURE"))}
    assert sorted(DeltaTable(table, storage_options=options).to_pyarrow_table()["id"].to_pylist()) == [2, 3]
