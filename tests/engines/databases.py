"""Debian's PostgreSQL, PgBouncer and MariaDB, each on a loopback port and in a folder of its own."""

import os
import shlex
import shutil
import signal
import subprocess
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import psycopg
import pymysql
from harness import PLAIN_ENVIRONMENT, free_port, wait_until

PASSWORD = "dummy-Passw0rd"
# The servers refuse to run as root.
OWNER = "nobody" if os.geteuid() == 0 else None


@dataclass
class Server:
    """The user `ann` may do anything there, with `PASSWORD`. The server's socket is in `folder`."""

    scheme: str
    database: str
    port: int
    folder: Path

    @property
    def url(self):
        return f"{self.scheme}://ann:{PASSWORD}@127.0.0.1:{self.port}/{self.database}"

    def connect(self):
        """A connection of an independent client, which commits each statement."""
        if self.scheme == "postgres":
            return psycopg.connect(self.url, autocommit=True, prepare_threshold=None)
        login = {"user": "ann", "password": PASSWORD, "database": self.database}
        return pymysql.connect(host="127.0.0.1", port=self.port, autocommit=True, ssl_disabled=True, **login)

    def write(self, name, content):
        """Writes a file that only the server may read."""
        path = self.folder / name
        path.write_text(content)
        path.chmod(0o600)
        if OWNER:
            shutil.chown(path, OWNER)
        return path

    def run(self, line):
        ran = subprocess.run(shlex.split(line), cwd=self.folder, user=OWNER, env=PLAIN_ENVIRONMENT, capture_output=True)
        assert ran.returncode == 0, ran.stdout + ran.stderr

    def answers(self):
        try:
            self.connect().close()
        except (psycopg.OperationalError, pymysql.OperationalError):
            return False
        return True

    @contextmanager
    def serving(self, line, stop=signal.SIGKILL):
        log = self.folder / "log"
        with log.open("w") as output:
            process = subprocess.Popen(
                shlex.split(line), cwd=self.folder, user=OWNER, env=PLAIN_ENVIRONMENT, stdout=output, stderr=output
            )
        try:
            wait_until(lambda: process.poll() is not None or self.answers())
            assert process.poll() is None, log.read_text()
            yield
        finally:
            process.send_signal(stop)
            process.wait()


@contextmanager
def new_server(scheme, database):
    with tempfile.TemporaryDirectory() as folder:
        if OWNER:
            shutil.chown(folder, OWNER)
        yield Server(scheme, database, free_port(), Path(folder))


@contextmanager
def running_postgres(*options):
    """Its time zone is Tokyo's, and it offers TLS with the self-signed `data/server.crt`."""
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
    with new_server("postgres", "postgres") as server:
        server.write("password", PASSWORD)
        server.run(f"{programs}/initdb data -U ann --pwfile=password -A scram-sha-256 -E UTF8 -N")
        server.run(
            "openssl req -x509 -nodes -newkey rsa:2048 -keyout data/server.key -out data/server.crt -subj /CN=limno"
            " -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
        )
        settings = f"-h 127.0.0.1 -p {server.port} -k {server.folder} -c ssl=on -c fsync=off -c timezone=Asia/Tokyo"
        with server.serving(f"{programs}/postgres -D data {settings} {shlex.join(options)}", stop=signal.SIGQUIT):
            yield server


@contextmanager
def running_pgbouncer(postgres_port, *settings):
    """Pools by transaction over one connection, unless `settings` say otherwise."""
    with new_server("postgres", "postgres") as server:
        server.write("users", f'"ann" "{PASSWORD}"\n')
        lines = ["[databases]", f"* = host=127.0.0.1 port={postgres_port}", "[pgbouncer]"]
        lines += ["listen_addr = 127.0.0.1", f"listen_port = {server.port}", f"unix_socket_dir = {server.folder}"]
        lines += ["auth_type = scram-sha-256", "auth_file = users", "pool_mode = transaction", "default_pool_size = 1"]
        server.write("pgbouncer.ini", "\n".join([*lines, *settings, ""]))
        with server.serving("/usr/sbin/pgbouncer pgbouncer.ini"):
            yield server


@contextmanager
def running_mariadb(*options):
    """It has the database `shop`, its time zone is +09:00, and its socket is `mysql.sock`."""
    with new_server("mysql", "shop") as server:
        small = f"--no-defaults --datadir={server.folder}/data --innodb-log-file-size=8M --innodb-use-native-aio=0"
        server.run(f"mariadb-install-db {small} --skip-test-db --skip-name-resolve")
        start = server.write(
            "start.sql",
            "CREATE DATABASE shop CHARACTER SET utf8mb4;\n"
            f"GRANT ALL ON *.* TO ann IDENTIFIED BY '{PASSWORD}' WITH GRANT OPTION;\n",
        )
        line = f"/usr/sbin/mariadbd {small} --bind-address=127.0.0.1 --port={server.port} --skip-name-resolve"
        line += f" --socket={server.folder}/mysql.sock --init-file={start} --default-time-zone=+09:00"
        with server.serving(f"{line} --innodb-flush-log-at-trx-commit=0 {shlex.join(options)}"):
            yield server
