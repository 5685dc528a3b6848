"""A scheduler and two executors, each a process of its own, against runs on one machine."""

import os
import re
import shutil
import subprocess
import sys
import tomllib

import pytest
from deltalake import DeltaTable
from harness import BINARY, ROOT, WITHOUT_PROXY, Limno, free_port, same_frames, wait_until

EXAMPLES = sorted(path.parent.name for path in ROOT.glob("examples/*/pipeline.toml"))


class Cluster:
    def __init__(self, limno):
        port = free_port()
        self.flag, self.url = f"--cluster df://127.0.0.1:{port} --threads 2", f"df://127.0.0.1:{port}"
        self.scheduler = limno.start(f"cluster scheduler --bind 127.0.0.1:{port}")
        start = f"cluster executor --scheduler {self.url} --threads 2 --bind 127.0.0.1"
        self.executors = [limno.start(f"{start}:{free_port()}") for _ in range(2)]
        wait_until(lambda: self.ready() == 2)
        self.names = [re.search(r"the executor (\w+)", one.log.read_text())[1] for one in self.executors]

    def ready(self):
        try:
            with WITHOUT_PROXY.open(f"{self.url.replace('df', 'http')}/readyz") as answer:
                return int(re.search(rb"ready: (\d+)", answer.read())[1])
        except OSError:
            return 0

    def run(self, limno, line, code=0):
        ran = limno(f"{line} {self.flag}", code=code)
        assert "not on the cluster" not in ran.stderr
        return ran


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
        assert all(executor in files for executor in cluster.names), name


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


def test_an_unreachable_cluster_is_an_error(limno):
    said = limno(f"ingest - t --cluster df://127.0.0.1:{free_port()}", stdin="id\n1\n", code=1).stderr
    assert "cannot reach the cluster" in said and limno.count("t") == 0


def kill_in_mid_job(limno, inputs, choose):
    """Gives the client's exit code."""
    cluster = Cluster(limno)
    client = limno.start(f"ingest {inputs}/meter.csv t --partition-by Meter {cluster.flag}")
    wait_until(lambda: any(limno.folder.glob(f"t/*/*{cluster.names[0]}*.parquet")))
    choose(cluster).kill()
    return client.wait(180)


def test_killing_an_executor_neither_loses_nor_doubles_rows(limno, inputs):
    code = kill_in_mid_job(limno, inputs, lambda cluster: cluster.executors[0])
    assert (code, limno.count("t")) in [(0, 150_000), (1, 0)]
    limno(f"ingest {inputs}/meter.csv t --partition-by Meter")
    limno(f"ingest {inputs}/meter.csv local")
    same_frames(limno.frame("t"), limno.frame("local"))
    limno("vacuum t --retain 0s --force")
    assert len([*limno.folder.glob("t/*=*/*")]) == limno.json("detail t")["files"]


def test_killing_the_scheduler_commits_nothing(limno, inputs):
    assert kill_in_mid_job(limno, inputs, lambda cluster: cluster.scheduler) == 1
    assert limno.count("t") == 0


def test_no_rows_pass_through_the_client(limno, cluster, inputs):
    """It opens no file of rows, so its memory cannot grow with them."""
    limno(f"ingest {inputs}/meter.csv t")
    trace = ["strace", "-f", "-qq", "-o", "trace", "-e", "trace=openat"]
    line = f"run {ROOT}/benches/clean.toml --set source={limno.folder}/t --set target={limno.folder}/u {cluster.flag}"
    subprocess.run([*trace, BINARY, *line.split()], cwd=limno.folder, check=True, capture_output=True)
    opened = {os.path.splitext(name)[1] for name in re.findall(r'"([^"]+)"', (limno.folder / "trace").read_text())}
    assert ".json" in opened and not opened & {".parquet", ".arrow"}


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
