"""A web server on loopback, whose answers a test decides."""

import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, headers, body = self.server.answer(self)
        self.server.headers.append(self.headers)
        self.server.statuses.append(status)
        self.send_response_only(status)
        for name, value in ({"Content-Length": len(body)} | headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    do_PUT = do_POST = do_GET


@contextmanager
def web_site(answer):
    """`answer(request)` gives a status, headers and a body. The site keeps the requests' headers, and its statuses."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as site:
        site.answer, site.headers, site.statuses = answer, [], []
        site.url = f"http://127.0.0.1:{site.server_port}"
        threading.Thread(target=site.serve_forever, args=[0.02], daemon=True).start()
        yield site
        site.shutdown()
