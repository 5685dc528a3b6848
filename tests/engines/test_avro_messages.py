"""Avro messages in Confluent's framing. fastavro writes them and says what they hold; the registry is a mock."""

import base64
import io
import json
import random
import uuid
from contextlib import contextmanager
from datetime import UTC, date, datetime
from decimal import Decimal
from urllib.parse import unquote

import fastavro
import pytest
from confluent_kafka import Producer
from kinesis_server import running_kinesis
from pubsub_server import URL, subscription_of
from test_kafka import tansu
from web_site import web_site

USER, PASSWORD = "KEY7USER", "s3/cr+et#9"


def record(name, /, **fields):
    return {"type": "record", "name": name, "fields": [{"name": key, "type": kind} for key, kind in fields.items()]}


def logical(kind, name, **attributes):
    return {"type": kind, "logicalType": name} | attributes


class Registry:
    def __init__(self):
        self.answers, self.schemas, self.named, self.outage = {}, {}, {}, None

    def register(self, schema, references=()):
        """Its subject is `shop/ID`. Gives its id."""
        number = len(self.schemas) + 1
        answer = {"schema": json.dumps(schema)}
        if references:
            answer["references"] = [{"name": "any", "subject": f"shop/{other}", "version": 1} for other in references]
        self.answers["schemas", "ids", str(number)] = self.answers["subjects", f"shop/{number}", "versions", "1"] = (
            answer
        )
        if not references:
            self.named = {}
        self.schemas[number] = fastavro.parse_schema(schema, self.named)
        return number

    def message(self, number, value):
        body = io.BytesIO()
        fastavro.schemaless_writer(body, self.schemas[number], value)
        return b"\0" + number.to_bytes(4) + body.getvalue()

    def answer(self, request):
        if self.outage:
            return self.outage
        if request.headers["Authorization"] not in [
            "Bearer t0ken",
            "Basic " + base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode(),
        ]:
            return 401, {}, b'{"error_code": 401, "message": "Unauthorized"}'
        found = self.answers.get(tuple(map(unquote, request.path.split("/")[1:])))
        missing = {"error_code": 40403 if request.path.startswith("/schemas/ids/") else 404, "message": "not found"}
        return 200 if found else 404, {}, json.dumps(found or missing).encode()


@pytest.fixture
def registry():
    registry = Registry()
    with web_site(registry.answer) as site:
        registry.site, registry.url = site, site.url.replace("//", f"//{USER}:{PASSWORD}@")
        registry.options = f"--input-format avro --schema-registry '{registry.url}'"
        yield registry


@pytest.fixture
def pubsub(limno):
    with subscription_of(limno) as subscription:
        yield subscription


def rows_of(limno):
    return limno.arrow("t").sort_by("id").to_pylist()


@contextmanager
def on_kafka(limno, messages):
    with tansu(limno.folder) as broker:
        broker.create("orders")
        producer = Producer({"bootstrap.servers": broker.address})
        for message in [*messages, None]:
            producer.produce("orders", message, key="k", partition=0)
        assert producer.flush(60) == 0
        yield f"kafka://{broker.address}/orders"


@contextmanager
def on_kinesis(limno, messages):
    with running_kinesis(limno.folder) as kinesis:
        kinesis.create("orders")
        kinesis.put("orders", messages, key=lambda _: "k")
        limno.env |= kinesis.environment()
        yield "kinesis://orders"


