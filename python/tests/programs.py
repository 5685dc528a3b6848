"""Runs the installed command, and Python in a process of its own."""

import json
import subprocess
import sys
import textwrap
from pathlib import Path

ROOT = Path(__file__).parent.parent.parent
SCRIPT = Path(sys.executable).with_name("limno")
# Over the table `numbers`, it would take days.
ENDLESS = "SELECT sum(n * value % 7) AS s FROM 'numbers', generate_series(1, 1000000000000)"


def command(*arguments, **options):
    return subprocess.run([SCRIPT, *arguments], capture_output=True, text=True, timeout=120, **options)


def printed(*arguments):
    return json.loads(command(*arguments, "--format", "json").stdout)


def python(code, *flags, **options):
    """What the code prints. It must end well, and say nothing on stderr."""
    line = [sys.executable, *flags, "-c", f"import limno\nENDLESS = {ENDLESS!r}\n{textwrap.dedent(code)}"]
    ran = subprocess.run(line, capture_output=True, text=True, timeout=120, **options)
    assert (ran.returncode, ran.stderr) == (0, "")
    return ran.stdout.strip()


def column(rows, name):
    return rows.to_arrow()[name].to_pylist()
