"""Where the autopilot is, as the settings name it."""

from typing import Literal, NamedTuple

from skycache.config.address import Address

DEFAULT_BAUD = 57600


class Connection(NamedTuple):
    kind: Literal["udpin", "udpout", "serial"]
    where: str  # a host or a device
    number: int  # its port or its baud rate

    @classmethod
    def parse(cls, text: str) -> "Connection":
        scheme, _, rest = text.strip().partition("://")
        if scheme == "serial" and rest.startswith("/"):
            device, _, baud = rest.rpartition(":")
            return (
                cls("serial", device, int(baud))
                if baud.isdecimal() and len(baud) < 9
                else cls("serial", rest, DEFAULT_BAUD)
            )
        if scheme in ("udpin", "udpout"):
            return cls("udpin" if scheme == "udpin" else "udpout", *Address.parse(rest))
        raise ValueError(
            f"{text!r} is not a link; write udpin://127.0.0.1:14540, udpout://HOST:PORT or serial:///dev/ttyAMA0:921600"
        )

    def __str__(self) -> str:
        return f"{self.kind}://{self.where}:{self.number}"
