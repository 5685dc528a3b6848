"""Workbooks, Parquet, Arrow and Avro: stored values keep their types, and options apply before any conversion."""

import uuid
from datetime import UTC, date, datetime
from decimal import Decimal

import duckdb
import fastavro
import openpyxl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import xlsxwriter

ID = uuid.UUID("0190a6f2-7b3c-7def-8123-456789abcdef")


def save_sheets(limno, merged=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(limno.folder / "a.xlsx")


def rows_of(limno, table="t"):
    return [list(row.values()) for row in limno.json(f"show {table}")]


def test_cells_keep_what_they_were_stored_as(limno):
    rows = [["code", "kg", "text", "built"], ["1.10", 1.125, "2,5", date(1851, 5, 1)], ["2E3", 7, 3, date(1999, 1, 2)]]
    save_sheets(limno, data=rows)
    assert "stored as text" in limno("ingest a.xlsx t").stderr
    assert rows_of(limno) == [["1.10", 1.125, "2,5", "1851-05-01"], ["2E3", 7, "3", "1999-01-02"]]
    limno("ingest a.xlsx u --decimal ,")
    assert [row[1:3] for row in rows_of(limno, "u")] == [[1.125, 2.5], [7, 3]]


def test_merged_cells_and_formulas_without_a_result_are_not_null(limno):
    save_sheets(limno, data=[["shop", "n", "twice"], ["north", 1, "=B2*2"], [None, 2, "=B3*2"]], merged=["A2:A3"])
    said = limno("ingest a.xlsx t").stderr
    assert "A2:A3" in said
    assert "C2" in said
    assert rows_of(limno) == [["north", 1, "=B2*2"], ["north", 2, "=B3*2"]]


@pytest.mark.parametrize("is_computed", [False, True])
def test_a_zero_that_stands_in_for_a_result_is_not_a_value(limno, is_computed):
    with xlsxwriter.Workbook(limno.folder / "a.xlsx") as book:
        book.calc_on_load = not is_computed
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["n", "twice", "less"])
        for row, n in enumerate([0, 3], 1):
            sheet.write_row(row, 0, [n, f"=A{row + 1}*2"])
            sheet.write_formula(row, 2, f"=-A{row + 1}", None, -n)
    said = limno("ingest a.xlsx t --quiet").stderr
    if is_computed:
        assert not said
        assert rows_of(limno) == [[0, 0, 0], [3, 0, -3]]
    else:
        assert "2 formulas with no saved result, such as B2" in said
        assert "1 formula read as 0, such as C2" in said
        assert rows_of(limno) == [[0, "=A2*2", 0], [3, "=A3*2", -3]]


@pytest.mark.parametrize("pattern", ["00000", r"00\-000"])
def test_zeros_that_only_a_format_shows_are_pointed_out(limno, pattern):
    with xlsxwriter.Workbook(limno.folder / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["zip", "kg"])
        sheet.write_column(1, 0, [10001, 2134], book.add_format({"num_format": pattern}))
        sheet.write_column(1, 1, [1, 2], book.add_format({"num_format": "0.00"}))
    said = limno("ingest a.xlsx t --quiet").stderr
    assert "1 number shown with leading zeros that are not stored, such as A3: `02134`" in said
    assert rows_of(limno) == [[10001, 1], [2134, 2]]
    padded = limno.json("sql \"SELECT lpad(CAST(zip AS STRING), 5, '0') AS zip FROM t WHERE kg = 2\"")
    assert padded == [{"zip": "02134"}]


def test_merged_names_span_their_columns(limno):
    rows = [["Sales"], [], ["shop", "2023", None], [None, "in", "out"], ["north", 1, 2], ["south", 3, 4]]
    save_sheets(limno, data=rows, merged=["A1:C1", "A3:A4", "B3:C3"])
    assert "warning" not in limno("ingest a.xlsx t --header-rows 2").stderr
    assert list(limno.types("t")) == ["shop", "2023 in", "2023 out"]


def test_a_range_and_every_sheet(limno):
    january = [["note"], [None, "id", "n", None, "aside"], [None, 1, 10], [None, 2, 20], [None, "Total", 30]]
    save_sheets(limno, jan=january, feb=[[], [None, "n", "id"], [None, 30, 3]], empty=[])
    assert "outside B2:C4" in limno("ingest a.xlsx t --sheet '*' --range B2:C4").stderr
    assert rows_of(limno) == [[1, 10], [2, 20], [3, 30]]


def test_a_chart_sheet_is_passed_over(limno):
    with xlsxwriter.Workbook(limno.folder / "a.xlsx") as book:
        chart = book.add_chart({"type": "bar"})
        chart.add_series({"values": "=data!$A$2:$A$2"})
        book.add_chartsheet().set_chart(chart)
        book.add_worksheet("data").write_column(0, 0, ["n", 5])
    limno("ingest a.xlsx t")
    assert rows_of(limno) == [[5]]


WRITERS = {
    "parquet": pq.write_table,
    "int96": lambda table, path: pq.write_table(table, path, use_deprecated_int96_timestamps=True),
    "arrow": pyarrow.feather.write_feather,
}


@pytest.mark.parametrize("writer", WRITERS)
def test_nanoseconds_are_a_bad_row_or_text(limno, writer):
    WRITERS[writer](pa.table({"at": pa.array([10**9, 10**9 + 1], pa.timestamp("ns"))}), limno.folder / "a")
    assert "--types" in limno("ingest a t", code=1).stderr
    assert limno.json("ingest a t --on-bad-row quarantine")["rows_rejected"] == 1
    limno("ingest a u --types at=string")
    assert limno.column("u", "at") == ["1970-01-01T00:00:01", "1970-01-01T00:00:01.000000001"]


