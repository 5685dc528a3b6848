"""Suites as rules files give the verdicts and counts that Great Expectations gives."""

import json
import subprocess
import sys
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from expectation_cases import tables
from harness import PLAIN_ENVIRONMENT, ROOT


def disagreements(limno, folder):
    """The cases in which limno differs from the results in a folder."""
    expectations = json.loads((folder / "suite.json").read_text())["expectations"]
    expected = json.loads((folder / "results.json").read_text())
    differing = []
    for name, table in tables().items():
        pq.write_table(table, limno.folder / f"{name}.parquet")
        limno(f"ingest {name}.parquet {name}")
        results = limno.json(f"check {name} --rules {folder}/suite.json", code=3)
        for expectation, theirs, result in zip(expectations, expected[name], results, strict=True):
            ours = [result["passed"], result["failing_rows"], result["checked_rows"]]
            # A type that fits is judged once, and not row by row.
            compared = 2 if "type_" in expectation["kwargs"] else 3
            if ours[: min(compared, len(theirs))] != theirs[:compared]:
                differing.append((name, result["name"], expectation["kwargs"], theirs, ours, result["detail"]))
    return differing


def test_limno_agrees_with_the_installed_version(limno):
    script = Path(__file__).with_name("expectation_cases.py")
    subprocess.run([sys.executable, script, limno.folder / "live"], env=PLAIN_ENVIRONMENT, check=True, timeout=300)
    assert disagreements(limno, limno.folder / "live") == []


def test_limno_agrees_with_what_version_0_18_recorded(limno):
    assert disagreements(limno, ROOT / "fixtures/great-expectations/0.18") == []


@pytest.mark.parametrize("version", ["0.18", "1.24"])
def test_a_suite_that_guarded_a_commit_is_replayed_and_written_as_a_pipeline(limno, version):
    suite = json.loads((ROOT / f"fixtures/great-expectations/{version}/suite.json").read_text())
    suite["expectations"] = [entry | {"severity": "info"} for entry in suite["expectations"][3::9]]
    limno.write("suite.json", json.dumps(suite))
    pq.write_table(tables()["mixed"], limno.folder / "a.parquet")
    limno("ingest a.parquet t --rules suite.json")
    checks = limno.json("history t")[0]["checks"]
    assert len(checks) == len(suite["expectations"])
    limno("replay t")
    limno.write("again.toml", limno("history t --as-pipeline").stdout)
    limno("run again.toml")
