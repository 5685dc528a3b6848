"""A scratch folder for each test, and the databases and object stores that several files use."""

import base64
import hmac
import subprocess
import urllib.request
from contextlib import contextmanager
from email.utils import formatdate

import duckdb
import duckdb_extensions
import pytest
from databases import running_mariadb, running_pgbouncer, running_postgres
from harness import PLAIN_ENVIRONMENT, WITHOUT_PROXY, Limno, free_port, is_listening, wait_until


@pytest.fixture
def limno(tmp_path):
    runner = Limno(tmp_path)
    yield runner
    runner.stop_all()


@pytest.fixture(scope="session")
def duck(tmp_path_factory):
    folder = str(tmp_path_factory.mktemp("extensions"))
    database = duckdb.connect(config={"extension_directory": folder, "autoinstall_known_extensions": False})
    duckdb_extensions.import_extension("delta", con=database)
    database.execute("LOAD delta; SET TimeZone = 'UTC'")
    return database


@pytest.fixture(scope="session")
def postgres():
    with running_postgres() as server:
        yield server


@pytest.fixture
def pgbouncer(postgres):
    with running_pgbouncer(postgres.port) as server:
        yield server


@pytest.fixture(scope="session")
def mariadb():
    with running_mariadb() as server:
        yield server


@contextmanager
def serving(command, port, folder, **env):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    server = subprocess.Popen(command, cwd=folder, env=PLAIN_ENVIRONMENT | env, **quiet)
    try:
        wait_until(lambda: is_listening(port) or server.poll() is not None)
        assert server.poll() is None, f"{command[0]} did not start"
        yield
    finally:
        server.kill()
        server.wait()


def put(url, headers):
    WITHOUT_PROXY.open(urllib.request.Request(url, method="PUT", headers=headers)).close()


@pytest.fixture(scope="session")
def s3(tmp_path_factory):
    """The variables that reach a bucket `lake` on moto's server."""
    port = free_port()
    with serving(["moto_server", "-H", "127.0.0.1", "-p", str(port)], port, tmp_path_factory.mktemp("s3")):
        put(f"http://127.0.0.1:{port}/lake", {})
        yield {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
            "AWS_METADATA_ENDPOINT": f"http://127.0.0.1:{port}",
            "AWS_ALLOW_HTTP": "true",
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy-secret-key",
        }


@pytest.fixture(scope="session")
def azure(tmp_path_factory):
    """The variables that reach a container `lake` on Azurite."""
    port, key = free_port(), base64.b64encode(b"dummy-secret-key").decode()
    command = ["azurite-blob", "--blobHost", "127.0.0.1", "--blobPort", str(port), "--inMemoryPersistence"]
    command += ["--disableTelemetry", "--skipApiVersionCheck", "--silent"]
    with serving(command, port, tmp_path_factory.mktemp("azure"), AZURITE_ACCOUNTS=f"dummy:{key}"):
        headers = {"x-ms-date": formatdate(usegmt=True), "x-ms-version": "2023-11-03"}
        signed = "PUT" + "\n" * 12 + "".join(f"{name}:{value}\n" for name, value in headers.items())
        signature = hmac.digest(b"dummy-secret-key", f"{signed}/dummy/dummy/lake\nrestype:container".encode(), "sha256")
        headers["Authorization"] = f"SharedKey dummy:{base64.b64encode(signature).decode()}"
        put(f"http://127.0.0.1:{port}/dummy/lake?restype=container", headers)
        yield {
            "AZURE_STORAGE_ENDPOINT": f"http://127.0.0.1:{port}/dummy",
            "AZURE_ALLOW_HTTP": "true",
            "AZURE_STORAGE_ACCOUNT_NAME": "dummy",
            "AZURE_STORAGE_ACCOUNT_KEY": key,
        }
