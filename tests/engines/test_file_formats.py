"""The same rows, saved by other programs in each ordinary way, give the same table."""

import bz2
import gzip
import io
import zipfile
from datetime import date, datetime

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pytest
import xlwt
import zstandard
from harness import same_values
from openpyxl.utils.datetime import CALENDAR_MAC_1904

ROWS = {
    "id": [1, 2, 3],
    "zip": ["02134", "10001", None],
    "name": ['Zoë "Z", Jr', "NA", "two\nlines"],
    "fare": [1234.5, None, -0.25],
    "paid": [True, False, True],
    "day": [date(2024, 2, 29), date(2024, 1, 13), None],
    "at": [datetime(2024, 2, 29, 23, 59, 1), None, datetime(1999, 12, 31, 1, 2, 3)],
}
TABLE, FRAME = pa.table(ROWS), pd.DataFrame(ROWS)
CELLS = [list(ROWS), *zip(*ROWS.values(), strict=True)]
CSV = FRAME.to_csv(index=False).encode()


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def save_xlsx(path, epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in CELLS:
        book.active.append(row)
    book.create_sheet("Notes").append(["note"])
    book["Notes"].append(["second sheet"])
    book.save(path)


def save_xls(path, from_1904=False):
    book = xlwt.Workbook()
    book.dates_1904, sheet = from_1904, book.add_sheet("rows")
    styles = {date: "yyyy-mm-dd", datetime: "yyyy-mm-dd hh:mm:ss"}
    for row, cells in enumerate(CELLS):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell, xlwt.easyxf(num_format_str=styles.get(type(cell), "General")))
    book.save(path)


def save_stream(path):
    with pa.ipc.new_stream(path, TABLE.schema) as stream:
        stream.write(TABLE)


def as_records():
    return FRAME.assign(day=FRAME.day.map(lambda day: day and str(day)))


WAYS = {
    "plain.csv": lambda path: path.write_bytes(CSV),
    "german.csv": lambda path: FRAME.to_csv(path, index=False, sep=";", decimal=",", encoding="cp1252"),
    "unicode.txt": lambda path: FRAME.to_csv(path, index=False, sep="\t", encoding="utf-16", lineterminator="\r\n"),
    "a.csv.gz": lambda path: path.write_bytes(gzip.compress(CSV[:40]) + gzip.compress(CSV[40:])),
    "a.csv.bz2": lambda path: path.write_bytes(bz2.compress(CSV)),
    "a.csv.zst": lambda path: path.write_bytes(zstandard.compress(CSV)),
    "a.zip": lambda path: path.write_bytes(zipped({"data/a.csv": CSV, "__MACOSX/data/._a.csv": b"\0"})),
    "a.json": lambda path: as_records().to_json(path, orient="records", date_format="iso", indent=2),
    "a.jsonl": lambda path: as_records().to_json(path, orient="records", date_format="iso", lines=True),
    "a.parquet": lambda path: FRAME.to_parquet(path, compression="zstd"),
    "a.feather": lambda path: pyarrow.feather.write_feather(TABLE, path),
    "a.arrows": save_stream,
    "a.xlsx": save_xlsx,
    "mac.xlsx": lambda path: save_xlsx(path, CALENDAR_MAC_1904),
    "a.xls": save_xls,
    "mac.xls": lambda path: save_xls(path, from_1904=True),
    "a.ods": lambda path: FRAME.to_excel(path, index=False),
}


@pytest.mark.parametrize("name", WAYS)
def test_each_way_gives_the_same_table(limno, name):
    WAYS[name](limno.folder / name)
    limno(f"ingest {name} t")
    assert list(limno.types("t").values()) == ["long", "string", "string", "double", "boolean", "date", "timestamp_ntz"]
    same_values(limno.arrow("t"), TABLE)


def test_a_sheet_is_chosen_by_name(limno):
    save_xlsx(limno.folder / "a.xlsx")
    limno("ingest a.xlsx t --sheet notes --header")
    assert limno.column("t", "note") == ["second sheet"]


def test_an_archive_cannot_reach_outside_or_swell_without_end(limno):
    limno.write("in/a.zip", zipped({"../../escaped.csv": "v\n1\n"}))
    limno("ingest in/a.zip t", code=None)
    assert not [*limno.folder.parent.rglob("escaped.csv")]
    limno.write("swells.csv.zst", zstandard.compress(b"v\n" + (b"x" * 2**20 + b"\n") * 400))
    assert "times its size" in limno("ingest swells.csv.zst big", code=1).stderr


@pytest.mark.parametrize("name", ["a.csv.gz", "a.csv.bz2", "a.csv.zst", "a.zip", "a.parquet", "a.feather", "a.xlsx"])
def test_a_file_that_is_cut_short_loads_nothing(limno, name):
    WAYS[name](limno.folder / name)
    limno.write(name, (limno.folder / name).read_bytes()[:-12])
    assert name in limno(f"ingest {name} t", code=1).stderr
    assert limno.count("t") == 0


def test_a_workbook_has_values_and_never_formulas(limno):
    limno("ingest - t", stdin="text,long,day\n=1+1,9007199254740993,2024-02-29\n@x,5,\n")
    limno("export t out.xlsx")
    _, first, second = openpyxl.load_workbook(limno.folder / "out.xlsx").active.iter_rows()
    assert [(cell.value, cell.data_type) for cell in first[:2]] == [("=1+1", "s"), ("9007199254740993", "s")]
    assert (first[2].value, second[1].value, second[2].value) == (datetime(2024, 2, 29), 5, None)
