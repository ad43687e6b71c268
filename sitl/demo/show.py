"""Running the demo, from starting its processes to its final figures."""

import asyncio
import contextlib
import math
import sys
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

import aiohttp
from rich.console import Console
from rich.live import Live

from coordinator.commands.publisher import Publisher
from coordinator.messages import Terms
from coordinator.upload import Uploader
from sitl.backends import Backend
from sitl.clock import real_s
from sitl.demo.adopt import Adopted
from sitl.demo.crew import Crew
from sitl.demo.display import live_view, summary
from sitl.demo.residents import Pace, Residents, Tally, watch_for_relocations
from sitl.demo.sample import NOTICE, NOTICE_NAME, local_notice
from sitl.demo.watch import Watch
from sitl.health import strain
from sitl.processes import Process
from sitl.testbed import Testbed, TimedOut, World, open_testbed
from skycache.config.text import printable
from skycache.errors import UserError
from skycache.protocol.folder import Found, look_at
from skycache.protocol.keys import COORDINATOR
from skycache.runtime.daemon import stop_event

_HEADLESS_EVERY_S = 5  # of real time, as are the next two
_REDRAW_S = 0.25
_JUDGED_AFTER_S = 20
_KEPT_UP = 0.9  # of the speed that was asked for

Figures = dict[str, Any]


@dataclass(frozen=True)
class Options:
    files: Sequence[Found]
    origin_port: int
    pace: Pace
    backend: Backend
    headless: bool
    user_approves: bool
    speed: float
    duration_s: float
    began_s: float


def _tenths(metres: float) -> float | None:
    return round(metres, 1) if math.isfinite(metres) else None


