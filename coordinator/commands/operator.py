"""What the operator's commands share: their settings, and the call to the coordinator that leads."""

import argparse
import asyncio
import contextlib
import json
from collections.abc import AsyncIterator, Callable, Coroutine
from pathlib import Path
from typing import Any, TypeVar

import aiohttp
from pydantic import BaseModel, TypeAdapter

from coordinator.settings import OperatorSettings
from skycache.config.settings import load_settings
from skycache.errors import UserError
from skycache.protocol.client import Declined, FleetClient, Unreachable, new_session
from skycache.protocol.keys import Identity

T = TypeVar("T")

_CONNECT_S = 5
_PATIENCE_S = 20


class Conflict(UserError):
    """Something changed meanwhile, and it is worth beginning again."""


def add_common_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        type=Path,
        metavar="FILE",
        help="your operator.toml from `skycache init` (default: the one in this folder)",
    )
    parser.add_argument("--coordinator", metavar="URL", help="its address, if not the one in the settings")
    parser.add_argument("--key", metavar="FILE", help="your key, if not the one in the settings")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


class Operator:
    def __init__(self, session: aiohttp.ClientSession, settings: OperatorSettings) -> None:
        if not settings.key.exists():
            raise UserError(
                f"there is no key at {settings.key}; give --config with your operator.toml from `skycache init`"
            )
        self._session, self._identity = session, Identity.load(settings.key)
        self._coordinators = [self.client(url) for url in settings.coordinator]

    def client(self, url: str) -> FleetClient:
        return FleetClient(self._session, url, self._identity)

    async def ask(
        self, answer: type[T], path: str, message: BaseModel | None = None, patience_s: float = _PATIENCE_S
    ) -> T:
        problems = []
        for client in list(self._coordinators):
            try:
                body = message.model_dump_json().encode() if message else b""
                data = await client.call("POST" if message else "GET", f"/v1/{path}", body, patience_s=patience_s)
                self._coordinators.sort(key=lambda each: each is not client)
                return TypeAdapter(answer).validate_json(data)
            except Unreachable as error:
                problems.append(f"{client.url}: {error}")
            except Declined as error:
                if str(error) == "Not Found":  # the route itself
                    raise UserError("the coordinator runs an older release, which cannot do this; upgrade it") from None
                raise (Conflict if error.status == 409 else UserError)(str(error)) from None
        raise UserError(
            f"cannot use the coordinator at {', or at '.join(problems)}; check that it runs, "
            "or name it with --coordinator"
        )


@contextlib.asynccontextmanager
async def open_operator(arguments: argparse.Namespace) -> AsyncIterator[Operator]:
    file = arguments.config or (Path("operator.toml") if Path("operator.toml").exists() else None)
    settings = load_settings(OperatorSettings, file, {"coordinator": arguments.coordinator, "key": arguments.key})
    async with new_session(_CONNECT_S) as session:
        yield Operator(session, settings)


def run_with_operator(
    work: Callable[[Operator, argparse.Namespace], Coroutine[Any, Any, int]],
) -> Callable[[argparse.Namespace], int]:
    async def opened(arguments: argparse.Namespace) -> int:
        async with open_operator(arguments) as operator:
            return await work(operator, arguments)

    return lambda arguments: asyncio.run(opened(arguments))


def show(arguments: argparse.Namespace, value: BaseModel | dict[str, object], text: str) -> None:
    print((value.model_dump_json() if isinstance(value, BaseModel) else json.dumps(value)) if arguments.json else text)
