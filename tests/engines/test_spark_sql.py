"""The Spark dialect gives the rows that Spark gave for recorded queries, and fails where Spark failed."""

import json
import subprocess
import sys

from harness import BINARY, PLAIN_ENVIRONMENT, ROOT, reference_data

RECORDED = ROOT / "fixtures/spark-sql"


def compare(*answers):
    script = reference_data("spark-sql") / "compare.py"
    environment = PLAIN_ENVIRONMENT | {"LIMNO_BINARY": BINARY}
    command = [sys.executable, script, *answers]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=1800)


def test_reference_queries_give_sparks_answers():
    ran = compare()
    assert ran.returncode == 0, ran.stdout + ran.stderr


def test_corner_cases_give_sparks_answers():
    ran = compare(RECORDED / "answers.jsonl")
    assert ran.stdout.endswith(" same, 0 refused, 0 different\n"), ran.stdout + ran.stderr


def test_what_spark_rejects_gives_no_value():
    for line in (RECORDED / "errors.jsonl").read_text(encoding="utf-8").splitlines():
        query = json.loads(line)["sql"]
        command = [BINARY, "sql", "--dialect", "spark", query]
        ran = subprocess.run(command, env=PLAIN_ENVIRONMENT, capture_output=True, text=True, timeout=120)
        assert ran.returncode in (1, 2) and ran.stderr.startswith("error: "), (query, ran.stdout, ran.stderr)
