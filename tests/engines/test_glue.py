"""Glue's catalog on moto, as boto3 sees it. Paging, throttling and signatures, which moto lacks, are on a mock."""

import json
import re
import shutil
import uuid

import boto3
import pytest
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.credentials import Credentials
from web_site import web_site

ROWS = "id,city,fare\n1,Oslo,2.5\n2,Bergen,4.0\n"


class Database:
    """A new database, with a folder in the bucket."""

    def __init__(self, s3):
        self.glue = boto3.client(
            "glue",
            endpoint_url=s3["AWS_ENDPOINT_URL"],
            region_name=s3["AWS_REGION"],
            aws_access_key_id=s3["AWS_ACCESS_KEY_ID"],
            aws_secret_access_key=s3["AWS_SECRET_ACCESS_KEY"],
            config=Config(proxies={}),
        )
        self.name = f"db_{uuid.uuid4().hex[:8]}"
        self.url, self.folder = f"glue://{self.name}", f"s3://lake/{self.name}"
        self.glue.create_database(DatabaseInput={"Name": self.name, "LocationUri": self.folder})

    def entry(self, table):
        return self.glue.get_table(DatabaseName=self.name, Name=table)["Table"]

    def columns(self, table):
        return {column["Name"]: column["Type"] for column in self.entry(table)["StorageDescriptor"]["Columns"]}

    def create(self, table, storage, parameters, **more):
        definition = {"Name": table, "StorageDescriptor": storage, "Parameters": parameters} | more
        self.glue.create_table(DatabaseName=self.name, TableInput=definition)


@pytest.fixture
def db(limno, s3):
    limno.env |= s3
    return Database(s3)


@pytest.fixture
def trips(limno, db):
    limno(f"ingest - {db.folder}/data --partition-by city", stdin=ROWS)
    assert "warning" not in limno(f"catalog register {db.folder}/data {db.url}/trips").stderr
    return f"{db.url}/trips"


def test_an_entry_has_what_athena_and_spark_need(limno, db, trips):
    entry = db.entry("trips")
    storage, parameters = entry["StorageDescriptor"], entry["Parameters"]
    assert entry["TableType"] == "EXTERNAL_TABLE"
    assert (parameters["table_type"], parameters["spark.sql.sources.provider"]) == ("DELTA", "delta")
    assert storage["Location"] == storage["SerdeInfo"]["Parameters"]["path"] == f"{db.folder}/data"
    assert db.columns("trips") == {"id": "bigint", "fare": "double"}
    assert entry["PartitionKeys"] == [{"Name": "city", "Type": "string"}]
    assert len(json.loads(parameters["spark.sql.sources.schema.part.0"])["fields"]) == 3
    listed = {"name": "trips", "table": trips, "format": "delta", "location": f"{db.folder}/data"}
    assert limno.json(f"catalog list {db.url}") == [listed]


def test_types_have_the_names_of_hive_and_a_local_folder_gets_a_warning(limno, db):
    query = """SELECT 1::tinyint a, 1::smallint b, 1::int c, 1::real d, 1::decimal(9,2) e, now()::timestamp f,
        [named_struct('x', 1, 'y z', true)] g, MAP {'k': date '2026-01-01'} h"""
    limno(f'sql "{query}" --output "my 100%"')
    assert "local folder" in limno(f"catalog register 'my 100%' {db.url}/T").stderr
    assert list(db.columns("t").values()) == [
        *["tinyint", "smallint", "int", "float", "decimal(9,2)", "timestamp"],
        *["array<struct<x:bigint,`y z`:boolean>>", "map<string,date>"],
    ]
    assert limno.count(f"{db.url}/t") == 1


def test_columns_follow_the_schema_and_keep_what_others_wrote(limno, db, trips):
    entry = db.entry("trips")
    entry["StorageDescriptor"]["Columns"][0]["Comment"] = "the key"
    entry["Parameters"]["team"] = "fares"
    kept = {key: entry[key] for key in ["Name", "StorageDescriptor", "PartitionKeys", "Parameters"]}
    db.glue.update_table(DatabaseName=db.name, TableInput=kept | {"Description": "all trips"})
    limno(f"ingest - {db.folder}/data --merge-schema", stdin="id,city,tip\n3,Oslo,true\n")
    assert db.columns("trips") == {"id": "bigint", "fare": "double", "tip": "boolean"}
    limno(f"apply {trips} rename --map fare=price")
    assert list(db.columns("trips")) == ["id", "price", "tip"]
    limno(f"restore {trips}@v0")
    entry = db.entry("trips")
    assert entry["StorageDescriptor"]["Columns"] == kept["StorageDescriptor"]["Columns"]
    assert (entry["Description"], entry["Parameters"]["team"]) == ("all trips", "fares")
    limno(f"branch create {trips} work")
    limno(f"apply {trips} drop --columns fare --branch work")
    limno(f"apply {trips} drop --columns fare --dry-run")
    limno(f"ingest - {trips}", stdin=ROWS)
    assert db.entry("trips")["VersionId"] == entry["VersionId"]


