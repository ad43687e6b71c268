"""Watching from outside the daemons: the autopilots by MAVLink, and the anchors by a phone's HTTP."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from urllib.parse import quote

import aiohttp

from sitl.demo.logbook import Aircraft, Logbook
from sitl.testbed import Testbed

_LOOK_EVERY_S = 0.2
_KNOCK_EVERY_S = 1
_ONLY_IF_HELD = {"cache-control": "only-if-cached"}  # which does not count as asking for it


class Watch:
    def __init__(self, testbed: Testbed, say: Callable[[str], None]) -> None:
        assert testbed.world
        self.logbook = Logbook(testbed.world.ground, say)
        self.urgent_delivered_s: dict[str, float] = {}
        self._testbed, self._say = testbed, say
        self._anchors = {
            area.name: [node.name for node in testbed.mission.node if node.community == area.name]
            for area in testbed.mission.areas
        }
        self._ferries = [node.name for node in testbed.mission.node if node.role == "ferry" and node.autopilot]

    def linked(self) -> set[str]:
        """The nodes that reach a ground node now, directly or through others, with no ferry."""
        nodes = [node for node in self._testbed.mission.node if node.role != "ferry"]
        found = [node.name for node in nodes if node.role == "ground"]
        for name in found:
            found += [node.name for node in nodes if node.name not in found and self._testbed.in_reach(name, node.name)]
        return set(found)

    def _ferries_at(self, community: str) -> list[str]:
        testbed = self._testbed
        return [
            ferry
            for ferry in self._ferries
            if testbed.seen(ferry).is_airborne and any(testbed.in_reach(ferry, a) for a in self._anchors[community])
        ]

    async def keep_watching_flights(self) -> None:
        testbed = self._testbed
        while True:
            self.logbook.see(
                {
                    name: Aircraft(position, seen.is_airborne, testbed.is_at_pad(name), seen.crash)
                    for name in testbed.system_ids
                    if (seen := testbed.seen(name)).track and (position := testbed.position(name))
                }
            )
            for community in self._anchors:
                self.logbook.meet(community, self._ferries_at(community), time.monotonic())
            await asyncio.sleep(_LOOK_EVERY_S)

    async def keep_hearing_promises(self, every_s: float) -> None:
        """Only where a ferry is needed, and only while none is there."""
        testbed = self._testbed
        while True:
            await asyncio.sleep(every_s)
            linked = self.linked()
            for community, anchors in self._anchors.items():
                if (
                    anchors
                    and anchors[0] not in linked
                    and not any(testbed.in_reach(ferry, anchors[0]) for ferry in self._ferries)
                ):
                    with contextlib.suppress(aiohttp.ClientError, TimeoutError):
                        async with testbed.session.get(f"{testbed.url(anchors[0])}/_sky/catalogue") as response:
                            in_s = (await response.json()).get("next_ferry_s")
                        if self._ferries and not self._ferries_at(community):
                            self.logbook.hear_promise(community, in_s, time.monotonic())

    async def follow_notice(self, name: str, text: bytes, published_s: float) -> None:
        testbed = self._testbed

        async def is_held(anchor: str) -> bool:
            with contextlib.suppress(aiohttp.ClientError, TimeoutError):
                url = f"{testbed.url(anchor)}/library/{quote(name)}"
                async with testbed.session.get(url, headers=_ONLY_IF_HELD) as response:
                    return await response.read() == text
            return False

        async def follow(community: str, anchors: list[str]) -> None:
            while not any([await is_held(anchor) for anchor in anchors]):
                await asyncio.sleep(_KNOCK_EVERY_S)
            self.urgent_delivered_s[community] = round(time.monotonic() - published_s, 1)
            self._say(f"the urgent notice reached {community}")

        await asyncio.gather(*(follow(community, anchors) for community, anchors in self._anchors.items() if anchors))
