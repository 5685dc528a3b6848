"""A statement does not outlive the load or the export that sent it."""

import signal
from contextlib import closing

import pytest
from harness import wait_until
from source_databases import empty_source


@pytest.fixture(params=["postgres", "mariadb"])
def db(request, tmp_path):
    with empty_source(request.param, request, tmp_path) as source:
        yield source


def stop(limno, line, how, is_running):
    """Ends a command by its timeout, or by a signal once its statement runs."""
    if how is None:
        assert "timed out" in limno(f"{line} --timeout 1s", code=1).stderr
    else:
        process = limno.start(line)
        wait_until(is_running)
        process.send_signal(how)
        assert process.wait() != 0
    wait_until(lambda: not is_running())


@pytest.mark.parametrize("how", [None, signal.SIGINT])
def test_the_query_of_a_load_is_cancelled(limno, db, how):
    if db.system == "postgres":
        # With no check of the client, only a request ends the query.
        query = "SELECT set_config('client_connection_check_interval', '0', true), pg_sleep(900)::text AS slow"
        running = "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
    else:
        query = "SELECT count(*) FROM seq_1_to_900000000000 WHERE seq % 7 = 9"
        running = "SELECT 1 FROM information_schema.PROCESSLIST WHERE INFO LIKE 'SELECT count(*) FROM seq%'"
    stop(limno, f'ingest {db.url} t --query "{query}"', how, lambda: db(running))


def stop_a_waiting_export(limno, db, url, how):
    waiting = {
        "postgres": "SELECT 1 FROM pg_locks WHERE NOT granted",
        "mariadb": "SELECT 1 FROM information_schema.PROCESSLIST WHERE INFO LIKE 'DELETE FROM%'",
    }[db.system]
    db("CREATE TABLE s (id int); INSERT INTO s VALUES (1)")
    limno("ingest - t", stdin="id\n2\n")
    with closing(db.connect()) as reader:
        db("BEGIN; SELECT * FROM s FOR UPDATE", reader)
        stop(limno, f"export t {url} --target-table s --mode overwrite", how, lambda: db(waiting))
    assert db("SELECT id FROM s") == [(1,)]


@pytest.mark.parametrize("how", [None, signal.SIGINT])
def test_an_export_stops_waiting_for_its_lock(limno, db, how):
    stop_a_waiting_export(limno, db, db.url, how)


@pytest.mark.parametrize("db", ["postgres"], indirect=True)
@pytest.mark.parametrize("how", [None, signal.SIGINT, signal.SIGKILL])
def test_an_export_through_a_pooler_stops_waiting(limno, db, pgbouncer, how):
    stop_a_waiting_export(limno, db, pgbouncer.url, how)
