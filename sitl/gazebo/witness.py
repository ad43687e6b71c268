"""Watches where Gazebo's aircraft really are, and tells the ground link of a crash, as the stand-in does.

python -m sitl.gazebo.witness GROUND_PORT TERRAIN_FILE_OR_NOTHING LATITUDE,LONGITUDE,AMSL...

PX4 cannot be asked: its estimate runs on through a hillside, and it may take lying on its back for flight.
"""

import json
import math
import socket
import subprocess
import sys
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from sitl.autopilot.autopilot import CRASHED
from sitl.gazebo.world import WORLD_NAME, Site, aircraft_name
from sitl.processes import die_with_parent
from skycache.geo.places import LatLon, Position
from skycache.geo.terrain import Floats
from skycache.geo.terrain_files import read_terrain

_FLIPPED_DEG = 80  # PX4 leans 45 at most
_TOUCHING_M = 0.6  # from the ground to the feet of an aircraft that has any part on it
_HARD_M_S = 2.5  # PX4 descends at 1.5, and lands at 0.7
_LOOKS_BACK = 4


class Pose(NamedTuple):
    time_s: float
    point_m: Floats
    tilt_deg: float


def poses_in(line: str) -> Iterator[tuple[str, Pose]]:
    """Of a gz.msgs.Pose_V in JSON, which leaves out whatever is zero."""
    message = json.loads(line)
    stamp = message.get("header", {}).get("stamp", {})
    time_s = int(stamp.get("sec", 0)) + stamp.get("nsec", 0) / 1e9
    for pose in message.get("pose", ()):
        point_m = np.array([pose.get("position", {}).get(axis, 0) for axis in "xyz"], float)
        lean = math.hypot(*(pose.get("orientation", {}).get(axis, 0) for axis in "xy"))
        yield pose["name"], Pose(time_s, point_m, math.degrees(2 * math.asin(min(1, lean))))


class Witness:
    """Of one aircraft."""

    def __init__(self, site: Site) -> None:
        self.crash = ""
        self._site = site
        self._last: Pose | None = None
        self._speeds_m_s: deque[float] = deque([0], maxlen=_LOOKS_BACK)

    def see(self, pose: Pose) -> None:
        if (last := self._last) and (took_s := pose.time_s - last.time_s) > 0:
            self._speeds_m_s.append(math.dist(pose.point_m, last.point_m) / took_s)
        self._last = pose
        self.crash = self.crash or self._judge(pose)

    def _judge(self, pose: Pose) -> str:
        if (speed_m_s := max(self._speeds_m_s)) > _HARD_M_S and self._site.height_m(pose.point_m) < _TOUCHING_M:
            return f"it hit the ground at {speed_m_s:.0f} m/s"
        if pose.tilt_deg > _FLIPPED_DEG:
            height_m = self._site.height_m(pose.point_m)
            return (
                f"it flipped over, {height_m:.0f} m up" if height_m > 2 * _TOUCHING_M else "it fell over on the ground"
            )
        return ""


def main() -> None:
    port, terrain_file, *pads = sys.argv[1:]
    numbers = [[float(part) for part in pad.split(",")] for pad in pads]
    site = Site(
        {aircraft_name(n): Position(place=LatLon(*pad[:2]), altitude_amsl_m=pad[2]) for n, pad in enumerate(numbers)},
        terrain=read_terrain([Path(terrain_file)]) if terrain_file else None,
    )
    witnesses = {name: (Witness(site), mavlink.MAVLink(None, system, 1)) for system, name in enumerate(site.pads, 1)}
    command = ["gz", "topic", "-e", "--json-output", "-t", f"/world/{WORLD_NAME}/dynamic_pose/info"]
    with (
        socket.socket(type=socket.SOCK_DGRAM) as link,
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True, preexec_fn=die_with_parent) as topic,
    ):
        for line in topic.stdout or ():
            for name, pose in poses_in(line) if line.startswith("{") else ():
                if name in witnesses:
                    witness, voice = witnesses[name]
                    witness.see(pose)
                    if witness.crash:  # over and over, since UDP may lose it
                        text = mavlink.MAVLink_statustext_message(0, f"{CRASHED}{witness.crash}".encode())
                        link.sendto(text.pack(voice), ("127.0.0.1", int(port)))
    sys.exit("gz topic no longer gives the aircraft's poses")


if __name__ == "__main__":
    main()
