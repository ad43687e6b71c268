"""A small fleet of real processes with no aircraft. The test says which links are up, and so plays the ferry."""

import asyncio
import contextlib
import json
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Thread
from urllib.parse import quote

from sitl.processes import stop_all
from sitl.testbed import open_testbed
from skycache.config.settings import merged
from skycache.protocol.client import FleetClient
from skycache.protocol.keys import Identity
from tests.support.daemons import skycache
from tests.support.http import fetch, metric, noise, until

PLACES = {"near": "Near", "next": "Next", "far": "Far"}


def mission(library=None, capacity="64MiB", nodes=("base", "near", "next", "far", "ferry"), **changes):
    """`near` reaches the base and has the uplink, `next` reaches `near`, and `far` reaches nobody."""
    own = {"capacity": capacity, "settings": {"free_floor": 0}}
    known = {
        "base": {"role": "ground", "settings": {"free_floor": 0}} | ({"library": str(library)} if library else {}),
        "ferry": {"role": "ferry", **own},
        **{
            name: {"role": "anchor", "community": area, "uplink": name == "near", **own}
            for name, area in PLACES.items()
        },
    }
    table = {
        "tolerable_delay": 0,
        "coordinator": {"plan_every": "0.5s"},
        "radio": {"rate": "100 MB"},
        "community": [
            {"name": area, "latitude": 47 + number / 1000, "longitude": 8}
            for number, area in enumerate(PLACES.values())
        ],
        "node": [{"name": name, **known[name]} for name in nodes],
    }
    return merged(table, changes)


def files_in(folder, count, size=1000, version=1, stem="page"):
    """By name. No two have the same bytes."""
    names = (f"{folder}/{stem} {number:04}" for number in range(count))
    return {name: noise(size, f"{name} {version}") for name in names}


class Fleet:
    """The testbed runs on a thread of its own, so that tests can be plain functions."""

    def __init__(self, testbed, loop):
        self.testbed, self._loop = testbed, loop
        self.names = [node.name for node in testbed.mission.node]
        everyone = [*self.names, "coordinator"]
        testbed.forced = {frozenset((a, b)): False for a in self.names for b in everyone}
        self.mend_links()
        self.ferry_to("base")

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(180)

    def link(self, one, other, up=True):
        self.testbed.forced[frozenset((one, other))] = up

    def mend_links(self):
        for pair in (("base", "coordinator"), ("base", "near"), ("near", "coordinator"), ("near", "next")):
            self.link(*pair)

    def cut_off(self, node):
        for other in (*self.names, "coordinator"):
            self.link(node, other, up=False)

    def ferry_to(self, place):
        for name in (*self.names, "coordinator"):
            self.link("ferry", name, name == place or (name, place) == ("coordinator", "base"))

    def carried_bytes(self, one, other):
        return self.testbed.radio.carried_bytes[frozenset((one, other))]

    def shuttle(self, condition, laps=8):
        """Back and forth until it holds."""
        for _ in range(laps):
            for place in ("base", "far"):
                self.ferry_to(place)
                with contextlib.suppress(AssertionError):
                    return until(condition, 3.5, 0.2)
        raise AssertionError("the ferry did not bring it about")

    def start(self, *names, **options):
        self.run(self.testbed.start(*names, **options))

    def stop(self, *names):
        self.testbed.stopped.update(names)
        stop_all([self.testbed.processes[name] for name in names])

    @contextlib.contextmanager
    def stopped(self, *names, **options):
        """They start again afterwards, with these options."""
        self.stop(*names)
        try:
            yield
        finally:
            self.start(*names, **options)

    def view(self):
        return self.run(self.testbed.view())

    def get(self, node, path, *arguments, **options):
        return fetch(
            self.testbed.url(node) + (path if path.startswith("/") else f"/library/{quote(path)}"),
            *arguments,
            **options,
        )

    def holds(self, node, name):
        return self.get(node, name, "HEAD", cache_control="only-if-cached").status == 200

    def is_gone(self, node, name):
        return self.get(node, name, "HEAD", cache_control="only-if-cached").status in (404, 410)

    def not_served(self, node, files):
        """The names that the node does not answer from its own store with just these bytes."""
        replies = {name: self.get(node, name, cache_control="only-if-cached") for name in files}
        return [name for name, reply in replies.items() if (reply.status, reply.body) != (200, files[name])]

    def metric(self, node, name, **labels):
        return metric(self.testbed.fleet_url(node), f"skycache_{name}", **labels)

    def command(self, *arguments, **options):
        return skycache(*arguments, "--config", self.testbed.configs["operator"], **options)

    def json(self, *arguments, **options):
        done = self.command(*arguments, "--json", **options)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    def identity(self, name):
        return Identity.load(next((self.testbed.folder / name).glob("*.key")))

    def call(self, who, node, method, path, body=b"", **options):
        identity = self.identity(who) if isinstance(who, str) else who
        return self.run(
            FleetClient(self.testbed.session, self.testbed.fleet_url(node), identity).call(
                method, path, body, **options
            )
        )

    def publish(self, name, data, *flags):
        (file := self.testbed.folder / "to publish").write_bytes(data)
        return self.json("publish", file, "--as", name, *flags)

    def folder_of(self, files):
        """What `publish` must be given for the files to get these names, which all begin with the same folder."""
        root = Path(tempfile.mkdtemp(prefix="to publish ", dir=self.testbed.folder))
        for name, data in files.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_bytes(data)
        [top] = root.iterdir()
        return top

    def publish_all(self, files, *flags, **options):
        return self.json("publish", self.folder_of(files), *flags, **options)


@contextlib.contextmanager
def running_fleet(folder, table, start=True):
    loop = asyncio.new_event_loop()
    loop.set_default_executor(ThreadPoolExecutor(2))
    Thread(target=loop.run_forever, daemon=True).start()
    opened = open_testbed(folder, table)
    testbed = asyncio.run_coroutine_threadsafe(opened.__aenter__(), loop).result()
    try:
        asyncio.run_coroutine_threadsafe(testbed.prepare(), loop).result()
        fleet = Fleet(testbed, loop)
        if start:
            fleet.start()
            until(lambda: fleet.view()["base"].plan_followed, 60)
        yield fleet
    finally:
        asyncio.run_coroutine_threadsafe(opened.__aexit__(None, None, None), loop).result()
        loop.call_soon_threadsafe(loop.stop)
    for log in folder.glob("*/log.txt"):
        assert "Traceback" not in log.read_text(), log.read_text()