class Show:
    def __init__(self, testbed: Testbed, adopted: Adopted, options: Options) -> None:
        self._testbed, self._adopted, self._options = testbed, adopted, options
        self._console = Console(stderr=True, highlight=False, markup=False, emoji=False, soft_wrap=True)
        self._events: deque[str] = deque()
        self._tally = Tally()
        self._crew = Crew(testbed, self._say, approves=not options.user_approves)
        self._watch = Watch(testbed, self._say)
        self._anchors = {node.name: node.community for node in testbed.mission.node if node.community}
        self._let_go: tuple[float, float] | None = None  # when the clock was, in mission time and in real time

    def _elapsed_s(self) -> float:
        return time.monotonic() - self._options.began_s

    def _say(self, event: str) -> None:
        self._events.append(printable(f"{self._elapsed_s():.0f} s: {event}"))

    def _speed(self) -> float:
        if not self._let_go:
            return 1
        return round((time.monotonic() - self._let_go[0]) / (real_s() - self._let_go[1]), 1)

    def _waypoints(self) -> int:
        return sum(self._testbed.seen(name).waypoints_reached for name in self._testbed.system_ids)

    def figures(self) -> Figures:
        testbed, tally, logbook = self._testbed, self._tally, self._watch.logbook
        flown = [seen for seen in map(testbed.seen, testbed.system_ids) if seen.modes]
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
            "mission_s": round(self._elapsed_s()),
            "speed": self._speed(),
            "communities": {
                area.name: {
                    "visits": logbook.visits[area.name],
                    "urgent_delivered_s": self._watch.urgent_delivered_s.get(area.name),
                }
                for area in testbed.mission.areas
            },
            "unreachable": {
                area.name: area.problem or "no link or ferry reaches it"
                for area in (self._crew.view.areas if self._crew.view else ())
                if not area.reached
            },
            "battery_swaps": self._crew.swaps,
            "lowest_battery_percent": min((seen.lowest_battery_percent for seen in flown), default=None),
            "least_clearance_m": _tenths(logbook.least_clearance_m),
            "greatest_height_m": _tenths(logbook.greatest_height_m),
            "nearest_approach_m": _tenths(logbook.nearest_approach_m),
            "arrival_error_s": logbook.arrival_error_s(time.monotonic()),
            "forced_landings": logbook.forced_landings,
            "crashes": logbook.crashes,
            "notes": self._adopted.notes,
        }

    def finish(self) -> None:
        self._print_events()
        self._judge_speed()

    async def run(self) -> None:
        testbed, options, watch = self._testbed, self._options, self._watch
        assert testbed.world
        self._console.print(f"Starting a coordinator and {len(testbed.mission.node)} nodes…")
        for note in self._adopted.notes:
            self._console.print(printable(note))
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(watch.keep_watching_flights())
            if options.backend.kind != "builtin":
                for name, battery in self._adopted.batteries.items():
                    tasks.create_task(testbed.set_battery(name, battery.endurance_s))
            starting = tasks.create_task(testbed.start())
            await testbed.until_up(COORDINATOR, self._ground())  # so that the notice is there for the first plan
            published_s = await self._publish_notices()
            tasks.create_task(watch.follow_notice(self._unused(NOTICE_NAME), NOTICE.encode(), published_s))
            await starting
            self._print_addresses()
            self._let_go = time.monotonic(), real_s()
            if testbed.world.clock.rate == 1:
                testbed.world.clock.run(options.speed)
            tasks.create_task(watch.keep_hearing_promises(options.pace.promise_every_s))
            tasks.create_task(self._crew.keep_working())
            tasks.create_task(self._bring_residents())
            await self._display()

    def _print_addresses(self) -> None:
        testbed = self._testbed
        operator = testbed.mission.operators[0]
        password = (testbed.folder / operator / "password.txt").read_text().strip()
        width = max(map(len, ("Console", *self._anchors.values()))) + 1
        lines = [
            "",
            f"  {'Console':{width}} {testbed.fleet_url(COORDINATOR)}/  (sign in as {operator}, password {password})",
            *(
                f"  {area:{width}} {testbed.url(name)}/  ({self._link_of(name)})"
                for name, area in self._anchors.items()
            ),
            "",
        ]
        name = min(self._options.files, key=lambda file: (file.size_bytes > 4096, len(quote(file.name)))).name
        linked = next((anchor for anchor in self._anchors if testbed.in_reach(anchor, COORDINATOR)), self._ground())
        lines += [
            f"  curl -i {testbed.url(linked)}/library/{quote(name)}",
            f"  {Path(sys.executable).with_name('skycache')} status --config {testbed.configs[operator]}",
            "",
            "Approve the moves in the console. " * self._options.user_approves + "Ctrl-C stops everything.",
            "",
        ]
        self._console.print("\n".join(map(printable, lines)))

    def _ground(self) -> str:
        return next(node.name for node in self._testbed.mission.node if node.library)

    def _link_of(self, anchor: str) -> str:
        if any(node.name == anchor and node.uplink for node in self._testbed.mission.node):
            return "has an uplink"
        return "linked to the base" if anchor in self._watch.linked() else "only a ferry can reach it"

    async def _bring_residents(self) -> None:
        testbed, pace = self._testbed, self._options.pace
        residents = Residents(self._options.files, testbed.mission, pace, self._tally, self._say)
        linked = [anchor for anchor in self._anchors if anchor in self._watch.linked()]

        async def is_listed(anchor: str) -> bool:
            with contextlib.suppress(aiohttp.ClientError, TimeoutError):
                url = f"{testbed.url(anchor)}/library/{quote(residents.smallest.name)}"
                async with testbed.session.head(url) as response:
                    return response.ok
            return False

        async def live(community: int, anchor: str) -> None:
            # Where a link will soon bring the catalogue, nobody is made to wait for a ferry.
            while anchor in linked and not await is_listed(anchor):
                await asyncio.sleep(1)
            await residents.live(anchor, testbed.url(anchor), community)

        await asyncio.gather(
            *(live(community, anchor) for community, anchor in enumerate(self._anchors)),
            watch_for_relocations(
                testbed.session, {anchor: testbed.url(anchor) for anchor in linked}, residents, self._tally, self._say
            ),
        )

    def _unused(self, name: str) -> str:
        """So that no notice takes the place of one of the user's files."""
        is_taken = any(file.name == name for file in self._options.files)
        return self._unused(f"Demo {name}") if is_taken else name

    async def _publish_notices(self) -> float:
        """Gives the time at which the urgent one was published."""
        testbed, published_s = self._testbed, math.inf
        notices = [(NOTICE_NAME, NOTICE, Terms(urgent=True))]
        notices += [(*local_notice(area), Terms(area=area)) for area in dict.fromkeys(self._anchors.values())]
        for name, text, terms in notices:
            (path := testbed.folder / "notice.txt").write_text(text, "utf-8")
            ground = Uploader(testbed.operator.client(testbed.fleet_url(self._ground())))
            await (publisher := Publisher(testbed.operator, ground, terms)).upload(
                [look_at(self._unused(name), str(path))]
            )
            await publisher.commit()
            published_s = min(published_s, time.monotonic())
        self._say("an urgent notice is published")
        return published_s

    def _print_events(self) -> None:
        while self._events:
            self._console.print(self._events.popleft())

    def _judge_speed(self) -> bool:
        testbed, speed = self._testbed, self._options.speed
        if self._options.backend.kind != "builtin":
            if words := strain({name: testbed.seen(name) for name in testbed.system_ids}, speed):
                self._console.print(printable(f"{words[0].upper()}{words[1:]}."))
            return bool(words)
        is_slow = bool(self._let_go) and self._speed() < _KEPT_UP * self._options.speed
        if is_slow:
            self._console.print(
                f"This machine cannot keep up: it is running at {self._speed():g} times real time, not "
                f"{self._options.speed:g}. The clock waits for it, so the rehearsal only takes longer."
            )
        return is_slow

    async def _display(self) -> None:
        is_live, said_s = self._console.is_terminal and not self._options.headless, real_s()
        judged_s = real_s() + _JUDGED_AFTER_S
        with Live(console=self._console, auto_refresh=False) if is_live else contextlib.nullcontext() as live:
            while True:
                self._testbed.require_running()
                self._print_events()
                if real_s() > judged_s and self._judge_speed():
                    judged_s = math.inf
                if live:
                    view = live_view(self._testbed, self._watch, self._tally, self._waypoints(), self._elapsed_s())
                    live.update(view, refresh=True)
                elif real_s() - said_s >= _HEADLESS_EVERY_S:
                    said_s = real_s()
                    self._console.print(summary(self._tally, self._waypoints(), self._elapsed_s()))
                await asyncio.sleep(_REDRAW_S * self._speed())


async def run_demo(folder: Path, adopted: Adopted, world: World, options: Options) -> Figures:
    stop = stop_event(hang_up=True)
    async with open_testbed(folder, adopted.mission, options.backend, world) as testbed:
        if adopted.mission.origin:
            command = [*testbed.python("the origin"), "sitl.demo.origin", options.origin_port]
            testbed.processes["the origin"] = Process("the origin", command, folder / "origin.log")
        await testbed.prepare()
        show = Show(testbed, adopted, options)
        running, stopping = asyncio.create_task(show.run()), asyncio.create_task(stop.wait())
        await asyncio.wait(
            [running, stopping],
            timeout=min(1e9, options.began_s + options.duration_s - time.monotonic()),
            return_when=asyncio.FIRST_COMPLETED,
        )
        figures = show.figures()
        running.cancel()
        try:
            await running
        except asyncio.CancelledError:
            pass
        except ExceptionGroup as failures:
            raise _cause(failures) from None
        finally:
            show.finish()
            world.clock.stop()
    return figures


def _cause(failure: Exception) -> Exception:
    if isinstance(failure, ExceptionGroup):
        return _cause(failure.exceptions[0])
    return UserError(f"the demo {failure}; the machine may be too busy") if isinstance(failure, TimedOut) else failure