@pytest.mark.parametrize("stream", [on_kafka, on_kinesis])
def test_schemas_evolve_within_a_batch_and_rows_keep_their_order(limno, registry, stream):
    old = registry.register(record("Order", id="int", gone="string", to=record("Place", town="string")))
    place = record("Place", zip=["null", "int"], town="string")
    new = registry.register(record("Order", note=["string", "null"], id="long", to=place))
    messages = [
        registry.message(new, {"id": 2**40, "note": "a", "to": {"town": "Ulm", "zip": 89073}}),
        registry.message(old, {"id": 2, "gone": "b", "to": {"town": "Aix"}}),
        b"not Avro",
        registry.message(new, {"id": 1, "note": None, "to": {"town": "Ely", "zip": None}}),
    ]
    with stream(limno, messages) as source:
        assert limno.json(f"ingest {source} t {registry.options} --kafka-metadata")["rows_rejected"] == 1
        assert not limno.json(f"ingest {source} t {registry.options} --kafka-metadata")["committed"]
    assert limno.arrow("t").select(range(5)).to_pylist() == [
        {"id": 2**40, "gone": None, "to": {"town": "Ulm", "zip": 89073}, "note": "a", "_key": "k"},
        {"id": 2, "gone": "b", "to": {"town": "Aix", "zip": None}, "note": None, "_key": "k"},
        {"id": 1, "gone": None, "to": {"town": "Ely", "zip": None}, "note": None, "_key": "k"},
    ]


def test_every_type_has_the_value_that_was_written(limno, registry, pubsub):
    moment = datetime(2026, 3, 1, 10, 20, 30, 123000, UTC)
    money = {"type": "fixed", "name": "Money", "size": 8, "logicalType": "decimal", "precision": 12, "scale": 2}
    columns = {
        "id": ("long", -(2**63), "long"),
        "on": ("boolean", True, "boolean"),
        "ratio": ("float", 0.5, "float"),
        "blob": ("bytes", b"\xff\0", "binary"),
        "text": ({"type": "string", "avro.java.string": "String"}, "Zürich", "string"),
        "day": (logical("int", "date"), date(1969, 7, 20), "date"),
        "millis": (logical("long", "timestamp-millis"), moment, "timestamp"),
        "micros": (["null", logical("long", "timestamp-micros")], moment.replace(microsecond=7), "timestamp"),
        "local": (logical("long", "local-timestamp-micros"), moment.replace(tzinfo=None), "timestamp_ntz"),
        "price": (
            logical("bytes", "decimal", precision=30, scale=4),
            Decimal("-12345678901234567890.0001"),
            "decimal(30,4)",
        ),
        "fee": (money, Decimal("-0.05"), "decimal(12,2)"),
        "unknown": (logical("int", "of-our-own"), 7, "integer"),
        "state": ({"type": "enum", "name": "State", "symbols": ["NEW", "PAID"]}, "PAID", "string"),
        "states": ({"type": "array", "items": ["null", "State"]}, ["NEW", None], "array<string>"),
        "keys": ({"type": "array", "items": logical("string", "uuid")}, [str(uuid.UUID(int=5))], "array<string>"),
        "inner": (["null", record("Inner", fee="Money")], {"fee": Decimal("1.50")}, "struct<fee:decimal(12,2)>"),
    }
    others = {"counts": {"type": "map", "values": "long"}, "either": ["null", "int", "string"]}
    number = registry.register(record("shop.All", **{name: kind for name, (kind, _, _) in columns.items()}, **others))
    values = {name: value for name, (_, value, _) in columns.items()}
    pubsub.publish([registry.message(number, values | {"counts": {"a": 1}, "either": "x"})])
    limno(f"ingest {URL} t {registry.options}")
    assert rows_of(limno) == [values | {"counts": [("a", 1)], "either": {"int": None, "string": "x"}}]
    assert limno.types("t").items() >= {name: kind for name, (_, _, kind) in columns.items()}.items()


def test_a_union_may_be_reordered(limno, registry, pubsub):
    paid, due = record("shop.Paid", amount="int"), record("shop.Due", amount="int")
    for number, members in enumerate([[paid, due], [due, paid]]):
        schema = registry.register(record("Order", id="int", state=members))
        pubsub.publish([registry.message(schema, {"id": number, "state": ("shop.Paid", {"amount": 5})})])
        limno(f"ingest {URL} t {registry.options}")
    assert [row["state"] for row in rows_of(limno)] == [{"shop_Paid": {"amount": 5}, "shop_Due": None}] * 2


