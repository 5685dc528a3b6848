"""The tests run against the installed package, each in a folder of its own."""

from pathlib import Path

import pytest

import limno


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def meter():
    Path("meter.csv").write_text("id,power\n1,4.0\n2,\n3,5.0\n")
    limno.ingest("meter.csv", "meter")
    return limno.Table("meter")


@pytest.fixture
def numbers():
    Path("numbers.csv").write_text("n\n" + "".join(f"{n}\n" for n in range(5000)))
    limno.ingest("numbers.csv", "numbers")
    return limno.Table("numbers")
