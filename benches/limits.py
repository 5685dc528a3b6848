"""How time and memory grow with the size of the data and of a pipeline, and what a partial refresh saves."""

import json
import sys
from pathlib import Path

from measure import DATA, Cost, fresh, generated, heading, limno, median, meter_table, pipeline, row

LIMIT = "--memory-limit 1GiB"
POWER = "Global_active_power"


def quick_growth(name: str, small: str, large: str) -> None:
    """Times two quick commands in turn, so that the machine's drift falls on both."""
    pairs = [(limno(small), limno(large)) for _ in range(15)]
    times = [median(side).seconds for side in zip(*pairs, strict=True)]
    row(name, *(f"{seconds * 1000:.0f} ms" for seconds in times), f"{times[1] / times[0]:.1f}x")


def under_the_limit(rows: int) -> dict[str, Cost]:
    raw, clean, rules = DATA / "raw", DATA / "clean", DATA / "rules.toml"
    costs = {"ingest": pipeline("ingest", generated("meter", rows), raw, LIMIT)}
    costs["clean"] = pipeline("clean", raw, clean, LIMIT)
    # One row in twenty changes, and there is one in every file.
    changes = fresh(DATA / "changes")
    limno(f"""sql "SELECT * REPLACE (Voltage + 1 AS Voltage) FROM '{clean}' WHERE Meter = 'M100'" --output {changes}""")
    costs["upsert"] = limno(f"ingest {changes} {clean} --mode upsert --keys Meter,Date,Time {LIMIT}")
    costs["diff"] = limno(f"diff {clean}@v0 {clean} --keys Meter,Date,Time --stat {LIMIT}")
    rules.write_text('[[check]]\nunique = ["Meter", "Date", "Time"]\n[[check]]\nexpect = "scaled BETWEEN 0 AND 1"\n')
    costs["check"] = limno(f"check {clean} --rules {rules} {LIMIT}")
    return costs


def memory() -> None:
    heading("under a limit of 1 GiB", "10 million rows", "100 million rows", "growth")
    rounds = [(under_the_limit(10_000_000), under_the_limit(100_000_000)) for _ in range(3)]
    for name in rounds[0][0]:
        small, large = (median([costs[name] for costs in side]) for side in zip(*rounds, strict=True))
        row(name, small, large, f"{large.seconds / small.seconds:.1f}x")


def partitions() -> None:
    heading("under a limit of 1 GiB", "10 million rows")
    query = f"SELECT *, abs(xxhash64(Date, Time) % 5000) AS part FROM '{meter_table()}'"
    row("5,000 partitions", limno(f"""sql "{query}" --output {fresh(DATA / "parts")} --partition-by part {LIMIT}"""))


def fill() -> None:
    heading("forward fill", "1 million rows", "10 million rows", "growth")
    step = f"fill --columns {POWER} --method forward --order-by Date,Time,Meter --output"
    tables = [meter_table(rows) for rows in [1_000_000, 10_000_000]]
    small, large = [
        median([limno(f"apply {table} {step} {fresh(DATA / 'filled')}") for _ in range(3)]) for table in tables
    ]
    row("one series", small, large, f"{large.seconds / small.seconds:.1f}x")