def test_old_timestamps_keep_their_far_years(limno):
    WRITERS["int96"](pa.table({"at": [[datetime(9999, 12, 31)]]}), limno.folder / "a")
    limno("ingest a t")
    assert rows_of(limno) == [[["9999-12-31T00:00:00"]]]


def test_intervals_uuids_and_wide_decimals_lose_nothing(limno):
    query = f"SELECT INTERVAL '14 months 3 days' AS term, '{ID}'::UUID AS id"
    duckdb.sql(query).write_parquet(str(limno.folder / "a.parquet"))
    limno("ingest a.parquet t --types id=string")
    assert rows_of(limno) == [["14 mons 3 days", str(ID)]]
    wide = "1" * 45 + ".50"
    pq.write_table(pa.table({"v": pa.array([Decimal(wide)], pa.decimal256(50, 2))}), limno.folder / "b.parquet")
    assert "does not fit" in limno("ingest b.parquet u", code=1).stderr
    limno("ingest b.parquet u --all-text")
    assert rows_of(limno, "u") == [[wide]]


@pytest.mark.parametrize("source", ["a.parquet", "table"])
def test_the_options_for_values_apply_and_the_others_are_refused(limno, source):
    columns = {"At": [datetime(2024, 10, 27, 2, 30)], "n": [-999], "fee": ["1.234,50 €"], "day": ["01/02/2024"]}
    pq.write_table(pa.table(columns), limno.folder / "a.parquet")
    limno("ingest a.parquet table")
    options = "--timezone Europe/Paris --nulls -999 --types fee=double,day=date --decimal , --day-first --clean-names"
    assert "clocks repeat" in limno(f"ingest {source} t {options} --source-column file").stderr
    expected = {"at": "2024-10-27T00:30:00Z", "n": None, "fee": 1234.5, "day": "2024-02-01", "file": source}
    assert limno.json("show t") == [expected]
    for option in ["--skip-rows 1", "--sheet 1", "--decimal ,"]:
        assert option.split()[0] in limno(f"ingest {source} u {option}", code=2).stderr


def test_nulls_fit_any_type_and_names_keep_their_columns(limno):
    pq.write_table(pa.table({"t": [1.5], "T": [[2]]}), limno.folder / "a.parquet")
    pq.write_table(pa.table({"T": [[]], "t": [None]}), limno.folder / "b.parquet")
    limno("ingest a.parquet t")
    limno("ingest b.parquet t")
    assert limno.json("show t --order-by t") == [{"t": 1.5, "T_2": [2]}, {"t": None, "T_2": []}]


@pytest.mark.parametrize("codec", ["null", "deflate"])
def test_avro(limno, codec):
    types = {
        "id": {"type": "string", "logicalType": "uuid"},
        "n": ["null", "long"],
        "at": {"type": "long", "logicalType": "timestamp-millis"},
        "fee": {"type": "bytes", "logicalType": "decimal", "precision": 6, "scale": 2},
        "kind": {"type": "enum", "name": "kind", "symbols": ["a", "b"]},
        "tags": {"type": "map", "values": {"type": "array", "items": "int"}},
    }
    schema = {"type": "record", "name": "r", "fields": [{"name": name, "type": kind} for name, kind in types.items()]}
    at = datetime(2024, 1, 2, 3, tzinfo=UTC)
    row = {"id": ID, "n": None, "at": at, "fee": Decimal("12.50"), "kind": "b", "tags": {"x": [1]}}
    with (limno.folder / "a.avro").open("wb") as file:
        fastavro.writer(file, schema, [row], codec=codec)
    limno("ingest a.avro t")
    assert rows_of(limno) == [[str(ID), None, "2024-01-02T03:00:00Z", 12.5, "b", {"x": [1]}]]
    limno.write("cut.avro", (limno.folder / "a.avro").read_bytes()[:-20])
    assert "cut short" in limno("ingest cut.avro u", code=1).stderr


def test_a_union_of_several_types_has_a_field_for_each(limno):
    either = ["null", "long", "string"]
    types = {"v": either, "list": {"type": "array", "items": either}, "map": {"type": "map", "values": either}}
    schema = {"type": "record", "name": "r", "fields": [{"name": name, "type": kind} for name, kind in types.items()]}
    values = [7, "7", None]
    with (limno.folder / "a.avro").open("wb") as file:
        fastavro.writer(file, schema, [{"v": v, "list": values, "map": {"k": v}} for v in values])
    limno("ingest a.avro t")
    members = [{"member0": 7, "member1": None}, {"member0": None, "member1": "7"}, None]
    assert rows_of(limno) == [[member, members, {"k": member}] for member in members]

    union = pa.UnionArray.from_sparse(pa.array([0, 1, 0], pa.int8()), [pa.array([7, 8, None]), pa.array(list("678"))])
    pyarrow.feather.write_feather(pa.table({"v": union}), limno.folder / "a.arrow")
    limno("ingest a.arrow u")
    assert rows_of(limno, "u") == [[member] for member in members]


def test_the_furthest_dates_can_be_shown(limno):
    days = pa.array([2**31 - 1, -(2**31)], pa.date32())
    micros = pa.array([2**63 - 1, 0], pa.timestamp("us", "UTC"))
    pq.write_table(pa.table({"day": days, "at": micros}), limno.folder / "a.parquet")
    limno("ingest a.parquet t")
    # As Java's LocalDate and Instant write them.
    assert limno("show t --format csv").stdout.splitlines()[1:] == [
        "+5881580-07-11,+294247-01-10T04:00:54.775807Z",
        "-5877641-06-23,1970-01-01T00:00:00Z",
    ]
    limno("profile t")
