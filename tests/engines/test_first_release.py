"""The commands, keys and results of the first release still work, and what it stored goes on."""

import json
import subprocess

import pytest
from databases import PASSWORD
from first_release import PORTS, RECORDINGS, SOURCE_TABLE, knows_keys, replace_in_json, result_of
from harness import wait_until
from web_site import web_site

FAILING_JOB = '[[table]]\npath = "t"\nfrom = "absent.csv"\nmode = "overwrite"\n'


def recorded(name):
    return [json.loads(line) for line in (RECORDINGS / name).read_text().splitlines()]


def test_every_command_takes_its_flags_and_their_values(limno):
    # The arguments before `--help` are parsed first.
    limno("ingest a t --mode no-such-mode --help", code=2)
    limno("ingest a t --no-such-flag --help", code=2)
    for line in (RECORDINGS / "commands.txt").read_text().splitlines():
        limno(f"{line} --help")


def test_every_section_of_a_file_takes_its_keys(limno):
    assert not knows_keys(limno, "", ["schedule", "another-key"])
    assert [section for section, keys in recorded("keys.jsonl") if not knows_keys(limno, section, keys)] == []


def test_every_result_has_its_exit_code_fields_and_columns(limno):
    files, *results = recorded("results.jsonl")
    for name, content in files.items():
        limno.write(name, content)
    for old in results:
        new, columns = result_of(limno, old["line"]), old.get("columns", [])
        lost_fields = set(old.get("fields", [])) - set(new.get("fields", []))
        found = (new["code"], lost_fields, new.get("columns", [])[: len(columns)])
        assert found == (old["code"], set(), columns), old["line"]


def test_the_variables_of_postgres_have_their_effect(limno, postgres):
    limno.write("passwords", f"*:*:*:ann:{PASSWORD}\n").chmod(0o600)
    login = {"PGHOST": "127.0.0.1", "PGPORT": str(postgres.port), "PGUSER": "ann", "PGDATABASE": "postgres"}
    tls = {"PGSSLMODE": "verify-full", "PGSSLROOTCERT": str(postgres.folder / "data/server.crt")}
    others = {"PGPASSFILE": "passwords", "PGAPPNAME": "nightly", "PGOPTIONS": "-cwork_mem=5MB"}
    query = "SELECT current_setting('application_name') || current_setting('work_mem') AS seen"
    load = f'ingest postgres:// t --query "{query}"'
    limno(load, **login, **tls, **others)
    assert limno.column("t", "seen") == ["nightly5MB"]
    assert "connect_timeout" in limno(load, code=2, **login, **others, PGCONNECT_TIMEOUT="soon").stderr


def test_the_command_for_a_failure_gets_its_variables(limno):
    alert = "env | grep -o ^LIMNO_[A-Z_]* > part && mv part names"
    limno.write("p.toml", f'schedule = "every 1h"\nretries = 0\non-failure = "{alert}"\n{FAILING_JOB}')
    limno.start("schedule p.toml")
    wait_until((limno.folder / "names").exists)
    names = {name.removeprefix("LIMNO_") for name in (limno.folder / "names").read_text().split()}
    assert names >= {"PIPELINE", "ERROR", "EXIT_CODE", "ATTEMPTS", "TIME"}


@pytest.fixture
def upgraded(limno):
    subprocess.run(["tar", "-xf", RECORDINGS / "stored.tar.xz"], cwd=limno.folder, check=True)
    return limno


def goes_on(limno, load, table, bring_more):
    """Gives the ids of a table after a load of nothing, and two loads of what `bring_more` adds."""
    assert not limno.json(load)["committed"]
    bring_more()
    assert limno.json(load)["committed"]
    assert not limno.json(load)["committed"]
    return limno.column(table, "id")


def test_a_long_history_of_files_goes_on(upgraded):
    load = "ingest many lake/many"
    assert goes_on(upgraded, load, "lake/many", lambda: upgraded.write("many/new.csv", "id\n171\n")) == [*range(172)]
    upgraded("optimize lake/many")
    upgraded("vacuum lake/many --retain 0s --force")
    assert not upgraded.json(load)["committed"]


def test_each_kind_of_file_and_a_table_of_them_go_on(upgraded):
    def grow():
        upgraded.write("kinds/a.csv", "id\n1\n8\n")
        upgraded.write("kinds/c.jsonl", '{"id": 3}\n{"id": 9}\n')

    def load_kinds():
        assert goes_on(upgraded, "ingest kinds lake/kinds", "lake/kinds", grow) == [*range(1, 10)]

    assert upgraded.json("replay lake/kinds")["matches"]
    assert goes_on(upgraded, "ingest lake/kinds lake/copy", "lake/copy", load_kinds) == [*range(1, 10)]


def test_a_long_record_and_the_announcement_of_a_vacuum_are_read(upgraded):
    assert len(list((upgraded.folder / "lake/long/_limno/records").iterdir())) == 1
    assert upgraded.json("replay lake/long")["matches"]
    assert "being vacuumed" in upgraded("tag add lake/seven@v0 kept", code=1).stderr


def test_pipelines_repeat_nothing_and_finish_what_was_cut_short(upgraded):
    assert upgraded.json("schedule once.toml --status")[0]["outcome"] == "succeeded"
    assert not upgraded.json("run once.toml")["committed"]
    assert (upgraded.column("lake/in_place", "id"), upgraded.column("lake/appended", "id")) == ([101], [14])
    assert upgraded.column("lake/halfway", "id") == [2, 101]
    upgraded.write("steps/3.csv", "id\n3\n")
    upgraded("run halfway.toml")
    assert upgraded.column("lake/halfway", "id") == [101, 102, 103]


@pytest.mark.parametrize(("table", "query"), [("lake/web", ""), ("lake/web_query", "?day=1&token=dummy")])
def test_a_url_goes_on(upgraded, table, query):
    lines = [b"id\n1\n"]
    with web_site(lambda request: (200, {"ETag": f'"{len(lines)}"'}, b"".join(lines))) as site:
        replace_in_json(upgraded.folder / table, f"http://127.0.0.1:{PORTS['web']}", site.url)
        load = f"ingest '{site.url}/a.csv{query}' {table}"
        assert goes_on(upgraded, load, table, lambda: lines.append(b"2\n")) == [1, 2]


@pytest.mark.parametrize(
    ("table", "source"),
    [
        ("lake/postgres", "--source-table upgraded --cursor at"),
        ("lake/postgres_query", "--query 'select id, at from upgraded' --cursor id"),
    ],
)
def test_a_cursor_goes_on(upgraded, postgres, table, source):
    replace_in_json(upgraded.folder / table, f"127.0.0.1:{PORTS['postgres']}", f"127.0.0.1:{postgres.port}")
    more = "INSERT INTO upgraded (id, at) VALUES (5, '2024-01-02Z'), (6, NULL), (7, '2024-01-03Z')"
    with postgres.connect() as database:
        database.execute(SOURCE_TABLE)
        load = f"ingest {postgres.url} {table} {source}"
        assert goes_on(upgraded, load, table, lambda: database.execute(more)) == [*range(1, 8)]