def after_commits(count: int) -> dict[str, str]:
    """Makes a table of so many commits, and gives the commands to time on it."""
    table, steps, one_row = fresh(DATA / f"commits-{count}"), DATA / "steps.toml", DATA / "row.csv"
    one_row.write_text("v\n0\n")
    limno(f"ingest {one_row} {table}")
    for hundred in range(count // 100):
        step = f'[[table.step]]\ndo = "update"\nset = {{ v = "v + 1 + {hundred}" }}\n'
        steps.write_text(f'[[table]]\npath = "{table}"\ncommit = "each-step"\n{step * 100}')
        limno(f"run {steps}")
    limno(f"vacuum {table} --retain 0s --force")
    moment = json.loads(limno(f"history {table} --limit 2 --format json").output)[1]["timestamp"]
    return {
        "history --limit 10": f"history {table} --limit 10",
        "detail": f"detail {table}",
        "a look-up by time": f"show {table}@{moment}",
        "a small append": f"ingest {one_row} {table} --force",
    }


def commits() -> None:
    heading("on a table of one data file", "100 commits", "10,000 commits", "growth")
    short, long = after_commits(100), after_commits(10_000)
    for name in short:
        quick_growth(name, short[name], long[name])


def rules() -> None:
    heading("10 million rows", "1 row rule", "20 row rules", "growth")
    forms = {
        "two columns": f'expect = "{POWER} < Voltage + NN"',
        "a range": 'column = "Voltage"\nrange = "[NN, 300]"',
        "a date": "expect = \"Date > '19NN-01-01'\"",
        "with `where`": f'expect = "Voltage > NN"\nwhere = "{POWER} > 0.NN"',
        "text": "expect = \"Meter <> 'M9NN'\"",
    }
    table = meter_table()

    def check(form: str, count: int) -> str:
        file = DATA / f"rules-{count}.toml"
        file.write_text("".join(f"[[check]]\n{form.replace('NN', str(10 + index))}\n" for index in range(count)))
        return f"check {table} --rules {file}"

    for name, form in forms.items():
        quick_growth(name, check(form, 1), check(form, 20))


def with_columns(count: int) -> dict[str, str]:
    """Makes a file of ten rows, and gives the commands to time on it, in order."""
    file, table = DATA / "wide.csv", fresh(DATA / "wide")
    lines = [[f"c{column}" for column in range(count)]]
    lines += [[str(line + column) for column in range(count)] for line in range(10)]
    file.write_text("".join(",".join(line) + "\n" for line in lines))
    return {"ingest": f"ingest {file} {table}"} | everyday_commands(table)


def with_files(count: int) -> dict[str, str]:
    """Each input file becomes one data file."""
    folder, table = fresh(DATA / "many"), fresh(DATA / "many-parts")
    folder.mkdir()
    for index in range(count):
        (folder / f"{index}.csv").write_text(f"c0,c1\n{index},{index}\n")
    return {"ingest": f"ingest {folder} {table} --partition-by c1"} | everyday_commands(table)


def with_steps(count: int) -> dict[str, str]:
    file, steps = DATA / "row.csv", DATA / "steps.toml"
    file.write_text("a,b\n1,2\n")
    step = '[[table.step]]\ndo = "derive"\nname = "a"\nexpr = "coalesce(a, b) + 1"\n'
    steps.write_text(f'[[table]]\npath = "{fresh(DATA / "stepped")}"\nfrom = "{file}"\n{step * count}')
    return {"run": f"run {steps}"}


def everyday_commands(table: Path) -> dict[str, str]:
    return {
        "export": f"export {table} {DATA / 'out.csv'}",
        "show": f"show {table}",
        "sql": f"""sql "SELECT * FROM '{table}' WHERE c0 > 1" """,
        "apply": f"apply {table} derive --name added --expr c0+1",
        "diff": f"diff {table}@v0 {table} --stat",
        "history": f"history {table}",
    }


def growth() -> None:
    for unit, commands, sizes in [
        ("columns", with_columns, [100, 1000, 10_000]),
        ("files", with_files, [100, 1000, 10_000]),
        ("steps", with_steps, [10, 100, 1000]),
    ]:
        heading(unit, *(f"{size:,}" for size in sizes))
        costs = [{name: limno(line) for name, line in commands(size).items()} for size in sizes]
        for name in costs[0]:
            row(name, *(of_size[name] for of_size in costs))


def refresh() -> None:
    heading("a year of 10 million rows", "full refresh", "one more day", "share")
    raw, totals, file = fresh(DATA / "year"), fresh(DATA / "totals"), DATA / "refresh.toml"
    file.write_text(
        f'[[table]]\npath = "{totals}"\nfrom = "{raw}"\nrefresh-by = ["day"]\n'
        '[[table.step]]\ndo = "dedupe"\n'
        '[[table.step]]\ndo = "aggregate"\ngroup-by = ["day", "shop"]\nagg = { total = "sum(amount)" }\n'
    )

    def add_days(first: int, count: int) -> None:
        columns = "value AS id, CAST(floor(value / 27400) AS INT) AS days"
        rows = f"SELECT {columns} FROM generate_series({first * 27400}, {(first + count) * 27400 - 1})"
        day = "date_add(DATE '2025-01-01', days)"
        query = f"SELECT id, {day} AS day, id % 500 AS shop, id % 97 AS amount FROM ({rows})"
        limno(f"""sql "{query}" --output {raw} --mode append""")

    for month in range(12):
        add_days(month * 30, 30 if month < 11 else 35)
    pairs = []
    for day in range(365, 370):
        full = limno(f"run {file} --full-refresh")
        add_days(day, 1)
        pairs.append((full, limno(f"run {file}")))
    full, partial = (median(side) for side in zip(*pairs, strict=True))
    row("dedupe and aggregate", full, partial, f"{partial.seconds / full.seconds:.1%}")


def report() -> None:
    heading("10 million rows", "cost", "size")
    table, page = meter_table(), DATA / "report.html"
    limno(f"apply {table} outliers --columns {POWER} --threshold 5")
    row(
        "report --compare", limno(f"report {table} --compare v0 --output {page}"), f"{page.stat().st_size / 1e3:.0f} kB"
    )


if __name__ == "__main__":
    for benchmark in [fill, growth, rules, refresh, report, partitions, commits, memory]:
        if benchmark.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            benchmark()
