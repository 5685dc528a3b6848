"""Two promises about reading files, tried on seeded random ones whose generator knows what it wrote.

LIMNO_FUZZ sets the number of seeds.
"""

import csv
import io
import itertools
import json
import os
import random
import re
from dataclasses import dataclass, field
from datetime import date, timedelta

import openpyxl
import pytest

SEEDS = range(int(os.environ.get("LIMNO_FUZZ", "24")))
WORDS = ["oak", "red fir", "ash, young", "elm", 'the "old" yew', "#7 birch"]


@dataclass
class Report:
    """A table as a person would lay it out. Each line of data has a key of its own."""

    above: list = field(default_factory=list)
    header: list = field(default_factory=list)
    units: list = field(default_factory=list)
    body: list = field(default_factory=list)
    footer: list = field(default_factory=list)

    def lines(self):
        return [*self.above, self.header, *self.units, *self.body, *self.footer]


def random_report(rng):
    numbers = rng.randint(1, 3)
    prefix = rng.choice(["", "", "#"])
    report = Report(header=[f"{prefix}key", "tree", *["height", "girth", "age"][:numbers]])
    titles = [["Forest survey"], ["Survey of trees", " spring 2024"], ["# made by hand"], ["Printed", "Monday"]]
    report.above = rng.sample(titles, rng.choice([0, 0, 1, 2]))
    if report.above and rng.random() < 0.5:
        report.above.append([])
    if rng.random() < 0.2:
        report.units = [["", "", *["m", "cm", "yr"][:numbers]]]
    for number in range(rng.choice([4, 12, 200])):
        row = [f"{prefix}k{number}", rng.choice(WORDS), *(rng.randint(1, 900) for _ in range(numbers))]
        odd = rng.random() if number >= 3 else 1
        if odd < 0.04:
            row = row[:-1]
        elif odd < 0.08:
            row = [*row, "extra"]
        elif odd < 0.14:
            report.body.append([])
        elif odd < 0.2:
            row[-1] = rng.choice(["", "pending"])
        report.body.append(row)
    if rng.random() < 0.3:
        report.footer = [["Total", "", *[99999] * numbers]]
    return report


def save(limno, lines, rng):
    if rng.random() < 0.25:
        book = openpyxl.Workbook()
        for line in lines:
            book.active.append([None if cell == "" else cell for cell in line])
        book.save(limno.folder / "in.xlsx")
        return "in.xlsx"
    text = io.StringIO()
    csv.writer(text, delimiter=rng.choice(",;\t|"), lineterminator=rng.choice(["\n", "\r\n"])).writerows(lines)
    limno.write("in.csv", text.getvalue())
    return "in.csv"


@pytest.mark.parametrize("seed", SEEDS)
def test_every_line_is_accounted_for(limno, seed):
    rng = random.Random(seed)
    report = random_report(rng)
    name = save(limno, report.lines(), rng)
    skips_footer = report.footer and rng.random() < 0.5
    options = rng.choice(["--on-bad-row quarantine", "--ragged"]) + " --skip-footer 1" * bool(skips_footer)
    said = limno(f"ingest {name} t {options}").stderr

    rows = limno.json("sql 'SELECT * FROM t'")
    assert list(rows[0])[: len(report.header)] == report.header
    loaded = {row[report.header[0]]: [str(cell) for cell in row.values() if cell is not None] for row in rows}
    rejected = [reject["line"] for reject in limno.json("rejects t")] if "quarantine" in options else []
    first_line = len(report.above) + len(report.units) + 2
    kept = report.body + ([] if skips_footer else report.footer)
    for line, cells in enumerate(kept, first_line):
        if cells and line not in rejected:
            assert loaded.pop(cells[0]) == [str(cell) for cell in cells if cell != ""], f"line {line}"
    assert not loaded
    assert len(rows) + len(rejected) == sum(map(bool, kept))
    assert all(len(kept[line - first_line]) != len(report.header) for line in rejected)

    titles = re.search(r"(\d+) lines? above the header", said)
    assert (int(titles[1]) if titles else 0) == sum(map(bool, report.above))
    assert ("row of units" in said) == bool(report.units)
    assert ("Total" in said) == bool(report.footer)


STYLES = [(".", ""), (".", ","), (",", ""), (",", "."), (",", " ")]
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y"]


