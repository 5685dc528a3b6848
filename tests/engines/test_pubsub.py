"""Subscriptions of Pub/Sub, on a mock that redelivers and reorders."""

import base64
import json
import random
import subprocess
import threading
import time

import pytest
from harness import json_messages, wait_until
from pubsub_server import URL, refusal, subscription_of

INGEST = f"ingest {URL} t"


@pytest.fixture
def pubsub(limno):
    with subscription_of(limno) as subscription:
        yield subscription


def methods(pubsub):
    return [method for method, _ in pubsub.calls]


def test_following_through_kills_and_redeliveries_gives_every_message_once(limno, pubsub):
    rng, follow = random.Random(6), f"{INGEST} --follow --trigger 100ms"
    pubsub.page, pubsub.empty_share, pubsub.repeat_share = 7, 0.2, 0.05
    for first in range(0, 100, 20):
        pubsub.publish(json_messages(range(first, first + 20)))
        limno.kill_at_random(follow, rng, 1.5)
        assert len(pubsub.messages) - pubsub.backlog() <= limno.count("t")
        pubsub.let_deadlines_pass()
    process = limno.start(follow)
    wait_until(lambda: pubsub.backlog() == 0)
    process.terminate()
    assert process.wait(60) == 0, process.log.read_text()
    assert limno.column("t", "id") == list(range(100))


def test_a_kill_between_the_commit_and_the_acknowledgement_loads_nothing_twice(limno, pubsub):
    def kill(method, _):
        if method == "acknowledge":
            process.kill()
            return refusal(503, "UNAVAILABLE")

    pubsub.publish(json_messages(range(2500)))
    pubsub.disturb = kill
    process = limno.start(INGEST)
    assert process.wait(60) == -9
    assert (limno.count("t"), pubsub.backlog()) == (2500, 2500)
    pubsub.disturb = lambda *_: None
    pubsub.let_deadlines_pass()
    outcome = limno.json(INGEST)
    assert not outcome["committed"] and "passed over 2,500 messages that came again" in outcome["notes"]
    assert (limno.count("t"), pubsub.backlog()) == (2500, 0)


def test_a_refused_acknowledgement_is_a_warning(limno, pubsub):
    pubsub.publish(json_messages(range(3)))
    pubsub.disturb = lambda method, _: refusal(400, "INVALID_ARGUMENT") if method == "acknowledge" else None
    assert "loaded but not acknowledged" in limno(INGEST).stderr
    pubsub.let_deadlines_pass()
    pubsub.publish(json_messages([3]))
    assert limno.json(INGEST)["rows_written"] == 1


@pytest.mark.parametrize(
    ("options", "code"), [("--dry-run", 0), ("--rules rules.toml", 3), ("--on-bad-row fail", 1), ("--delimiter ';'", 2)]
)
def test_a_load_that_commits_nothing_gives_its_messages_back(limno, pubsub, options, code):
    limno.write("rules.toml", '[[check]]\nexpect = "id < 2"\n')
    pubsub.publish([*json_messages(range(3)), b"no JSON"])
    limno(f"{INGEST} {options}", code=code)
    assert "acknowledge" not in methods(pubsub)
    outcome = limno.json(INGEST)
    assert (outcome["rows_written"], outcome["rows_rejected"], pubsub.backlog()) == (3, 1, 0)


def test_messages_wait_until_one_gives_a_new_table_its_columns(limno, pubsub):
    pubsub.publish([b"no JSON"])
    assert "--input-format raw" in limno(INGEST, code=1).stderr
    limno.write("p.toml", f'[[table]]\npath = "t"\nfrom = "{URL}"\n')
    assert "none of the 1 message" in limno("run p.toml").stderr
    assert "acknowledge" not in methods(pubsub)


def test_the_loser_of_a_race_acknowledges_only_what_it_commits(limno, pubsub):
    """While the first load holds its messages, a second one is given some of them too, and commits."""
    raced, backlogs = threading.Event(), []

    def race(method, _):
        if method == "modifyAckDeadline" and not raced.is_set():
            raced.set()
            for message in pubsub.messages[:4]:
                message.leased_until = 0
            limno(INGEST)
        if method == "acknowledge":
            backlogs.append((limno.count("t"), pubsub.backlog()))

    pubsub.publish(json_messages(range(10)))
    pubsub.disturb = race
    assert limno.json(INGEST)["rows_written"] == 6
    assert backlogs == [(4, 10), (10, 6)]
    assert limno.column("t", "id") == list(range(10))


def test_deadlines_are_extended_while_a_load_takes_long(limno, pubsub):
    def stall(method, _):
        if method == "pull" and methods(pubsub).count("pull") == 2:
            wait_until(lambda: methods(pubsub).count("modifyAckDeadline") == 2, 30)

    pubsub.publish(json_messages(range(3)))
    pubsub.disturb = stall
    limno(INGEST)
    deadlines = [request["ackDeadlineSeconds"] for method, request in pubsub.calls if method == "modifyAckDeadline"]
    assert len(deadlines) >= 2 and min(deadlines) >= 10
    assert [message.deliveries for message in pubsub.messages] == [1, 1, 1]


def test_a_pipeline_that_opens_its_source_twice_pulls_it_once(limno, pubsub):
    steps = 'commit = "each-step"\n[[table.step]]\ndo = "filter"\nwhere = "id % 2 = 0"\n'
    limno.write("p.toml", f'[[table]]\npath = "t"\nfrom = "{URL}"\n{steps}')
    for ids in [range(4), range(4, 8), [9]]:
        pubsub.publish(json_messages(ids))
        limno("run p.toml")
        assert pubsub.backlog() == 0
    assert limno.column("t", "id") == [0, 2, 4, 6]
    assert "--full-refresh would lose messages" in limno("run p.toml --full-refresh", code=2).stderr


