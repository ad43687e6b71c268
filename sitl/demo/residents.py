"""Simulated residents. They know nothing but HTTP, and hold every byte against its source."""

import asyncio
import contextlib
import itertools
import os
import random
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import aiohttp
from yarl import URL

from coordinator.mission.file import Mission
from sitl.demo.origin import bulletin
from skycache.node_settings import OriginSettings
from skycache.protocol.folder import Found, stamp_of
from skycache.protocol.segments import SEGMENT_BYTES

SOURCES = ("local", "peer", "ferry", "origin")
WAIT_S = 60
_WHOLE_BYTES = 2 * SEGMENT_BYTES
_FAVOURITES = 48
# In pauses between one phone's requests:
_TASTE, _BULLETIN = 45, 6


class Pace(NamedTuple):
    phones: int  # at a time, in each community
    pause_s: float
    promise_every_s: float  # how often an anchor is asked when the next ferry is due


BUSY, CALM = Pace(5, 1, 5), Pace(3, 60, 60)  # for the little valley, and for a mission of hours


@dataclass
class Tally:
    served_from: Counter[str] = field(default_factory=lambda: Counter(dict.fromkeys(SOURCES, 0)))
    by_anchor: defaultdict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    refused: int = 0
    broken: int = 0
    checked_bytes: int = 0
    wrong_bytes: int = 0
    relocations: int = 0

    @property
    def requests(self) -> int:
        return self.served_from.total() + self.refused + self.broken


def _wrong_bytes(got: bytes, expected: bytes) -> int:
    return 0 if got == expected else sum(a != b for a, b in itertools.zip_longest(got, expected))


def _read(file: Found, start: int, stop: int) -> bytes | None:
    """None if its owner has changed it since the demo began."""
    with contextlib.suppress(OSError), Path(file.path).open("rb") as opened:
        data = os.pread(opened.fileno(), stop - start, start)
        return data if stamp_of(os.fstat(opened.fileno())) == file.stamp else None
    return None


class Residents:
    def __init__(
        self, files: Sequence[Found], mission: Mission, pace: Pace, tally: Tally, say: Callable[[str], None]
    ) -> None:
        self.pace, self._tally, self._say, self._began_s = pace, tally, say, time.monotonic()
        self._news = OriginSettings.model_validate(mission.origin[0]) if mission.origin else None
        self._uplinked = {node.name for node in mission.node if node.uplink}
        # Some of every size, the smallest among them, in an order that has nothing to do with size.
        by_size = sorted(files, key=lambda file: (not file.size_bytes, file.size_bytes))
        self.smallest, self.favourites = by_size[0], by_size[:: -(-len(by_size) // _FAVOURITES)]
        random.Random(0).shuffle(self.favourites)

    def _pauses(self) -> float:
        return (time.monotonic() - self._began_s) / self.pace.pause_s

    async def live(self, anchor: str, url: str, community: int) -> None:
        await asyncio.gather(*(self._browse(anchor, url, community, number) for number in range(self.pace.phones)))

    async def _browse(self, anchor: str, url: str, community: int, number: int) -> None:
        """Each phone has an address of its own, since a node counts one phone's repeats only once."""
        chance = random.Random(f"{anchor} {number}")
        for visit in itertools.count():
            address = f"127.{community + 1}.{number + 1}.{(visit // 8) % 3 + 1}"
            async with aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(local_addr=(address, 0)), auto_decompress=False
            ) as session:
                if number == 0 and self._news:  # with no uplink, it hears of each bulletin a little later
                    latest = max(1, int(self._pauses() / _BULLETIN - 0.5 * (anchor not in self._uplinked)) + 1)
                    path, host = f"{self._news.prefix}{latest}", {"host": self._news.host} if self._news.host else {}
                    await self._get(session, anchor, url + path, host, partial(bulletin, latest), path[1:])
                else:
                    await self._download(
                        session,
                        anchor,
                        url,
                        self.smallest if number == 1 and not visit else self._choose(chance, community),
                        chance,
                    )
            await asyncio.sleep(self.pace.pause_s * chance.uniform(0.5, 1.5))

    def _choose(self, chance: random.Random, community: int) -> Found:
        """Each crowd has a third of the files for its own. The first two change places now and then."""
        crowd = (community + int(self._pauses() / _TASTE)) % 2 if community < 2 else community % 3
        ranked = self.favourites[crowd::3] or self.favourites
        return chance.choices(ranked, [1 / rank for rank in range(1, len(ranked) + 1)])[0]

    async def _download(
        self, session: aiohttp.ClientSession, anchor: str, url: str, file: Found, chance: random.Random
    ) -> None:
        start, stop, headers = 0, file.size_bytes, {}
        if file.size_bytes > _WHOLE_BYTES:  # as a player would: mostly from the beginning, sometimes a seek
            start = (
                0 if file is self.smallest and chance.random() < 0.9 else int(file.size_bytes * chance.random() ** 6)
            )
            stop = min(file.size_bytes, start + chance.randint(1, SEGMENT_BYTES // 2))
            headers = {"range": f"bytes={start}-{stop - 1}"}
        await self._get(
            session, anchor, f"{url}/library/{quote(file.name)}", headers, partial(_read, file, start, stop), file.name
        )

    async def _get(
        self,
        session: aiohttp.ClientSession,
        anchor: str,
        url: str,
        headers: dict[str, str],
        expected: Callable[[], bytes | None],
        name: str,
    ) -> None:
        tally, began_s = self._tally, time.monotonic()
        try:
            async with session.get(URL(url, encoded=True), headers={"prefer": f"wait={WAIT_S}", **headers}) as response:
                body = await response.read()
        except (aiohttp.ClientError, TimeoutError):
            tally.broken += 1
            return
        if not response.ok:
            tally.refused += 1
            return
        if (source_bytes := await asyncio.to_thread(expected)) is not None:
            tally.checked_bytes += len(body)
            tally.wrong_bytes += _wrong_bytes(body, source_bytes)
        source = response.headers["cache-status"].rpartition("detail=")[2]
        tally.served_from[source] += 1
        tally.by_anchor[anchor][source] += 1
        if source == "ferry" and time.monotonic() - began_s > 1:
            self._say(
                f"the ferry brought {name} to {anchor}, {time.monotonic() - began_s:.0f} s after it was asked for"
            )


async def watch_for_relocations(
    session: aiohttp.ClientSession, urls: dict[str, str], residents: Residents, tally: Tally, say: Callable[[str], None]
) -> None:
    """Seen from outside: a file goes from one anchor alone to the other alone, and is never missing from both."""

    async def is_held(url: str, file: Found) -> bool:
        async with session.head(
            URL(f"{url}/library/{quote(file.name)}", encoded=True), headers={"cache-control": "only-if-cached"}
        ) as response:
            return response.ok

    first_holder: dict[str, str] = {}
    while True:
        await asyncio.sleep(residents.pace.pause_s)
        for file in residents.favourites:
            with contextlib.suppress(aiohttp.ClientError, TimeoutError):
                holders = [anchor for anchor, url in urls.items() if await is_held(url, file)]
                before = first_holder.get(file.name)
                if len(holders) == 1 and before and before not in holders:
                    tally.relocations += 1
                    say(f"{file.name} moved from {before} to {holders[0]}")
                if len(holders) < 2:
                    first_holder[file.name] = holders[0] if holders else ""