def test_a_field_with_the_name_of_metadata_holds_up_no_message(limno, registry, pubsub):
    pubsub.publish([registry.message(registry.register(record("Order", id="int", _key="int")), {"id": 1, "_key": 7})])
    assert "`_key_2`" in limno(f"ingest {URL} t {registry.options} --kafka-metadata").stderr
    assert [(row["id"], row["_key_2"]) for row in rows_of(limno)] == [(1, 7)]


def test_references_to_other_subjects_are_followed(limno, registry, pubsub):
    country = registry.register({"type": "enum", "name": "Country", "namespace": "geo", "symbols": ["DE", "FR"]})
    place = registry.register(record("geo.Place", country="Country"), [country])
    order = record("shop.Order", id="int", start="geo.Place", end=["null", "geo.Place"], tax="geo.Country")
    value = {"id": 1, "start": {"country": "DE"}, "end": {"country": "FR"}, "tax": "FR"}
    pubsub.publish([registry.message(registry.register(order, [place, country]), value)])
    limno(f"ingest {URL} t {registry.options}")
    assert rows_of(limno) == [value]


def test_a_value_that_is_no_record_is_the_column_value(limno, registry, pubsub):
    pubsub.publish(
        [registry.message(registry.register("string"), "plain"), registry.message(registry.register("null"), None)]
    )
    limno(f"ingest {URL} t {registry.options}")
    assert sorted(limno.arrow("t")["value"].to_pylist(), key=str) == [None, "plain"]


def test_bad_messages_are_quarantined_with_their_bytes_and_spoil_no_other(limno, registry, pubsub):
    state = {"type": "enum", "name": "State", "symbols": ["NEW"]}
    number = registry.register(
        record("Order", id="int", note=["null", "string"], state=state, at=logical("long", "timestamp-millis"))
    )
    registry.answers["schemas", "ids", "7"] = {"schemaType": "PROTOBUF", "schema": "message Order {}"}
    frame = b"\0" + number.to_bytes(4)
    bad = {
        b"": "does not start with a zero byte",
        b'{"id": 1}': "does not start with a zero byte",
        b"\0\0\0\0\x63\0": "no schema 99",
        b"\0\xff\xff\xff\xff": "no schema 4294967295",
        b"\0\0\0\0\x07\0": "PROTOBUF",
        frame: "cut short",
        frame + b"\2\2\x7ea": "field `note`: it is cut short",
        frame + b"\2\4\2a\0\0": "no branch 2",
        frame + b"\2\2\2\xff\0\0": "not UTF-8",
        frame + b"\2\0\2\0": "no symbol 1",
        frame + b"\2\0\0\0" + frame: "goes on after its value",
        frame + b"\2\0\0\xfe" + b"\xff" * 8 + b"\1": "column `at`",
    }
    good = [{"id": row, "note": "n" * row, "state": "NEW", "at": datetime.fromtimestamp(row, UTC)} for row in range(20)]
    pubsub.publish([*bad, *(registry.message(number, value) for value in good)])
    limno(f"ingest {URL} t {registry.options} --on-bad-row fail", code=1)
    limno(f"ingest {URL} t {registry.options}")
    assert rows_of(limno) == good
    rejects = sorted(limno.json("rejects t"), key=lambda reject: reject["source"])
    for reject, (message, words) in zip(rejects, bad.items(), strict=True):
        assert words in reject["reason"] and reject["raw"] == message.decode(errors="replace")

    pubsub.publish([b"alone"])
    assert limno.json(f"ingest {URL} t {registry.options}")["rows_rejected"] == 1
    assert pubsub.backlog() == 0
    assert "Avro messages" in limno("rejects t --retry", code=1).stderr


