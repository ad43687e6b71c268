"""A plain HTTP client, and waiting."""

import http.client
import random
import socket
import time
from dataclasses import dataclass
from urllib.parse import urlsplit

from prometheus_client.parser import text_string_to_metric_families

MIB = 1 << 20
SEGMENT = 4 * MIB


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


@dataclass
class Reply:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def source(self):
        return self.headers.get_all("cache-status")[-1].rpartition("detail=")[2]


def begin(url, method="GET", body=None, source=None, timeout=30, **headers):
    """The response, with its body still unread."""
    parts = urlsplit(url)
    connection = http.client.HTTPConnection(parts.netloc, timeout=timeout, source_address=source and (source, 0))
    target = url[len(f"{parts.scheme}://{parts.netloc}") :] or "/"
    fields = {name.replace("_", "-"): value for name, value in headers.items()}
    connection.request(method, target, body, {"connection": "close"} | fields)
    return connection.getresponse()


def fetch(url, *arguments, **options):
    with begin(url, *arguments, **options) as response:
        return Reply(response.status, response.headers, response.read())


def connect(url, source=None, receive_buffer=None):
    parts = urlsplit(url)
    client = socket.socket()
    client.settimeout(20)
    if receive_buffer:
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
    if source:
        client.bind((source, 0))
    client.connect((parts.hostname, parts.port))
    return client


def raw(url, request):
    with connect(url) as client:
        client.sendall(request)
        client.shutdown(socket.SHUT_WR)
        return b"".join(iter(lambda: client.recv(65536), b""))


def metric(url, name, **labels):
    families = text_string_to_metric_families(fetch(f"{url}/metrics").body.decode())
    samples = [s for f in families for s in f.samples if s.name == name and labels.items() <= s.labels.items()]
    assert samples, f"no metric {name} {labels}"
    return sum(sample.value for sample in samples)


def until(condition, timeout=30, every=0.05):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            if value := condition():
                return value
        except (OSError, http.client.HTTPException):
            if time.monotonic() > deadline:
                raise
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(every)