def test_metadata_and_raw_messages(limno, pubsub):
    pubsub.publish(
        [b'{"id": 1}'], attributes={"site": "north"}, orderingKey="k", publishTime="2026-03-01T10:00:00.123Z"
    )
    pubsub.publish([b""], attributes={"site": "south"})
    limno(f"ingest {URL} raw --input-format raw --kafka-metadata")
    rows = limno.arrow("raw").sort_by("_message_id").select(["key", "value", "_attributes"]).to_pylist()
    assert [list(row.values()) for row in rows] == [
        [b"k", b'{"id": 1}', [("site", "north")]],
        [None, b"", [("site", "south")]],
    ]
    for message in pubsub.messages:
        message.acknowledged = False
    assert limno.json(f"{INGEST} --kafka-metadata")["rows_rejected"] == 1
    (row,) = limno.arrow("t").to_pylist()
    assert (row["id"], row["_key"], row["_message_id"]) == (1, "k", str(10**16))
    assert row["_timestamp"].isoformat() == "2026-03-01T10:00:00.123000+00:00"
    assert limno.json("rejects t")[0]["source"] == f"{URL} message {10**16 + 1}"


def test_an_id_that_comes_with_other_data_is_a_new_message(limno, pubsub):
    for row in range(2):
        pubsub.publish(json_messages([row]), messageId="1")
        limno(INGEST)
    assert limno.column("t", "id") == [0, 1]


def test_a_bad_message_alone_does_not_stop_an_upsert(limno, pubsub):
    for value in [b'{"power": 5, "id": 1, "at": 1}', b"no JSON"]:
        pubsub.publish([value])
        outcome = limno.json(f"{INGEST} --mode upsert --keys id --sequence-by at")
    assert (outcome["rows_rejected"], pubsub.backlog(), limno.column("t", "power")) == (1, 0, [5])


def test_erase_leaves_the_memory_of_loaded_messages(limno, pubsub):
    pubsub.publish([b'{"mail": "ann@example.org"}', b'{"mail": "bob@example.org"}'])
    limno(INGEST)
    limno("erase t --where \"mail = 'ann@example.org'\"")
    assert b"ann@example.org" not in limno.stored_bytes("t")
    pubsub.messages[0].acknowledged = False
    pubsub.let_deadlines_pass()
    limno(INGEST)
    assert (limno.column("t", "mail"), pubsub.backlog()) == (["bob@example.org"], 0)


def test_a_busy_server_is_asked_again_and_a_refusal_is_an_error(limno, pubsub):
    pubsub.publish(json_messages(range(3)))
    busy = [refusal(429, "RESOURCE_EXHAUSTED"), refusal(503, "UNAVAILABLE"), refusal(504, "DEADLINE_EXCEEDED")]
    pubsub.disturb = lambda *_: busy.pop() if busy else None
    assert limno.json(INGEST)["rows_written"] == 3
    assert "Resource not found" in limno("ingest pubsub://plant/other t", code=1).stderr
    pubsub.disturb = lambda *_: refusal(403, "PERMISSION_DENIED")
    assert "roles/pubsub.subscriber" in limno(INGEST, code=1).stderr
    pubsub.disturb = lambda *_: time.sleep(1)
    assert "--timeout" in limno(f"{INGEST} --timeout 200ms", code=1).stderr


def test_only_the_service_gets_the_credentials_of_google_cloud(limno, pubsub):
    key = subprocess.run(["openssl", "genpkey", "-algorithm", "RSA"], capture_output=True, text=True, check=True).stdout
    account = {
        "type": "service_account",
        "private_key": key,
        "private_key_id": "1",
        "client_email": "loader@plant.test",
    }
    limno.env["GOOGLE_APPLICATION_CREDENTIALS"] = str(limno.write("account.json", json.dumps(account)))
    pubsub.publish(json_messages([0]))
    limno(INGEST)
    assert not any("Authorization" in headers for headers in pubsub.site.headers)

    pubsub.publish(json_messages([1]))
    limno.env["CLOUDSDK_API_ENDPOINT_OVERRIDES_PUBSUB"] = f"{pubsub.site.url}/"
    pubsub.calls.clear()
    log = limno(f"{INGEST} -vv", PUBSUB_EMULATOR_HOST="").stderr
    token = pubsub.site.headers[-1]["Authorization"].removeprefix("Bearer ")
    assert json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))["iss"] == "loader@plant.test"
    assert pubsub.calls[0] == ("pull", {"maxMessages": 1000})
    assert token not in log and token.encode() not in limno.stored_bytes("t")
    assert (limno.column("t", "id"), pubsub.backlog()) == ([0, 1], 0)


@pytest.mark.parametrize(
    "options",
    [
        "--mode overwrite",
        "--replace-where id=1",
        "--delete-missing --mode upsert --keys id",
        "--branch trial",
        "--skip-deleted",
        "--kafka-option a=b",
        "--input-format csv",
        "--include '*.json'",
    ],
)
def test_options_that_do_not_apply_are_refused_before_a_pull(limno, pubsub, options):
    limno("ingest - t", stdin="id\n1\n")
    limno("branch create t trial")
    assert options.split()[0] in limno(f"{INGEST} {options}", code=2).stderr
    assert pubsub.calls == []


def test_a_query_cannot_take_messages(limno, pubsub):
    assert "only a load" in limno(f"sql 'SELECT * FROM s' --table s={URL}", code=2).stderr
    assert pubsub.calls == []
