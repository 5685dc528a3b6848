"""Sources behind http:// URLs."""

import random
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from harness import free_port


class Site(BaseHTTPRequestHandler):
    """Serves `server.body`, after playing each of `server.mishaps` once."""

    def do_GET(self):
        site, body = self.server, self.server.body
        mishap, tag = site.mishaps.pop(0) if site.mishaps else None, f'"{hash(body)}"'
        if mishap == "silent":
            time.sleep(5)
        if self.path == "/moved":
            status = 302
        else:
            status = mishap if isinstance(mishap, int) else 304 if self.headers["If-None-Match"] == tag else 200
        site.answers.append(status)
        self.send_response(status)
        self.send_header("Location", "/a.csv")
        self.send_header("ETag", tag)
        self.send_header("Content-Length", len(body) if status == 200 else 0)
        self.end_headers()
        if status == 200:
            self.wfile.write(body[:-2] if mishap == "cut" else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def site():
    with ThreadingHTTPServer(("127.0.0.1", 0), Site) as server:
        server.body, server.mishaps, server.answers = b"id\n1\n2\n", [], []
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def test_redirects_retries_and_etags(limno, site):
    site.mishaps = [None, 503]
    limno(f"ingest {site.url}/moved t")
    assert not limno.json(f"ingest {site.url}/moved t")["committed"]
    assert site.answers == [302, 503, 302, 200, 302, 304]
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
