"""What is within the limits of docs/limits.md gives the right values, and what is past them is refused by name."""

import io
import random
import shlex
import zipfile

import duckdb
import pytest

ROWS = "id,a,b,n\n1,,5,0\n2,7,,2\n3,,,1\n4,3,4,0\n5,0,1,3\n"
# Each has a place for the level within it, and gives a whole number. `10 % n` fails where it must not be computed.
FORMS = [
    "coalesce({}, b)",
    "coalesce(a, {}, {k})",
    "ifnull({}, b) + 1",
    "nullif({}, {k})",
    "coalesce(nullif({}, {k}), CASE WHEN n <> 0 THEN 10 % n END)",
    "CASE WHEN id <> {k} THEN abs({}) END",
    "CASE WHEN id = {k} THEN b ELSE {} END",
    "CASE WHEN {} IS NULL THEN {k} ELSE a END",
    "CASE {} WHEN 1 THEN 2 WHEN 2 THEN a ELSE 1 END",
    "CASE WHEN {} BETWEEN 1 AND 3 THEN {k} ELSE b END",
    "if({} > 2, a, {k})",
]


@pytest.fixture
def table(limno):
    limno("ingest - t", stdin=ROWS)
    duck = duckdb.connect()
    duck.execute(f"CREATE TABLE t AS FROM '{limno.write('t.csv', ROWS)}'")
    return duck


def nested(forms):
    expression = "a"
    for level, form in enumerate(forms):
        expression = form.format(expression, k=level % 7)
    return expression


def level_by_level(duck, forms):
    """DuckDB's values, with each level computed from the column of the one before."""
    duck.execute("CREATE OR REPLACE TABLE levels AS SELECT *, a AS x FROM t")
    for level, form in enumerate(forms):
        duck.execute(f"UPDATE levels SET x = {form.format('x', k=level % 7)}")
    return [x for (x,) in duck.execute("SELECT x FROM levels ORDER BY id").fetchall()]


def query(limno, sql, dialect="default"):
    return limno.json(f"sql {shlex.quote(sql)} --dialect {dialect}")


@pytest.mark.parametrize("dialect", ["default", "spark"])
def test_nested_fallbacks_give_duckdbs_values(limno, table, dialect):
    rng = random.Random(1)
    chains = [[form] * 18 for form in FORMS] + [rng.choices(FORMS, k=16) for _ in range(4)]
    columns = ", ".join(f"{nested(forms)} AS c{index}" for index, forms in enumerate(chains))
    rows = query(limno, f"SELECT id, {columns} FROM t ORDER BY id", dialect)
    for index, forms in enumerate(chains):
        assert [row[f"c{index}"] for row in rows] == level_by_level(table, forms), forms


@pytest.mark.parametrize("dialect", ["default", "spark"])
def test_nested_fallbacks_work_in_filters_groups_and_windows(limno, table, dialect):
    deep = nested(["coalesce(nullif({}, {k}), id)"] * 8)
    over_sums = "max(a)"
    for level in range(12):
        over_sums = f"CASE WHEN id % 2 = {level + 1} THEN sum(b) ELSE coalesce({over_sums}, count(*)) END"
    for sql in [
        f"SELECT id FROM t WHERE {deep} > 2 ORDER BY {deep}, id",
        f"SELECT {deep} AS k, count(*) AS n FROM t GROUP BY {deep} ORDER BY 1",
        f"SELECT sum({deep}) OVER (ORDER BY id) AS s FROM t ORDER BY id",
        f"SELECT {over_sums} AS x FROM t GROUP BY id % 2 ORDER BY 1",
    ]:
        assert query(limno, sql, dialect) == table.sql(sql).to_arrow_table().to_pylist(), sql


@pytest.mark.parametrize("dialect", ["default", "spark"])
def test_a_filter_after_a_long_chain_of_queries(limno, table, dialect):
    forms = ["coalesce({}, b)", "CASE WHEN {0} > {k} THEN {0} - 1 ELSE {0} + 2 END"] * 15
    links = [
        f"q{level + 1} AS (SELECT id, b, {form.format('x', k=level % 7)} AS x FROM q{level})"
        for level, form in enumerate(forms)
    ]
    sql = f"WITH q0 AS (SELECT id, b, a AS x FROM t), {', '.join(links)} SELECT x FROM q30 WHERE x > 0 ORDER BY id"
    expected = [x for x in level_by_level(table, forms) if x is not None and x > 0]
    assert expected
    assert [row["x"] for row in query(limno, sql, dialect)] == expected


