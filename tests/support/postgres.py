"""A PostgreSQL server of the test's own, on loopback."""

import contextlib
import os
import subprocess
import tempfile
from pathlib import Path

from sitl.processes import Ports
from tests.support.needs import need


@contextlib.contextmanager
def postgres():
    """Gives its URL."""
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"), default=Path("/usr/lib/postgresql/bin"))
    need(programs)
    with tempfile.TemporaryDirectory() as folder, contextlib.closing(Ports()) as ports:
        user, port = "postgres" if os.geteuid() == 0 else None, ports.tcp()  # it refuses to run as root

        def run(program, *arguments):
            command = [programs / program, "-D", f"{folder}/data", *arguments]
            subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        Path(folder).chmod(0o777)
        run("initdb", "--no-sync", "-A", "trust", "-U", "skycache", "-E", "UTF8")
        run("pg_ctl", "start", "-w", "-l", f"{folder}/log", "-o", f"-h 127.0.0.1 -p {port} -k {folder}")
        try:
            yield f"postgresql://skycache@127.0.0.1:{port}/postgres"
        finally:
            run("pg_ctl", "stop", "-m", "immediate")
