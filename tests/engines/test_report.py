"""The report, as a browser shows it."""

import os
import re
import shutil
import subprocess

from harness import PLAIN_ENVIRONMENT


def in_browser(page, *options):
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"]
    flags += [f"--user-data-dir={page.parent}/browser", *(["--no-sandbox"] if os.geteuid() == 0 else [])]
    command = [shutil.which("chromium"), *flags, *options, page.as_uri()]
    return subprocess.run(
        command, env=PLAIN_ENVIRONMENT, capture_output=True, text=True, check=True, timeout=120
    ).stdout


def test_the_report_of_the_quick_start_opens(limno):
    limno("init .")
    limno("run pipeline.toml")
    limno("report lake/weather --compare v0 --output report.html")
    page = in_browser(limno.folder / "report.html", "--dump-dom")
    assert re.findall(r"<h2>([\w ]+)", page) == ["History", "Checks", "Over time", "Columns"]
    assert "removed or changed, up to 1048.36" in page
    assert not re.search(r"<script|\b(src|href)=|url\(", page)
    in_browser(limno.folder / "report.html", f"--screenshot={limno.folder}/phone.png", "--window-size=400,900")
    assert (limno.folder / "phone.png").stat().st_size > 20_000, "a blank page is a few kilobytes"


def test_values_names_and_messages_stay_text(limno):
    limno("ingest - t -m '<iframe>'", stdin="<video>,day\n</p><img>,2024-01-01\n</p><img>,2024-01-02\n")
    limno("report t --output report.html")
    page = in_browser(limno.folder / "report.html", "--dump-dom")
    for tag in ["iframe", "video", "img"]:
        assert f"&lt;{tag}&gt;" in page and f"<{tag}" not in page


def test_the_grid_of_checks_starts_with_the_newest_version(limno):
    limno.write("rules.toml", '[[check]]\ncolumn = "n"\nrange = "[0, 14]"\non-fail = "warn"\n')
    for number in range(16):
        limno("ingest - t --rules rules.toml", stdin=f"n\n{number}\n")
    limno("report t --output report.html")
    page = (limno.folder / "report.html").read_text()
    assert re.findall(r'<th class="mark">v(\d+)', page) == [str(version) for version in range(15, 1, -1)]
    assert re.findall("[✓✕]", page) == ["✕"] + ["✓"] * 13
