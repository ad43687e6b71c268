"""The demo's origin: numbered bulletins, each of which anyone can work out and so check."""

import contextlib
import re
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

_PAGE = '<!doctype html><meta name="viewport" content="width=device-width"><title>{0}</title><h1>{0}</h1>{1}\n'


def bulletin(number: int) -> bytes:
    return _PAGE.format(
        f"Bulletin {number}", "<p>A sample page from the demo's origin.</p>" * (number % 50 + 1)
    ).encode()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self) -> None:
        match = re.fullmatch(r"/(\d{1,9})?", self.path)
        index = _PAGE.format("News", "".join(f'<p><a href="{n}">Bulletin {n}</a></p>' for n in range(1, 6))).encode()
        body = b"There is no such bulletin.\n" if not match else bulletin(int(match[1])) if match[1] else index
        self.send_response(200 if match else 404)
        for name, value in {
            "content-type": "text/html",
            "content-length": len(body),
            "cache-control": "max-age=3600",
            "etag": f'"{len(body)}"',
        }.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body if self.command == "GET" else b"")

    do_HEAD = do_GET

    def log_message(self, *_: object) -> None:
        pass


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), _Handler).serve_forever()
