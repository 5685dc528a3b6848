"""Streams on kinesis-local. It neither throttles, lets iterators expire nor trims, so a relay does."""

import hashlib
import random
import re

import pytest
from harness import json_messages, wait_until
from kinesis_server import refusal, running_kinesis, shard_id

HOUR = 3_600_000


@pytest.fixture(scope="module")
def kinesis(tmp_path_factory):
    with running_kinesis(tmp_path_factory.mktemp("kinesis")) as server:
        yield server


@pytest.fixture
def stream(request, limno, kinesis):
    """A new stream of one shard."""
    name = re.sub(r"\W", "-", request.node.name)
    kinesis.create(name)
    limno.env |= kinesis.environment()
    return name


def backdate(limno, hours):
    """As if the table's last load had been so long ago."""
    for path in (limno.folder / "t/_limno/progress").iterdir():
        times = r'("(?:read_at|read_until|arrived)":\s*)(\d+)'
        path.write_text(re.sub(times, lambda found: f"{found[1]}{int(found[2]) - hours * HOUR}", path.read_text()))


def trimmed(kinesis, last_gone):
    """A relay before a stream whose records up to this one have aged out."""

    def trim(action, request):
        if action == "GetRecords":
            status, page = kinesis.answer(action, request)
            kept = [
                record for record in page["Records"] if int(record["SequenceNumber"]) > int(last_gone["SequenceNumber"])
            ]
            return status, page | {"Records": kept}

    return kinesis.relay(trim)


def test_following_through_kills_splits_and_merges_gives_every_record_once(limno, kinesis, stream):
    rng, follow = random.Random(3), f"ingest kinesis://{stream} t --follow --trigger 100ms"
    changes = [(kinesis.split, 0, 0.5), (kinesis.split, 2, 0.75), (kinesis.merge, 1, 3), (kinesis.merge, 5, 4)]
    for at, (change, *arguments) in enumerate(changes):
        kinesis.put(stream, json_messages(range(at * 20, at * 20 + 10)))
        limno.kill_at_random(follow, rng, 2)
        kinesis.put(stream, json_messages(range(at * 20 + 10, at * 20 + 20)))
        change(stream, *arguments)
    process = limno.start(follow)
    wait_until(lambda: limno.count("t") >= 80)
    kinesis.split(stream, 6, 0.5)
    kinesis.put(stream, json_messages(range(80, 100)))
    wait_until(lambda: limno.count("t") >= 100)
    process.terminate()
    assert process.wait(60) == 0, process.log.read_text()
    assert limno.column("t", "id") == list(range(100))


def test_parents_are_read_before_their_children_through_throttling_expiry_and_empty_pages(limno, kinesis, stream):
    for at, change in enumerate([lambda: kinesis.split(stream, 0, 0.5), lambda: kinesis.merge(stream, 1, 2), list]):
        kinesis.put(stream, json_messages(range(at * 8, at * 8 + 8)), key=lambda row: f"key{row % 4}")
        change()
    throttled, expired = refusal("ProvisionedThroughputExceededException"), refusal("ExpiredIteratorException")
    calls = []

    def disturb(action, request):
        calls.append(action)
        if action == "ListShards":
            return kinesis.answer(action, request | {"MaxResults": 3})
        if action == "GetShardIterator" and calls.count(action) == 1:
            return throttled
        if action == "GetRecords":
            empty = 200, {"Records": [], "NextShardIterator": request["ShardIterator"], "MillisBehindLatest": 60_000}
            troubles = {
                2: throttled,
                3: expired,
                4: empty,
                5: empty,
                6: empty,
                8: expired,
                10: refusal("InternalFailure"),
            }
            return troubles.get(calls.count(action)) or kinesis.answer(action, request | {"Limit": 4})

    with kinesis.relay(disturb) as relayed:
        limno(f"ingest kinesis://{stream} t", **relayed)
    ids = limno.arrow("t")["id"].to_pylist()
    assert sorted(ids) == list(range(24)) and calls.count("ListShards") == 2
    for key in range(4):
        assert [row for row in ids if row % 4 == key] == list(range(key, 24, 4))
    assert not limno.json(f"ingest kinesis://{stream} t")["committed"]


def test_endless_throttling_is_an_error(limno, kinesis, stream):
    with kinesis.relay(lambda *_: refusal("ProvisionedThroughputExceededException")) as relayed:
        assert "throttled" in limno(f"ingest kinesis://{stream} t --timeout 300ms", code=1, **relayed).stderr


def aggregated(keys, records):
    """The producer library's format, for fields of less than 128 bytes."""

    def field(number, content):
        return bytes([number << 3 | 2, len(content)]) + content

    message = b"".join(field(1, key) for key in keys)
    message += b"".join(field(3, bytes([1 << 3, key]) + field(3, data)) for key, data in records)
    return b"\xf3\x89\x9a\xc2" + message + hashlib.md5(message).digest()


