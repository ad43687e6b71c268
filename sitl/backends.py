"""Launching autopilots: the stand-in, or a user's own PX4 build with its SIH simulator or with Gazebo."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from sitl import px4
from sitl.autopilot.battery import Battery
from sitl.gazebo import server
from sitl.gazebo.world import Site
from sitl.processes import PYTHON, Ports, Process, stop_all
from skycache.errors import UserError
from skycache.geo.fence import Zone
from skycache.geo.places import LatLon, Position
from skycache.geo.terrain import Terrain
from skycache.geo.terrain_files import write_terrain

KINDS = ("builtin", "px4-sih", "px4-gazebo")
SLOWEST = 0.25  # times real time
# As in the field: PX4's own Return follows the mission, and a mission goes on out of the transmitter's reach.
ADVISED = {"RTL_TYPE": 2, "COM_RCL_EXCEPT": 1}
_REHEARSAL_STEP_S = 0.1  # coarser, since it has hours to fly


class Pad(NamedTuple):
    name: str
    place: LatLon
    amsl_m: float
    battery: Battery | None = None  # for the stand-in; otherwise it has that of PX4's simulator
    baud: int | None = None  # the autopilot paces its companion link as if that were a serial port


@dataclass
class Launched:
    processes: list[Process]
    companion_ports: dict[str, int]  # where each vehicle sends for its companion
    ground_port: int


@dataclass(frozen=True)
class Backend:
    """Vehicle N is system N + 1."""

    kind: str = "builtin"
    build: Path | None = None
    speed: float = 1
    parameters: Mapping[str, float] = field(default_factory=dict)  # which PX4 starts with

    @property
    def ready_within_s(self) -> float:
        return (40 if self.kind == "builtin" else 180) / min(1, self.speed)

    def check(self) -> None:
        if self.kind == "px4-gazebo":
            server.check(px4.Install.at(self.build))
        elif self.kind == "px4-sih" and not (install := px4.Install.at(self.build)).has("simulator_sih"):
            raise UserError(f"the PX4 in {install.root} has no SIH; build px4_sitl_default, or use the package px4")

    def launch(
        self,
        pads: Sequence[Pad],
        fence: Sequence[Zone],
        folder: Path,
        ports: Ports,
        ground: Terrain | None = None,
        python: Sequence[object] = PYTHON,
    ) -> Launched:
        """SIH has flat ground of its own. `python` is the command that runs the stand-in's module."""
        if self.kind == "builtin":
            ground_port, companions = ports.udp(), {pad.name: ports.udp() for pad in pads}
            vehicles = [
                ",".join(map(str, (n, *p.place, p.amsl_m, companions[p.name], ground_port, *(p.battery or ()))))
                for n, p in enumerate(pads, 1)
            ]
            command = [*python, "sitl.autopilot", "--speed", self.speed, *vehicles]
            command += [f"--param={name}={value}" for name, value in {**ADVISED, **self.parameters}.items()]
            command += [f"--baud={pad.baud}" for pad in pads if pad.baud]
            if ground:
                write_terrain(folder / "ground.tif", ground)
                command += ["--terrain", folder / "ground.tif", "--step", _REHEARSAL_STEP_S]
            return Launched([Process("the autopilots", command, folder / "autopilots.log")], companions, ground_port)
        if len(pads) > px4.INSTANCES:
            raise UserError(f"PX4 has ports for {px4.INSTANCES} simulated vehicles; use fewer")
        install, processes = px4.Install.at(self.build), list[Process]()
        try:
            if self.kind == "px4-gazebo":
                places = {pad.name: Position(place=pad.place, altitude_amsl_m=pad.amsl_m) for pad in pads}
                processes.append(server.start(install, Site(places, fence, ground), self.speed, folder))
                processes.append(_witness(pads, ground, folder))
            for instance, pad in enumerate(pads):
                processes.append(self._px4(install, instance, pad, folder))
        except BaseException:
            stop_all(processes)
            raise
        return Launched(processes, {pad.name: px4.COMPANION_PORT + n for n, pad in enumerate(pads)}, px4.GROUND_PORT)

    def _px4(self, install: px4.Install, instance: int, pad: Pad, folder: Path) -> Process:
        if self.kind == "px4-gazebo":
            env, place = server.px4_environment(instance), {}
        else:
            env, place = {"PX4_SIM_MODEL": "sihsim_quadx"}, px4.sih_place(pad.place, pad.amsl_m)
        # It sets SIH's pace, and with either simulator scales the time in which a link counts as lost.
        env["PX4_SIM_SPEED_FACTOR"] = f"{self.speed:g}"
        return install.start(pad.name, instance, folder, env, {**place, **ADVISED, **self.parameters}, pad.baud)


def _witness(pads: Sequence[Pad], ground: Terrain | None, folder: Path) -> Process:
    if ground:
        write_terrain(folder / "ground.tif", ground)
    places = (",".join(map(str, (*pad.place, pad.amsl_m))) for pad in pads)
    command = [*PYTHON, "sitl.gazebo.witness", px4.GROUND_PORT, folder / "ground.tif" if ground else "", *places]
    return Process("the witness of crashes", command, folder / "witness.log", server.TRANSPORT)
