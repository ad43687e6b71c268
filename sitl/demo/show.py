"""Running the demo, from starting its processes to its final figures."""

import asyncio
import contextlib
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from rich.console import Console
from rich.live import Live

from coordinator.messages import Changed, Publication, Terms
from coordinator.upload import upload
from sitl.backends import Backend
from sitl.demo import valley
from sitl.demo.display import live_view, summary
from sitl.demo.residents import Residents, Tally, watch_for_relocations
from sitl.demo.sample import NOTICE
from sitl.processes import Ports, Process
from sitl.testbed import Testbed, TimedOut, open_testbed
from skycache.config.text import printable
from skycache.errors import UserError
from skycache.protocol.folder import Found, look_at, read_manifest
from skycache.protocol.keys import COORDINATOR
from skycache.runtime.daemon import stop_event

_PHONES = 5  # at a time, in each community
_HEADLESS_EVERY_S = 5


@dataclass(frozen=True)
class Options:
    library: Path
    files: Sequence[Found]
    is_sample: bool
    backend: Backend
    headless: bool
    approve: bool
    until_s: float
    began_s: float


class Show:
    def __init__(self, testbed: Testbed, options: Options) -> None:
        self.tally = Tally()
        self._testbed, self._options = testbed, options
        self._console = Console(stderr=True, highlight=False, markup=False, emoji=False, soft_wrap=True)

    def figures(self) -> dict[str, object]:
        tally = self.tally
        return {
            "requests": tally.requests,
            "refused": tally.refused,
            "broken": tally.broken,
            "checked_bytes": tally.checked_bytes,
            "wrong_bytes": tally.wrong_bytes,
            "hit_ratio": round((tally.served_from.total() - tally.served_from["origin"]) / (tally.requests or 1), 4),
            "served_from": dict(tally.served_from),
            "relocations": tally.relocations,
            "waypoints_reached": self._waypoints(),
        }

    def _waypoints(self) -> int:
        return sum(self._testbed.seen(name).waypoints_reached for name in self._testbed.system_ids)

    async def run(self) -> None:
        testbed = self._testbed
        self._console.print("Starting a coordinator, a ground node, an origin, three anchors and a ferry…")
        await testbed.prepare()
        await asyncio.gather(
            testbed.start(), *(testbed.set_battery(name, valley.BATTERY_S, 60) for name in testbed.system_ids)
        )
        self._print_addresses()
        await asyncio.gather(self._display(), self._bring_residents())

    def _print_addresses(self) -> None:
        testbed = self._testbed
        operator = testbed.mission.operators[0]
        password = (testbed.folder / operator / "password.txt").read_text().strip()
        notes = {
            valley.UPLINKED: "has the uplink",
            valley.NEIGHBOUR: "in reach of Riverside",
            valley.CUT_OFF: "reached only by the ferry",
        }
        name = min(self._options.files, key=lambda file: (file.size_bytes > 4096, len(quote(file.name)))).name
        self._console.print(
            f"\n  {'Console':10} {testbed.fleet_url(COORDINATOR)}/  (sign in as {operator}, password {password})"
        )
        for anchor, (area, _, _) in valley.ANCHORS.items():
            self._console.print(f"  {area:10} {testbed.url(anchor)}/  ({notes[anchor]})")
        self._console.print(f"\n  curl -i {testbed.url(valley.UPLINKED)}/library/{quote(name)}")
        self._console.print(
            f"  {Path(sys.executable).with_name('skycache')} status --config {testbed.configs[operator]}"
        )
        self._console.print(
            "\nApprove the moves in the console. Ctrl-C stops everything.\n"
            if self._options.approve
            else "\nCtrl-C stops everything.\n"
        )

    async def _bring_residents(self) -> None:
        testbed, residents = self._testbed, Residents(self._options.files, self.tally)

        async def is_listed() -> bool:
            async with testbed.session.head(
                f"{testbed.url(valley.NEIGHBOUR)}/library/{quote(residents.smallest.name)}"
            ) as response:
                return response.ok

        for community, anchor in enumerate(valley.ANCHORS):
            for number in range(_PHONES if anchor == valley.CUT_OFF else 1):  # they must wait for the ferry in any case
                testbed.tasks.start(
                    residents.live(anchor, testbed.url(anchor), community, number, has_uplink=anchor == valley.UPLINKED)
                )
        await testbed.until(is_listed, 3600, "the library to be listed")
        for community, anchor in enumerate((valley.UPLINKED, valley.NEIGHBOUR)):
            for number in range(1, _PHONES):
                testbed.tasks.start(
                    residents.live(anchor, testbed.url(anchor), community, number, has_uplink=anchor == valley.UPLINKED)
                )
        if self._options.is_sample:
            await self._publish_notices()
        neighbours = {anchor: testbed.url(anchor) for anchor in (valley.UPLINKED, valley.NEIGHBOUR)}
        await watch_for_relocations(testbed.session, neighbours, residents.favourites, self.tally)

    async def _publish_notices(self) -> None:
        testbed = self._testbed
        notices = {"Water point.txt": Terms(urgent=True)} | {
            f"Notices/{area} clinic hours.txt": Terms(area=area) for area, _, _ in valley.ANCHORS.values()
        }
        for name, terms in notices.items():
            (path := testbed.folder / "notice.txt").write_text(
                NOTICE if terms.urgent else f"Demo notice for {terms.area} alone.\n"
            )
            manifest = read_manifest(look_at(name, str(path)))
            await upload(testbed.operator.client(testbed.fleet_url("base")), str(path), manifest, lambda _: None)
            await testbed.operator.ask(Changed, "publish", Publication(manifests=(manifest,), terms=terms))

    async def _display(self) -> None:
        is_live, said_s = self._console.is_terminal and not self._options.headless, time.monotonic()
        with Live(console=self._console, auto_refresh=False) if is_live else contextlib.nullcontext() as live:
            while True:
                self._testbed.require_running()
                elapsed_s = time.monotonic() - self._options.began_s
                while self.tally.events:
                    self._console.print(printable(f"{elapsed_s:.0f} s: {self.tally.events.popleft()}"))
                if live:
                    live.update(live_view(self._testbed, self.tally, self._waypoints(), elapsed_s), refresh=True)
                elif time.monotonic() - said_s >= _HEADLESS_EVERY_S:
                    said_s = time.monotonic()
                    self._console.print(summary(self.tally, self._waypoints(), elapsed_s))
                await asyncio.sleep(0.25)


async def run_demo(folder: Path, options: Options) -> dict[str, object]:
    stop, ports = stop_event(hang_up=True), Ports()
    origin_port = ports.tcp()
    table = valley.mission(
        options.library,
        [file.size_bytes for file in options.files],
        f"http://127.0.0.1:{origin_port}",
        approve=options.approve,
    )
    async with open_testbed(folder, table, options.backend) as testbed:
        testbed.processes["origin"] = Process(
            "the origin", [sys.executable, "-P", "-m", "sitl.demo.origin", origin_port], folder / "origin.log"
        )
        show = Show(testbed, options)
        running, stopping = asyncio.create_task(show.run()), asyncio.create_task(stop.wait())
        await asyncio.wait(
            [running, stopping],
            timeout=min(1e9, options.until_s - time.monotonic()),
            return_when=asyncio.FIRST_COMPLETED,
        )
        figures = show.figures()
        running.cancel()
        try:
            await running
        except TimedOut as error:
            raise UserError(f"the demo {error}; the machine may be too busy") from None
        except asyncio.CancelledError:
            pass
    ports.close()
    return figures