def test_every_command_takes_a_name_with_its_versions(limno, db, trips):
    limno(f"tag add {trips} first")
    limno(f"ingest - {trips}", stdin="id,city,fare\n3,Oslo,1.0\n")
    limno(f"branch create {trips} work")
    limno(f"apply {trips}@work delete --where id=1")
    suffixes = {
        "": [1, 2, 3],
        "@v0": [1, 2],
        "@first": [1, 2],
        "@now": [1, 2, 3],
        "@work": [2, 3],
        "@work@v1": [1, 2, 3],
    }
    for suffix, ids in suffixes.items():
        assert limno.column(trips + suffix, "id") == ids, suffix
    query = f"SELECT count(*) AS n FROM '{trips}' JOIN old USING (id) JOIN '{trips}' VERSION AS OF 0 v USING (id)"
    assert limno.json(f'sql "{query}" --table old={trips}@v0') == [{"n": 2}]
    limno.write("rules.toml", f'[[check]]\ntables = ["{trips}"]\nunique = ["city"]\n')
    limno(f"check {trips} --rules rules.toml", code=3)
    limno(f"snapshot create limno.lock trips={trips}@v0")
    for line in [
        *[f"{command} {trips}" for command in ["history", "profile", "lineage", "rejects", "optimize", "iceberg sync"]],
        f"diff {trips}@v0 {trips}",
        f"export {trips} out.csv",
        f"branch publish {trips} work",
        f"ingest {trips} copy",
        "replay copy",
        "snapshot verify limno.lock",
        f"erase {trips} --where id=3",
        f"vacuum {trips}",
    ]:
        assert "not the table's own" not in limno(line).stderr
    assert limno.column("copy", "id") == [2, 3]


def test_a_pipeline_creates_its_tables_in_the_folder_of_the_database(limno, db):
    limno.write("a.csv", ROWS)
    limno.write(
        "p.toml",
        f"""
        [[table]]
        path = "{db.url}/raw"
        from = "a.csv"

        [[table]]
        path = "{db.url}/total"
        sql = "SELECT sum(fare) AS fares FROM '{db.url}/raw'"
        """,
    )
    limno("run p.toml --dry-run")
    assert limno.json(f"catalog list {db.url}") == []
    limno("run p.toml")
    assert db.entry("raw")["StorageDescriptor"]["Location"] == f"{db.folder}/raw"
    assert limno.column(f"{db.url}/total", "fares") == [6.5]
    assert limno(f"run p.toml --only {db.url}/total").stderr.count("nothing committed") == 1
    limno(f"ingest a.csv {db.url}/tried --branch work")
    limno(f"branch publish {db.url}/tried work")
    assert limno.count(f"{db.url}/tried") == 2
    db.glue.delete_table(DatabaseName=db.name, Name="raw")
    assert "catalog register" in limno(f"ingest a.csv {db.url}/raw", code=2).stderr


def test_entries_of_spark_and_athena_are_read_and_follow_a_change_of_schema(limno, db):
    limno(f"ingest - {db.folder}/data", stdin=ROWS)
    by_spark = {
        "Columns": [{"Name": "col", "Type": "array<string>"}],
        "Location": f"{db.folder}/spark-__PLACEHOLDER__",
        "SerdeInfo": {"Parameters": {"path": f"{db.folder}/data".replace("s3:", "s3a:")}},
    }
    db.create("spark", by_spark, {"spark.sql.sources.provider": "DELTA"})
    db.create("athena", {"Location": f"{db.folder}/data/"}, {"table_type": "delta"})
    for name in ["spark", "athena"]:
        assert limno.column(f"{db.url}/{name}", "id") == [1, 2]
    limno(f"apply {db.url}/spark delete --where id=1")
    assert list(db.columns("spark")) == ["col"]
    limno(f"apply {db.url}/athena drop --columns fare")
    assert list(db.columns("athena")) == ["id", "city"]


