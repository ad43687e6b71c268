"""Launching autopilots: the stand-in, or a user's own PX4 build with its SIH simulator or with Gazebo."""

import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from sitl import px4
from sitl.autopilot.battery import Battery
from sitl.gazebo import WORLD_NAME, world_sdf
from sitl.processes import PYTHON, Ports, Process
from skycache.errors import UserError
from skycache.geo.fence import Zone
from skycache.geo.places import LatLon
from skycache.geo.terrain import Terrain
from skycache.geo.terrain_files import write_terrain

KINDS = ("builtin", "px4-sih", "px4-gazebo")
_REHEARSAL_STEP_S = 0.1  # coarser, since it has hours to fly


class Pad(NamedTuple):
    name: str
    place: LatLon
    amsl_m: float
    battery: Battery | None = None  # for the stand-in; otherwise it has that of PX4's simulator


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
        return 40 if self.kind == "builtin" else 180

    def check(self) -> None:
        if self.kind == "builtin":
            return
        px4.Install.at(self.build)
        if self.kind == "px4-gazebo" and not shutil.which("gz"):
            raise UserError("Gazebo's command gz is not installed; install Gazebo, or use --autopilot px4-sih")

    def launch(
        self,
        pads: Sequence[Pad],
        fence: Sequence[Zone],
        folder: Path,
        ports: Ports,
        ground: Terrain | None = None,
        python: Sequence[object] = PYTHON,
    ) -> Launched:
        """Only the stand-in knows the ground, and `python` is the command that runs its module."""
        if self.kind == "builtin":
            ground_port, companions = ports.udp(), {pad.name: ports.udp() for pad in pads}
            vehicles = [
                ",".join(map(str, (n, *p.place, p.amsl_m, companions[p.name], ground_port, *(p.battery or ()))))
                for n, p in enumerate(pads, 1)
            ]
            command = [*python, "sitl.autopilot", "--speed", self.speed, *vehicles]
            if ground:
                write_terrain(folder / "ground.tif", ground)
                command += ["--terrain", folder / "ground.tif", "--step", _REHEARSAL_STEP_S]
            return Launched([Process("the autopilots", command, folder / "autopilots.log")], companions, ground_port)
        if len(pads) > px4.INSTANCES:
            raise UserError(f"PX4 has ports for {px4.INSTANCES} simulated vehicles; use fewer")
        processes = [self._gazebo(pads, fence, folder)] if self.kind == "px4-gazebo" else []
        processes += [self._px4(instance, pad, pads[0], folder) for instance, pad in enumerate(pads)]
        return Launched(processes, {pad.name: px4.COMPANION_PORT + n for n, pad in enumerate(pads)}, px4.GROUND_PORT)

    def _gazebo(self, pads: Sequence[Pad], fence: Sequence[Zone], folder: Path) -> Process:
        """PX4 would start the server only with a world from its own tree, so it is started here, and PX4 attaches."""
        assert self.build
        models = self.build.resolve().parents[1] / "Tools/simulation/gz/models"
        (world := folder / f"{WORLD_NAME}.sdf").write_text(
            world_sdf(pads[0].place, pads[0].amsl_m, {p.name: p.place for p in pads}, fence)
        )
        resources = os.pathsep.join(filter(None, (os.environ.get("GZ_SIM_RESOURCE_PATH"), str(models))))
        return Process(
            "Gazebo", ["gz", "sim", "-r", "-s", world], folder / "gazebo.log", {"GZ_SIM_RESOURCE_PATH": resources}
        )

    def environment(self, pad: Pad, first: Pad) -> dict[str, str]:
        if self.kind == "px4-sih":
            return {"PX4_SIM_MODEL": "sihsim_quadx", "PX4_SIM_SPEED_FACTOR": f"{self.speed:g}"}
        east_m, north_m = first.place.offset_m(pad.place)
        pose = {"PX4_GZ_MODEL_POSE": f"{east_m:.2f},{north_m:.2f}", "PX4_GZ_WORLD": WORLD_NAME}
        return {"PX4_SYS_AUTOSTART": "4001", "PX4_SIM_MODEL": "gz_x500", "PX4_GZ_STANDALONE": "1", **pose}

    def _px4(self, instance: int, pad: Pad, first: Pad, folder: Path) -> Process:
        parameters = {**px4.sih_place(pad.place, pad.amsl_m), **self.parameters}
        return px4.Install.at(self.build).start(pad.name, instance, folder, self.environment(pad, first), parameters)
