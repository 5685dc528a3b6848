"""The Spark dialect gives the rows that Spark gave for recorded queries."""

import subprocess
import sys

from harness import BINARY, PLAIN_ENVIRONMENT, reference_data


def test_recorded_queries_give_sparks_answers():
    compare = reference_data("spark-sql") / "compare.py"
    environment = PLAIN_ENVIRONMENT | {"LIMNO_BINARY": BINARY}
    ran = subprocess.run([sys.executable, compare], env=environment, capture_output=True, text=True, timeout=1800)
    assert ran.returncode == 0, ran.stdout + ran.stderr
