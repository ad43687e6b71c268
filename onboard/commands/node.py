"""Run a node: a cache and portal on its own, or one of a fleet."""

import argparse
import contextlib
import gc
import logging
import socket
import sys
from pathlib import Path

import uvloop

from onboard.node import Node, open_node
from onboard.store.drive_check import store_in_library
from skycache.config.address import Address, listen
from skycache.config.settings import load_settings
from skycache.errors import UserError
from skycache.node_settings import NodeSettings, origin_table
from skycache.protocol.keys import Identity
from skycache.runtime.daemon import keep_reloading, return_large_buffers, stop_event
from skycache.runtime.notify import feed_watchdog, notify

log = logging.getLogger(__name__)

DEFAULT_FLEET_PORT = 8081
_FLAGS = ("origin", "library", "listen", "fleet_listen", "data", "capacity")
_NEED_A_RESTART = (
    "listen",
    "fleet_listen",
    "data",
    "capacity_bytes",
    "free_floor_bytes",
    "policy",
    "library",
    "key",
    "ageing",
    "flight",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, metavar="FILE", help="settings in TOML; flags override them")
    parser.add_argument("--origin", action="append", metavar="[/PREFIX=]URL", help="a site to pull through; repeatable")
    parser.add_argument(
        "--public-origin",
        action="append",
        metavar="[/PREFIX=]URL",
        help="the same, for a site that is alike for everyone",
    )
    parser.add_argument("--library", metavar="FOLDER", help="a folder to serve under /library/")
    parser.add_argument("--listen", metavar="HOST:PORT", help="for residents (default 127.0.0.1:8080)")
    parser.add_argument(
        "--fleet-listen",
        metavar="HOST:PORT",
        help="for peers and /metrics (default 127.0.0.1:8081, or a free port)",
    )
    parser.add_argument("--data", metavar="DIR", help="where the store lives (default ./skycache-data)")
    parser.add_argument("--capacity", metavar="SIZE", help="the most that the store may hold (default 1GiB)")


def _settings(arguments: argparse.Namespace) -> NodeSettings:
    flags = {name: getattr(arguments, name) for name in _FLAGS}
    if public := [origin_table(text) | {"public": True} for text in arguments.public_origin or ()]:
        flags["origin"] = [*(arguments.origin or ()), *public]
    return load_settings(NodeSettings, arguments.config, flags)


def run(arguments: argparse.Namespace) -> int:
    settings = _settings(arguments)
    identity = Identity.load(settings.key) if settings.key else None
    if identity and identity.member.role in ("operator", "coordinator"):
        raise UserError(
            f"{settings.key} is the key of the {identity.member.role}; give the node its own from `skycache init`"
        )
    # A drive may come later, but its place is named in full. This is a slip of the hand.
    if arguments.library and not (typed := Path(arguments.library).expanduser()).is_absolute() and not typed.exists():
        raise UserError(f"--library {typed}: No such file or directory; correct it, or give a drive's full path")
    if settings.library and (problem := store_in_library(settings.data, settings.library)):
        raise UserError(problem)
    return_large_buffers()
    sys.setswitchinterval(0.001)  # the threads that wait on the card get their turn promptly, and so does the loop
    with listen(settings.listen, "--listen") as users, _fleet_socket(settings) as fleet:
        uvloop.run(_serve(arguments, settings, identity, users, fleet))
    return 0


def _fleet_socket(settings: NodeSettings) -> socket.socket:
    if settings.fleet_listen:
        return listen(settings.fleet_listen, "--fleet-listen")
    with contextlib.suppress(UserError):
        return listen(Address("127.0.0.1", DEFAULT_FLEET_PORT), "--fleet-listen")
    return listen(Address("127.0.0.1", 0), "--fleet-listen")


async def _serve(
    arguments: argparse.Namespace,
    settings: NodeSettings,
    identity: Identity | None,
    users: socket.socket,
    fleet: socket.socket,
) -> None:
    stop = stop_event()
    gc.disable()  # a large store makes a million objects here, and none is garbage
    async with contextlib.AsyncExitStack() as stack:
        node = await stack.enter_async_context(open_node(settings, identity))
        appliers = [node.apply]
        if node.post:
            from onboard.member import join_fleet

            appliers.append((await stack.enter_async_context(join_fleet(node, node.post, Address.of(fleet).url))).apply)
        gc.freeze()
        gc.enable()

        def reload() -> list[str]:
            new = _settings(arguments)
            for apply in appliers:
                apply(new)
            return [
                name.removesuffix("_bytes") for name in _NEED_A_RESTART if getattr(new, name) != getattr(settings, name)
            ]

        node.tasks.start(keep_reloading(reload))
        node.tasks.start(feed_watchdog())
        _announce(node, users, fleet)
        await node.serve(users, fleet, stop)
        notify("STOPPING=1")


def _announce(node: Node, users: socket.socket, fleet: socket.socket) -> None:
    log.info("serving residents on %s, and metrics on %s/metrics", Address.of(users).url, Address.of(fleet).url)
    if "listen" not in node.settings.model_fields_set:
        log.info("only this machine can connect; --listen 0.0.0.0:8080 lets others in")
    notify("READY=1")