def test_aggregated_records_are_unpacked_and_one_that_only_looks_so_is_not(limno, kinesis, stream):
    whole = aggregated([b"a", b"b"], [(1, b'{"id": 1}'), (0, b"no JSON"), (0, b'{"id": 2}')])
    lookalikes = [whole[:-1] + bytes([whole[-1] ^ 1]), aggregated([b"a"], [(1, b'{"id": 3}')]), whole[:4]]
    put = kinesis.put(stream, [b'{"id": 0}', whole, *lookalikes])
    first, second = (record["SequenceNumber"] for record in put[:2])
    assert limno.json(f"ingest kinesis://{stream} t --kafka-metadata")["rows_rejected"] == 4
    rows = limno.arrow("t").drop_columns("_timestamp").to_pylist()
    assert list(rows[0]) == ["id", "_key", "_shard", "_sequence_number", "_subsequence_number"]
    assert [tuple(row.values()) for row in rows] == [
        (0, "key0", shard_id(0), first, 0),
        (1, "b", shard_id(0), second, 0),
        (2, "a", shard_id(0), second, 2),
    ]
    reject = limno.json("rejects t")[0]
    assert (reject["source"], reject["line"]) == (f"kinesis://{stream} {shard_id(0)} sequence number {second}", 1)
    limno(f"ingest kinesis://{stream} raw --input-format raw")
    assert limno.arrow("raw")["value"].to_pylist()[4:] == lookalikes


@pytest.mark.parametrize("later", [[], [3]])
def test_records_that_aged_out_unread_are_an_error_until_that_is_accepted(limno, kinesis, stream, later):
    ingest = f"ingest kinesis://{stream} t"
    kinesis.put(stream, json_messages([0]))
    limno(ingest)
    backdate(limno, 30)
    lost = kinesis.put(stream, json_messages([1, 2, *later]))[1]
    with trimmed(kinesis, lost) as relayed:
        assert "--skip-deleted" in limno(ingest, code=1, **relayed).stderr
        assert "may have aged out" in limno(f"{ingest} --skip-deleted", **relayed).stderr
        assert not limno.json(ingest, **relayed)["committed"]
    assert limno.column("t", "id") == [0, *later]


def test_a_long_pause_loses_nothing_while_the_last_record_is_still_there(limno, kinesis, stream):
    for row in range(2):
        kinesis.put(stream, json_messages([row]))
        limno(f"ingest kinesis://{stream} t")
        backdate(limno, 30)
    assert limno.column("t", "id") == [0, 1]


def test_a_stream_that_is_idle_for_longer_than_it_keeps_records_is_no_loss(limno, kinesis, stream):
    ingest = f"ingest kinesis://{stream} t"
    (last,) = kinesis.put(stream, json_messages([0]))
    limno(ingest)
    backdate(limno, 20)
    assert limno.json(ingest)["commits"][0]["operation"] == "RECORD POSITION"
    backdate(limno, 20)
    kinesis.put(stream, json_messages([1]))
    with trimmed(kinesis, last) as relayed:
        limno(ingest, **relayed)
    assert limno.column("t", "id") == [0, 1]


def test_a_parent_that_aged_out_is_a_loss_only_if_it_was_not_finished(limno, kinesis, stream):
    def without_parent(action, request):
        if action == "ListShards":
            return 200, {"Shards": kinesis.call(action, **request)["Shards"][1:]}

    kinesis.put(stream, json_messages([0]))
    limno(f"ingest kinesis://{stream} behind")
    kinesis.put(stream, json_messages([1]))
    kinesis.split(stream, 0, 0.5)
    limno(f"ingest kinesis://{stream} t")
    kinesis.put(stream, json_messages([2]))
    with kinesis.relay(without_parent) as relayed:
        limno(f"ingest kinesis://{stream} t", **relayed)
        assert f"{shard_id(0)} has aged out" in limno(f"ingest kinesis://{stream} behind", code=1, **relayed).stderr
    assert limno.column("t", "id") == [0, 1, 2]


def test_a_stream_that_was_made_again_is_refused_until_it_is_forced(limno, kinesis, stream):
    ingest = f"ingest kinesis://{stream} t"
    kinesis.put(stream, json_messages([0]))
    limno(ingest)
    kinesis.change("DeleteStream", stream)
    assert "there is no stream" in limno(ingest, code=1).stderr
    kinesis.create(stream)
    kinesis.put(stream, json_messages([1, 2]))
    assert "--force" in limno(f"{ingest} --skip-deleted", code=1).stderr
    limno(f"{ingest} --force")
    assert not limno.json(ingest)["committed"]
    assert limno.column("t", "id") == [0, 1, 2]


def test_a_dry_run_leaves_the_position_and_restore_rewinds_it(limno, kinesis, stream):
    ingest = f"ingest kinesis://{stream} t"
    kinesis.put(stream, json_messages([0]))
    limno(ingest)
    kinesis.put(stream, json_messages([1]))
    assert limno.json(f"{ingest} --dry-run")["rows_written"] == limno.json(ingest)["rows_written"] == 1
    limno("restore t@0")
    limno(ingest)
    assert limno.column("t", "id") == [0, 1]
    assert b"dummy-secret-key" not in limno.stored_bytes("t")
