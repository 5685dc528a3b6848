"""What the recordings in `fixtures/first-release` are made of, for the script that made them and for their tests."""

import json

from harness import ROOT

RECORDINGS = ROOT / "fixtures/first-release"
# The ports in the stored tables. A test puts those of its own servers in their place.
PORTS = {"web": "64001", "postgres": "64002"}
# Sets up the rows that were loaded by a cursor: two that tie for the last value, and one that has none.
SOURCE_TABLE = """DROP TABLE IF EXISTS upgraded;
    CREATE TABLE upgraded (id int, at timestamptz, price numeric(6, 2), ratio float8, note text, tags int[]);
    INSERT INTO upgraded VALUES (1, '2024-01-01Z', 1.5, 0.1, 'a', '{1}'), (2, '2024-01-02Z', 2.5, 1e20, 'é', '{}'),
        (3, '2024-01-02Z', NULL, 3, '', NULL), (4, NULL, 4, NULL, NULL, '{4,NULL}')"""
UNKNOWN_KEY = "no-such-key"


def fields_of(value, path=""):
    """The path and the type of each value in some JSON. A null has only its path."""
    if isinstance(value, dict):
        return {path} | {field for key, inner in value.items() for field in fields_of(inner, f"{path}.{key}")}
    if isinstance(value, list):
        return {f"{path}[]"} | {field for inner in value for field in fields_of(inner, f"{path}[]")}
    kind = {bool: "boolean", int: "number", float: "number", str: "text"}.get(type(value))
    return {path} if kind is None else {path, f"{path}:{kind}"}


def result_of(limno, line):
    """What a script can rely on: the exit code, the fields of JSON, and the columns of CSV."""
    ran = limno(line, code=None)
    result = {"line": line, "code": ran.returncode}
    if "--log-format json" in line:
        result["fields"] = sorted(fields_of([json.loads(event) for event in ran.stderr.splitlines()]))
    elif "--format jsonl" in line:
        result["fields"] = sorted(fields_of([json.loads(row) for row in ran.stdout.splitlines()]))
    elif "--format json" in line:
        result["fields"] = sorted(fields_of(json.loads(ran.stdout)))
    elif "--format csv" in line:
        result["columns"] = ran.stdout.splitlines()[0].split(",")
    return result


def knows_keys(limno, section, keys):
    """Whether the first key that is refused in a section of a pipeline file is a made-up one after these."""
    limno.write("keys.toml", section + "".join(f'\n{key} = "1"' for key in [*keys, UNKNOWN_KEY]))
    return f"key `{UNKNOWN_KEY}`" in limno("run keys.toml", code=2).stderr


def replace_in_json(folder, old, new):
    for path in folder.rglob("*.json"):
        path.write_text(path.read_text().replace(old, new))
