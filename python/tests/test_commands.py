"""Commands as functions: their options, results and errors."""

import datetime
import functools
import inspect
import logging
import os
import pickle
import re
from pathlib import Path

import pyarrow as pa
import pytest
from programs import column, command, printed

import limno


def listed_commands(capfd, *path):
    assert limno._engine.main(["limno", *path, "--help"]) == 0
    help_text = capfd.readouterr().out
    listing = re.search(r"^(?:Commands|Steps):\n((?:  .*\n)+)", help_text, re.M)
    names = re.findall(r"^  (\S+)", listing[1], re.M) if listing else []
    flags = re.findall(r"^ +(?:-\w, )?--([\w-]+)", help_text, re.M)
    return [name for name in names if name != "help"], set(flags) - {"help", "format", "log-format"}


def as_in_python(flag):
    return {"with": "with_", "from": "from_", "table": "tables"}.get(flag, flag.replace("-", "_"))


def test_every_command_and_flag_in_the_help_has_its_counterpart(capfd):
    waiting = [(name,) for name in listed_commands(capfd)[0]]
    assert len(waiting) > 20
    while waiting:
        path = waiting.pop()
        inner, flags = listed_commands(capfd, *path)
        function = functools.reduce(getattr, map(as_in_python, path), limno)
        if callable(function):
            assert set(map(as_in_python, flags)) <= set(inspect.signature(function).parameters), path
            assert all(f"\n{step}: " in function.__doc__ for step in inner)
        else:
            waiting += [(*path, name) for name in inner]


def test_results_are_those_of_the_format_json(meter):
    outcome = meter.apply("fill", columns=["power"], method="linear", order_by=["id"], message="a gap")
    assert (outcome.version, outcome["committed"], outcome.commits[0].message) == (1, True, "a gap")
    assert column(meter, "power") == [4.0, 4.5, 5.0]
    assert meter.history() == printed("history", "meter")
    assert meter.detail() == printed("detail", "meter")
    assert limno.diff("meter@v0", meter, stat=True) == printed("diff", "meter@v0", "meter", "--stat")
    assert meter.apply("dedupe", dry_run=True) == printed("apply", "meter", "dedupe", "--dry-run")
    assert meter.history(as_pipeline=True) == command("history", "meter", "--as-pipeline").stdout
    assert pickle.loads(pickle.dumps(outcome)).commits[0].version == 1


def test_a_table_follows_the_newest_version_unless_it_was_opened_at_one(meter):
    first = meter.history()[0].timestamp
    meter.tag.add("raw")
    pinned = [
        limno.Table("meter", version_as_of=0),
        limno.Table(Path("meter"), tag="raw"),
        limno.Table("meter", timestamp_as_of=datetime.datetime.now()),
        limno.Table("meter", timestamp_as_of=first),
        limno.Table("meter@v0"),
    ]
    planned = meter.show()
    limno.apply("meter", "drop_nulls")
    assert (meter.version, column(meter, "id")) == (1, [1, 3])
    assert [(table.version, column(table, "id")) for table in pinned] == [(0, [1, 2, 3])] * 5
    assert column(planned, "id") == [1, 2, 3]
    with pytest.raises(limno.UsageError, match="cannot be changed"):
        pinned[0].apply("dedupe")
    assert meter.restore(version_as_of=0).version == 2
    assert [tag.name for tag in meter.tag.list()] == ["raw"]


def test_a_table_stays_the_same_when_the_folder_changes(meter):
    os.mkdir("elsewhere")
    os.chdir("elsewhere")
    assert meter.apply("drop-nulls").version == 1
    assert os.listdir() == []


def test_names_and_values_reach_the_engine_as_they_are():
    limno.ingest(pa.table({"a,b": ["x=y", "k"], "c": [1, 2], "-d": [3, 4]}), "filter")
    table = limno.Table("filter")
    table.apply("replace", columns=["a,b"], map={"x=y": "1,2=3", "k": " p, q=r "})
    table.apply("rename", map={"a,b": "e=f"})
    table.apply("select", columns=["-d", "e=f"])
    assert table.to_arrow().to_pydict() == {"-d": [3, 4], "e=f": ["1,2=3", " p, q=r "]}
    assert table.show(columns="e=f,-d").columns == ["e=f", "-d"]
    assert column(limno.sql("-- a comment\nSELECT 1 AS n"), "n") == [1]


