"""Flying the tests on a back end, or on an autopilot that is already running."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Literal, NamedTuple

from sitl.backends import Backend
from sitl.observer import Observer
from sitl.suite import field as site
from sitl.suite import flights
from sitl.suite.field import Failure, Field
from sitl.suite.lossy import LossyLink
from sitl.testbed import Testbed, TimedOut, open_testbed
from skycache.config.connection import Connection
from skycache.errors import UserError
from skycache.geo.places import LatLon
from skycache.protocol.keys import COORDINATOR


class Verdict(NamedTuple):
    name: str
    outcome: Literal["pass", "fail", "skip"]
    detail: str
    seconds: float = 0


class Attachment(NamedTuple):
    connection: Connection  # for the node
    ground_port: int  # for the observer


class _Found(NamedTuple):
    system_id: int
    home: LatLon
    amsl_m: float


async def _find(attachment: Attachment) -> _Found:
    try:
        observer = Observer(attachment.ground_port)
    except OSError as error:
        raise UserError(
            f"cannot listen on UDP port {attachment.ground_port}: {error.strerror}; choose another"
        ) from None
    watching = asyncio.create_task(observer.keep_watching())
    await asyncio.sleep(4)
    watching.cancel()
    await asyncio.wait([watching])
    placed = {system_id: seen for system_id, seen in observer.vehicles.items() if seen.track}
    if len(placed) != 1 or any(seen.armed for seen in placed.values()):
        raise UserError(
            f"UDP port {attachment.ground_port} must hear exactly one autopilot, disarmed and with a position; "
            f"it hears {len(placed)}"
        )
    [(system_id, seen)] = placed.items()
    return _Found(system_id, seen.now.place, seen.now.altitude_amsl_m)


async def _prepare(testbed: Testbed, field: Field, group: flights.Group, stack: contextlib.AsyncExitStack) -> None:
    async def between(port: int) -> int:
        link = field.lossy = LossyLink(companion_port := testbed.ports.udp())
        transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(lambda: link, ("127.0.0.1", port))
        stack.callback(transport.close)
        return companion_port

    testbed.between = between if flights.lossy_link in group.flights else None
    await testbed.prepare()
    for name in testbed.system_ids:
        await testbed.set_battery(name, group.endurance_s)


async def _last_words(testbed: Testbed) -> str:
    """What each gate last did, which is often the cause."""
    with contextlib.suppress(UserError):
        gates = {name: row.flight for name, row in (await testbed.view()).items() if row.flight}
        return "".join(f"; {name} is {own.state}: {own.reason}" for name, own in gates.items() if own.reason)
    return ""


async def fly_group(
    group: flights.Group, backend: Backend, folder: Path, attachment: Attachment | None
) -> AsyncIterator[Verdict]:
    names = [node["name"] for node in group.nodes if "home" in node]
    if attachment and len(names) > 1:
        for flight in group.flights:
            yield Verdict(flight.__name__, "skip", f"it needs {len(names)} vehicles")
        return
    found = await _find(attachment) if attachment else _Found(0, site.ORIGIN, site.GROUND_AMSL_M)
    folder.mkdir(parents=True)
    table = site.mission(found.home, found.amsl_m, group.nodes, group.endurance_s)
    async with open_testbed(folder, table, backend) as testbed, contextlib.AsyncExitStack() as stack:
        field, failed = Field(testbed, found.home), ""
        testbed.forced = {frozenset((name, COORDINATOR)): True for name in names}
        if attachment:
            testbed.system_ids = {names[0]: found.system_id}
            testbed.watch(attachment.ground_port)
            await testbed.prepare({names[0]: str(attachment.connection)})
        else:
            await _prepare(testbed, field, group, stack)
        await testbed.start(COORDINATOR, *names)
        for flight in group.flights:
            name, began_s = flight.__name__, time.monotonic()
            if attachment and flight in (flights.lossy_link, flights.failsafe):
                yield Verdict(
                    name, "skip", "it would tamper with the link or the parameters of an autopilot that is not ours"
                )
                continue
            try:
                site.require(not failed, f"not flown, since {failed} left the aircraft in an unknown state")
                field.mark()
                yield Verdict(name, "pass", await flight(field), round(time.monotonic() - began_s, 1))
            except (Failure, TimedOut, UserError) as error:
                failed = failed or name
                said = await _last_words(testbed) if failed == name else ""
                yield Verdict(name, "fail", f"{error}{said}", round(time.monotonic() - began_s, 1))
