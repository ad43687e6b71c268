"""Write out the systemd units, access-point examples, alert rules, dashboard, an example mission and portal.pot."""

import argparse
import shutil
from importlib import resources
from pathlib import Path

from skycache.errors import UserError

_FOLDERS = {"systemd": "skycache.systemd", "monitoring": "skycache.monitoring", "mission": "skycache.mission"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="gets the folders systemd, monitoring and mission"
    )


def run(arguments: argparse.Namespace) -> int:
    if taken := [name for name in _FOLDERS if (arguments.out / name).exists()]:
        raise UserError(
            f"{arguments.out / taken[0]} exists, and may hold your changes; choose another folder with --out"
        )
    for name, package in _FOLDERS.items():
        try:
            shutil.copytree(str(resources.files(package)), arguments.out / name, ignore=shutil.ignore_patterns("__*"))
        except OSError as error:
            raise UserError(
                f"cannot write in {arguments.out}: {error.strerror}; choose another folder with --out"
            ) from None
        print(arguments.out / name)
    return 0
