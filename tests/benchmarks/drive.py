"""A library folder of 50,000 files: how soon a change shows, and what a node uses while nothing changes.

Run as `python -m tests.benchmarks.drive`. As root it also runs a node that is denied inotify watches.
"""

import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.support.daemons import Nodes
from tests.support.http import until
from tests.support.usage import cpu_s, resident_mib

FILES = 50_000
ROUNDS = 3
IDLE_S = 30
# The limit belongs to a user namespace, so the machine's own stays as it is.
UNWATCHED = "unshare", "-Ur", "sh", "-c", 'echo 0 >/proc/sys/user/max_inotify_watches && exec "$@"', "sh"


def fill(library, folders):
    for number in range(FILES):
        path = library / f"{number % folders}/{number}.txt"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{number:1000}")


def seconds_until(condition):
    began_s = time.monotonic()
    until(condition, 600, 0.1)
    return time.monotonic() - began_s


@contextlib.contextmanager
def busy_cores():
    spinners = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(os.cpu_count())]
    try:
        yield
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()


def changes(node, library):
    """Seconds for each kind. Only `asked for` makes a request for the name."""

    def has(count):
        return lambda: node.metric("library_files", state="hashed") == count

    path = library / "0/notice.txt"
    path.write_text("new")
    yield "new, unasked", seconds_until(has(FILES + 1))
    path.unlink()
    yield "removed", seconds_until(has(FILES))
    path.write_text("again")
    yield "new, asked for", seconds_until(lambda: node.get("/library/0/notice.txt").body == b"again")
    path.unlink()
    until(has(FILES), 600)


def measure(library, prefix):
    with tempfile.TemporaryDirectory() as own, Nodes(Path(own)) as nodes:
        node = nodes("--library", library, prefix=prefix)

        def is_hashed():
            return node.metric("library_files", state="hashed") == FILES

        print(f"  all hashed after {seconds_until(is_hashed):.1f} s")
        with busy_cores():
            rounds = [dict(changes(node, library)) for _ in range(ROUNDS)]
        for kind in rounds[0]:
            times_s = [each[kind] for each in rounds]
            print(f"  {kind}: median {statistics.median(times_s):.1f} s, worst {max(times_s):.1f} s")
        before_s = cpu_s(node.process.pid)
        time.sleep(IDLE_S)
        share = (cpu_s(node.process.pid) - before_s) / IDLE_S
        memory = f"{resident_mib(node.process.pid):.0f} MiB, peak {resident_mib(node.process.pid, peak=True):.0f} MiB"
        print(f"  idle: {share:.1%} of a core, {memory}")
        away = library.rename(library.with_name("away"))
        until(lambda: node.metric("library_files", state="hashed") == 0, 600)
        away.rename(library)
        print(f"  gone and back: all known again after {seconds_until(is_hashed):.1f} s", flush=True)


def main():
    for folders in (500, 1):
        with tempfile.TemporaryDirectory() as folder:
            fill(library := Path(folder) / "library", folders)
            for prefix in ((), UNWATCHED)[: 1 + (os.geteuid() == 0 and folders > 1)]:
                print(f"{FILES:,} files in {folders} folders, {'polled' if prefix else 'watched'}")
                measure(library, prefix)


if __name__ == "__main__":
    main()
