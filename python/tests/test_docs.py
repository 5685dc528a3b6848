"""The manual's page, the example, and the stubs."""

import csv
import gzip
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from programs import ROOT

import limno

BLOCKS = re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S)
PAGE_CODE = "\n".join(text for language, text in BLOCKS if language == "python")


@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_the_page_runs():
    for name in ("examples/weather", "fixtures"):
        shutil.copytree(ROOT / name, name, ignore=shutil.ignore_patterns("lake"))
    for text in (text for language, text in BLOCKS if language == "toml"):
        Path(text.splitlines()[0].removeprefix("# ")).write_text(text)
    exec(PAGE_CODE, {})
    assert limno.detail("lake/numbers").rows == 100_000


@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_the_example_pins_a_training_set(folder, capsys):
    example = runpy.run_path(str(ROOT / "examples/training_set.py"))
    example["main"](folder)
    first = capsys.readouterr().out
    limno.apply("features", "delete", where="true")
    example["main"](folder)
    assert capsys.readouterr().out == first

    with gzip.open(example["RAW_FILE"], "rt") as file:
        raw = {(row["origin"], row["time_hour"]): row["temp"] for row in csv.DictReader(file)}
    query = "SELECT label FROM features WHERE origin = 'JFK' ORDER BY time_hour"
    pinned = limno.sql(query, snapshot="training.lock").to_pandas()
    assert pinned["label"][0] == float(raw["JFK", "2013-01-01T07:00:00Z"])


def test_the_stubs_are_those_of_the_commands():
    expected = runpy.run_path(str(ROOT / "python/stubs.py"))["text"]()
    installed = Path(limno.__file__).with_name("_commands.pyi").read_text()
    assert installed == expected, "run `maturin develop --all-features && python python/stubs.py`"


def test_mypy_accepts_the_examples_and_finds_mistakes():
    mistakes = [
        'limno.ingest("a.csv", "t", on_bad_rows="null")',
        'limno.ingest("a.csv", "t", mode="replace")',
        'limno.Table("t").apply("fill", keys=["id"])',
        'limno.Table("t").apply("filter")',
        'limno.Table("t").tag.add()',
        'limno.Table("t", threads="two")',
        'limno.sql("FROM t").to_panda()',
    ]
    Path("page.py").write_text(PAGE_CODE)
    Path("mistakes.py").write_text("\n".join(["import limno", *mistakes]))
    files = ["page.py", "mistakes.py", ROOT / "examples/training_set.py"]
    mypy = [sys.executable, "-m", "mypy", "--config-file", ROOT / "pyproject.toml"]
    said = subprocess.run([*mypy, *files], capture_output=True, text=True).stdout
    places = set(re.findall(r"^(\S+):(\d+): error", said, re.M))
    assert places == {("mistakes.py", str(line + 2)) for line in range(len(mistakes))}, said
