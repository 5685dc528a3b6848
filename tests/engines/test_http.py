"""Files behind http:// URLs."""

import base64
import gzip
import json
import random
import time
import zlib
from email.utils import formatdate

import pytest
import xxhash
import zstandard
from harness import free_port
from web_site import web_site


@pytest.fixture
def site():
    """Serves `site.body`, after playing each of `site.mishaps` once."""

    def answer(request):
        mishap, tag = site.mishaps.pop(0) if site.mishaps else None, f'"{hash(site.body)}"'
        if mishap == "silent":
            time.sleep(5)
        if request.path == "/moved":
            return 302, {"Location": "/a.csv"}, b""
        if mishap == "cut":
            return 200, {"Content-Length": len(site.body)}, site.body[:-2]
        if isinstance(mishap, int):
            return mishap, {}, b""
        return (304, {}, b"") if request.headers["If-None-Match"] == tag else (200, {"ETag": tag}, site.body)

    with web_site(answer) as site:
        site.body, site.mishaps = b"id\n1\n2\n", []
        yield site


def test_redirects_retries_and_etags(limno, site):
    site.mishaps = [None, 503]
    limno(f"ingest {site.url}/moved t")
    assert not limno.json(f"ingest {site.url}/moved t")["committed"]
    assert site.statuses == [302, 503, 302, 200, 302, 304]
    site.body += b"3\n"
    limno(f"ingest {site.url}/moved t")
    assert limno.column("t", "id") == [1, 2, 3]


@pytest.mark.parametrize(("mishap", "words"), [("cut", "cut off"), (404, "404"), (500, "500"), ("silent", "silent")])
def test_a_failed_download_commits_nothing(limno, site, mishap, words):
    site.mishaps = [mishap] * 9
    assert words in limno(f"ingest {site.url}/a.csv t --timeout 1s", code=1).stderr
    assert limno.count("t") == 0


def test_secrets_in_a_url_are_neither_shown_nor_stored(limno, site):
    def secret(url):
        return f"'{url.replace('://', '://ann:hunter2@')}/a.csv?token=hunter2'"

    said = limno(f"ingest {secret(site.url)} t").stderr
    said += limno(f"ingest {secret(f'http://127.0.0.1:{free_port()}')} t", code=1).stderr
    assert b"hunter2" not in said.encode() + limno.stored_bytes("t")


def test_kills_leave_every_row_once(limno, site):
    load, rng, started = f"ingest {site.url}/a.csv t", random.Random(3), time.monotonic()
    limno(load)
    took = time.monotonic() - started
    for row in range(3, 20):
        site.body += f"{row}\n".encode()
        limno.kill_at_random(load, rng, took * 1.5)
    limno(load)
    assert limno.column("t", "id") == list(range(1, 20))


@pytest.mark.parametrize("name", ["region_key", "key", "page_token"])
def test_urls_that_differ_in_a_hidden_parameter_are_each_loaded_once(limno, site, name):
    north, south, west = (f"'{site.url}/a.csv?{name}={region}'" for region in ["north", "south", "west"])
    limno(f"ingest {north} {south} t")
    limno(f"ingest {west} t")
    assert not limno.json(f"ingest {west} {south} {north} t")["committed"]
    assert limno.column("t", "id") == [1, 1, 1, 2, 2, 2]
    assert b"north" not in limno.stored_bytes("t")


@pytest.mark.parametrize(
    "query",
    [
        "X-Amz-Credential=a%2F{0}&X-Amz-Date={1}&X-Amz-Expires=60&X-Amz-Security-Token={0}&X-Amz-Signature={0}",
        "sv=2024-11-04&se={1}&sp=r&sig={0}",
        "api_key={0}",
    ],
)
def test_new_credentials_lead_to_the_same_file(limno, site, query):
    for day, secret in enumerate(["hunter1", "hunter2", "hunter3", "hunter1"]):
        limno(f"ingest '{site.url}/a.csv?{query.format(secret, day)}' t")
        site.body += b"3\n" if secret == "hunter2" else b""
    assert limno.column("t", "id") == [1, 2, 3]
    assert b"hunter" not in limno.stored_bytes("t")


def test_two_accounts_with_one_etag_are_both_loaded(limno):
    with web_site(lambda request: (200, {"ETag": '"1"'}, f"id\n{request.path[-1]}\n".encode())) as site:
        for account in [1, 2, 1, 2]:
            limno(f"ingest {site.url}/a.csv?api_key={account} t")
    assert limno.column("t", "id") == [1, 2]


