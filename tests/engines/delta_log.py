"""Makes and reads Delta logs by hand, for tables as Spark and Databricks leave them."""

import json
import os
import re

import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import DeltaTable, QueryBuilder

DAY = 86_400


def field(name, kind, metadata=None, nullable=True):
    return {"name": name, "type": kind, "nullable": nullable, "metadata": metadata or {}}


def struct(*fields):
    return {"type": "struct", "fields": list(fields)}


def mapped(name, kind, number, physical):
    return field(name, kind, {"delta.columnMapping.id": number, "delta.columnMapping.physicalName": physical})


def protocol(writer=(), reader=()):
    listed = {"minReaderVersion": 3 if reader else 1, "minWriterVersion": 7, "writerFeatures": [*writer, *reader]}
    return {"protocol": listed | ({"readerFeatures": list(reader)} if reader else {})}


def versions(reader, writer):
    return {"protocol": {"minReaderVersion": reader, "minWriterVersion": writer}}


def metadata(fields, properties=None):
    fixed = {"id": "by-hand", "format": {"provider": "parquet", "options": {}}, "partitionColumns": []}
    return {"metaData": fixed | {"schemaString": json.dumps(struct(*fields)), "configuration": properties or {}}}


def domain(name, configuration):
    return {"domainMetadata": {"domain": name, "configuration": json.dumps(configuration), "removed": False}}


class HandMadeLog:
    def __init__(self, path):
        self.path = path
        self.folder = path / "_delta_log"

    def commits(self):
        return sorted(self.folder.glob("[0-9]" * 20 + ".json"))

    def commit(self, *actions):
        self.folder.mkdir(parents=True, exist_ok=True)
        version = int(self.commits()[-1].stem) + 1 if self.commits() else 0
        (self.folder / f"{version:020}.json").write_text("\n".join(map(json.dumps, actions)))

    def add(self, name, rows, **more):
        """Writes a data file, and gives its action."""
        self.path.mkdir(exist_ok=True)
        pq.write_table(rows, self.path / name)
        size, stats = (self.path / name).stat().st_size, json.dumps({"numRecords": len(rows)})
        file = {"path": name, "partitionValues": {}, "size": size, "modificationTime": 0, "dataChange": True}
        return {"add": file | {"stats": stats} | more}

    def actions(self, kind, version=-1):
        lines = self.commits()[version].read_text().splitlines()
        return [action[kind] for action in map(json.loads, lines) if kind in action]

    def age(self, days):
        """Moves all that has happened so far into the past."""
        times = re.compile(r'(?:(?<=imestamp":)|(?<=lastUpdated":))\d+')
        for file in self.commits():
            file.write_text(times.sub(lambda time: str(int(time[0]) - days * DAY * 1000), file.read_text()))
        for file in self.path.rglob("*"):
            os.utime(file, (file.stat().st_mtime - days * DAY,) * 2)


def by_deltalake(path, version=None, query="SELECT * FROM t"):
    return pa.table(QueryBuilder().register("t", DeltaTable(path, version=version)).execute(query))