def test_a_damaged_message_is_a_reject_or_has_the_value_that_fastavro_reads(limno, registry, pubsub):
    rng = random.Random(4)
    tags = {"type": "array", "items": record("Tag", name="string", level=["int", "null"])}
    number = registry.register(record("Order", id="long", note=["null", "string"], tags=tags, blob="bytes"))
    messages = []
    for row in range(400):
        value = {
            "id": row,
            "note": rng.choice([None, "né"]),
            "tags": [{"name": "ab", "level": row}] * (row % 3),
            "blob": b"xy",
        }
        message = bytearray(registry.message(number, value))
        at = rng.randrange(5, len(message))
        message[at : at + rng.randrange(2)] = bytes([rng.choice([0, 1, 2, 4, 0x80, 0xFF])] * rng.randrange(2))
        messages.append(bytes(message))
    pubsub.publish(messages)
    outcome = limno.json(f"ingest {URL} t {registry.options} --kafka-metadata")
    rows = limno.arrow("t").drop_columns(["_key", "_timestamp", "_attributes"]).to_pylist()
    assert len(rows) + outcome["rows_rejected"] == 400 and min(len(rows), outcome["rows_rejected"]) > 100
    for row in rows:
        body = io.BytesIO(messages[int(row.pop("_message_id")) - 10**16][5:])
        assert row == fastavro.schemaless_reader(body, registry.schemas[number]) and not body.read()


def test_later_schemas_meet_the_table_as_later_files_do(limno, registry, pubsub):
    ingest = f"ingest {URL} t {registry.options}"
    pubsub.publish([registry.message(registry.register(record("Order", id="int")), {"id": 1})])
    limno(ingest)
    new = registry.register(record("Order", id="long", note="string"))
    pubsub.publish([registry.message(new, {"id": row, "note": "a"}) for row in [2, 2**40]])
    assert "--merge-schema" in limno(ingest, code=1).stderr
    assert limno.json(f"{ingest} --merge-schema")["rows_rejected"] == 1
    limno("apply t cast --types id=long")
    limno("rejects t --retry")
    assert rows_of(limno) == [{"id": 1, "note": None}, {"id": 2, "note": "a"}, {"id": 2**40, "note": "a"}]


def test_a_schema_that_no_table_can_hold_is_an_error(limno, registry, pubsub):
    pubsub.publish([registry.message(registry.register(record("Node", next=["null", "Node"])), {"next": None})])
    assert "`Node` contains itself" in limno(f"ingest {URL} t {registry.options}", code=1).stderr
    assert pubsub.backlog() == 1


@pytest.mark.parametrize(
    "outage", [(503, {}, b""), (401, {}, b'{"error_code": 401}'), (404, {}, b"no such page"), (200, {}, b"<html>")]
)
def test_a_registry_that_fails_is_an_error_and_quarantines_nothing(limno, registry, pubsub, outage):
    limno("ingest - t", stdin="id\n0\n")
    pubsub.publish([registry.message(registry.register(record("Order", id="int")), {"id": 1})])
    registry.outage = outage
    said = limno(f"ingest {URL} t {registry.options} -vv", code=1).stderr
    assert f"the schema registry {registry.site.url}" in said and USER not in said and "cr+et" not in said
    registry.outage = None
    outcome = limno.json(f"ingest {URL} t {registry.options}")
    assert (outcome["version"], outcome["rows_written"], outcome["rows_rejected"]) == (1, 1, 0)


def test_credentials_are_never_stored(limno, registry, pubsub):
    number = registry.register(record("Order", id="int"))
    pubsub.publish([registry.message(number, {"id": 1}), b"bad"])
    limno.write("p.toml", f'[[table]]\npath = "lake/t"\nfrom = "{URL}"\nschema-registry = "{registry.url}"\n')
    said = limno("run p.toml -vv").stderr
    pubsub.publish([registry.message(number, {"id": 2})])
    limno(f"ingest {URL} lake/t --schema-registry {registry.site.url} --http-header 'Authorization: Bearer t0ken'")
    limno("snapshot create lake/lock.json t=lake/t")
    limno("snapshot export lake/lock.json lake/archive")
    said += limno("history lake/t --as-pipeline").stdout + limno("lineage lake/t --format json").stdout
    said += limno(f"ingest {URL} t --schema-registry '{registry.url}?a=b'", code=2).stderr
    for secret in [USER, "cr+et", "t0ken"]:
        assert secret not in said and secret.encode() not in limno.stored_bytes("lake")
    assert limno.column("lake/t", "id") == [1, 2]
