"""A scheduler and two executors, each a process of its own, against runs on one machine."""

import json
import os
import random
import re
import shutil
import subprocess
import sys
import tomllib

import polars as pl
import pytest
from clusters import Cluster
from deltalake import DeltaTable
from harness import BINARY, ROOT, Limno, same_frames

EXAMPLES = sorted(path.parent.name for path in ROOT.glob("examples/*/pipeline.toml"))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, s3):
    servers = Limno(tmp_path_factory.mktemp("cluster"))
    servers.env |= s3
    try:
        yield Cluster(servers)
    finally:
        servers.stop_all()


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    subprocess.run([sys.executable, ROOT / "benches/generate.py", folder, "150000"], check=True)
    return folder


@pytest.fixture(params=["folder", "s3"])
def lake(limno, s3, request):
    limno.env |= s3
    name = re.sub(r"\W", "-", request.node.name)
    return f"s3://lake/{name}" if request.param == "s3" else str(limno.folder / "lake")


@pytest.mark.parametrize("example", EXAMPLES)
def test_an_example_gives_the_same_rows(limno, cluster, lake, example):
    for folder in ["examples", "fixtures"]:
        shutil.copytree(ROOT / folder, limno.folder / folder, ignore=shutil.ignore_patterns("lake"))
    folder = f"examples/{example}"
    pipeline = (limno.folder / folder / "pipeline.toml").read_text()
    limno.write(f"{folder}/remote.toml", re.sub(r"(?<=[\"'])lake/", f"{lake}/", pipeline))
    limno(f"run {folder}/pipeline.toml")
    cluster.run(limno, f"run {folder}/remote.toml")
    for table in tomllib.loads(pipeline)["table"]:
        same_frames(limno.frame(table["path"].replace("lake", lake)), limno.frame(f"{folder}/{table['path']}"))


def test_the_benchmarks_give_the_same_rows_and_both_executors_write(limno, cluster, lake, inputs, s3):
    for name, source in [("ingest", inputs / "meter.csv"), ("clean", "{}/ingest"), ("taxi", inputs / "taxi.csv")]:
        line = f"run {ROOT}/benches/{name}.toml --set source={source} --set target={{}}/{name}"
        limno(line.replace("{}", str(limno.folder / "local")))
        cluster.run(limno, line.replace("{}", lake))
        same_frames(limno.frame(f"{lake}/{name}"), limno.frame(f"local/{name}"))
        files = " ".join(DeltaTable(f"{lake}/{name}", storage_options=s3).file_uris())
        writers = sum(executor in files for executor in cluster.names)
        # The table that `clean` reads is small enough to be one partition.
        assert writers >= (1 if name == "clean" else 2), name


def test_partitions_time_travel_gates_and_quarantine(limno, cluster):
    limno.write("a.csv", "id,p,v\n1,a,1\n2,b,50\n3,a\n4,b,2\n")
    limno.write("drop.toml", '[[check]]\nexpect = "v < 10"\non-fail = "quarantine"\n')
    limno.write("fail.toml", '[[check]]\nunique = ["id"]\n')
    cluster.run(limno, "ingest a.csv t --partition-by p --on-bad-row quarantine --rules drop.toml")
    assert (limno.column("t", "id"), len(limno.json("rejects t"))) == ([1, 4], 2)
    cluster.run(limno, "ingest a.csv t --force --on-bad-row quarantine --rules fail.toml", code=3)
    assert "line 4" in cluster.run(limno, "ingest a.csv t --force", code=1).stderr
    cluster.run(limno, "apply t update --set v=v+1")
    for line in [
        """sql "SELECT p, sum(v) AS v FROM 't' VERSION AS OF 0 GROUP BY p ORDER BY p" """,
        "check t --rules fail.toml",
        "profile t",
    ]:
        assert cluster.run(limno, f"{line} --format json").stdout == limno(f"{line} --format json").stdout
    assert not (limno.folder / "t/_limno/scratch").exists()


def test_what_cannot_travel_stays_with_a_notice(limno, cluster):
    assert "not on the cluster: standard input" in limno(f"ingest - t {cluster.flag}", stdin="id\n1\n").stderr
    assert limno.column("t", "id") == [1]


