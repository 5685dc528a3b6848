"""HTML and progress."""

import sys
from html.parser import HTMLParser
from pathlib import Path

import pyarrow as pa
import pytest
from jupyter_client.manager import KernelManager
from programs import ENDLESS

import limno

MARKUP = "<script>&'\"</td>"


class Page(HTMLParser):
    def __init__(self, shown):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(shown._repr_html_())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_users_text_is_shown_as_text():
    limno.ingest(pa.table({MARKUP: [MARKUP]}), "<script>", message=MARKUP)
    table = limno.Table("<script>")
    outcome = table.apply("derive", name="<script>", expr="1")
    Path("rules.toml").write_text(f"[[check]]\nname = '''{MARKUP}'''\nexpect = 'false'\non-fail = 'warn'\n")
    diff = limno.diff("<script>@v0", table)
    for shown in (table, table.show(), table.history(), diff, table.check("rules.toml"), table.detail(), outcome):
        page = Page(shown)
        assert page.tags <= {"div", "p", "pre", "table", "thead", "tbody", "tr", "th", "td", "i"}
        assert any("<script>" in text for text in page.texts)
    assert Page(table).texts.count(MARKUP) == 2


def test_a_preview_says_how_much_it_leaves_out(numbers):
    assert Page(numbers).texts[1:] == ["n", *map(str, range(20)), "the first 20 of 5,000 rows"]
    assert Page(numbers.show(where="n > 5")).texts[-1] == "the first 20 rows; there are more"
    assert Page(numbers.show(limit=2)).texts == ["n", "0", "1", "2 rows"]


def test_a_diff_has_its_counts_and_its_rows(meter):
    meter.apply("fill", value=0)
    diff = limno.diff("meter@v0", "meter", keys=["id"])
    assert (diff.added, diff.removed, diff.changed, diff.to_arrow()["power_new"].to_pylist()) == (0, 0, 1, [0.0])
    assert Page(diff).texts[0] == "0 rows added, 0 removed, 1 changed"


def test_progress_is_one_line_that_is_cleared(numbers, monkeypatch):
    class Terminal:
        written = ""

        def write(self, text):
            self.written += text

        def flush(self):
            if self.written.endswith("read"):
                raise KeyboardInterrupt

        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    with pytest.raises(KeyboardInterrupt):
        limno.sql(ENDLESS, output="t")
    _, line, blanks, end = sys.stderr.written.split("\r")
    assert (line.endswith("rows read"), blanks, end) == (True, " " * len(line), "")


def test_a_kernel_of_jupyter_shows_progress_and_html_and_can_be_interrupted(numbers, folder, monkeypatch):
    for name in ("JUPYTER_DATA_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(folder))
    kernel = KernelManager()
    kernel.start_kernel()
    client = kernel.client()
    shown = []

    def see(message):
        shown.append(message["content"].get("data", {}))
        if message["msg_type"] == "display_data":
            kernel.interrupt_kernel()

    try:
        client.start_channels()
        client.wait_for_ready(timeout=60)
        reply = client.execute_interactive(
            f"import limno; limno.sql({ENDLESS!r}, output='t')", output_hook=see, timeout=60
        )
        client.execute_interactive("limno.Table('numbers')", output_hook=see, timeout=60)
    finally:
        client.stop_channels()
        kernel.shutdown_kernel(now=True)
    assert reply["content"]["ename"] == "KeyboardInterrupt"
    assert any(data.get("text/plain", "").endswith("rows read") for data in shown)
    assert any("of 5,000 rows" in data.get("text/html", "") for data in shown)
