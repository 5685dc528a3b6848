"""npm's kinesis-local, and a relay before it through which a test disturbs the answers."""

import base64
import json
import shutil
import urllib.error
import urllib.request
from contextlib import contextmanager
from pathlib import Path

from conftest import serving
from harness import WITHOUT_PROXY, free_port, wait_until
from web_site import web_site

# It has no setting for the address that it listens on.
ON_LOOPBACK = """
const server = require("net").Server.prototype, listen = server.listen;
server.listen = function (port, ...rest) { return listen.call(this, port, "127.0.0.1", rest.pop()); };
"""
CREDENTIAL = "Credential=dummy/20260101/us-east-1/kinesis/aws4_request"
SIGNED = {
    "Authorization": f"AWS4-HMAC-SHA256 {CREDENTIAL}, SignedHeaders=host, Signature=0",
    "X-Amz-Date": "20260101T000000Z",
}
HASH_KEYS = 2**128


def refusal(code):
    return 400, {"__type": code, "message": "refused by the test"}


class Kinesis:
    def __init__(self, url):
        self.url = url

    def environment(self, url=None):
        endpoints = dict.fromkeys(["AWS_ENDPOINT_URL", "AWS_METADATA_ENDPOINT"], url or self.url)
        keys = {"AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "dummy-secret-key"}
        return endpoints | keys | {"AWS_REGION": "us-east-1"}

    def answer(self, action, request):
        headers = {"X-Amz-Target": f"Kinesis_20131202.{action}", "Content-Type": "application/x-amz-json-1.1"}
        sent = urllib.request.Request(self.url, json.dumps(request).encode(), headers | SIGNED)
        try:
            response = WITHOUT_PROXY.open(sent)
        except urllib.error.HTTPError as error:
            response = error
        with response:
            return response.status, json.loads(response.read() or "{}")

    def call(self, action, **request):
        """Waits out the server's limits on how often an action may be called."""
        answers = []

        def is_answered():
            answers.append(self.answer(action, request))
            return answers[-1][1].get("__type") != "LimitExceededException"

        wait_until(is_answered)
        assert answers[-1][0] == 200, answers[-1]
        return answers[-1][1]

    def status(self, stream):
        _, answer = self.answer("DescribeStreamSummary", {"StreamName": stream})
        return answer.get("__type") or answer["StreamDescriptionSummary"]["StreamStatus"]

    def change(self, action, stream, **request):
        self.call(action, StreamName=stream, **request)
        done = "ResourceNotFoundException" if action == "DeleteStream" else "ACTIVE"
        wait_until(lambda: self.status(stream) == done)

    def create(self, stream, shards=1):
        self.change("CreateStream", stream, ShardCount=shards)

    def split(self, stream, shard, share):
        self.change("SplitShard", stream, ShardToSplit=shard_id(shard), NewStartingHashKey=str(int(HASH_KEYS * share)))

    def merge(self, stream, shard, other):
        self.change("MergeShards", stream, ShardToMerge=shard_id(shard), AdjacentShardToMerge=shard_id(other))

    def put(self, stream, values, key=lambda at: f"key{at}"):
        """Gives each record's shard and sequence number."""
        records = [
            {"Data": base64.b64encode(value).decode(), "PartitionKey": key(at)} for at, value in enumerate(values)
        ]
        return self.call("PutRecords", StreamName=stream, Records=records)["Records"]

    @contextmanager
    def relay(self, disturb):
        """`disturb(action, request)` gives a status and an answer, or nothing for the server's own."""

        def answer(request):
            action, body = request.headers["X-Amz-Target"].split(".")[1], json.loads(request.body)
            status, answer = disturb(action, body) or self.answer(action, body)
            return status, {}, json.dumps(answer).encode()

        with web_site(answer) as site:
            yield self.environment(site.url)


def shard_id(number):
    return f"shardId-{number:012}"


@contextmanager
def running_kinesis(folder):
    port, program = free_port(), shutil.which("kinesis-local")
    assert program, "npm's kinesis-local is missing; its node_modules/.bin must be on PATH"
    (folder / "loopback.cjs").write_text(ON_LOOPBACK)
    changes = ["CREATE_STREAM", "DELETE_STREAM", "SPLIT_SHARD", "MERGE_SHARDS"]
    settings = {f"{change}_DURATION": "10ms" for change in changes}
    settings |= {"KINESIS_MOCK_PLAIN_PORT": str(port), "KINESIS_MOCK_TLS_PORT": str(port + 1), "LOG_LEVEL": "ERROR"}
    settings["KINESIS_MOCK_CERT_PATH"] = str(Path(program).resolve().with_name("server.json"))
    with serving([program], port, folder, NODE_OPTIONS="--require ./loopback.cjs", **settings):
        yield Kinesis(f"http://127.0.0.1:{port}")