def test_no_rows_pass_through_the_client(limno, cluster, inputs):
    """It opens no file of rows, so its memory cannot grow with them."""
    limno(f"ingest {inputs}/meter.csv t")
    trace = ["strace", "-f", "-qq", "-o", "trace", "-e", "trace=openat"]
    line = f"run {ROOT}/benches/clean.toml --set source={limno.folder}/t --set target={limno.folder}/u {cluster.flag}"
    subprocess.run([*trace, BINARY, *line.split()], cwd=limno.folder, check=True, capture_output=True)
    opened = {os.path.splitext(name)[1] for name in re.findall(r'"([^"]+)"', (limno.folder / "trace").read_text())}
    assert ".json" in opened and not opened & {".parquet", ".arrow"}


def test_the_client_reads_only_samples_of_text_and_records_the_same_hash(limno, cluster, inputs):
    source = inputs / "meter.csv"
    trace = ["strace", "-f", "-qq", "-o", "trace", "-e", "trace=read,pread64", "-P", source]
    line = f"ingest {source} t {cluster.flag}"
    subprocess.run([*trace, BINARY, *line.split()], cwd=limno.folder, check=True, capture_output=True)
    read = sum(map(int, re.findall(r"= (\d+)$", (limno.folder / "trace").read_text(), re.MULTILINE)))
    assert 0 < read < source.stat().st_size / 4
    limno(f"ingest {source} local")
    hashes = [set(re.findall(rb"xxh3:\w+", limno.stored_bytes(f"{table}/_delta_log"))) for table in ["t", "local"]]
    assert hashes[0] == hashes[1] != set()
    # Only its hash can now tell that it was loaded.
    copy = shutil.copy(source, limno.folder / "grows.csv")
    cluster.run(limno, "ingest grows.csv u")
    with open(copy, "a") as file:
        file.write("M100;1/1/2020;00:00:00" + ";1.000" * 7 + "\n")
    limno("ingest grows.csv u")
    assert limno.count("u") == limno.count("local") + 1


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_text_is_cut_between_records_and_bad_rows_keep_their_lines(limno, cluster, ending):
    """Nearly every line is inside a quoted cell, and looks like a row. One cell is longer than a partition's share."""
    rng = random.Random(1)
    records, rows, bad_lines, line = ["\ufeffid,note"], [], [], 2
    for number in range(1500):
        lines = 25_000 if number == 700 else rng.randrange(1, 60)
        note = ending.join([f"{number},{'x' * 50}"] * lines)
        if number % 100 == 99:
            records.append(f'{number},"{note}",surplus')
            bad_lines.append(line)
        else:
            records.append(f'{number},"{note}"')
            rows.append({"id": number, "note": note})
        line += lines
    limno.write("notes.csv", ending.join(records) + ending)
    said = cluster.run(limno, "ingest notes.csv t --on-bad-row quarantine --types id=long,note=string -vv").stderr
    assert said.count("stretches of text") > 1
    same_frames(limno.frame("t"), rows)
    assert sorted(reject["line"] for reject in limno.json("rejects t")) == bad_lines


def test_json_lines_are_cut_between_lines(limno, cluster):
    rows = [{"id": number, "note": "x" * 200} for number in range(16_000)]
    lines = [json.dumps(row) for row in rows]
    lines.insert(15_000, "{broken")
    limno.write("notes.jsonl", "\r\n".join(lines))
    cluster.run(limno, "ingest notes.jsonl t --on-bad-row quarantine")
    same_frames(limno.frame("t"), rows)
    assert [reject["line"] for reject in limno.json("rejects t")] == [15_001]


