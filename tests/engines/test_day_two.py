"""Pipelines after their first day. Above all: whatever has happened, a run leaves what a rebuild would."""

import random
import shutil
import zipfile

import polars as pl
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from harness import Limno, wait_until
from openpyxl import Workbook

OVERWRITTEN = ["priced", "totals"]
KEPT = ["raw", "latest"]
PIPELINE = """
[[table]]
path = "raw"
from = "inbox"
types = {{ id = "long", v = "long" }}
step = [{{ do = "filter", where = "v >= {floor}" }}]

[[table]]
path = "latest"
from = "inbox"
mode = "upsert"
keys = ["id"]
order-by = ["v"]

[[table]]
path = "priced"
from = "inbox"
mode = "overwrite"
commit = "{commit}"
step = [{{ do = "join", with = "rates.csv", on = ["code"] }}, {{ do = "update", set = "v=v * rate + ${{bonus}}" }}]
{in_place}
[[table]]
path = "totals"
sql = "SELECT code, sum(v) AS v, count(*) AS n FROM 'priced' GROUP BY code"
"""
IN_PLACE = [
    '{ do = "update", set = "v=v * 2" }',
    '{ do = "update", set = "v=v + 7" }',
    '{ do = "filter", where = "v < 150" }',
]


class Project:
    """A folder with a pipeline and its inputs, and the things that happen to one."""

    def __init__(self, limno, rng):
        self.limno, self.rng, self.folder = limno, rng, limno.folder
        self.floor, self.commit, self.in_place, self.bonus, self.names = 0, "once", [IN_PLACE[0]], 0, 0
        self.add_file()
        self.edit_lookup()

    def rows(self, count):
        # Every row has one width, so that a file can change and keep its size.
        pick = self.rng.randint
        return "".join(f"{pick(1, 6)},{self.rng.choice('ab')},{pick(10, 99)}\n" for _ in range(count))

    def new_path(self):
        self.names += 1
        return self.folder / f"inbox/{self.names}.csv"

    def some_file(self):
        return self.rng.choice(sorted((self.folder / "inbox").iterdir()))

    def some_table(self):
        return self.rng.choice(OVERWRITTEN + KEPT)

    def add_file(self):
        self.limno.write(self.new_path(), "id,code,v\n" + self.rows(3))

    def grow_file(self):
        with self.some_file().open("a") as file:
            file.write(self.rows(2))

    def correct_file_in_secret(self):
        path = self.some_file()
        shutil.copy2(path, self.folder / "before")
        path.write_text("id,code,v\n" + self.rows(len(path.read_text().splitlines()) - 1))
        shutil.copystat(self.folder / "before", path)

    def move_file(self):
        self.some_file().rename(self.new_path())

    def swap_file(self):
        self.some_file().unlink()
        self.add_file()

    def edit_lookup(self):
        self.limno.write("rates.csv", f"code,rate\na,{self.rng.randint(1, 3)}\nb,{self.rng.randint(1, 3)}\n")

    def edit_load(self):
        self.floor, self.commit = self.rng.choice([0, 30]), self.rng.choice(["once", "each-step"])

    def edit_steps_in_place(self):
        self.in_place = self.rng.sample(IN_PLACE, self.rng.randint(0, 2))

    def set_variable(self):
        self.bonus = self.rng.randint(0, 2)

    def restore(self):
        table = self.some_table()
        readable = [commit["version"] for commit in self.limno.json(f"history {table}") if commit["readable"]]
        self.limno(f"restore {table}@v{self.rng.choice(readable)} {self.rng.choice(['', '--keep-progress'])}")

    def vacuum(self):
        table = self.some_table()
        self.limno(f"optimize {table}")
        self.limno(f"vacuum {table} --retain 0s --force")

    def foreign_delete(self):
        DeltaTable(self.folder / self.some_table()).delete("code = 'a'")

    def run(self, limno, flags=""):
        entries = "".join(f'\n[[table]]\npath = "priced"\nstep = [{step}]\n' for step in self.in_place)
        limno.write("p.toml", PIPELINE.format(floor=self.floor, commit=self.commit, in_place=entries))
        return limno.json(f"run p.toml --set bonus={self.bonus} {flags}")

    def rebuilt(self):
        """What a first run makes of the same inputs, in an empty folder."""
        folder = self.folder / "rebuild"
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(self.folder / "inbox", folder / "inbox")
        shutil.copy(self.folder / "rates.csv", folder)
        self.run(Limno(folder))
        return folder


EVENTS = [
    Project.add_file,
    Project.grow_file,
    Project.correct_file_in_secret,
    Project.move_file,
    Project.swap_file,
    Project.edit_lookup,
    Project.edit_load,
    Project.edit_steps_in_place,
    Project.edit_steps_in_place,
    Project.set_variable,
    Project.restore,
    Project.restore,
    Project.vacuum,
    Project.foreign_delete,
]


def contents(folder, tables):
    rows = {table: pl.read_delta(str(folder / table)).to_dicts() for table in tables}
    return {table: sorted(sorted(row.items()) for row in found) for table, found in rows.items()}


@pytest.mark.parametrize("seed", [1, 2])
def test_a_run_equals_a_rebuild(limno, seed):
    rng = random.Random(seed)
    project = Project(limno, rng)
    project.run(limno)
    events = rng.sample(EVENTS, len(EVENTS))
    while events:
        day = [events.pop() for _ in range(min(len(events), rng.randint(1, 3)))]
        for event in day:
            event(project)
        refreshes = not events or rng.random() < 0.15
        project.run(limno, "--full-refresh" if refreshes else "")
        tables = OVERWRITTEN + KEPT if refreshes else OVERWRITTEN
        story = [event.__name__ for event in day]
        assert contents(limno.folder, tables) == contents(project.rebuilt(), tables), story
        assert not project.run(limno)["committed"], story


