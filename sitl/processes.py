"""Child processes that never outlive their parent, and ports for them."""

import contextlib
import ctypes
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from skycache.errors import UserError

PYTHON = (sys.executable, "-P", "-m")
SKYCACHE = (*PYTHON, "skycache")
STOP_S = 6

_PR_SET_PDEATHSIG = 1
_prctl = getattr(ctypes.CDLL(None), "prctl", None)


def die_with_parent() -> None:
    if _prctl:
        _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


class Process:
    """In a session of its own, so that Ctrl-C reaches only the parent, which then stops everything in order."""

    def __init__(
        self,
        name: str,
        command: Sequence[object],
        log: Path,
        env: Mapping[str, str] | None = None,
        cwd: Path | None = None,
    ) -> None:
        self.name, self.log = name, log
        self._command, self._cwd = [str(part) for part in command], cwd
        self._env = {key: value for key, value in os.environ.items() if not key.startswith("SKYCACHE_")} | dict(
            env or {}
        )
        self.start()

    def start(self) -> None:
        with self.log.open("ab") as output:
            self._popen = subprocess.Popen(
                self._command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=self._env,
                cwd=self._cwd,
                start_new_session=True,
                preexec_fn=die_with_parent,
            )

    @property
    def pid(self) -> int:
        return self._popen.pid

    @property
    def exit_status(self) -> int | None:
        return self._popen.poll()

    def require_running(self) -> None:
        if self.exit_status is not None:
            lines = self.log.read_text(errors="replace").strip().splitlines() or ["it said nothing"]
            raise UserError(f"{self.name} stopped with status {self.exit_status}: {self.reason(lines)}")

    def reason(self, lines: Sequence[str]) -> str:
        """Why it stopped, from its log."""
        return lines[-1].removeprefix("skycache: ")

    def signal(self, number: int) -> None:
        if self.exit_status is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.pid, number)

    def kill(self) -> None:
        self.signal(signal.SIGKILL)
        self._popen.wait()

    def stop(self) -> None:
        stop_all([self])

    def wait_until(self, deadline_s: float) -> None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._popen.wait(max(0, deadline_s - time.monotonic()))


def stop_all(processes: Sequence[Process], patience_s: float = STOP_S) -> None:
    for process in processes:
        process.signal(signal.SIGTERM)
    deadline_s = time.monotonic() + patience_s
    for process in processes:
        process.wait_until(deadline_s)
        process.kill()


class Ports:
    """A TCP port stays bound here without listening, which keeps it from everyone but the child that is told of it."""

    def __init__(self) -> None:
        self._held: list[socket.socket] = []
        self._udp: set[int] = set()

    def tcp(self) -> int:
        holder = socket.socket()
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        self._held.append(holder)
        return int(holder.getsockname()[1])

    def udp(self) -> int:
        while True:
            with socket.socket(type=socket.SOCK_DGRAM) as probe:
                probe.bind(("127.0.0.1", 0))
                port: int = probe.getsockname()[1]
            if port not in self._udp:
                self._udp.add(port)
                return port

    def close(self) -> None:
        for holder in self._held:
            holder.close()