def random_number(rng, style):
    """Many have three digits after a mark, which could be either."""
    value, decimals = rng.choice([(rng.randint(1001, 99999), 0), (rng.uniform(1, 99), 3), (rng.uniform(1, 9999), 2)])
    decimal, thousands = style
    return f"{value:,.{decimals}f}".translate({ord(","): thousands, ord("."): decimal})


def random_file(rng, name, style, dates, delimiter):
    rows = [["key", "amount", "day"]]
    for number in range(rng.randint(1, 3)):
        day = date(2021, 1, 1) + timedelta(rng.randrange(60))
        rows.append([f"{name}{number}", random_number(rng, style), day.strftime(dates)])
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(rows)
    return text.getvalue()


def load(limno, table, batches):
    """The values by their keys, or None if a load was refused."""
    for files in batches:
        ran = limno(f"ingest {' '.join(files)} {table}", code=None)
        assert ran.returncode in (0, 1), ran.stderr
        if ran.returncode == 1:
            return None
    lines = limno(f"show {table} --format jsonl").stdout.splitlines()
    return {row.pop("key"): row for row in map(json.loads, lines)}


@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 2])
def test_the_meaning_of_a_value_does_not_depend_on_its_neighbours(limno, seed):
    rng = random.Random(seed)
    ways = [rng.choice(STYLES), rng.choice(DATES), rng.choice(",;\t")]
    limno.write("a.csv", random_file(rng, "a", *ways))
    changed = rng.randrange(4)
    if changed < 3:
        ways[changed] = rng.choice([STYLES, DATES, ",;\t"][changed])
    limno.write("b.csv", random_file(rng, "b", *ways))

    orders = {"together": [["a.csv", "b.csv"]], "forth": [["a.csv"], ["b.csv"]], "back": [["b.csv"], ["a.csv"]]}
    tables = [load(limno, table, batches) for table, batches in orders.items()]
    for one, other in itertools.combinations(filter(None, tables), 2):
        assert one == other


def test_files_in_different_styles_keep_the_values_that_each_has_alone(limno):
    limno.write("a.csv", "key;amount;day\na;1.234,5;31.01.2024\nb;2.000;01.02.2024\n")
    limno.write("b.csv", "key,amount,day\nc,1.234,2024-03-04\n")
    assert load(limno, "t", [["a.csv", "b.csv"]]) == {
        "a": {"amount": 1234.5, "day": "2024-01-31"},
        "b": {"amount": 2000, "day": "2024-02-01"},
        "c": {"amount": 1.234, "day": "2024-03-04"},
    }


def test_files_that_share_a_header_keep_their_own_quoting_layout_and_formats(limno):
    header = "id,name,day,size\n"
    kinds = {
        "plain": ("", "oak,2024-01-13,1.5", ["oak", "2024-01-13", 1.5]),
        "doubled": ("", '"a ""b"", c",2024-01-13,1.5', ['a "b", c', "2024-01-13", 1.5]),
        "escaped": ("", r"a\, b,2024-01-13,1.5", ["a, b", "2024-01-13", 1.5]),
        "single": ("", "'a, b',2024-01-13,1.5", ["a, b", "2024-01-13", 1.5]),
        "padded": ("", " oak , 2024-01-13 , 1.5", ["oak", "2024-01-13", 1.5]),
        "units": (",,yyyy-mm-dd,cm\n", "oak,2024-01-13,1.5", ["oak", "2024-01-13", 1.5]),
        "day first": ("", 'oak,13/01/2024,"1,5"', ["oak", "2024-01-13", 1.5]),
        "month first": ("", "oak,01/13/2024,1.5", ["oak", "2024-01-13", 1.5]),
        "code page": ("", "café,2024-01-13,1.5", ["café", "2024-01-13", 1.5]),
    }
    expected = []
    for number, kind in enumerate(["plain"] * 4 + [*kinds] * 3):
        under_header, row, values = kinds[kind]
        # The first files use up what is sampled in full.
        rows = 13_000 if number < 4 else [5, 40, 200][(number - 4) // len(kinds)]
        limno.write(f"in/{number:02}.csv", (header + under_header + f"{number},{row}\n" * rows).encode("cp1252"))
        expected.append([number, *values, rows])
    limno("ingest in t")
    found = limno.json("sql 'SELECT id, name, day, size, count(*) AS n FROM t GROUP BY ALL ORDER BY id'")
    assert [list(row.values()) for row in found] == expected
