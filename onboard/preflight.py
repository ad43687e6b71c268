"""The checks that `skycache check` makes. None changes the store, or sends the autopilot anything but questions."""

import asyncio
import contextlib
import os
import shutil
import tempfile
import time
from collections.abc import AsyncIterator, Iterator
from pathlib import Path
from typing import Literal, NamedTuple

import aiohttp

from onboard.portal.cautions import translation_cautions
from onboard.store.disk import Disk
from onboard.store.drive_check import look_over, store_in_library
from skycache.config.address import Address, listen
from skycache.config.units import format_size
from skycache.errors import UserError
from skycache.node_settings import NodeSettings
from skycache.protocol.client import Declined, FleetClient, Mistrusted, Unreachable, new_session
from skycache.protocol.keys import Identity
from skycache.protocol.plans import PLAUSIBLE_UNIX_S
from skycache.runtime.database import claim_folder


class Finding(NamedTuple):
    check: str
    outcome: Literal["ok", "warn", "fail"]
    detail: str  # unless all is well, it ends with what to do


def is_running(settings: NodeSettings) -> bool:
    try:
        if settings.data.is_dir():
            os.close(claim_folder(settings.data, "data"))
    except UserError as error:
        return "another Skycache process" in str(error)
    return False


def check_key(path: Path) -> tuple[Identity | None, Finding]:
    try:
        identity = Identity.load(path)
    except UserError as error:
        return None, Finding("keys", "fail", str(error))
    if identity.member.role in ("operator", "coordinator"):
        return None, Finding(
            "keys", "fail", f"{path} is the {identity.member.role}'s key; take it off this node, and use the node's own"
        )
    if path.stat().st_mode & 0o007:
        return identity, Finding("keys", "warn", f"anyone on this machine can read {path}; run chmod 600 on it")
    return identity, Finding("keys", "ok", f"{identity.name}, {identity.member.role}")


def check_disk(settings: NodeSettings) -> Finding:
    existing = next(folder for folder in (settings.data, *settings.data.absolute().parents) if folder.exists())
    try:
        Disk(settings.data, 0).check_format()
        with tempfile.TemporaryFile(dir=existing) as file:
            file.write(b"x")
            file.flush()
            os.fsync(file.fileno())
        objects = settings.data / "objects"
        used_bytes = sum(entry.stat().st_size for entry in os.scandir(objects)) if objects.is_dir() else 0
    except UserError as error:
        return Finding("disk", "fail", str(error))
    except OSError as error:
        return Finding(
            "disk", "fail", f"cannot write in {existing}: {error.strerror}; mend the disk, or change the setting data"
        )
    room_bytes = shutil.disk_usage(existing).free - settings.free_floor_bytes
    if room_bytes <= 0:
        return Finding(
            "disk", "fail", "free space is below free_floor, so nothing would be stored; make room, or lower free_floor"
        )
    if room_bytes + used_bytes < settings.capacity_bytes:
        return Finding(
            "disk",
            "warn",
            f"only {format_size(room_bytes + used_bytes)} of the capacity will fit; lower capacity, or make room",
        )
    return Finding("disk", "ok", f"{format_size(settings.capacity_bytes)} fits in {settings.data}")


def _check_library(data: Path, library: Path) -> Finding:
    """The node starts without its drive, so that is only a warning."""
    if problem := store_in_library(data, library):
        return Finding("library", "fail", problem)
    is_well, detail = look_over(library)
    return Finding("library", "ok" if is_well else "warn", detail)


def check_this_machine(settings: NodeSettings) -> Iterator[Finding]:
    yield check_disk(settings)
    if settings.library:
        yield _check_library(settings.data, settings.library)
    if settings.portal.translations:
        findings = [Finding("languages", "warn", text) for text in translation_cautions(settings.portal)]
        yield from findings or [Finding("languages", "ok", "every string is translated")]
    if time.time() < PLAUSIBLE_UNIX_S:
        yield Finding(
            "clock",
            "warn",
            "it has not been set. The fleet works without, but HTTPS origins do not; set it, or run NTP",
        )
    else:
        yield Finding("clock", "ok", time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime()))
    yield _check_ports(settings)


def _check_ports(settings: NodeSettings) -> Finding:
    if is_running(settings):
        return Finding("ports", "ok", "the node is running, and holds them")
    addresses: dict[str, Address | None] = {"listen": settings.listen, "fleet_listen": settings.fleet_listen}
    try:
        with contextlib.ExitStack() as stack:
            for name, address in addresses.items():
                if address:
                    stack.enter_context(listen(address, f"the setting {name}"))
    except UserError as error:
        return Finding("ports", "fail", str(error))
    return Finding("ports", "ok", "free")


async def _greet(session: aiohttp.ClientSession, url: str, identity: Identity, check: str) -> Finding:
    """Any signed answer proves both keys, so this asks for a route that does nothing."""
    client = FleetClient(session, url, identity)
    try:
        with contextlib.suppress(Declined):
            await client.call("GET", "/v1/")
    except Unreachable as error:
        if isinstance(error, Mistrusted):
            return Finding(check, "fail", f"{url}: {error}; run `skycache init` again, and copy the folders out")
        return Finding(check, "warn", f"{url}: {error}; if it should be in reach now, check its address and the mesh")
    return Finding(check, "ok", f"{client.card.key if client.card else ''} at {url}")


async def check_fleet(settings: NodeSettings, identity: Identity) -> AsyncIterator[Finding]:
    async with new_session(3) as session:
        asked = [
            *((peer.url, "peers") for peer in settings.peers),
            *((url, "coordinator") for url in settings.coordinator),
        ]
        for finding in await asyncio.gather(*(_greet(session, url, identity, check) for url, check in asked)):
            yield finding
