"""Living in somebody else's process: signals, threads, event loops, forks and panics. And the `limno` script."""

import asyncio
import ctypes
import os
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow as pa
import pytest
from programs import ENDLESS, SCRIPT, column, command, python

import limno


@pytest.mark.parametrize(
    "work",
    [
        "limno.sql(ENDLESS, output='numbers', progress=press)",
        "limno.sql(ENDLESS, progress=press).to_arrow()",
        "limno.ingest('numbers.csv', 'numbers', follow=True, progress=press)",
        "rows = limno.sql(ENDLESS); threading.Timer(0.5, press).start(); limno.ingest(rows, 'numbers')",
    ],
)
def test_ctrl_c_interrupts_the_work_and_leaves_the_table_and_the_process_as_they_were(numbers, work):
    threads_left = python(f"""
        import os, signal, threading, time, pyarrow
        threads_before = len(os.listdir("/proc/self/task"))
        def press(*_):
            os.kill(os.getpid(), signal.SIGINT)
        try:
            {work}
        except KeyboardInterrupt:
            assert limno.Table("numbers").version == 0
            while len(os.listdir("/proc/self/task")) > threads_before:
                time.sleep(0.1)
            print("none")
    """)
    assert threads_left == "none"
    assert numbers.detail().rows == 5000


def test_ctrl_c_reaches_a_stream_that_another_library_reads(numbers):
    assert "interrupted" == python("""
        import os, signal, threading, time, pyarrow
        rows = limno.sql(ENDLESS)
        threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT]).start()
        try:
            try:
                pyarrow.table(rows)
            except pyarrow.ArrowInvalid:
                time.sleep(60)
        except KeyboardInterrupt:
            print("interrupted")
    """)


def test_other_threads_run_during_work(numbers):
    """The work ends only when another thread, which starts once it is under way, has finished a call of its own."""

    class Enough(Exception):
        pass

    def watch(_):
        under_way.set()
        if other.done():
            raise Enough

    under_way = threading.Event()
    with ThreadPoolExecutor() as pool, pytest.raises(Enough):
        other = pool.submit(lambda: under_way.wait() and numbers.version)
        limno.sql(ENDLESS, progress=watch, threads=1).to_arrow()
    assert other.result() == 0


def test_threads_that_race_with_streams_lose_no_row():
    limno.ingest(pa.table({"n": [0]}), "t")

    def upsert(n):
        batch = pa.record_batch({"n": [0, n]})
        reader = pa.RecordBatchReader.from_batches(batch.schema, iter([batch]))
        return limno.ingest(reader, "t", mode="upsert", keys=["n"]).version

    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(upsert, range(1, 5))) == [1, 2, 3, 4]
    assert sorted(column(limno.Table("t"), "n")) == [0, 1, 2, 3, 4]


def test_it_works_inside_a_running_event_loop(meter):
    async def work():
        return meter.apply("drop-nulls").version, await asyncio.to_thread(column, meter, "id")

    assert asyncio.run(work()) == (1, [1, 3])


def test_a_forked_child_works_but_not_with_its_parents_rows(meter):
    said = python("""
        import multiprocessing
        table, rows = limno.Table("meter"), limno.sql("FROM 'meter.csv'")
        before = rows._repr_html_()
        def work(_):
            try:
                rows._repr_html_()
            except limno.Error as error:
                return table.apply("drop-nulls").version, error.message
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(*pool.map(work, [0])[0])
        assert (rows._repr_html_(), table.version) == (before, 1)
    """)
    assert said.startswith("1 these rows belong to the process that this one was forked from")


def test_a_child_that_is_forked_during_work_gets_an_error(numbers):
    said = python(
        """
        import os, sys
        def fork(_):
            if os.fork() == 0:
                limno.Table("numbers")
            os.wait()
            sys.exit()
        try:
            limno.sql(ENDLESS, progress=fork).to_arrow()
        except limno.Error as error:
            print(error)
        """,
        "-Wignore::DeprecationWarning",
    )
    assert "forked while limno was at work" in said


def test_a_panic_is_an_error(meter, capfd):
    """Arrow's Rust library panics when a batch lacks a column of its stream's schema."""
    wide, narrow = pa.table({"a": [1], "b": [2]}).__arrow_c_stream__(), pa.table({"a": [1]}).__arrow_c_stream__()
    signature = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = signature(("PyCapsule_GetPointer", ctypes.pythonapi))
    callback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p)
    wide_stream, narrow_stream = (
        (callback * 2).from_address(address(capsule, b"arrow_array_stream")) for capsule in (wide, narrow)
    )
    wide_stream[1] = callback(lambda _, batch: narrow_stream[1](ctypes.addressof(narrow_stream), batch))

    class Faulty:
        def __arrow_c_stream__(self, requested_schema=None):
            return wide

    with pytest.raises(limno.OperationError, match="fault in limno"):
        meter.ingest(Faulty())
    assert meter.version == 0
    assert capfd.readouterr().err == ""


def test_it_needs_no_other_package(meter, folder):
    (folder / "only").mkdir()
    (folder / "only" / "limno").symlink_to(Path(limno.__file__).parent)
    code = """
        limno.ingest(limno.sql("FROM 'meter'"), "copy")
        assert "5.0" in limno.Table("copy")._repr_html_()
        try:
            limno.Table("copy").to_polars()
        except ImportError as error:
            print(error)
    """
    assert python(code, "-S", env={**os.environ, "PYTHONPATH": "only"}) == "this needs polars: pip install polars"


def test_the_script_is_the_command():
    assert command("--version").stdout == f"limno {limno.__version__}\n"
    assert command("ingest", "-", "t", input="id\n1\n").returncode == 0
    assert command("show", "t", "--format", "csv").stdout == "id\n1\n"
    refused = command("show")
    assert (refused.returncode, "Usage: limno show" in refused.stderr) == (2, True)


def test_ctrl_c_ends_the_script_without_a_traceback(numbers):
    with subprocess.Popen([SCRIPT, "sql", ENDLESS, "-v"], stderr=subprocess.PIPE, text=True) as running:
        try:
            assert "using" in running.stderr.readline()
            running.send_signal(signal.SIGINT)
            said = running.communicate(timeout=60)[1]
        finally:
            running.kill()
    assert (running.returncode, "error: interrupted" in said, "Traceback" in said) == (130, True, False)
