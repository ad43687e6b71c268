"""What happens to the catalogue with no operator's word: library files, steps of the clock, and old withdrawals."""

import asyncio
import contextlib
import itertools
import logging
import time
from collections.abc import Callable, Iterable, Mapping

from coordinator.service.clock_steps import ClockReading
from coordinator.service.library import Librarian
from coordinator.service.state.database import Deposed
from coordinator.service.state.fleet import Fleet
from coordinator.settings import Station
from skycache.protocol.voids import Void

log = logging.getLogger(__name__)

_CLOCK, _DEAD, _LATEST = "clock", "dead listings", "latest listing"  # their keys in the database
_TICK_S = 0.5
_TICKS_PER_VOIDING = 10


class CatalogueUpkeep:
    def __init__(self, librarian: Librarian, fleet: Fleet, stations: Callable[[], Iterable[Station]]) -> None:
        self._librarian, self._fleet, self._stations = librarian, fleet, stations
        self._clock = ClockReading.now(librarian.last_number)
        self._dead = 0, "{}"

    def step_s(self, memos: Mapping[str, str]) -> float:
        """How far the date has been set since these were saved."""
        return ClockReading.model_validate_json(memos.get(_CLOCK, "{}")).step_s(self._clock)

    async def recall(self, memos: Mapping[str, str]) -> None:
        """Once the listings have been loaded."""
        librarian, clock = self._librarian, ClockReading.model_validate_json(memos.get(_CLOCK, "{}"))
        librarian.dead.update(Void.model_validate_json(memos.get(_DEAD, "{}")).numbers())
        librarian.last_number = max(librarian.last_number, int(memos.get(_LATEST, 0)))
        is_same_boot = _CLOCK in memos and clock.boot == self._clock.boot
        self._clock = clock if is_same_boot else ClockReading.now(librarian.last_number)
        await self.notice_the_clock()

    def memos(self) -> dict[str, str]:
        dead = self._librarian.dead
        if self._dead[0] != len(dead):
            self._dead = len(dead), Void.of(dead).model_dump_json()
        return {_CLOCK: self._clock.model_dump_json(), _DEAD: self._dead[1], _LATEST: str(self._librarian.last_number)}

    async def keep_up(self) -> None:
        with contextlib.suppress(Deposed):
            for tick in itertools.count():
                await self.notice_the_clock()
                for node in list(self._fleet.nodes.values()):
                    offer, node.offer = node.offer, None
                    if offer and offer.manifests:
                        await self._librarian.take_offer(offer.manifests, node.name)
                if tick % _TICKS_PER_VOIDING == 0:
                    await self._void_old_withdrawals()
                await asyncio.sleep(_TICK_S)

    async def notice_the_clock(self) -> None:
        """Also before anything is dated, or it would be shifted with the rest."""
        clock = ClockReading.now(self._clock.after_listing)
        if step_s := self._clock.step_s(clock):
            log.warning(
                "this computer's date has been changed by %.0f s; notices keep the time that they had left", step_s
            )
            self._clock = clock
            await self._librarian.shift_dates(round(step_s), clock.after_listing)

    async def _void_old_withdrawals(self) -> None:
        """The first release knows no voids, so it needs every withdrawal by name."""
        nodes = [(station.role, self._fleet[station.name]) for station in self._stations()]
        grounds = [node for role, node in nodes if role == "ground"]
        if all(not node.status or node.status.protocol > 1 for _, node in nodes):
            await self._librarian.void_old_withdrawals(
                lambda each: any(node.held(each) for node in grounds), time.monotonic()
            )
