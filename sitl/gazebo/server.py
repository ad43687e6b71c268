"""Starting Gazebo. PX4 would do that only for a world from its own tree."""

import os
import re
import shutil
import time
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

from sitl.clock import real_s
from sitl.gazebo.world import AIRCRAFT_MODEL, WORLD_NAME, Site, aircraft_name
from sitl.processes import Process
from sitl.px4 import Install
from skycache.errors import UserError

# Apart from any other Gazebo, and off the network.
TRANSPORT = {"GZ_PARTITION": "skycache", "GZ_IP": "127.0.0.1"}
_STARTING_S = 120
_X500_AIRFRAME = "4001"


def _folders(variable: str, more: Sequence[Path]) -> list[Path]:
    return [*(Path(each).absolute() for each in os.environ.get(variable, "").split(os.pathsep) if each), *more]


def _model_folders(install: Install) -> list[Path]:
    return _folders("PX4_GZ_MODELS", _folders("GZ_SIM_RESOURCE_PATH", install.gazebo_models))


def check(install: Install) -> None:
    if not shutil.which("gz"):
        raise UserError("Gazebo's command gz is not installed; install Gazebo Harmonic, or use --autopilot px4-sih")
    if not install.has("gz_bridge"):
        raise UserError(
            f"the PX4 in {install.root} has no gz_bridge; build it again now that Gazebo is installed, "
            "or use the package px4-gazebo"
        )
    _require_model(AIRCRAFT_MODEL, _model_folders(install))


def _require_model(name: str, folders: Sequence[Path]) -> None:
    """And those that it includes."""
    if not (file := next(filter(Path.is_file, (folder / name / "model.sdf" for folder in folders)), None)):
        raise UserError(
            f"Gazebo's model {name} is not in {' or '.join(map(str, folders))}; run `git submodule update --init "
            "Tools/simulation/gz` in PX4's source, or set PX4_GZ_MODELS to the models of PX4-gazebo-models"
        )
    try:
        included = [uri.text or "" for uri in ElementTree.parse(file).iterfind(".//include/uri")]
    except (ElementTree.ParseError, OSError) as error:
        raise UserError(f"cannot read Gazebo's model {file}: {error}; fetch PX4's models again") from None
    for uri in included:
        if (other := uri.strip().removeprefix("model://")) != name and "://" not in other:
            _require_model(other, folders)


class _Server(Process):
    def reason(self, lines: Sequence[str]) -> str:
        """The first error is the cause. A plugin that is missing is no cause, since Gazebo runs without it."""
        plain = [re.sub(r"\x1b\[[0-9;]*m", "", line) for line in lines]
        return next((line for line in plain if "[Err]" in line and "system plugin" not in line), plain[-1])


def start(install: Install, site: Site, speed: float, folder: Path) -> Process:
    """Returns once the world's clock runs, since PX4 v1.15 gives up on it after 10 s."""
    (world := folder / f"{WORLD_NAME}.sdf").write_text(site.world_sdf(folder / "ground.stl", speed))
    paths = {
        "GZ_SIM_RESOURCE_PATH": _model_folders(install),
        "GZ_SIM_SYSTEM_PLUGIN_PATH": _folders("GZ_SIM_SYSTEM_PLUGIN_PATH", install.gazebo_plugins),
    }
    env = TRANSPORT | {name: os.pathsep.join(map(str, folders)) for name, folders in paths.items()}
    server = _Server("Gazebo", ["gz", "sim", "-r", "-s", world], folder / "gazebo.log", env)
    try:
        _wait_for_clock(server, folder / "gazebo-clock.txt")
    except BaseException:
        server.kill()
        raise
    return server


def _wait_for_clock(server: Process, heard: Path) -> None:
    """The first tick comes before the physics has loaded the ground, which may take long."""
    command = ["gz", "topic", "-e", "-n", 50, "-t", f"/world/{WORLD_NAME}/clock"]
    listener, deadline_s = Process("gz topic", command, heard, TRANSPORT), real_s() + _STARTING_S
    try:
        while listener.exit_status != 0:
            server.require_running()
            if listener.exit_status:
                listener.require_running()
            if real_s() > deadline_s:
                raise UserError(
                    f"Gazebo's clock did not start in {_STARTING_S} s; "
                    "the machine may be too busy, or a firewall may stop multicast on loopback"
                )
            time.sleep(0.1)
    finally:
        listener.kill()


def px4_environment(instance: int) -> dict[str, str]:
    """PX4 takes over an aircraft that is in the world already, so it needs neither the models nor their places."""
    return TRANSPORT | {
        "PX4_SYS_AUTOSTART": _X500_AIRFRAME,
        "PX4_GZ_STANDALONE": "1",
        "PX4_GZ_WORLD": WORLD_NAME,
        "PX4_GZ_MODEL_NAME": aircraft_name(instance),
    }
