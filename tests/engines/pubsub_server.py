"""One subscription of Pub/Sub, written from the reference of its REST API. It uses the freedoms that this gives: pulls
that are short or empty, messages in any order, and deliveries of what is leased or even acknowledged."""

import base64
import json
import random
import threading
import time
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime

from web_site import web_site

URL = "pubsub://plant/readings"
PATH = "/v1/projects/plant/subscriptions/readings"


def refusal(status, name, message="refused by the test"):
    return status, {"error": {"code": status, "message": message, "status": name}}


@dataclass
class Message:
    fields: dict
    leased_until: float = 0
    deliveries: int = 0
    acknowledged: bool = False


class Subscription:
    def __init__(self):
        self.messages, self.by_ack_id, self.calls = [], {}, []
        self.lock, self.rng = threading.Lock(), random.Random(22)
        self.page, self.empty_share, self.repeat_share = 1000, 0, 0
        # `disturb(method, request)` gives a status and an answer, or nothing for the usual one.
        self.disturb = lambda method, request: None

    def publish(self, values, **fields):
        now = datetime.now(UTC).isoformat().replace("+00:00", "Z")
        with self.lock:
            for value in values:
                own = {"messageId": str(10**16 + len(self.messages)), "publishTime": now}
                data = {"data": base64.b64encode(value).decode()} if value else {}
                self.messages.append(Message(own | data | fields))

    def backlog(self):
        return sum(not message.acknowledged for message in self.messages)

    def let_deadlines_pass(self):
        with self.lock:
            for message in self.messages:
                message.leased_until = 0

    def pull(self, request):
        def is_due(message):
            is_waiting = not message.acknowledged and message.leased_until <= time.monotonic()
            return is_waiting or (message.deliveries and self.rng.random() < self.repeat_share)

        due = [] if self.rng.random() < self.empty_share else list(filter(is_due, self.messages))
        received = []
        for message in self.rng.sample(due, min(len(due), self.page, request["maxMessages"])):
            message.leased_until, message.deliveries = time.monotonic() + 10, message.deliveries + 1
            ack_id = f"ack-{len(self.by_ack_id)}-".ljust(190, "x")
            self.by_ack_id[ack_id] = message
            received.append({"ackId": ack_id, "message": message.fields})
        return 200, {"receivedMessages": received} if received else {}

    def settle(self, method, request):
        seconds = request.get("ackDeadlineSeconds", 0)
        if not request["ackIds"] or not 0 <= seconds <= 600 or len(json.dumps(request)) > 512 * 1024:
            return refusal(400, "INVALID_ARGUMENT")
        for ack_id in request["ackIds"]:
            self.by_ack_id[ack_id].acknowledged |= method == "acknowledge"
            self.by_ack_id[ack_id].leased_until = time.monotonic() + seconds
        return 200, {}

    def answer(self, sent):
        path, _, method = sent.path.rpartition(":")
        request = json.loads(sent.body)
        self.calls.append((method, request))
        answer = self.disturb(method, request) if path == PATH else refusal(404, "NOT_FOUND", "Resource not found")
        with self.lock:
            status, body = answer or (self.pull(request) if method == "pull" else self.settle(method, request))
        return status, {"Content-Type": "application/json"}, json.dumps(body).encode()


@contextmanager
def subscription_of(limno):
    """Its emulator is the one that `limno` then uses."""
    subscription = Subscription()
    with web_site(subscription.answer) as site:
        subscription.site = site
        limno.env["PUBSUB_EMULATOR_HOST"] = site.url.removeprefix("http://")
        yield subscription
