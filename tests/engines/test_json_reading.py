"""limno's JSON parser against Python's, on seeded random records. LIMNO_FUZZ sets the number of seeds."""

import json
import os
import random
from datetime import date, timedelta

import pytest

SEEDS = range(int(os.environ.get("LIMNO_FUZZ", "4")))
PIECES = ["a", "plain words ", '"', "\\", "/", "\n", "\t", "\b", "\x00", "é", "中", "😀", "{", "]", ",", ":", "x" * 60]
LONG_KEY = "a key that is longer than thirty-two bytes"
# Enough rows of this to outlast the sample from which columns are guessed.
PADDING = "p" * 4000


def text(rng):
    return "t" + "".join(rng.choices(PIECES, k=rng.randint(0, 6)))


def record(rng, number):
    """Its values, with None for those that are null or left out."""

    def maybe(value):
        return value if number == 0 or rng.random() < 0.85 else None

    def point():
        return {"x": maybe(rng.randint(-9, 9)), "id": maybe(text(rng))}

    return {
        "id": number,
        "long": maybe(rng.randint(-(2**63), 2**63 - 1) >> rng.randrange(64)),
        "double": maybe(rng.choice([round(rng.uniform(-999, 999), 2), rng.random() * 10.0 ** rng.randint(-30, 30)])),
        "flag": maybe(rng.random() < 0.5),
        "day": maybe(date(1990, 1, 1) + timedelta(rng.randrange(20_000))),
        "tëxt": maybe(text(rng)),
        LONG_KEY: maybe(text(rng)),
        "point": maybe(point()),
        "points": maybe([maybe(point()) for _ in range(rng.randint(number == 0, 3))]),
        "grid": maybe([[rng.randint(0, 99) for _ in range(rng.randint(number == 0, 2))]]),
    }


def written(rng, value, spaces):
    """As JSON, with keys in any order, some nulls left out, and any spacing and escapes."""

    def spaced(part):
        return rng.choice(spaces) + part + rng.choice(spaces)

    if isinstance(value, list):
        return "[" + spaced(",".join(spaced(written(rng, item, spaces)) for item in value)) + "]"
    if not isinstance(value, dict):
        return json.dumps(value, ensure_ascii=rng.random() < 0.5, default=str)
    members = [(key, member) for key, member in value.items() if member is not None or rng.random() < 0.5]
    if rng.random() < 0.3:
        rng.shuffle(members)
    pairs = (spaced(written(rng, key, spaces)) + ":" + spaced(written(rng, member, spaces)) for key, member in members)
    return "{" + spaced(",".join(pairs)) + "}"


@pytest.mark.parametrize("seed", SEEDS)
def test_random_records_come_back_as_they_were_written(limno, seed):
    rng = random.Random(seed)
    records = [record(rng, number) | {"padding": PADDING} for number in range(400)]
    spaces = rng.choice([[""], ["", "", " ", "\t  "]])
    layout = ["array", "lines", "small files", "wrapped"][seed % 4]
    if layout == "array":
        limno.write("in/all.json", written(rng, records, [*spaces, "\n"]))
    elif layout == "wrapped":
        limno.write("in/all.json", written(rng, {"a": text(rng), "rows": records, "z": [{"id": 1}]}, [*spaces, "\n"]))
    else:
        rows_in_a_file = 400 if layout == "lines" else 7
        for first in range(0, 400, rows_in_a_file):
            lines = [written(rng, row, spaces).strip() for row in records[first : first + rows_in_a_file]]
            limno.write(f"in/{first:03}.jsonl", rng.choice(["\n", "\r\n"]).join(lines))
    ran = limno("ingest in t -v" + " --json-path rows" * (layout == "wrapped"))
    assert "all rows are examined" not in ran.stderr
    assert limno.arrow("t").to_pylist() == records


def is_valid(line):
    """Python takes half a surrogate pair, which is no text."""
    try:
        json.dumps(json.loads(line, object_pairs_hook=list), ensure_ascii=False).encode()
    except ValueError:
        return False
    return True


@pytest.mark.parametrize("seed", SEEDS)
def test_a_damaged_record_is_rejected_just_where_python_refuses_it(limno, seed):
    rng = random.Random(seed)
    lines = []
    for number in range(1500):
        value = list(written(rng, rng.choice(list(record(rng, number).values())), ["", "", " "]))
        for _ in range(rng.randint(0, 2) if number > 2 else 0):
            at = rng.randrange(len(value) + 1)
            value[at : at + rng.randint(0, 1)] = rng.choice(["", *'{}[]",:\\u0-+.eEd8 \t\x01\x0cn'])
        lines.append(f'{{"id": {number}, "value": [{"".join(value)}]}}')
    limno.write("in.jsonl", "\n".join(lines))
    limno("ingest in.jsonl t --types value=string --on-bad-row quarantine")
    loaded = {row["id"]: json.loads(row["value"]) for row in limno.arrow("t").to_pylist()}
    assert loaded == {number: json.loads(line)["value"] for number, line in enumerate(lines) if is_valid(line)}
    assert len(limno.json("rejects t --limit 2000")) == len(lines) - len(loaded) > 100


def write_with_late(limno, early, late):
    rows = [{"padding": PADDING} | early] * 400 + [{"padding": ""} | late]
    limno.write("in.jsonl", "\n".join(json.dumps(row, ensure_ascii=False) for row in rows))


@pytest.mark.parametrize(
    ("early", "late", "kind", "value", "warning"),
    [
        ({}, {"v": 1}, "long", 1, None),
        ({"v": 1}, {"v": 0.5}, "double", 0.5, None),
        ({"v": 1}, {"v": "2"}, "string", "2", "several kinds"),
        ({"v": "a"}, {"v": 2}, "string", "2", "several kinds"),
        ({"v": 1}, {"v": "N/A"}, "long", None, "1 string read as null"),
        ({"v": [1]}, {"v": "N/A"}, "array<long>", None, "1 string read as null"),
        ({"v": None}, {"v": True}, "boolean", True, None),
        ({"v": []}, {"v": [1]}, "array<long>", [1], None),
        ({"v": {}}, {"v": {"a": 1}}, "struct<a:long>", {"a": 1}, None),
        ({"v": {"a": 1}}, {"v": {"b": 2}}, "struct<a:long,b:long>", {"a": None, "b": 2}, None),
        ({"v": "2024-01-31"}, {"v": "soon"}, "string", "soon", "1 odd value among 401"),
    ],
)
def test_the_last_record_counts_as_much_as_the_first(limno, early, late, kind, value, warning):
    write_with_late(limno, early, late)
    ran = limno("ingest in.jsonl t")
    assert warning in ran.stderr if warning else "warning" not in ran.stderr
    assert limno.types("t")["v"] == kind
    assert limno.arrow("t")["v"][-1].as_py() == value


def test_options_and_steps_may_name_a_key_that_comes_late(limno):
    write_with_late(limno, {}, {"v": 1})
    limno("ingest in.jsonl declared --types v=double")
    assert limno.types("declared")["v"] == "double"
    step = '[[table.step]]\ndo = "filter"\nwhere = "v = 1"\n'
    limno.write("limno.toml", f'[[table]]\npath = "filtered"\nfrom = "in.jsonl"\n{step}')
    limno("run limno.toml")
    assert limno.count("filtered") == 1


def test_a_code_page_may_show_itself_late(limno):
    write_with_late(limno, {"v": "tea"}, {"v": "café"})
    limno.write("in.jsonl", (limno.folder / "in.jsonl").read_text().encode("cp1252"))
    limno("ingest in.jsonl t")
    assert limno.arrow("t")["v"][-1].as_py() == "café"
