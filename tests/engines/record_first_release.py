"""Makes `fixtures/first-release` with the binary of commit 71328fd:

LIMNO_BINARY=... python tests/engines/record_first_release.py
"""

import gzip
import json
import re
import tarfile
import tempfile
import zipfile
from pathlib import Path

import xlsxwriter
from databases import running_postgres
from first_release import PORTS, RECORDINGS, SOURCE_TABLE, knows_keys, replace_in_json, result_of
from harness import Limno, wait_until
from web_site import web_site

TABLE = '[[table]]\npath = "t"'
OTHER_KEYS = {
    "": "schedule timezone retries retry-delay on-failure",
    "[functions.f]": "args expr",
    f"{TABLE}\n[table.calendar]": "from to fiscal-year-start holidays",
    f"{TABLE}\n[[table.check]]": "name column columns not-null unique expect one-of range matches type checksum "
    "references valid-at group-by count every max-age metric drift-from uniform-by max-psi where mostly on-fail tables",
}
FILES = {
    "a.csv": "id,day,v,name\n1,2024-01-01,1.5,a\n2,2024-01-02,,b\nbad\n3,2024-01-03,3.5,7\n",
    "b.csv": "id,day,v,name\n4,2024-01-04,9.5,8\n",
    "rules.toml": '[[check]]\nnot-null = ["v"]\n',
    "warn.toml": '[[check]]\nnot-null = ["v"]\non-fail = "warn"\n',
    "p.toml": 'schedule = "every 1h"\n[[table]]\npath = "u"\nfrom = "t"\nmode = "overwrite"\n',
}
JSON_LINES = """ingest a.csv t --on-bad-row quarantine --rules warn.toml -m first
ingest a.csv t --on-bad-row quarantine
ingest b.csv t --dry-run
check t --rules rules.toml
check t --rules rules.toml --bisect
check t t@v0 --rules warn.toml
apply t fill --columns v --method mean
apply t update --set v=v+1
blame t --keys id --where 'id = 3'
apply t cast --types name=long --on-bad-row quarantine
ingest b.csv t --mode upsert --keys id
tag add t@v0 first -m note
tag list t
history t
detail t
show t
rejects t
diff t@v0 t --stat
diff t@v0 t@v1
diff t@v0 t@v1 --keys id
replay t@v1
profile t@v0
sql 'SELECT count(*) AS n FROM t' --table t=t
sql 'SELECT 1 AS n' --output q
calendar c --from 2024-01-01 --to 2024-01-02
show c
run p.toml
schedule p.toml --status
snapshot create a.lock t=t
snapshot verify a.lock
snapshot export a.lock archive
snapshot release a.lock
export t out.csv
report t --output out.html
optimize t --z-order id
restore t@v1
tag remove t first
vacuum t --retain 0s --force
init project"""
OTHER_LINES = """history t --format csv
history t --format jsonl
rejects t --format csv
detail t --format csv
profile t --format csv
check t --rules warn.toml --format csv
blame t --keys id --where 'id = 3' --format csv
run p.toml --format csv
run p.toml --format jsonl
ingest b.csv t --log-format json
show t --columns idd --log-format json
show absent
show t@v0
show t@absent
show t --no-such-flag
ingest a.csv other
ingest a.csv other --on-bad-row quarantine --rules rules.toml
ingest a.csv other --on-bad-row quarantine --max-rejects 0
vacuum t --retain 1d"""


def flags_in(text):
    """For each flag of a help page: its short form, and the values to try."""
    flags = {}
    for entry in re.split(r"\n(?= {2,6}-)", text)[1:]:
        short, long, value = re.match(r" *(?:(-\w), )?(--[\w-]+)( <)?", entry).groups()
        choices = re.search(r"\[possible values: (.*?)\]", " ".join(entry.split()))
        flags[long] = short, choices[1].split(", ") if choices else ["1" if value else ""]
    return {long: flag for long, flag in flags.items() if long not in ("--help", "--version")}


def record_command(limno, command, inherited, lines, keys):
    """Adds lines that have each flag of a command and of those under it, and the keys that are named after flags."""
    text = limno(f"{command} -h").stdout
    flags = {long: flag for long, flag in flags_in(text).items() if long not in inherited}
    if command in ("ingest", "sql"):
        # The help offered it, and the commands refused it.
        flags["--on-bad-row"][1].remove("null")
    arguments = re.findall(r"^  [<\[][\w=]+[>\]](\.\.\.)?", text, re.MULTILINE)
    value = "bash" if command == "completions" else "1"
    start = " ".join([command, *(f"{value} {value}" if many else value for many in arguments)])
    longs = [f"{long} {values[0]}" for long, (_, values) in flags.items()]
    repeated = [flag for flag in longs if limno(f"{start} {flag} {flag} -h", code=None).returncode == 0]
    shorts = [f"{short} {values[0]}" for short, values in flags.values() if short]
    lines += [" ".join([start, *longs, *repeated])] + [" ".join([start, *shorts])] * bool(shorts)
    lines += [f"{start} {long} {value}" for long, (_, values) in flags.items() for value in values[1:]]
    names = [long[2:] for long in flags if long not in ("--rules", "--dry-run")]
    if command == "ingest":
        keys[TABLE] = [*names, "from", "sql", "tables", "calendar", "commit"]
    elif command.startswith("apply 1 "):
        keys[f'{TABLE}\n[[table.step]]\ndo = "{command.split()[-1]}"'] = [*names, "message"]
    listed = re.search(r"^(?:Commands|Steps):\n(.*?)\n\n", text, re.MULTILINE | re.DOTALL)
    for name in re.findall(r"^  ([\w-]+)", listed[1], re.MULTILINE) if listed else []:
        if name != "help":
            record_command(limno, f"{start} {name}".strip(), inherited | set(flags), lines, keys)


