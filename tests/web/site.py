"""The status page's files, with answers that a test can change or withhold, as a proxy would."""

import contextlib
import http.client
import http.server
import json
import threading
from pathlib import Path
from urllib.parse import urlsplit

import otbr_srpl.web

PORT = 9854
URL = f"http://127.0.0.1:{PORT}/"

_PAGE = Path(otbr_srpl.web.__file__).parent / "page"
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}


def fetch(router, path):
    def request():
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", 9853, timeout=30)) as connection:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read().decode()

    return router.host.call(request)


def answers_of(router):
    paths = {"status": "", "hosts": "?all", "doctor": "", "mesh": "", "history": ""}
    return {name: json.loads(fetch(router, f"/api/{name}{query}")[1]) for name, query in paths.items()}


class Site(contextlib.AbstractContextManager):
    def __init__(self, host):
        self.answers = None  # By the name after /api/. With None, all of them get a 502.
        site = self

        class Handler(http.server.BaseHTTPRequestHandler):
            def do_GET(self):
                status, content_type, body = site._get(urlsplit(self.path))
                self.send_response(status)
                self.send_header("Content-Type", f"{content_type}; charset=utf-8")
                self.send_header("Content-Security-Policy", "default-src 'self'; img-src 'self' data:")
                self.end_headers()
                self.wfile.write(body.encode())

            def log_message(self, *_):
                pass

        self._server = host.call(http.server.ThreadingHTTPServer, ("127.0.0.1", PORT), Handler)
        threading.Thread(target=self._server.serve_forever, daemon=True).start()

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def _get(self, url):
        if not url.path.startswith("/api/"):
            file = _PAGE / (url.path[1:] or "index.html")
            return 200, _TYPES[file.suffix], file.read_text()
        if self.answers is None:
            return 502, "text/html", "<html><h1>502 Bad Gateway</h1></html>"
        answer = self.answers.get(url.path.removeprefix("/api/"), {"names": [], "exact": False})
        return 200, "application/json", json.dumps(answer[-1:] if url.query == "last=1" else answer)