def test_each_sheet_of_a_workbook_is_loaded_once_however_it_is_named(limno):
    book = Workbook()
    book.remove(book.active)
    for number, name in enumerate(["Jan", "Feb", "Mar"], 1):
        sheet = book.create_sheet(name)
        sheet.append(["id", "amount"])
        sheet.append([number, 10])
    book.save(limno.folder / "sales.xlsx")
    for choice, ids in [("", [1]), ("--sheet jan", [1]), ("--sheet Feb", [1, 2]), ("--sheet 2", [1, 2])]:
        limno(f"ingest sales.xlsx t {choice}")
        assert limno.column("t", "id") == ids, choice
    limno("ingest sales.xlsx t --sheet *")
    assert limno.column("t", "id") == [1, 2, 3]
    limno("replay t")
    limno("ingest sales.xlsx u --sheet * --source-column file")
    assert limno.column("u", "file") == [f"sales.xlsx (sheet {name})" for name in ["Feb", "Jan", "Mar"]]


def test_each_member_of_an_archive_is_loaded_once_even_when_the_archive_grows(limno):
    def pack(ids):
        with zipfile.ZipFile(limno.folder / "all.zip", "w") as archive:
            for number in ids:
                archive.writestr(f"{number}.csv", f"id\n{number}\n")

    pack([1, 2])
    for choice, ids in [("--include 1.csv", [1]), ("--include 2.csv", [1, 2]), ("", [1, 2])]:
        limno(f"ingest all.zip t {choice}")
        assert limno.column("t", "id") == ids, choice
    pack([0, 1, 2])
    limno("ingest all.zip t")
    assert limno.column("t", "id") == [0, 1, 2]


def test_each_path_of_a_json_document_is_loaded_once(limno):
    limno.write("a.json", '{"open": [{"id": 1}], "closed": [{"id": 2}]}')
    for path in ["open", "closed", "open"]:
        limno(f"ingest a.json t --json-path {path}")
    assert limno.column("t", "id") == [1, 2]


def test_an_append_goes_on_over_what_another_engine_wrote_and_restored(limno):
    def write(ids):
        write_deltalake(limno.folder / "raw", pa.table({"id": ids}), mode="append")

    write([1])
    limno("ingest raw t")
    write([99])
    DeltaTable(limno.folder / "raw").delete("id = 1")
    DeltaTable(limno.folder / "raw").restore(0)
    write([2])
    limno("ingest raw t")
    assert limno.column("t", "id") == [1, 2]


def test_retries_that_race_and_are_killed_load_each_reject_once(limno):
    limno.write("a.csv", "id,v\n" + "".join(f"{row},{'tbd' if row % 2 else row}\n" for row in range(40)))
    limno("ingest a.csv t --types v=long --on-bad-row quarantine")
    limno.write("b.csv", "id,v\n" + "".join(f"{row},unknown\n" for row in range(40, 60)))
    limno("ingest b.csv t --on-bad-row quarantine")
    rng = random.Random(5)
    for limit in range(4, 20, 3):
        limno.kill_at_random(f"rejects t --where 'line < {limit}' --retry --nulls unknown,tbd", rng, 0.8)
    racers = [limno.start("rejects t --retry --nulls unknown,tbd") for _ in range(3)]
    assert [racer.wait(120) for racer in racers] == [0, 0, 0]
    assert limno.column("t", "id") == list(range(60))
    assert limno.json("rejects t") == []


def test_schedulers_with_other_values_for_a_variable_both_run(limno):
    limno.write("p.toml", 'schedule = "every 1h"\n[[table]]\npath = "${region}"\nsql = "SELECT 1 AS id"\n')
    for region in ["north", "south"]:
        limno.start(f"schedule p.toml --set region={region}")
    wait_until(lambda: limno.count("north") == limno.count("south") == 1)
    assert limno.json("schedule p.toml --set region=east --status")[0]["last_run"] is None


def test_a_followed_overwrite_waits_for_a_file_that_is_being_written(limno):
    first = limno.write("inbox/1.csv", "id\n1\n")
    process = limno.start("ingest inbox t --mode overwrite --follow --trigger 200ms -v")
    wait_until(lambda: limno.count("t") == 1)
    with first.open("a") as slow:
        slow.write("2\n")
        slow.flush()
        limno.write("inbox/3.csv", "id\n3\n")
        wait_until(lambda: process.log.read_text().count("still being written") >= 10)
    wait_until(lambda: limno.count("t") == 3)
    assert [commit["rows"] for commit in limno.json("history t")] == [3, 1]


def test_the_rejects_of_a_sheet_are_retried_under_its_header(limno):
    book = Workbook()
    for row in [["Sales of March"], [], ["id", "note", "amount"], [1, "a", 10], [2, 'b, "c"', "tbd"], [3, "d", 30]]:
        book.active.append(row)
    book.save(limno.folder / "sales.xlsx")
    limno("ingest sales.xlsx t --types amount=long --on-bad-row quarantine")
    limno("rejects t --retry --nulls tbd")
    assert limno.json("show t --where 'id = 2'") == [{"id": 2, "note": 'b, "c"', "amount": None}]