def test_dedupe_and_fill_give_what_polars_does_for_few_and_for_many_rows(limno, cluster):
    rng = random.Random(2)
    places = rng.sample(range(70_000), 70_000)
    rows = pl.DataFrame(
        {
            "at": places,
            "rare": [None if place % 9000 == 0 else place - (place % 50 == 1) for place in places],
            "common": [place % 1000 for place in places],
            "few": [None if rng.random() < 0.01 else rng.random() for _ in places],
            "many": [None if rng.random() < 0.7 else str(place) for place in places],
            "none": places,
        }
    )
    for index, part in enumerate(rows.iter_slices(20_000)):
        part.write_parquet(limno.folder / f"{index}.parquet")
        limno(f"ingest {index}.parquet t")
    rows = rows.sort("at")
    filled = rows.with_columns(pl.col("few", "many").forward_fill().over("common"))
    for step, expected in [
        ("dedupe --keys rare --keep last", rows.unique("rare", keep="last")),
        ("dedupe --keys common --keep first", rows.unique("common", keep="first")),
        ("dedupe --keys none --keep first", rows),
        ("fill --columns few,many,none --method forward --group-by common", filled),
    ]:
        cluster.run(limno, f"apply t {step} --order-by at --output u")
        same_frames(limno.frame("u"), expected, keys=["at"])


def test_a_join_whose_sides_turn_out_the_other_way_round_keeps_its_order_and_partitions(limno, cluster):
    for name, count in [("big", 5000), ("small", 50)]:
        keys = random.Random(3).sample(range(count), count)
        limno.write(f"{name}.csv", "k,v\n" + "".join(f"{key},{key}\n" for key in keys))
        limno(f"ingest {name}.csv {name}")
    joined = "(SELECT * FROM big WHERE v % 5000 < 10) a JOIN small b ON a.k = b.v"
    union = f"SELECT a.k, b.v FROM {joined} UNION ALL SELECT a.k, b.v FROM big a JOIN small b ON a.k = b.v"
    for query, expected in [
        (f"SELECT a.v AS n FROM {joined} ORDER BY a.v", [*range(10)]),
        (f"SELECT rank() OVER (PARTITION BY a.k ORDER BY a.v) AS n FROM {joined}", [1] * 10),
        (f"SELECT sum(v) AS n FROM ({union}) GROUP BY k ORDER BY k", [*range(0, 20, 2), *range(10, 50)]),
    ]:
        found = json.loads(cluster.run(limno, f"sql '{query}' --format json").stdout)
        assert [row["n"] for row in found] == expected, query


QUERIES = [
    "SELECT count(*) AS n FROM t a, t b WHERE a.amount < b.amount",
    "SELECT count(*) AS n FROM t CROSS JOIN (SELECT DISTINCT product FROM t) p",
    'SELECT name, amount FROM c FULL JOIN t ON customer = "Customer ID" AND amount > 20 ORDER BY 1, 2',
    "SELECT amount FROM t WHERE amount > (SELECT avg(amount) FROM t) ORDER BY 1 DESC LIMIT 3",
    'SELECT name FROM c WHERE NOT EXISTS (SELECT 1 FROM t WHERE customer = "Customer ID" AND amount > 20) ORDER BY 1',
    "SELECT amount, rank() OVER (PARTITION BY product ORDER BY amount) AS r FROM t ORDER BY 1",
    "SELECT product, count(DISTINCT customer) AS n, median(amount) AS m FROM t GROUP BY ROLLUP (product) ORDER BY 1",
    "SELECT product FROM t UNION SELECT country FROM c ORDER BY 1",
]


def test_queries_of_each_shape_give_the_same_rows(limno, cluster):
    limno(f"ingest {ROOT}/examples/customers/orders.csv t")
    limno(f"ingest {ROOT}/examples/customers/customers.csv c")
    for query in QUERIES:
        line = f"sql '{query}' --format csv"
        assert cluster.run(limno, line).stdout == limno(line).stdout, query


SERIES_STEPS = [
    "rolling --columns pressure --stat median --window 6h --order-by time_hour --group-by origin",
    "join --with w --on origin --as-of time_hour --direction nearest",
    "resample --time time_hour --every 1d --timezone America/New_York --agg n=count(*) --group-by origin",
]


@pytest.mark.parametrize("step", SERIES_STEPS)
def test_the_steps_for_series_give_the_same_rows(limno, cluster, step):
    limno(f"ingest {ROOT}/fixtures/weather.csv.gz all")
    limno("apply all select --columns origin,time_hour,pressure --output w")
    limno(f"apply w {step} --output local")
    cluster.run(limno, f"apply w {step} --output remote")
    same_frames(limno.frame("remote"), limno.frame("local"))
