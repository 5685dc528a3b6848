"""An empty PostgreSQL, MariaDB or SQLite database to load from, behind one interface."""

import sqlite3
from contextlib import closing, contextmanager

SYSTEMS = ["postgres", "mariadb", "sqlite"]


class Source:
    def __init__(self, system, url, connect):
        self.system, self.url, self.connect = system, url, connect
        self.connection = connect()

    def __call__(self, statements, connection=None):
        """Runs statements that `; ` separates, and gives the rows of the last."""
        with closing((connection or self.connection).cursor()) as cursor:
            for statement in statements.split("; "):
                cursor.execute(statement)
            return [tuple(row) for row in cursor.fetchall()] if cursor.description else []

    @property
    def time_type(self):
        return {"postgres": "timestamptz", "mariadb": "timestamp(6) NULL", "sqlite": "text"}[self.system]


def sqlite_source(path):
    return Source("sqlite", f"sqlite:{path}", lambda: sqlite3.connect(path, isolation_level=None))


@contextmanager
def empty_source(system, request, folder):
    if system == "sqlite":
        source = sqlite_source(folder / "shop.db")
    else:
        server = request.getfixturevalue(system)
        source = Source(system, server.url, server.connect)
    with closing(source.connection):
        if system == "postgres":
            source("DROP SCHEMA IF EXISTS other CASCADE; DROP SCHEMA public CASCADE; CREATE SCHEMA public")
        elif system == "mariadb":
            source("DROP DATABASE IF EXISTS other; DROP DATABASE shop; CREATE DATABASE shop CHARSET utf8mb4; USE shop")
        yield source
