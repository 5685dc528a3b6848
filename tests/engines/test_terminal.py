"""What a person at a terminal sees, and what Ctrl-C does."""

import contextlib
import os
import pty
import shlex
import signal
import subprocess
import termios
import unicodedata

import openpyxl
import pytest
from harness import BINARY

COMMENT = "a comment that goes on and on, well past what any terminal could show in one cell"
HEADER = "id,pickup,city,fare,comment,paid\n"


def screen(limno, line, columns):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, columns))
    command, env = [BINARY, *shlex.split(line)], limno.env | {"NO_COLOR": "1", "TERM": "dumb"}
    with subprocess.Popen(command, cwd=limno.folder, env=env, stdin=theirs, stdout=theirs, stderr=theirs):
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):
            while piece := os.read(ours, 4096):
                shown += piece
    os.close(ours)
    return shown.decode()


def width(line):
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in line)


@pytest.fixture
def trips(limno):
    limno.write(
        "inbox/trips-2024-01-31-north-region.csv", f'{HEADER}1,2024-01-31 10:15:00,東京都千代田区,10,"{COMMENT}",true\n'
    )
    limno(f"ingest inbox t -m '{COMMENT}'")
    rows = "2,2024-02-01 11:00:00,Lima,free,ok,true\n3,2024-02-02 11:00:00,São Paulo,7,ok,false\n"
    limno.write("inbox/trips-2024-02-01-north-region.csv", HEADER + rows)
    limno("ingest inbox t --on-bad-row quarantine")
    limno("apply t update --set paid=false,fare=4321 --where 'id = 1'")
    limno(f"tag add t the-version-that-was-submitted-in-2024 -m '{COMMENT}'")


@pytest.mark.parametrize("columns", [80, 120])
def test_every_line_fits_and_has_what_the_user_came_for(limno, trips, columns):
    wanted = {
        "show t": "東京都千代田区",
        "rejects t": "Lima",
        "history t": "cell",
        "detail t": "timestamp_ntz",
        "diff t@v0 t --keys id": "4321",
        "blame t --keys id --where 'id = 1'": "4321",
        "lineage t": "trips-2024-02-01-north-region.csv",
        "tag list t": "the-version-that-was-submitted-in-2024",
        "erase t --where 'id = 1' --dry-run": "--force",
        "ingest inbox t --force": "--on-bad-row",
    }
    for line, text in wanted.items():
        shown = screen(limno, line, columns)
        assert text in shown, shown
        # A path is never broken.
        assert all(width(row) <= columns or " " not in row.strip() for row in shown.splitlines()), shown


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("output", ["--format csv", "--format table"])
def test_a_signal_ends_a_command_whose_reader_has_stopped(limno, how, output):
    limno("""sql "SELECT repeat('x', 200) AS padding FROM generate_series(1, 2000)" --output t""")
    command = [BINARY, "show", "t", "--limit", "2000", *output.split()]
    with subprocess.Popen(command, cwd=limno.folder, env=limno.env, stdout=subprocess.PIPE) as process:
        assert len(process.stdout.read(1000)) == 1000
        process.send_signal(how)
        assert process.wait(60) == 130


def test_a_workbook_has_numbers_wherever_excel_keeps_their_digits(limno):
    limno("ingest - t --types 'v=decimal(38,18)'", stdin="v\n12.5\n0.000001\n1234567890.1234567\n")
    limno("export t out.xlsx")
    cells = [cell for (cell,) in openpyxl.load_workbook(limno.folder / "out.xlsx").active.values]
    assert cells == ["v", 12.5, 0.000001, "1234567890.123456700000000000"]