def test_dates_durations_and_keywords_are_options():
    limno.calendar("days", from_=datetime.date(2024, 2, 28), to="2024-03-01")
    times = [datetime.datetime(2024, 1, 1, 0, minute) for minute in (0, 10, 40)]
    limno.ingest(pa.table({"ts": times}), "events")
    limno.apply("events", "resample", time="ts", every=datetime.timedelta(minutes=30), agg={"n": "count(*)"})
    assert limno.detail("days").rows == 3
    assert column(limno.show("events"), "n") == [2, 1]


def test_a_pipeline_takes_variables(meter):
    Path("p.toml").write_text('[[table]]\npath = "copy-${day}"\nfrom = "meter"\n')
    outcome = limno.run("p.toml", set={"day": datetime.date(2026, 1, 31)})
    assert (outcome.rows_written, outcome.tables[0].committed) == (3, True)
    assert column(limno.Table("copy-2026-01-31"), "id") == [1, 2, 3]


def test_each_exit_code_has_its_class(meter):
    Path("rules.toml").write_text('[[check]]\nnot-null = ["power"]\n')
    failures = [
        (limno.OperationError, lambda: limno.Table("nothing"), ["detail", "nothing"]),
        (limno.UsageError, lambda: meter.show(columns=["powr"]), ["show", "meter", "--columns", "powr"]),
        (limno.CheckError, lambda: meter.check("rules.toml"), ["check", "meter", "--rules", "rules.toml"]),
    ]
    for kind, fail, arguments in failures:
        with pytest.raises(kind) as raised:
            fail()
        error = pickle.loads(pickle.dumps(raised.value))
        ran = command(*arguments)
        assert isinstance(error, limno.Error)
        assert (error.exit_code, f"error: {error}\n") == (ran.returncode, ran.stderr)
    assert [(result.passed, result.failing_rows) for result in error.result] == [(False, 1)]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda table: table.apply("fil"), "did you mean `fill`"),
        (lambda table: table.apply("fill", colums=["power"]), "did you mean `columns`"),
        (lambda table: table.apply("fill", method="best"), "invalid value 'best'.*forward"),
        (lambda table: table.apply("filter"), "--where"),
        (lambda table: table.apply("dedupe", dry_run="false"), "True or False"),
        (lambda table: table.apply("replace", map={"a": None}), "NoneType"),
        (lambda table: table.show(limit=[1, 2]), "one value"),
        (lambda table: table.show("id"), "by position"),
        (lambda table: table.check(), "needs `rules`"),
        (lambda table: table.ingest([]), "is empty"),
        (lambda table: table.ingest({"id": [1]}), "dictionary"),
        (lambda table: limno.ingest("meter.csv", pa.table({"id": [1]})), "`table` cannot"),
        (lambda table: limno.run("p.toml", set={"a=b": 1}), "cannot have '='"),
        (lambda table: limno.Table("meter", version=0), "there is no option `version`"),
    ],
)
def test_a_wrong_call_says_what_is_wrong_and_commits_nothing(meter, call, message):
    with pytest.raises(limno.UsageError, match=message):
        call(meter)
    assert meter.version == 0


def test_a_password_reaches_no_error():
    with pytest.raises(limno.Error) as raised:
        limno.ingest("nothing://user:hunter2@127.0.0.1/x", "t")
    assert "hunter2" not in str(raised.value)


def test_summaries_and_warnings_are_logged(caplog, capfd):
    Path("a.csv").write_text("id,n\n1,1\n2,x\n")
    with caplog.at_level(logging.INFO, "limno"):
        limno.ingest("a.csv", "t", types={"n": "long"}, on_bad_row="quarantine")
    assert ("limno", logging.WARNING, "1 row set aside; `limno rejects t` lists them") in caplog.record_tuples
    assert caplog.messages[0].startswith("t@v0")
    assert column(limno.rejects("t"), "raw") == ["2,x"]
    assert capfd.readouterr() == ("", "")
    for _ in range(2):
        limno.detail("t", verbose=1)
        assert "the command took" in capfd.readouterr().err