def test_an_etag_is_not_carried_to_another_redirect_target(limno):
    def answer(request):
        if request.path == "/latest":
            return 302, {"Location": f"/{month}"}, b""
        is_known = request.headers["If-None-Match"] == '"1"'
        return (304, {}, b"") if is_known else (200, {"ETag": '"1"'}, f"id\n{request.path[1:]}\n".encode())

    with web_site(answer) as site:
        for month in [1, 2, 2]:  # noqa: B007
            limno(f"ingest {site.url}/latest t")
    assert limno.column("t", "id") == [1, 2]
    assert site.statuses[-1] == 304


def test_a_file_grows_behind_any_content_encoding(limno):
    codings = [
        ("gzip", gzip.compress),
        ("zstd", zstandard.compress),
        ("deflate", zlib.compress),
        ("deflate", lambda body: zlib.compress(body, wbits=-15)),
        ("identity", bytes),
        ("deflate, GZIP", lambda body: gzip.compress(zlib.compress(body))),
    ]
    sent = {}
    with web_site(lambda _: (200, {"Content-Encoding": sent["coding"]}, sent["body"])) as site:
        text = b"id\n"
        for row, (coding, encode) in enumerate(codings):
            text += f"{row}\n".encode()
            sent |= {"coding": coding, "body": encode(text)}
            limno(f"ingest {site.url}/a.csv t")
        sent["coding"] = "br"
        assert "`br`" in limno(f"ingest {site.url}/a.csv t", code=1).stderr
    assert limno.column("t", "id") == list(range(len(codings)))


@pytest.mark.parametrize(
    ("stored", "asked", "is_encoded"),
    [
        ("?region_key=***", "?region_key=north", False),
        ("?token=***", "?token=new", True),
        ("?X-Amz-Date=1&X-Amz-Signature=***", "?X-Amz-Date=2&X-Amz-Signature=b", False),
        ("", "", True),
    ],
)
def test_what_the_first_release_loaded_is_not_loaded_again(limno, stored, asked, is_encoded):
    text = b"id\n1\n2\n"
    sent = gzip.compress(text, mtime=0) if is_encoded else text
    with web_site(lambda _: (200, {"Content-Encoding": "gzip"} if is_encoded else {}, sent)) as site:
        limno(f"ingest {limno.write('a.csv', text)} t")
        # That release stored a URL as messages show it, with the hash of the bytes that came.
        url, (file,) = f"{site.url}/a.csv{stored}", (limno.folder / "t/_limno/progress").iterdir()
        entry = {"size": len(sent), "stamp": None, "hash": f"xxh3:{xxhash.xxh3_128_hexdigest(sent)}", "route": url}
        file.write_text(json.dumps({"format": 1, "base": 0, "entries": {f"file:{url}": entry}}))
        assert not limno.json(f"ingest '{site.url}/a.csv{asked}' t")["committed"]


@pytest.mark.parametrize("as_date", [False, True])
def test_retry_after_is_waited_for(limno, as_date):
    times = []

    def answer(_):
        times.append(time.monotonic())
        # The server's clock is an hour behind.
        now = time.time() - 3600
        wait = {"Date": formatdate(now, usegmt=True), "Retry-After": formatdate(now + 2, usegmt=True) if as_date else 2}
        return (429, wait, b"") if len(times) == 1 else (200, {}, b"id\n1\n")

    with web_site(answer) as site:
        limno(f"ingest {site.url}/a.csv t")
    assert times[1] - times[0] >= 2


def test_a_very_long_retry_after_is_an_error_at_once(limno):
    with web_site(lambda _: (503, {"Retry-After": 7200}, b"")) as site:
        assert "7200 seconds" in limno(f"ingest {site.url}/a.csv t", code=1).stderr
    assert site.statuses == [503]


def test_headers_and_a_login_follow_a_redirect_only_on_their_own_server(limno, site):
    def answer(request):
        return 307, {"Location": f"{own.url}/again" if request.path == "/a.csv" else f"{site.url}/a.csv"}, b""

    with web_site(answer) as own:
        limno(f"ingest {own.url.replace('://', '://ann:p%40ss@')}/a.csv t --http-header 'X-Key: hunter2'")
    login = f"Basic {base64.b64encode(b'ann:p@ss').decode()}"
    assert [(sent["X-Key"], sent["Authorization"]) for sent in own.headers] == [("hunter2", login)] * 2
    assert [(sent["X-Key"], sent["Authorization"], sent["Referer"]) for sent in site.headers] == [(None, None, None)]


def test_a_redirect_without_end_is_an_error(limno):
    with web_site(lambda _: (302, {"Location": "/a.csv"}, b"")) as site:
        assert "redirects more than" in limno(f"ingest {site.url}/a.csv t", code=1).stderr
