"""An origin that does what each test scripts, including what no origin should."""

import contextlib
import hashlib
import re
import socket
import threading
import time
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

FRESH = {"cache-control": "max-age=3600"}


@dataclass
class Resource:
    body: bytes = b"content"
    headers: dict = field(default_factory=lambda: dict(FRESH))
    status: int = 200
    etag: bool = True
    ranges: str = "honour"  # or ignore, shift, overlong, refuse
    framing: str = "length"  # or chunked, close
    cut_after: int | None = None
    delay_s: float = 0
    hold_after: int | None = None  # bytes, until `go` is set
    go: threading.Event = field(default_factory=threading.Event)
    script: object = None  # called with the handler, to choose another Resource
    requests: list = field(default_factory=list)
    sent_bytes: int = 0


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def __getattr__(self, name):
        if name.startswith("do_"):
            return self._answer
        raise AttributeError(name)

    def handle(self):
        self.server.connections.add(self.connection)
        with contextlib.suppress(OSError):
            super().handle()

    def _read_body(self):
        if "chunked" not in self.headers.get("transfer-encoding", ""):
            return self.rfile.read(int(self.headers.get("content-length", 0)))
        body = b""
        while size := int(self.rfile.readline() or b"0", 16):
            body += self.rfile.read(size + 2)[:-2]
        self.rfile.readline()
        return body

    def _answer(self):
        self.body = self._read_body()
        self.server.paths.append(self.path)
        listed = self.server.resources.get(self.path) or Resource(b"no such thing", {}, 404, etag=False)
        listed.requests.append((self.command, self.headers))
        resource = listed.script(self) if listed.script else listed
        time.sleep(resource.delay_s)
        status, headers, body = self._select(resource)
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        framing = {"length": ("content-length", len(body)), "chunked": ("transfer-encoding", "chunked")}
        if status not in (204, 304):
            self.send_header(*framing.get(resource.framing, ("connection", "close")))
        self.end_headers()
        if self.command != "HEAD" and status not in (204, 304):
            self._send(resource, listed, body)

    def _select(self, resource):
        body, headers = resource.body, dict(resource.headers)
        if resource.etag:
            headers.setdefault("etag", f'"{hashlib.sha1(body[:4096] + body[-4096:]).hexdigest()}"')
        if resource.status == 200 and self.headers.get("if-none-match", "none") == headers.get("etag"):
            return 304, headers, b""
        asked = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("range", ""))
        if resource.ranges != "ignore":
            headers["accept-ranges"] = "bytes"
        if not asked or resource.ranges == "ignore" or resource.status != 200:
            return resource.status, headers, body
        start, stop = int(asked[1]), min(int(asked[2] or len(body)) + 1, len(body))
        if start >= len(body) or resource.ranges == "refuse":
            return 416, {"content-range": f"bytes */{len(body)}"}, b""
        if resource.ranges == "shift":
            start += 7
        headers["content-range"] = f"bytes {start}-{stop - 1}/{len(body)}"
        return 206, headers, body if resource.ranges == "overlong" else body[start:stop]

    def _send(self, resource, listed, body):
        cut, hold, step = resource.cut_after, resource.hold_after, 1 << 16
        for start in range(0, len(body) if cut is None else min(cut, len(body)), step):
            if hold is not None and start >= hold:
                resource.go.wait(30)
            piece = body[start : start + step][: None if cut is None else cut - start]
            listed.sent_bytes += len(piece)
            self.wfile.write(b"%x\r\n%s\r\n" % (len(piece), piece) if resource.framing == "chunked" else piece)
        if cut is not None and cut < len(body):
            self.close_connection = True
        elif resource.framing == "chunked":
            self.wfile.write(b"0\r\n\r\n")


class Origin(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self, port=0, tls=None):
        super().__init__(("127.0.0.1", port), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}"
        self.resources, self.paths, self.connections = {}, [], set()
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def add(self, *arguments, path=None, **options):
        """Returns the path, and the resource so that it can be changed."""
        path = path or f"/r{len(self.resources)}"
        self.resources[path] = Resource(*arguments, **options)
        return path, self.resources[path]

    def stop(self):
        self.shutdown()
        self.socket.close()
        for connection in self.connections:
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
