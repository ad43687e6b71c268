"""A node's peak resident memory under slow readers of a 4 GiB object, and its start with many objects.

Run as `python -m tests.benchmarks.memory [readers|objects]`. It needs Debian's nginx, and 10 GiB of disk.
"""

import contextlib
import random
import sys
import tempfile
import time
from pathlib import Path

from onboard.clock import moment
from onboard.rules.reply import StoredReply
from onboard.store import records
from sitl.processes import Ports, Process
from skycache.protocol.segments import digest, object_id
from skycache.runtime.daemon import allow_many_files
from tests.support.daemons import Nodes
from tests.support.http import MIB, connect, fetch, until
from tests.support.usage import resident_mib

SIZE_BYTES = 4 << 30
READING_S = 20
ORIGIN = """
daemon off; pid {0}/pid; error_log stderr; events {{ worker_connections 8192; }}
http {{ access_log off; sendfile on; server {{ listen 127.0.0.1:{1}; root {0}/library; expires 1h; }} }}
"""


def read_slowly(node, path, count):
    """Each from a place of its own, at up to 40 kB a second."""
    chance, received = random.Random(0), [0] * count
    with contextlib.ExitStack() as stack:
        clients = [
            stack.enter_context(connect(node.url, f"127.1.{n // 250}.{n % 250 + 1}", 8192)) for n in range(count)
        ]
        for client in clients:
            start = chance.randrange(SIZE_BYTES - 16 * MIB)
            client.sendall(f"GET {path} HTTP/1.1\r\nhost: node\r\nrange: bytes={start}-\r\n\r\n".encode())
            client.setblocking(False)
        until_s = time.monotonic() + READING_S
        while time.monotonic() < until_s:
            for number, client in enumerate(clients):
                with contextlib.suppress(BlockingIOError):
                    received[number] += len(client.recv(8192))
            time.sleep(0.2)
    return sum(size > 20_000 for size in received)


def readers(folder):
    folder.chmod(0o755)
    (folder / "library").mkdir()
    with (folder / "library/large").open("wb") as file:
        file.truncate(SIZE_BYTES)
    ports = Ports()
    port = ports.tcp()
    (folder / "nginx.conf").write_text(ORIGIN.format(folder, port))
    origin = Process("nginx", ["nginx", "-e", "stderr", "-c", folder / "nginx.conf"], folder / "nginx.log")
    kinds = {
        "published": ("/library/large", "--library", folder / "library"),
        "pulled, cold": ("/large", "--origin", f"http://127.0.0.1:{port}", "--capacity", "5GiB"),
    }
    try:
        for kind, (path, *flags) in kinds.items():
            for count in (500, 5000):
                with tempfile.TemporaryDirectory() as own, Nodes(Path(own)) as nodes:
                    node = nodes(*flags)
                    until(lambda node=node, path=path: fetch(node.url + path, range="bytes=0-1").status == 206, 120)
                    served = read_slowly(node, path, count)
                    peak_mib = resident_mib(node.process.pid, peak=True)
                    print(f"{kind}: {count} slow readers, {served} served: {peak_mib:.0f} MiB", flush=True)
    finally:
        origin.stop()


def objects(folder):
    """The files are written as the store writes them, and a first start makes the index."""
    body, origin, made = b"x" * 100, "http://127.0.0.1:9", 0
    headers = ("cache-control", "max-age=86400"), ("content-type", "text/plain"), ("etag", '"1"')
    with Nodes(folder) as nodes:
        node = nodes("--origin", origin, "--capacity", "20GiB")
        for count in (100_000, 1_000_000):
            node.process.stop()
            for url in (f"{origin}/{number}" for number in range(made, count)):
                reply = StoredReply(object_id(url, ""), url, 200, headers, len(body), (), 0, moment())
                (node.data / f"objects/{reply.id}.record").write_bytes(records.encode(reply))
                (node.data / f"objects/{reply.id}.0.{digest(body)}").write_bytes(body)
            made = count
            for index in ("rebuilt", "kept"):
                began_s = time.monotonic()
                node.process.start()
                until(lambda: node.get("/77", timeout=900).source == "local", 900)
                first_hit_s, peak_mib = time.monotonic() - began_s, resident_mib(node.process.pid, peak=True)
                assert node.metric("store_objects") == count
                print(f"{count} objects, index {index}: {first_hit_s:.1f} s to a hit, {peak_mib:.0f} MiB", flush=True)
                node.process.signal(15)
                node.process.wait_until(time.monotonic() + 300)


if __name__ == "__main__":
    allow_many_files()
    for part in (readers, objects):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))
