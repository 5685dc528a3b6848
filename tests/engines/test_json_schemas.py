"""The JSON Schemas that `init` writes, as another validator reads them."""

import json
import re
import tomllib

import pytest
from harness import ROOT, Limno
from jsonschema import Draft7Validator


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    limno = Limno(tmp_path_factory.mktemp("project"))
    limno("init .")
    return limno.folder


def mistakes(project, text):
    # An editor gives dates and times to the schema as text.
    keys = json.loads(json.dumps(tomllib.loads(text), default=str))
    schema = json.loads((project / f"schemas/{'rules' if 'check' in keys else 'pipeline'}.json").read_text())
    return [error.message for error in Draft7Validator(schema).iter_errors(keys)]


def test_each_file_of_a_new_project_names_a_valid_schema(project):
    for name in ["pipeline", "rules"]:
        text = (project / f"{name}.toml").read_text()
        schema = project / text.splitlines()[0].removeprefix("#:schema ")
        assert schema.stem == name
        Draft7Validator.check_schema(json.loads(schema.read_text()))
        assert mistakes(project, text) == []


def test_every_file_of_the_manual_and_the_examples_is_valid(project):
    texts = [path.read_text() for folder in ["examples", "fixtures"] for path in (ROOT / folder).rglob("pipeline.toml")]
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        texts += re.findall(r"```toml\n(.*?)```", page.read_text(), re.DOTALL)
    assert len(texts) > 10
    assert [(text, mistakes(project, text)) for text in texts if mistakes(project, text)] == []


TABLE = '[[table]]\npath = "t"\nfrom = "a.csv"\n'


@pytest.mark.parametrize(
    ("text", "right", "wrong"),
    [
        (f'schedule = "every 1h"\n{TABLE}', "schedule", "shedule"),
        (f'{TABLE}on-bad-row = "quarantine"', "on-bad-row", "on_bad_row"),
        (f'{TABLE}mode = "overwrite"', "overwrite", "overwrit"),
        (f"{TABLE}merge-schema = true", "true", '"maybe"'),
        (f'{TABLE}types = {{ n = "long" }}', 'path = "t"', ""),
        (f'{TABLE}[[table.step]]\ndo = "dedupe"\nkeys = "n"', "dedupe", "dedup"),
        (f'{TABLE}[[table.step]]\ndo = "dedupe"\nkeys = ["n"]', "keys", "columns"),
        (f'{TABLE}[[table.step]]\ndo = "filter"\nwhere = "n > 0"', 'where = "n > 0"', ""),
        (f'{TABLE}[[table.step]]\ndo = "join"\nwith = "a.csv"\nas-of = "n"', "as-of", "asof"),
        (f'{TABLE}[[table.check]]\nnot-null = ["n"]', "not-null", "notnull"),
        (f'{TABLE}[functions]\nf = {{ args = ["a"], expr = "a" }}', "args", "arguments"),
        ('[[table]]\npath = "t"\ncalendar = { from = 2024-01-01, to = 2024-01-02 }', "to =", "until ="),
        ('[[check]]\nunique = "n"\nmostly = 0.5', "mostly", "mostley"),
    ],
)
def test_the_schema_and_limno_refuse_the_same_mistakes(project, limno, text, right, wrong):
    limno.write("a.csv", "n\n1\n")
    command = "run file.toml --dry-run"
    if text.startswith("[[check]]"):
        command = "ingest a.csv t --rules file.toml"
    for written, code in [(text, 0), (text.replace(right, wrong), 2)]:
        assert bool(mistakes(project, written)) == bool(code)
        limno.write("file.toml", written)
        limno(command, code=code)
