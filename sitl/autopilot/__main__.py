"""Runs stand-in autopilots on loopback. Each link keeps the first peer that it hears, as PX4's do."""

import argparse
import contextlib
import select
import socket
import time

from onboard.flight.link import frames_in, new_parser
from sitl.autopilot.autopilot import Autopilot, Side
from skycache.geo.places import LatLon

_STEP_S = 0.04  # of simulated time


class _Vehicle:
    def __init__(self, description: str, firmware: str) -> None:
        system_id, latitude, longitude, amsl_m, companion_port, ground_port = description.split(",")
        self.sockets: dict[socket.socket, Side] = {
            socket.socket(type=socket.SOCK_DGRAM): side for side in ("companion", "ground")
        }
        self._peers: dict[Side, object] = {
            "companion": ("127.0.0.1", int(companion_port)),
            "ground": ("127.0.0.1", int(ground_port)),
        }
        self._met: set[Side] = set()
        for link in self.sockets:
            link.bind(("127.0.0.1", 0))
            link.setblocking(False)
        home = LatLon(float(latitude), float(longitude))
        self.autopilot = Autopilot(
            int(system_id), home, float(amsl_m), self._send, "dev" if firmware == "dev" else "1.15.4"
        )

    def _send(self, side: Side, data: bytes) -> None:
        with contextlib.suppress(OSError):
            next(link for link, each in self.sockets.items() if each == side).sendto(data, self._peers[side])  # type: ignore[call-overload]

    def read(self, link: socket.socket) -> None:
        side = self.sockets[link]
        with contextlib.suppress(OSError):
            data, sender = link.recvfrom(65536)
            if side not in self._met:
                self._met.add(side)
                self._peers[side] = sender
            for message in frames_in(new_parser(), data):
                self.autopilot.hear(side, message)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m sitl.autopilot", description=__doc__)
    parser.add_argument("vehicles", nargs="+", metavar="ID,LAT,LON,AMSL_M,COMPANION_PORT,GROUND_PORT")
    parser.add_argument("--speed", type=float, default=1, help="times real time")
    parser.add_argument("--firmware", choices=("1.15.4", "dev"), default="1.15.4", help="whose traps to have")
    arguments = parser.parse_args()
    vehicles = [_Vehicle(description, arguments.firmware) for description in arguments.vehicles]
    owners, due_s = {link: vehicle for vehicle in vehicles for link in vehicle.sockets}, time.monotonic()
    while True:
        for link in select.select(list(owners), [], [], max(0, due_s - time.monotonic()))[0]:
            owners[link].read(link)
        if time.monotonic() >= due_s:
            due_s = max(due_s, time.monotonic() - 1) + _STEP_S / arguments.speed
            for vehicle in vehicles:
                vehicle.autopilot.tick(_STEP_S)


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main()
