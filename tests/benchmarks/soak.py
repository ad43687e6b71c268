"""Memory, descriptors and disk of the demo under more load: `python -m tests.benchmarks.soak [MINUTES]`."""

import contextlib
import http.client
import itertools
import random
import sys
import tempfile
import threading
import time
from pathlib import Path

from tests.support.demo import Demo
from tests.support.http import begin, fetch
from tests.support.usage import children, folder_bytes, resident_mib


def load(urls, made):
    """Pages never seen before, downloads that are abandoned, and the portal, from ever other addresses."""
    chance = random.Random(0)
    for number in itertools.count(1000):
        url, phone = chance.choice(urls), f"127.7.{chance.randrange(250)}.{chance.randrange(1, 250)}"
        with contextlib.suppress(OSError, http.client.HTTPException):
            fetch(f"{url}/news/{number}", source=phone, prefer="wait=0"), fetch(f"{url}/", source=phone)
            with begin(
                f"{url}/library/Maps/Sheet%20{chance.choice('ABCD')}{chance.randint(1, 4)}.png", prefer="wait=0"
            ) as reply:
                reply.read(1000)
            made[0] += 3
        time.sleep(0.1)


def main(folder, minutes):
    demo, made = Demo(folder), [0]
    urls = [url for name, url in demo.urls.items() if name != "Console"]
    threading.Thread(target=load, args=(urls, made), daemon=True).start()
    daemons = [pid for pid in children(demo.process.pid) if b"--config" in Path(f"/proc/{pid}/cmdline").read_bytes()]
    print("minute  resident MiB, each daemon  descriptors  data MiB")
    for minute in range(1, minutes + 1):
        time.sleep(60)
        resident = " ".join(f"{resident_mib(pid):.0f}" for pid in daemons)
        descriptors = sum(len(list(Path(f"/proc/{pid}/fd").iterdir())) for pid in daemons)
        data_mib = sum(map(folder_bytes, demo.folder.glob("*/data"))) / (1 << 20)
        print(f"{minute:6}  {resident:25}  {descriptors:11}  {data_mib:8.0f}", flush=True)
    print(f"{made[0]} more requests;", demo.interrupt())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 30)
