"""Addresses to listen on."""

import errno
import socket
from typing import NamedTuple

from skycache.errors import UserError

DEFAULT_COORDINATOR_PORT = 8090


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        host, _, port = text.strip().rpartition(":")
        if not (host and port.isascii() and port.isdigit() and len(port) <= 5 and int(port) < 65536):
            raise ValueError(f"{text!r} is not HOST:PORT; write it like 127.0.0.1:8080 or 0.0.0.0:80")
        return cls(host.strip("[]"), int(port))

    @classmethod
    def of(cls, listener: socket.socket) -> "Address":
        return cls(*listener.getsockname()[:2])

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def url(self) -> str:
        return f"http://{self}"


def listen(address: Address, setting: str) -> socket.socket:
    """Bind now, so that a taken port is reported before anything else has started."""
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        return socket.create_server(address, family=family, backlog=2048)
    except (OSError, TypeError) as error:
        cause = {
            errno.EADDRINUSE: "the port is in use",
            errno.EACCES: "this user may not use that port",
        }.get(getattr(error, "errno", 0), "that is not an address of this machine")
        raise UserError(f"cannot listen on {address}: {cause}; choose another with {setting}") from None
