"""What needs the operating system's help to test: the order of syncs, a full disk, and many processes at once."""

import json
import os
import random
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pytest
from deltalake import CommitProperties, write_deltalake
from deltalake.exceptions import CommitFailedError
from harness import BINARY, WEATHER

ROUNDS = 12 if os.environ.get("LIMNO_FAULTS") == "long" else 3


def test_data_is_synced_before_the_commit_and_the_commit_before_success(limno):
    limno.write("a.csv", "id,p\n1,a\nx\n")
    trace = [
        "strace",
        "-f",
        "-y",
        "-qq",
        "-o",
        "trace",
        "-e",
        "trace=fsync,rename,renameat,renameat2,link,linkat,write",
    ]
    load = [BINARY, "ingest", "a.csv", "t", "--partition-by", "p", "--on-bad-row", "quarantine", "--format", "json"]
    subprocess.run(trace + load, cwd=limno.folder, check=True, capture_output=True)
    calls = (limno.folder / "trace").read_text().splitlines()

    def synced(path):
        return [place for place, call in enumerate(calls) if re.search(rf"fsync\(\d+<{re.escape(str(path))}>", call)]

    named = {}
    for place, call in enumerate(calls):
        if re.search(r" (rename|link)\w*\(", call):
            hidden, name = re.findall(r'"([^"]+)"', call)
            assert synced(hidden)[0] < place, f"{name} is synced before it gets its name"
            named[name] = min(later for later in synced(os.path.dirname(name)) if later > place)
    durable = named.pop(f"{limno.folder}/t/_delta_log/{0:020}.json")
    commit = next(place for place, call in enumerate(calls) if re.search(r" link\w*\(", call))
    assert len(named) == 3 and max(named.values()) < commit, "data, rejects and progress come first"
    assert synced(limno.folder / "t")[0] < commit and synced(limno.folder)[0] < commit
    assert durable < next(place for place, call in enumerate(calls) if re.search(r" write\([12]<", call))


def test_a_full_disk_is_a_clear_error_and_loses_nothing(limno):
    script = f"""
        mkdir disk && mount -t tmpfs -o size=1m tmpfs disk || exit 1
        for try in 1 2 3 4 5 6; do {BINARY} ingest {WEATHER} disk/t --force -q && echo committed; done
        {BINARY} export disk/t disk/all.csv -q
        {BINARY} sql "SELECT count(origin) FROM 'disk/t'" --format csv | tail -1
        find disk -name '*.tmp' -o -name '*.csv'
    """
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script]
    ran = subprocess.run(command, cwd=limno.folder, capture_output=True, text=True, check=True)
    *committed, rows = ran.stdout.split()
    assert 0 < len(committed) < 6 and int(rows) == 26_115 * len(committed)
    assert ran.stderr.count("No space left on device") == 7 - len(committed)


def after(rows, work, versions):
    """What a table holds after some work, as a sorted list of (id, v)."""
    match work:
        case ["append", key]:
            return sorted([*rows, (key, 1)])
        case ["clean", _]:
            return [(key, value * 2 % 1009) for key, value in rows]
        case ["upsert", value]:
            return sorted([*(row for row in rows if row[0] != 0), (0, value)])
        case ["restore", _, version]:
            return versions[version]
    return rows


# A vacuum with no retention could take another engine's files before it commits them.
@pytest.mark.parametrize(("foreign", "retain"), [(True, "1h"), (False, "0s")])
def test_sixteen_processes_come_to_some_serial_order(limno, foreign, retain):
    limno("ingest - t", stdin="id,v\n0,1\n")
    acknowledged, tags = [], []

    def attempt(kind, number, rng):
        work, line, stdin = [kind, number], None, None
        match kind:
            case "append":
                line, stdin = "ingest - t", f"id,v\n{number},1\n"
            case "clean":
                line = "apply t update --set 'v=v * 2 % 1009'"
            case "upsert":
                line, stdin = "ingest - t --mode upsert --keys id", f"id,v\n0,{number}\n"
            case "restore":
                work.append(rng.choice(limno.json("history t --limit 3"))["version"])
                line = f"restore t@v{work[2]}"
            case "tag":
                line = f"tag add t tag{number}"
            case "vacuum":
                os.utime(limno.write(f"t/orphan-{number}.parquet", ""), (0, 0))
                line = f"vacuum t --retain {retain} --force"
        ran = limno(f"{line} -m '{json.dumps(work)}' --format json", stdin=stdin, code=None)
        excused = ran.returncode == 4 or (kind in ["restore", "tag"] and "vacuumed" in ran.stderr)
        assert ran.returncode == 0 or (excused and kind != "append"), ran.stderr
        if ran.returncode == 0 and kind == "tag":
            tags.append(f"tag{number}")
        elif ran.returncode == 0 and json.loads(ran.stdout)["committed"]:
            acknowledged.append(work)

    def append_by_deltalake(number):
        message = CommitProperties({"userMetadata": json.dumps(["append", number])}, max_commit_retries=100)
        try:
            write_deltalake(
                limno.folder / "t", pa.table({"id": [number], "v": [1]}), mode="append", commit_properties=message
            )
            acknowledged.append(["append", number])
        except CommitFailedError:
            pass

    def worker(index, kind):
        rng = random.Random(index)
        for number in range(index * 20, index * 20 + ROUNDS):
            append_by_deltalake(number) if kind == "foreign" else attempt(kind, number, rng)

    kinds = ["append"] * 6 + ["clean", "upsert", "restore", "tag", "vacuum"] * 2 + ["foreign"] * foreign
    with ThreadPoolExecutor(len(kinds)) as pool:
        list(pool.map(worker, range(1, len(kinds) + 1), kinds))

    history, versions = limno.json("history t")[::-1], [[(0, 1)]]
    committed = [json.loads(commit["message"]) for commit in history[1:]]
    assert sorted(committed) == sorted(acknowledged)
    assert any("delta-rs" in commit["engine"] for commit in history) == foreign
    for work in committed:
        versions.append(after(versions[-1], work, versions))
    assert history[-1]["readable"] and sorted(
        tag for one in history if one["readable"] for tag in one["tags"]
    ) == sorted(tags)
    for commit in filter(lambda commit: commit["readable"], history):
        found = sorted((row["id"], row["v"]) for row in limno.json(f"show t@v{commit['version']}"))
        assert found == versions[commit["version"]], commit
