"""A cluster whose parts are missing, die or stop answering. No job may wait for ever, or commit wrong rows."""

import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from clusters import Cluster
from harness import BINARY, Limno, free_port, same_frames, wait_until

ROWS = 3000


def test_an_unreachable_cluster_is_an_error(limno):
    said = limno(f"ingest - t --cluster df://127.0.0.1:{free_port()}", stdin="id\n1\n", code=1).stderr
    assert "cannot reach the cluster" in said and limno.count("t") == 0


def test_a_scheduler_without_executors_is_an_error(limno):
    said = limno(f"ingest - t {Cluster(limno, executors=0).flag}", stdin="id\n1\n", code=1).stderr
    assert "has no executors" in said and limno.count("t") == 0


def signal_in_mid_job(limno, source, number, choose):
    """Gives the client's exit code."""
    cluster = Cluster(limno, threads=1)
    client = limno.start(f"ingest {source} t --partition-by part {cluster.flag}")
    wait_until(lambda: any(limno.folder.glob(f"t/*/*{cluster.names[0]}*.parquet")))
    for process in choose(cluster):
        process.send_signal(number)
    return client.wait(180)


def a_killed_executor_neither_loses_nor_doubles_rows(limno, source):
    code = signal_in_mid_job(limno, source, signal.SIGKILL, lambda cluster: cluster.executors[:1])
    assert (code, limno.count("t")) in [(0, ROWS), (1, 0)]
    limno(f"ingest {source} t --partition-by part")
    limno(f"ingest {source} local")
    same_frames(limno.frame("t"), limno.frame("local"))
    limno("vacuum t --retain 0s --force")
    assert len([*limno.folder.glob("t/*=*/*")]) == limno.json("detail t")["files"]


def a_frozen_executor_neither_loses_nor_doubles_rows(limno, source):
    code = signal_in_mid_job(limno, source, signal.SIGSTOP, lambda cluster: cluster.executors[:1])
    assert (code, limno.count("t")) in [(0, ROWS), (1, 0)]


def losing_an_executor_after_a_shuffle_counts_no_row_twice(limno, _):
    """The join is slow, so one executor is lost in it, and the other finishes its half."""
    limno.write("a.csv", "id\n" + "".join(f"{number}\n" for number in range(1280)))
    limno("ingest a.csv t")
    (limno.folder / "work").mkdir()
    limno.env["TMPDIR"] = str(limno.folder / "work")
    cluster = Cluster(limno, threads=1)
    slow = "md5(repeat(CAST(a.id + b.id AS varchar), 1000)) <> ''"
    query = f"SELECT count(*) AS n FROM t a JOIN t b ON a.id % 64 = b.id % 64 WHERE {slow}"
    client = limno.start(f'sql "{query}" --output n {cluster.flag}')
    # The executors shuffle one side each, and then make a folder for stage 3, which is the join.
    wait_until(lambda: any(limno.folder.glob("work/*/*/3")) or client.poll() is not None)
    cluster.executors[0].send_signal(signal.SIGSTOP)
    assert (client.wait(180), limno.column("n", "n")) == (0, [1280 * 1280 // 64])


def losing_every_executor_commits_nothing(limno, source):
    code = signal_in_mid_job(limno, source, signal.SIGKILL, lambda cluster: cluster.executors)
    assert (code, limno.count("t")) == (1, 0)


def a_killed_scheduler_commits_nothing(limno, source):
    code = signal_in_mid_job(limno, source, signal.SIGKILL, lambda cluster: [cluster.scheduler])
    assert (code, limno.count("t")) == (1, 0)


def a_frozen_scheduler_commits_nothing(limno, source):
    code = signal_in_mid_job(limno, source, signal.SIGSTOP, lambda cluster: [cluster.scheduler])
    assert (code, limno.count("t")) == (1, 0)


def an_executor_that_cannot_report_ends_the_job(limno, _):
    limno.write("a.csv", "id\n1\n")
    with socket.socket() as refusing:
        refusing.bind(("127.0.0.2", free_port()))
        cluster = Cluster(limno, executors=1, port=refusing.getsockname()[1], options="--advertise 127.0.0.2")
        cluster.run(limno, "ingest a.csv t", code=1)
    assert cluster.executors[0].wait(60) == 1 and "--advertise" in cluster.executors[0].log.read_text()
    assert limno.count("t") == 0


def an_executor_that_freezes_while_it_sends_the_result_ends_the_query(limno, _):
    limno.write("a.csv", "id\n" + "".join(f"{number}\n" for number in range(100)))
    limno("ingest a.csv t")
    cluster = Cluster(limno, executors=1)
    query = "SELECT repeat('x', 500) AS x FROM (SELECT unnest(range(id, id + 1000)) AS n FROM t)"
    command = [BINARY, "sql", query, "--format", "csv", *cluster.flag.split()]
    client = subprocess.Popen(command, cwd=limno.folder, env=limno.env, stdout=subprocess.PIPE)
    limno.started.append(client)
    assert client.stdout.read(1)
    cluster.executors[0].send_signal(signal.SIGSTOP)
    client.communicate(timeout=180)
    assert client.returncode == 1


SCENARIOS = [
    a_killed_executor_neither_loses_nor_doubles_rows,
    a_frozen_executor_neither_loses_nor_doubles_rows,
    losing_an_executor_after_a_shuffle_counts_no_row_twice,
    losing_every_executor_commits_nothing,
    a_killed_scheduler_commits_nothing,
    a_frozen_scheduler_commits_nothing,
    an_executor_that_cannot_report_ends_the_job,
    an_executor_that_freezes_while_it_sends_the_result_ends_the_query,
]


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    """The scenarios mostly wait for timeouts, so they run side by side."""
    # It is long enough for two executors, and each takes a while over its many files.
    source = tmp_path_factory.mktemp("inputs") / "notes.csv"
    source.write_text("id,part,note\n" + "".join(f"{row},{row % 100},{'x' * 700}\n" for row in range(ROWS)))
    users = {scenario: Limno(tmp_path_factory.mktemp("failure")) for scenario in SCENARIOS}
    try:
        with ThreadPoolExecutor(len(SCENARIOS)) as pool:
            return {scenario: pool.submit(scenario, limno, source) for scenario, limno in users.items()}
    finally:
        for limno in users.values():
            limno.stop_all()


@pytest.mark.parametrize("scenario", SCENARIOS, ids=lambda scenario: scenario.__name__)
def test_that(outcomes, scenario):
    outcomes[scenario].result()