def write_list(name, items):
    (RECORDINGS / name).write_text("".join(json.dumps(item) + "\n" for item in items))


def record_interface(limno):
    lines, keys = [], {section: names.split() for section, names in OTHER_KEYS.items()}
    record_command(limno, "", set(), lines, keys)
    lines += [f"completions {shell}" for shell in ["elvish", "fish", "powershell", "zsh"]] + ["-V", "--version"]
    for line in lines:
        limno(f"{line} --help")
    (RECORDINGS / "commands.txt").write_text("".join(" ".join(line.split()) + "\n" for line in lines))
    assert all(knows_keys(limno, section, names) for section, names in keys.items())
    write_list("keys.jsonl", keys.items())


def record_results(limno):
    for name, content in FILES.items():
        limno.write(name, content)
    session = [f"{line} --format json" for line in JSON_LINES.splitlines()] + OTHER_LINES.splitlines()
    write_list("results.jsonl", [FILES, *(result_of(limno, line) for line in session)])


def store_files(limno):
    """A checkpoint, progress on top of earlier progress, a long record, and each kind of file."""
    for row in range(70):
        limno.write(f"many/{row}.csv", f"id\n{row}\n")
    limno("ingest many lake/many")
    for row in range(70, 171):
        limno.write(f"many/{row}.csv", f"id\n{row}\n")
        limno("ingest many lake/many")
    limno("ingest - lake/long", stdin="id,v\n" + "".join(f"{row},1\n{row},\n" for row in range(8000)))
    limno("apply lake/long fill --columns v --method mean --group-by id")
    limno.write("kinds/a.csv", "id\n1\n")
    limno.write("kinds/b.csv.gz", gzip.compress(b"id\n2\n"))
    limno.write("kinds/c.jsonl", '{"id": 3}\n')
    with zipfile.ZipFile(limno.folder / "kinds/d.zip", "w") as archive:
        archive.writestr("1.csv", "id\n4\n")
        archive.writestr("2.csv", "id\n5\n")
    with xlsxwriter.Workbook(limno.folder / "kinds/e.xlsx") as book:
        book.add_worksheet().write_column(0, 0, ["id", 6])
    limno("sql 'SELECT 7 AS id' --output lake/seven")
    limno("export lake/seven kinds/f.parquet")
    limno("ingest kinds lake/kinds")
    limno("ingest lake/kinds lake/copy")
    # A vacuum that was killed leaves its announcement.
    announcement = {"format": 1, "versions": [0], "files": ["gone.parquet"]}
    limno.write("lake/seven/_limno/vacuum/0.json", json.dumps(announcement))


def store_pipelines(limno):
    """Steps in place and an appended query, which must not run twice, and a run that stopped after its load."""
    step = '[[table.step]]\ndo = "update"\nset = "id = id + 100"\n'
    limno("ingest - lake/in_place", stdin="id\n1\n")
    query = 'sql = "SELECT twice(id) AS id FROM \'lake/seven\'"\nmode = "append"\n'
    function = '[functions.twice]\nargs = ["x"]\nexpr = "x * 2"\n'
    entries = f'[[table]]\npath = "lake/in_place"\n{step}[[table]]\npath = "lake/appended"\n{query}'
    limno.write("once.toml", f'schedule = "every 1h"\n{function}{entries}')
    process = limno.start("schedule once.toml")
    wait_until(lambda: limno.json("schedule once.toml --status")[0]["outcome"] == "succeeded")
    process.terminate()
    process.wait()
    limno.write("halfway.toml", f'[[table]]\npath = "lake/halfway"\nfrom = "steps"\ncommit = "each-step"\n{step}')
    for row in (1, 2):
        limno.write(f"steps/{row}.csv", f"id\n{row}\n")
        limno("run halfway.toml")
    (limno.folder / f"lake/halfway/_delta_log/{3:020}.json").unlink()


def store_servers(limno):
    lake = limno.folder / "lake"
    with web_site(lambda request: (200, {"ETag": '"1"'}, b"id\n1\n")) as site:
        limno(f"ingest {site.url}/a.csv lake/web")
        limno(f"ingest '{site.url}/a.csv?day=1&token=dummy' lake/web_query")
        replace_in_json(lake, site.url, f"http://127.0.0.1:{PORTS['web']}")
    with running_postgres() as server, server.connect() as database:
        database.execute(SOURCE_TABLE)
        limno(f"ingest {server.url} lake/postgres --source-table upgraded --cursor at")
        limno(f"ingest {server.url} lake/postgres_query --query 'select id, at from upgraded' --cursor id")
        replace_in_json(lake, f"127.0.0.1:{server.port}", f"127.0.0.1:{PORTS['postgres']}")


def without_owner(member):
    return None if member.name.endswith(".log") else member.replace(uid=0, gid=0, uname="", gname="", deep=False)


def main():
    RECORDINGS.mkdir()
    with tempfile.TemporaryDirectory() as folder:
        interface, stored = Limno(Path(folder) / "interface"), Limno(Path(folder) / "stored")
        interface.folder.mkdir()
        record_interface(interface)
        record_results(interface)
        store_files(stored)
        store_pipelines(stored)
        store_servers(stored)
        with tarfile.open(RECORDINGS / "stored.tar.xz", "w:xz") as archive:
            archive.add(stored.folder, ".", filter=without_owner)


if __name__ == "__main__":
    main()
