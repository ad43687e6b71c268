"""The people at the base. They go by the coordinator's status, as they would by its console."""

import asyncio
import contextlib
from collections.abc import Callable

from coordinator.messages import Command, FleetView, NodeRow, Outcomes
from sitl.autopilot.autopilot import SWAP_BATTERY
from sitl.testbed import BOOT_S, Testbed
from skycache.errors import UserError

_LOOK_EVERY_S = 3


class Crew:
    def __init__(self, testbed: Testbed, say: Callable[[str], None], *, approves: bool) -> None:
        self.swaps = 0
        self.view: FleetView | None = None
        self._testbed, self._say, self._approves = testbed, say, approves
        self._swapping: set[str] = set()

    async def keep_working(self) -> None:
        async with asyncio.TaskGroup() as hands:
            while True:
                with contextlib.suppress(UserError):  # a coordinator that is too busy to answer
                    self.view = await self._testbed.operator.ask(FleetView, "status")
                    for row in self.view.nodes:
                        if self._wants_a_battery(row):
                            self._swapping.add(row.name)
                            hands.create_task(self._swap(row.name))
                        elif self._approves and row.proposal and row.name not in self._swapping:
                            await self._approve(row.name, row.proposal.id, row.proposal.reason)
                await asyncio.sleep(_LOOK_EVERY_S)

    def _wants_a_battery(self, row: NodeRow) -> bool:
        """The status may be old, so they also look at the aircraft."""
        if not row.needs_battery or row.name in self._swapping or row.name not in self._testbed.system_ids:
            return False
        seen = self._testbed.seen(row.name)
        return not seen.armed and not seen.crash and seen.battery_percent < 100 and self._testbed.is_at_pad(row.name)

    async def _approve(self, name: str, proposal_id: str, reason: str) -> None:
        command = Command(action="approve", node=name, proposal=proposal_id)
        if all(each.done for each in (await self._testbed.operator.ask(Outcomes, "command", command)).outcomes):
            self._say(f"the operator approved for {name}: {reason}")

    async def _swap(self, name: str) -> None:
        """The mission's `swap` runs from the power going off to the node's being up again."""
        testbed, seen = self._testbed, self._testbed.seen(name)
        assert testbed.mission.flight
        swap_s = testbed.mission.flight.swap_s
        off_s = max(swap_s - BOOT_S, swap_s / 2, 1)
        self._say(f"the crew is changing the battery of {name}, which has {seen.battery_percent} % left")
        testbed.unpowered.add(name)
        testbed.kill(name)
        testbed.observer.command(testbed.system_ids[name], SWAP_BATTERY, off_s)
        await asyncio.sleep(off_s)
        await testbed.start(name)
        self.swaps += seen.battery_percent == 100
        self._swapping.remove(name)