def test_what_is_no_delta_table_is_refused_by_name(limno, db, trips):
    place = {"Location": f"{db.folder}/data/city=Oslo"}
    db.create("ice", place, {"table_type": "ICEBERG"})
    db.create("plain", place, {"classification": "parquet"})
    db.create("seen", {}, {}, TableType="VIRTUAL_VIEW")
    db.create("wrong", place, {"table_type": "DELTA"})
    for name, words in [("ice", "iceberg"), ("plain", "parquet"), ("seen", "view")]:
        for line in ["show {}", "ingest - {}", f"catalog register {trips} {{}} --force"]:
            refusal = limno(line.format(f"{db.url}/{name}"), code=1, stdin=ROWS).stderr
            assert f"{db.url}/{name} is not a Delta table: its format in Glue is {words}" in refusal
    assert "no Delta log" in limno(f"ingest {db.url}/wrong t", code=1).stderr
    assert "catalog list" in limno(f"show {db.url}/absent", code=1).stderr
    for line in ["show glue://absent/t", "catalog list glue://absent", f"catalog register {trips} glue://absent/t"]:
        assert "no database `absent` in the region us-east-1" in limno(line, code=1).stderr


def test_a_name_is_taken_over_only_by_force_and_then_follows_one_table(limno, db, trips):
    limno("ingest - other", stdin="n\n1\n")
    assert "--force" in limno(f"catalog register other {trips}", code=2).stderr
    limno(f"catalog register other {trips} --force --dry-run")
    assert limno.count(trips) == 2
    assert not limno.json(f"catalog register other {trips} --force")["created"]
    assert "names another table" in limno(f"apply {db.folder}/data drop --columns fare").stderr
    shutil.copytree(limno.folder / "other", limno.folder / "copy")
    assert "warning" not in limno("apply copy derive --name m --expr n").stderr
    assert list(db.columns("trips")) == ["n"]


def failure(code, message=""):
    return 400, {}, json.dumps({"__type": f"com.amazonaws.glue#{code}", "Message": message}).encode()


def test_a_failure_of_glue_leaves_the_commit_and_the_next_write_makes_up_for_it(limno, db, trips):
    with web_site(lambda _: failure("AccessDeniedException", "not for you")) as glue:
        outcome = limno.json(f"apply {db.folder}/data drop --columns fare", AWS_ENDPOINT_URL_GLUE=glue.url)
    assert outcome["committed"] and "not for you" in outcome["warnings"][0]
    limno(f"apply {db.folder}/data delete --where id=1")
    assert list(db.columns("trips")) == ["id"]


def signature_by_botocore(request, url):
    sent = request.headers
    names = re.search(r"SignedHeaders=([^,]+)", sent["Authorization"])[1].split(";")
    copy = AWSRequest("POST", url, {name: sent[name] for name in names}, request.body)
    copy.context["timestamp"] = sent["x-amz-date"]
    signer = SigV4Auth(Credentials("own", "hunter2", "token"), "glue", "eu-north-1")
    return signer.signature(signer.string_to_sign(copy, signer.canonical_request(copy)), copy)


def test_a_listing_is_signed_paged_and_tried_again(limno):
    def page(names, **more):
        return 200, {}, json.dumps({"TableList": [{"Name": name} for name in names]} | more).encode()

    answers = [
        (None, page(["b"], NextToken="1")),
        ("1", failure("ThrottlingException")),
        ("1", (503, {}, b"busy")),
        ("1", (200, {"Content-Length": 99}, b"{")),
        ("1", page([], NextToken="2")),
        ("2", page(["a"])),
        (None, failure("InvalidSignatureException", "x-amz-security-token:token")),
    ]

    def answer(request):
        token, reply = answers.pop(0)
        assert request.headers["X-Amz-Target"] == "AWSGlue.GetTables"
        assert json.loads(request.body).get("NextToken") == token
        assert request.headers["Authorization"].endswith(signature_by_botocore(request, glue.url))
        return reply

    with web_site(answer) as glue:
        keys = "aws_access_key_id = own\naws_secret_access_key = hunter2\naws_session_token = token"
        limno.write("config", f"[profile own]\n{keys}\nregion = eu-north-1\n")
        limno.env |= {"AWS_CONFIG_FILE": "config", "AWS_PROFILE": "own", "AWS_METADATA_ENDPOINT": glue.url}
        limno.env |= {"AWS_ENDPOINT_URL": f"{glue.url}/other", "AWS_ENDPOINT_URL_GLUE": glue.url}
        assert [table["name"] for table in limno.json("catalog list glue://db")] == ["a", "b"]
        refusal = limno("catalog list glue://db", code=1).stderr
    assert "credentials were refused" in refusal and "token" not in refusal and not answers
