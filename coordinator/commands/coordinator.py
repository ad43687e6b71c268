"""Run the coordinator and its console."""

import argparse
import asyncio
import gc
import logging
import os
import socket
import sys
from pathlib import Path

import uvloop

from coordinator.console.routes import add_console
from coordinator.mission.provision import make_keys
from coordinator.service.api import make_api
from coordinator.service.leadership import Leadership
from coordinator.service.state.database import open_database
from coordinator.settings import CoordinatorSettings
from skycache.config.address import Address, listen
from skycache.config.settings import load_settings
from skycache.errors import UserError
from skycache.geo.terrain_files import read_terrain
from skycache.protocol.keys import Identity
from skycache.runtime.daemon import Tasks, allow_many_files, keep_reloading, stop_event
from skycache.runtime.database import claim_folder
from skycache.runtime.notify import feed_watchdog, notify
from skycache.runtime.server import serve

log = logging.getLogger(__name__)

GC_THRESHOLDS = 10_000, 5, 1000  # a plan makes millions of objects, and each full collection stops everything
_NEED_A_RESTART = ("listen", "data", "database", "base_map")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, metavar="FILE", help="coordinator.toml from `skycache init`")
    parser.add_argument(
        "--listen", metavar="HOST:PORT", help="for nodes, operators and the console (default 127.0.0.1:8090)"
    )
    parser.add_argument("--data", metavar="DIR", help="where its database lives (default ./skycache-coordinator)")


def _settings(arguments: argparse.Namespace) -> CoordinatorSettings:
    settings = load_settings(
        CoordinatorSettings, arguments.config, {"listen": arguments.listen, "data": arguments.data}
    )
    if settings.terrain:
        read_terrain(settings.terrain)  # or a standby would meet a bad file only as it takes over
    return settings


def _identity(settings: CoordinatorSettings) -> Identity:
    if settings.key is None:
        log.info(
            "no key is set, so this is a fleet with no nodes; the console's password is in %s",
            settings.data / "operator/password.txt",
        )
        return make_keys(settings.data / "coordinator.key", settings.data, ("operator",), {})
    if (identity := Identity.load(settings.key)).member.role != "coordinator":
        raise UserError(
            f"{settings.key} is the key of {identity.name}; give the coordinator its own from `skycache init`"
        )
    return identity


def run(arguments: argparse.Namespace) -> int:
    settings = _settings(arguments)
    allow_many_files()
    sys.setswitchinterval(0.001)  # so that the planning thread gives way to reports promptly
    gc.set_threshold(*GC_THRESHOLDS)
    with listen(settings.listen, "--listen") as listener:
        lock = claim_folder(settings.data, "--data")
        try:
            uvloop.run(_serve(arguments, settings, _identity(settings), listener))
        finally:
            os.close(lock)
    return 0


async def _serve(
    arguments: argparse.Namespace, settings: CoordinatorSettings, identity: Identity, listener: socket.socket
) -> None:
    stop, tasks = stop_event(), Tasks()
    async with open_database(settings.database, settings.data) as database:
        leadership = Leadership(settings, identity, database)
        app = make_api(leadership)
        add_console(app, leadership)

        def reload() -> list[str]:
            new = _settings(arguments)
            leadership.apply(new, _identity(new))
            return [name for name in _NEED_A_RESTART if getattr(new, name) != getattr(settings, name)]

        tasks.start(keep_reloading(reload))
        tasks.start(feed_watchdog())
        sitting = asyncio.create_task(leadership.keep())
        sitting.add_done_callback(lambda _: stop.set())
        try:
            await leadership.is_settled.wait(2)
            log.info("the console is at %s", Address.of(listener).url)
            notify("READY=1")
            await serve(app, listener, stop)
            notify("STOPPING=1")
        finally:
            await tasks.close()
            sitting.cancel()
            await asyncio.wait([sitting])
        if not sitting.cancelled():
            sitting.result()
