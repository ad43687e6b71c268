"""A user's own PX4, from a build tree or a package, and how one instance of it is started."""

import itertools
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from sitl.processes import Process
from skycache.errors import UserError
from skycache.geo.places import LatLon

GROUND_PORT, COMPANION_PORT, INSTANCES = 14550, 14540, 10

# Each version skips the names that it does not have.
_DEFAULTS = {
    "SDLOG_MODE": -1,  # no flight log, in v1.15
    "SDLOG_BACKEND": 0,  # and later
    "BAT1_V_LOAD_DROP": 0,  # or v1.15 reads its simulated battery 11 points too full in flight
    "SIH_KDV": 0.2,  # SIH's own drag stops it short of 10 m/s
}


class _Instance(Process):
    def reason(self, lines: Sequence[str]) -> str:
        """It ends with a row of errors, of which the first is the cause."""
        errors = list(itertools.takewhile(lambda line: line.startswith("ERROR"), reversed(lines)))
        return (errors or lines)[-1]


@dataclass(frozen=True)
class Install:
    root: Path

    @classmethod
    def at(cls, path: Path | None) -> "Install":
        """`path` is the folder with bin and etc, a source tree that has been built, or the program itself."""
        if path:
            path = path.resolve()
            for root in (path.parent.parent,) if path.is_file() else (path, path / "build/px4_sitl_default"):
                if (root / "bin/px4").is_file() and (root / "etc/init.d-posix/rcS").is_file():
                    return cls(root)
        raise UserError(
            f"{f'there is no PX4 in {path}' if path else 'this autopilot needs PX4'}; name its folder with --px4, "
            "like PX4-Autopilot/build/px4_sitl_default, or /opt/px4 or /opt/px4-gazebo for a package"
        )

    def has(self, module: str) -> bool:
        return (self.root / f"bin/px4-{module}").exists()

    @property
    def gazebo_models(self) -> list[Path]:
        """Where a package keeps them, and where a source tree does."""
        return [self.root / "share/gz/models", self.root.parent.parent / "Tools/simulation/gz/models"]

    @property
    def gazebo_plugins(self) -> list[Path]:
        return [self.root / "lib/gz/plugins", self.root / "src/modules/simulation/gz_plugins"]

    def start(
        self,
        name: str,
        instance: int,
        folder: Path,
        env: Mapping[str, str],
        parameters: Mapping[str, float],
        baud: int | None = None,
    ) -> Process:
        """PX4 finds the script that starts its simulator by PATH, so one of that name sets the parameters first.

        PX4_PARAM_NAME is the documented way, but came some time after px4-rc.params was taken out.
        """
        (own := folder / f"px4-{name}").mkdir()
        parameters = {**_DEFAULTS, **parameters}
        settings = "".join(_setting(*each) for each in parameters.items())
        (own / "px4-rc.simulator").write_text(f"{settings}. etc/init.d-posix/px4-rc.simulator\n")
        if baud:
            (own / "px4-rc.mavlink").write_text(self._links_at(baud))
        env = {
            # What is left in the user's shell would choose another vehicle or place.
            **{key: "" for key in os.environ if key.startswith(("PX4_SIM", "PX4_SYS", "PX4_HOME", "PX4_GZ"))},
            **{f"PX4_PARAM_{key}": str(value) for key, value in parameters.items()},
            "PATH": os.pathsep.join((str(own), *os.get_exec_path())),
            **env,
        }
        command = [self.root / "bin/px4", "-i", instance, "-d", self.root / "etc"]
        return _Instance(f"PX4 of {name}", command, folder / f"px4-{name}.log", env, own)

    def _links_at(self, baud: int) -> str:
        """On a serial port PX4 sends half of what the line can carry, at ten bits a byte."""
        script = self.root / "etc/init.d-posix/px4-rc.mavlink"
        paced, count = re.subn(r"(start .*udp_offboard_port_local.* -r )\d+", rf"\g<1>{baud // 20}", script.read_text())
        if not count:
            raise UserError(f"{script} does not start the companion link as expected; use a PX4 that has been tried")
        return paced


def sih_place(place: LatLon, amsl_m: float) -> dict[str, float]:
    return {"SIH_LOC_LAT0": place[0], "SIH_LOC_LON0": place[1], "SIH_LOC_H0": amsl_m}


def _setting(name: str, value: float) -> str:
    if name not in ("SIH_LOC_LAT0", "SIH_LOC_LON0"):
        return f"param set {name} {value}\n"
    # In v1.15 these are whole numbers of 1e-7 degrees.
    return (
        f'case "$(param show -q {name})" in *.*) v={value} ;; *) v={round(value * 1e7)} ;; esac; param set {name} $v\n'
    )
