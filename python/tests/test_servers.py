"""Rows are read after their command has ended, and its connections with it."""

import logging
import os
import subprocess
import sys
import urllib.request
from contextlib import contextmanager
from unittest import mock

import boto3
import pyarrow as pa
import pytest
from moto.server import ThreadedMotoServer
from programs import ROOT, SCRIPT, column

import limno

sys.path.append(str(ROOT / "tests" / "engines"))
from harness import PLAIN_ENVIRONMENT, WITHOUT_PROXY, free_port, is_listening, wait_until  # noqa: E402


@pytest.fixture(autouse=True)
def without_credentials_or_proxy():
    with mock.patch.dict(os.environ, PLAIN_ENVIRONMENT, clear=True):
        yield


def test_a_table_in_a_bucket_keeps_its_storage_options():
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    keys = {
        "aws_endpoint_url": url,
        "aws_metadata_endpoint": url,
        "aws_allow_http": True,
        "aws_region": "us-east-1",
        "aws_access_key_id": "dummy",
        "aws_secret_access_key": "dummy-secret-key",
    }
    # The server is a thread of this process, so it answers only because the GIL is released.
    server = ThreadedMotoServer("127.0.0.1", port, verbose=False)
    server.start()
    try:
        WITHOUT_PROXY.open(urllib.request.Request(f"{url}/lake", method="PUT")).close()
        limno.ingest(pa.table({"n": [1, 2]}), "s3://lake/t", storage_option=keys)
        table = limno.Table("s3://lake/t", storage_option=keys)
        rows = limno.sql("FROM t", tables={"t": table})
        table.apply("filter", where="n = 2")
        assert (column(rows, "n"), column(rows, "n"), column(table, "n")) == ([1, 2], [1, 2], [2])
        account = {key: keys[key] for key in ["aws_access_key_id", "aws_secret_access_key"]}
        glue = boto3.client("glue", endpoint_url=url, region_name="us-east-1", **account)
        glue.create_database(DatabaseInput={"Name": "db"})
        assert table.catalog.register("glue://db/t").created
        assert column(limno.Table("glue://db/t", version_as_of=0, storage_option=keys), "n") == [1, 2]
    finally:
        server.stop()


@contextmanager
def running(role, port, *options):
    line = [SCRIPT, "cluster", role, "--bind", f"127.0.0.1:{port}", *options]
    with subprocess.Popen(line, stderr=subprocess.DEVNULL) as server:
        try:
            wait_until(lambda: is_listening(port) or server.poll() is not None)
            yield
        finally:
            server.kill()


def test_rows_from_a_cluster_outlast_it(numbers, caplog):
    port = free_port()
    url = f"df://127.0.0.1:{port}"
    with running("scheduler", port), running("executor", free_port(), "--scheduler", url):
        rows = limno.sql("SELECT n % 2 AS odd, count(*) AS n FROM 'numbers' GROUP BY 1 ORDER BY 1", cluster=url)
    assert rows.to_arrow().to_pydict() == {"odd": [0, 1], "n": [2500, 2500]}
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