def test_steps_and_rules_take_nested_fallbacks(limno, table):
    forms = [FORMS[4]] * 15
    step = f'[[table.step]]\ndo = "derive"\nname = "x"\nexpr = "{FORMS[4].format("x", k=3)}"\n'
    first = f'[[table.step]]\ndo = "derive"\nname = "x"\nexpr = "{nested(forms)}"\n'
    rule = f'[[table.check]]\nexpect = "coalesce({nested(forms)}, 0) >= 0"\n'
    limno.write("p.toml", f'[[table]]\npath = "u"\nfrom = "t"\n{first}{step * 25}{rule}')
    limno("run p.toml")
    expected = level_by_level(table, forms + [FORMS[4].replace("{k}", "3")] * 25)
    assert [row["x"] for row in limno.json("show u --order-by id")] == expected


def test_a_long_sum_and_nested_ranges(limno, table):
    assert query(limno, f"SELECT id{' + n - 1' * 60} AS x FROM t WHERE id = 2") == [{"x": 62}]
    ranges = "(" * 20 + "a > 3" + " ) BETWEEN true AND true" * 20
    assert query(limno, f"SELECT id FROM t WHERE {ranges}", "spark") == [{"id": 2}]


def test_a_chain_of_or_may_be_longer_than_the_limit_on_depth(limno, table):
    alternatives = " OR ".join(f"id = {2 * value}" for value in range(1200))
    assert query(limno, f"SELECT id FROM t WHERE {alternatives} ORDER BY id") == [{"id": 2}, {"id": 4}]


TOO_LARGE = {
    "long": ("id" + "+1" * 100_000, "50,000 words"),
    "deep": ("id" + "+1" * 20_000, "1,000 operators"),
    "postfix": ("id" + " NOTNULL" * 49_000, "limit of|cannot read"),
    "brackets": ("(" * 5000 + "id" + ")" * 5000, "50 levels"),
    "calls": ("abs(" * 60 + "id" + ")" * 60, "50 levels"),
    "unions": ("id IN (SELECT 1" + " UNION SELECT 1" * 5000 + ")", "1,000 SELECTs"),
    "functions": ("twice(" * 40 + "id" + ")" * 40, "10,000 parts"),
}


@pytest.mark.parametrize("dialect", ["default", "spark"])
@pytest.mark.parametrize("kind", TOO_LARGE)
def test_an_expression_past_a_limit_is_refused(limno, table, kind, dialect):
    expression, limit = TOO_LARGE[kind]
    function = '[functions]\ntwice = { args = ["x"], expr = "x + x" }\n'
    step = f'[[table.step]]\ndo = "derive"\nname = "x"\nexpr = "{expression}"\n'
    limno.write("p.toml", f'dialect = "{dialect}"\n{function}[[table]]\npath = "t"\n{step}')
    said = limno("run p.toml", code=2).stderr
    assert any(words in said for words in [*limit.split("|"), "120 levels"]), said
    assert len(said) < 1000


def test_too_many_steps_are_refused(limno, table):
    limno.write("p.toml", '[[table]]\npath = "t"\n' + '[[table.step]]\ndo = "dedupe"\n' * 1001)
    assert "more steps than the limit of 1,000" in limno("run p.toml", code=2).stderr


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


def test_a_workbook_whose_cells_share_a_long_text_is_refused(limno):
    kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    link = '<Relationships><Relationship Id="r" Type="' + kinds + '/{}" Target="{}"/></Relationships>'
    rows = "".join(f'<row r="{row}"><c r="A{row}" t="s"><v>0</v></c></row>' for row in range(1, 100_000))
    members = {
        "_rels/.rels": link.format("officeDocument", "xl/workbook.xml"),
        "xl/workbook.xml": f'<workbook xmlns:r="{kinds}"><sheets><sheet name="s" r:id="r"/></sheets></workbook>',
        "xl/_rels/workbook.xml.rels": link.format("worksheet", "worksheets/s.xml"),
        "xl/sharedStrings.xml": f"<sst><si><t>{'x' * 1_000_000}</t></si></sst>",
        "xl/worksheets/s.xml": f"<worksheet><sheetData>{rows}</sheetData></worksheet>",
    }
    limno.write("a.xlsx", zipped(members))
    assert "expands past the limit" in limno("ingest a.xlsx t", code=1).stderr


def test_a_workbook_may_repeat_empty_cells_but_not_values_past_the_limit(limno):
    def write(rows, columns):
        value = f'table:number-columns-repeated="{columns}" office:value-type="float" office:value="1"'
        sheet = (
            f'<table:table-row table:number-rows-repeated="{rows}"><table:table-cell {value}/></table:table-row>'
            '<table:table-row table:number-rows-repeated="900000">'
            '<table:table-cell table:number-columns-repeated="1000"/></table:table-row>'
        )
        members = {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest:manifest/>",
            "content.xml": f'<table:table table:name="s">{sheet}</table:table>',
        }
        limno.write("a.ods", zipped(members))

    write(rows=90_000, columns=1000)
    assert "expands past the limit" in limno("ingest a.ods t", code=1).stderr
    write(rows=3, columns=2)
    limno("ingest a.ods t")
    assert limno.count("t") == 3
