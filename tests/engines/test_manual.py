"""The manual's shown results, its recipes and its links. CONTRIBUTING.md says what each kind of block means."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import openpyxl
import pytest
from harness import BINARY, ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.M | re.S)
FILE_NAME = re.compile(r"# (\S+\.(?:toml|py))\n")
INTERPRETERS = {
    "sh": ["sh", "-ec"],
    "bash": ["bash", "-ec"],
    "python": [sys.executable, "-W", "error::DeprecationWarning", "-c"],
}
RECIPES = {section.partition("\n")[0]: section for section in (ROOT / "docs/recipes.md").read_text().split("\n## ")[1:]}
# The tests of the Python package run its page, and `cargo test` those that have only commands.
PAGES_WITH_RESULTS = [
    page
    for page in PAGES
    if page.name not in ("recipes.md", "python.md")
    and any(
        language == "python" or (language == "sh" and shown) for language, _, shown in BLOCK.findall(page.read_text())
    )
]


def plain_lines(text):
    """Without the rules and the padding of tables."""
    lines = (" ".join(line.split()) for line in text.splitlines())
    return [line for line in lines if line.strip("─ ")]


def ends_with(printed, shown):
    patterns = [".*".join(map(re.escape, line.split("…"))) for line in plain_lines(shown)]
    last = plain_lines(printed)[-len(patterns) :]
    return len(last) == len(patterns) and all(map(re.fullmatch, patterns, last))


@pytest.fixture
def follow(limno):
    """Does what a reader of some text would, and compares the results with those that it shows."""
    for name in ("examples", "fixtures"):
        shutil.copytree(ROOT / name, limno.folder / name, ignore=shutil.ignore_patterns("lake"))
    programs = limno.folder / ".bin"
    programs.mkdir()
    (programs / "limno").symlink_to(Path(BINARY).resolve())
    limno.env["PATH"] = f"{programs}:{limno.env['PATH']}"

    def run(text):
        for language, code, shown in BLOCK.findall(text):
            if file := FILE_NAME.match(code):
                limno.write(file[1], code)
            elif language in INTERPRETERS and not code.startswith("cargo "):
                streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
                command = [*INTERPRETERS[language], code]
                ran = subprocess.run(command, cwd=limno.folder, env=limno.env, text=True, timeout=180, **streams)
                assert ran.returncode == 0, f"{code}\n{ran.stdout}"
                assert not shown or ends_with(ran.stdout, shown), f"{code}\nshown:\n{shown}\nprinted:\n{ran.stdout}"

    return run


@pytest.mark.parametrize("title", RECIPES)
def test_a_recipe_works_alone_and_gives_what_it_shows(title, follow, limno, request):
    recipe = RECIPES[title]
    assert any(shown for _, _, shown in BLOCK.findall(recipe)), "a recipe shows its result"
    if "$SHOP" in recipe:
        limno.env["SHOP"] = request.getfixturevalue("postgres").url
    follow(recipe)


def test_excel_gets_the_rows_that_the_recipe_exports(follow, limno):
    follow(RECIPES["Hand a table to Excel or pandas"].partition("```python")[0])
    _, *rows = openpyxl.load_workbook(limno.folder / "acme.xlsx").active.values
    lines = (ROOT / "examples/stocks/prices.csv").read_text().splitlines()
    exported = [(f"{day:%d/%m/%y}", symbol, close) for day, symbol, close in rows]
    fields = (line.split(",") for line in lines if ",ACME," in line)
    assert exported == [(day, symbol, float(close)) for day, symbol, close in fields]


@pytest.mark.parametrize("page", PAGES_WITH_RESULTS, ids=lambda page: page.name)
def test_a_page_gives_what_it_shows(page, follow):
    text = page.read_text()
    checked = [block for block in BLOCK.finditer(text) if block[3] or block[1] == "python"]
    follow(text[: checked[-1].end()])


def test_a_wrong_result_and_a_deprecated_call_are_noticed(follow):
    follow("```sh\necho 'a   12'\n```\n\n```text\na 1…\n```\n")
    for shown in ("a 1", "a 13", "b\na 12"):
        with pytest.raises(AssertionError, match="shown"):
            follow(f"```sh\necho 'a   12'\n```\n\n```text\n{shown}\n```\n")
    with pytest.raises(AssertionError, match="DeprecationWarning: old"):
        follow("```python\nimport warnings\nwarnings.warn('old', DeprecationWarning)\n```\n")


def prose(page):
    return BLOCK.sub("", page.read_text())


def links(page):
    return re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", re.sub(r"`[^`\n]*`", "", prose(page)))


def anchors(page):
    """As GitHub makes them of the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_file_and_a_heading():
    broken = []
    for page in [*PAGES, ROOT / "fixtures/README.md"]:
        for path, anchor in links(page):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []


def test_the_readme_lists_every_page():
    listed = {ROOT / path for path, _ in links(ROOT / "README.md")}
    assert set(ROOT.glob("docs/*.md")) - listed == set()
