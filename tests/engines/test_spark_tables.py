"""Delta tables that Spark wrote, each with its expected rows."""

import tarfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zstandard
from harness import reference_data, same_values

BROKEN = {"versions-not-contiguous": "not contiguous", "deltalog-invalid-protocol-version": "protocol"}
NAMES = sorted(archive.name.removesuffix(".tar.zst") for archive in reference_data("delta-tables").glob("*.tar.zst"))


def unpack(name, folder):
    with zstandard.open(reference_data("delta-tables") / f"{name}.tar.zst") as stream:
        tarfile.open(fileobj=stream, mode="r|").extractall(folder, filter="data")
    return next(folder.rglob("delta")).parent


def expected_rows(folder):
    files = sorted((folder / "expected").rglob("*.parquet"))
    return pa.concat_tables(pq.ParquetFile(file, coerce_int96_timestamp_unit="us").read() for file in files)


@pytest.mark.parametrize("name", [name for name in NAMES if name not in BROKEN])
def test_a_table_exports_to_its_expected_rows(limno, name):
    folder = unpack(name, limno.folder)
    same_values(limno.arrow(folder / "delta"), expected_rows(folder))


@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_table_is_refused(limno, name):
    assert BROKEN[name] in limno(f"export {unpack(name, limno.folder)}/delta out.csv", code=1).stderr.lower()
    assert not (limno.folder / "out.csv").exists()


def test_restoring_across_deletion_vectors_brings_the_rows_back(limno):
    table = unpack("log-replay-dv-key-cases", limno.folder) / "delta"
    after, before = limno.arrow(table), pq.read_table(next(table.glob("part-*.parquet")))
    assert after.num_rows < before.num_rows
    undo = limno.json(f"restore {table}@v0")["version"] - 1
    same_values(limno.arrow(table), before)
    limno(f"restore {table}@v{undo}")
    same_values(limno.arrow(table), after)


def test_a_tag_keeps_its_deletion_vectors_through_a_vacuum(limno):
    folder = unpack("dv-partitioned-with-checkpoint", limno.folder)
    limno(f"tag add {folder}/delta kept")
    limno(f"optimize {folder}/delta")
    assert limno.json(f"vacuum {folder}/delta --retain 0s --force")["files"]
    for version in ["@kept", ""]:
        same_values(limno.arrow(f"{folder}/delta{version}"), expected_rows(folder))
