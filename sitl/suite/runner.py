"""Flying the tests on a back end, or on an autopilot that is already running."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple

from sitl.backends import Backend
from sitl.health import strain
from sitl.observer import Observer
from sitl.suite import sites
from sitl.suite.field import Field
from sitl.suite.flights import FOR_ANY_AUTOPILOT, Flight
from sitl.suite.referee import Failure
from sitl.suite.sites import Site
from sitl.suite.wire import SerialWire, Wire
from sitl.testbed import Testbed, TimedOut, open_testbed
from skycache.config.connection import Connection
from skycache.errors import UserError
from skycache.geo.places import LatLon
from skycache.geo.terrain_files import write_terrain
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


async def _launch(field: Field, stack: contextlib.AsyncExitStack) -> None:
    testbed, site = field.testbed, field.site

    async def between(port: int) -> str:
        wire = (
            SerialWire(sites.BAUD, testbed.backend.speed, field.now_s)
            if site.link == "serial"
            else Wire(testbed.ports.udp(), field.now_s)
        )
        await asyncio.get_running_loop().create_datagram_endpoint(lambda: wire, ("127.0.0.1", port))
        stack.callback(wire.close)
        field.wire = wire
        return wire.connection

    testbed.baud = sites.BAUD if site.link == "serial" else None
    testbed.between = None if site.link == "direct" else between
    await testbed.prepare()
    for name in site.aircraft:
        await testbed.set_battery(name, site.endurance_s)


@contextlib.asynccontextmanager
async def _open_field(
    site: Site, backend: Backend, folder: Path, attachment: Attachment | None
) -> AsyncIterator[Field]:
    found = await _find(attachment) if attachment else _Found(0, sites.ORIGIN, sites.GROUND_AMSL_M)
    folder.mkdir(parents=True)
    mission = site.mission(found.home, found.amsl_m)
    if attachment:  # someone may be standing by it, so it gives the usual warning
        del mission["flight"]["takeoff_warning"]
    if ground := site.ridge and site.ridge.terrain(found.home, found.amsl_m):
        write_terrain(folder / "ridge.tif", ground)
        mission["terrain"] = "ridge.tif"
    # The pilot's transmitter is a loop in this process, which a busy machine may hold up.
    backend = replace(backend, parameters={"COM_RC_LOSS_T": 30.0, **backend.parameters})
    if site.link == "serial":  # the node and the cable cannot be hurried
        backend = replace(backend, speed=min(1, backend.speed))
    async with open_testbed(folder, mission, backend) as testbed, contextlib.AsyncExitStack() as stack:
        field = Field(testbed, site, found.home)
        testbed.ground, testbed.forced = ground, {frozenset((name, COORDINATOR)): True for name in site.aircraft}
        if attachment:
            testbed.system_ids = {sites.FERRY: found.system_id}
            testbed.watch(attachment.ground_port)
            await testbed.prepare({sites.FERRY: str(attachment.connection)})
        else:
            await _launch(field, stack)
        await testbed.start(COORDINATOR, *site.aircraft)
        yield field


async def _last_words(testbed: Testbed) -> str:
    """What each gate last did, which is often the cause."""
    with contextlib.suppress(UserError):
        gates = {name: row.flight for name, row in (await testbed.view()).items() if row.flight}
        return "".join(f"; {name} is {own.state}: {own.reason}" for name, own in gates.items() if own.reason)
    return ""


async def _fly(flight: Flight, field: Field) -> Verdict:
    began_s = time.monotonic()
    try:
        field.mark()
        detail = await flight(field)
        field.judge()
        return Verdict(flight.__name__, "pass", detail, round(time.monotonic() - began_s, 1))
    except (Failure, TimedOut, UserError) as error:
        detail, backend = f"{error}{await _last_words(field.testbed)}", field.testbed.backend
        if backend.kind != "builtin":  # even SIH loses its sensors if it is starved
            strained = strain({name: field.seen(name) for name in field.site.aircraft}, backend.speed)
            detail += strained and f"; {strained}"
        return Verdict(flight.__name__, "fail", detail, round(time.monotonic() - began_s, 1))


async def fly_simulated(site: Site, flights: Sequence[Flight], backend: Backend, logs: Path) -> AsyncIterator[Verdict]:
    """A failure leaves the aircraft in an unknown state, so the tests after it begin afresh."""
    waiting, folder = list(flights), logs / site.name
    while waiting:
        async with _open_field(site, backend, folder, None) as field:
            while waiting:
                yield (verdict := await _fly(waiting.pop(0), field))
                if verdict.outcome == "fail":
                    folder = logs / f"{site.name}-after-{verdict.name}"
                    break


async def fly_attached(
    site: Site, flights: Sequence[Flight], attachment: Attachment, logs: Path
) -> AsyncIterator[Verdict]:
    field: Field | None = None
    failed = ""
    async with contextlib.AsyncExitStack() as stack:
        for flight in flights:
            name = flight.__name__
            if len(site.aircraft) > 1:
                yield Verdict(name, "skip", f"it needs {len(site.aircraft)} vehicles")
            elif flight not in FOR_ANY_AUTOPILOT:
                yield Verdict(name, "skip", "it would fly far, or tamper with an autopilot that is not ours")
            elif failed:
                yield Verdict(name, "fail", f"not flown, since {failed} left the aircraft in an unknown state")
            else:
                if not field:
                    field = await stack.enter_async_context(_open_field(site, Backend(), logs / site.name, attachment))
                yield (verdict := await _fly(flight, field))
                failed = name if verdict.outcome == "fail" else ""
