"""Commands that keep running: `schedule`, and `--follow` on a folder."""

import json

from harness import wait_until

LOAD = '[[table]]\npath = "t"\nfrom = "inbox"\n'


def events(process):
    return [json.loads(line) for line in process.log.read_text().splitlines(keepends=True) if line.endswith("\n")]


def stop(process):
    process.terminate()
    assert process.wait(60) == 0, process.log.read_text()


def test_a_failing_pipeline_retries_alerts_and_stops_no_other(limno):
    limno.write("inbox/1.csv", "id\n1\n")
    limno.write("good.toml", f'schedule = "every 1s"\n{LOAD}')
    alert = 'echo "$LIMNO_ATTEMPTS $LIMNO_EXIT_CODE $LIMNO_ERROR" > alert.txt'
    failing = '[[table]]\npath = "u"\nfrom = "absent.csv"\nmode = "overwrite"\n'
    limno.write(
        "bad.toml", f"schedule = 'every 1h'\nretries = 2\nretry-delay = '50ms'\non-failure = '{alert}'\n{failing}"
    )
    process = limno.start("schedule good.toml bad.toml --log-format json")
    wait_until(lambda: limno.count("t") == 1 and (limno.folder / "alert.txt").exists())
    limno.write("inbox/.2.csv", "id\n2\n").rename(limno.folder / "inbox/2.csv")
    wait_until(lambda: limno.count("t") == 2)
    stop(process)
    alerted = (limno.folder / "alert.txt").read_text()
    assert alerted.startswith("3 1 ") and "absent.csv" in alerted
    assert [event["will_retry"] for event in events(process) if event["message"] == "run failed"] == [True, True, False]
    assert [job["outcome"] for job in limno.json("schedule good.toml bad.toml --status")] == ["succeeded", "failed"]


def test_missed_runs_are_made_up_once_even_by_two_schedulers(limno):
    limno.write("inbox/1.csv", "id\n1\n")
    limno.write("p.toml", f'schedule = "0 2 29 2 *"\ntimezone = "Europe/Paris"\n{LOAD}')
    (status,) = limno.json("schedule p.toml --status")
    assert status["next_run"].endswith("-02-29T01:00:00.000Z")
    limno.write(".p.toml.status.json", json.dumps(status | {"format": 1, "next_run": "2000-02-29T01:00:00Z"}))
    schedulers = [limno.start("schedule p.toml --log-format json") for _ in range(2)]
    wait_until(lambda: all(any(event["message"] == "waiting" for event in events(one)) for one in schedulers))
    for scheduler in schedulers:
        stop(scheduler)
    assert [event["message"] for one in schedulers for event in events(one)].count("run started") == 1
    assert limno.json("schedule p.toml --status")[0]["next_run"] == status["next_run"]


def test_a_schedule_on_a_branch_leaves_the_table_and_its_own_schedule_alone(limno):
    limno("ingest - t", stdin="id\n0\n")
    limno.write("inbox/1.csv", "id\n1\n")
    limno.write("p.toml", f'schedule = "every 1h"\n{LOAD}')
    process = limno.start("schedule p.toml --branch trial")
    wait_until(lambda: limno.json("schedule p.toml --branch trial --status")[0]["outcome"] == "succeeded")
    stop(process)
    assert (limno.column("t", "id"), limno.column("t@trial", "id")) == ([0], [0, 1])
    assert limno.json("schedule p.toml --status")[0]["last_run"] is None
    assert "cannot be a tag or a branch" in limno("schedule p.toml --branch ../x", code=2).stderr


def test_following_a_folder_waits_for_a_file_that_is_being_written(limno):
    limno.write("inbox/1.csv", "id\n1\n")
    process = limno.start("ingest inbox t --follow --trigger 200ms")
    with (limno.folder / "inbox/2.csv").open("w") as slow:
        slow.write("id\n2")
        slow.flush()
        limno.write("inbox/3.csv", "id\n3\n")
        wait_until(lambda: limno.count("t") >= 2)
        slow.write("0\n")
    wait_until(lambda: limno.count("t") >= 3)
    stop(process)
    assert limno.column("t", "id") == [1, 3, 20]


def test_following_compacts_its_small_files(limno):
    for row in range(49):
        limno("ingest - t", stdin=f"id\n{row}\n")
    limno.write("inbox/1.csv", "id\n49\n")
    process = limno.start("ingest inbox t --follow --trigger 200ms")
    wait_until(lambda: limno.json("detail t")["files"] == 1)
    stop(process)
    assert limno.column("t", "id") == list(range(50))
