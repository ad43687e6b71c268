"""Threads for everything that touches a library drive. One that hangs takes only these with it, and nobody waits on."""

import asyncio
import concurrent.futures
import contextlib
import errno
import math
import queue
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from onboard.clock import now_s

T = TypeVar("T")

PATIENCE_S = 8.0  # long enough for a sleeping disk to spin up
COUNT = 6
_CHECK_S = 0.5


class Stalled(OSError):
    def __init__(self) -> None:
        super().__init__(errno.ETIMEDOUT, "the drive does not answer")


@dataclass(slots=True, eq=False)
class _Job:
    work: Callable[[], Any]
    future: concurrent.futures.Future[Any] = field(default_factory=concurrent.futures.Future)
    late_s: float = math.inf


class DriveThreads:
    """They are daemons, unlike an executor's, so that the node can stop while one is stuck."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._running: set[_Job] = set()
        self._is_started = False

    def _late(self) -> list[_Job]:
        now = now_s()
        return [job for job in self._running.copy() if now > job.late_s]

    @property
    def is_late(self) -> bool:
        return bool(self._late())

    def write_off_the_late(self) -> None:
        """Another drive may have taken the place of the one that they wait for."""
        for job in self._late():
            with contextlib.suppress(KeyError):
                self._running.remove(job)
                self._start()

    def close(self) -> None:
        for _ in range(COUNT):
            self._jobs.put(None)

    def post(self, work: Callable[[], object]) -> None:
        """Safe in a finalizer. Nobody hears how it went."""
        self._jobs.put(_Job(work))

    async def run(self, work: Callable[[], T]) -> T:
        """Raises Stalled. Waiting for a turn on a drive that is only busy does not count."""
        job = self._submit(work)
        future: asyncio.Future[T] = asyncio.wrap_future(job.future)
        try:
            while not (await asyncio.wait([future], timeout=_CHECK_S))[0]:
                self._require_hope(job)
            return future.result()
        finally:
            future.cancel()

    def call(self, work: Callable[[], T]) -> T:
        """As `run`, from another thread."""
        job = self._submit(work)
        future: concurrent.futures.Future[T] = job.future
        try:
            while not concurrent.futures.wait([future], _CHECK_S).done:
                self._require_hope(job)
            return future.result()
        finally:
            future.cancel()

    def _require_hope(self, job: _Job) -> None:
        if not job.future.done() and (now_s() > job.late_s or len(self._late()) >= COUNT):
            raise Stalled

    def _submit(self, work: Callable[[], object]) -> _Job:
        if not self._is_started:
            self._is_started = True
            for _ in range(COUNT):
                self._start()
        self._require_hope(job := _Job(work))
        self._jobs.put(job)
        return job

    def _start(self) -> None:
        threading.Thread(target=self._serve, name="drive", daemon=True).start()

    def _serve(self) -> None:
        while self._do(self._jobs.get()):
            pass

    def _do(self, job: _Job | None) -> bool:
        """Whether this thread is still wanted."""
        if job is None or not job.future.set_running_or_notify_cancel():
            return job is not None
        job.late_s = now_s() + PATIENCE_S
        self._running.add(job)
        try:
            job.future.set_result(job.work())
        except Exception as error:
            job.future.set_exception(error)
        try:
            self._running.remove(job)
        except KeyError:
            return False
        return True
