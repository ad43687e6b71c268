"""What every long-running process needs: signals, background tasks, and ways to wait."""

import asyncio
import contextlib
import logging
import resource
import signal
from collections.abc import Callable, Coroutine
from typing import Any

log = logging.getLogger(__name__)

RESTART_S = 2
LONGEST_LISTEN_S = 35


def stop_event() -> asyncio.Event:
    """An event that Ctrl-C or SIGTERM sets."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


def allow_many_files() -> int:
    """Raise the limit on open files as far as this user may, and return it."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 1 << 16)), hard))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]


class Tasks:
    """Background work that ends with its owner. A task that fails is logged, and the rest go on."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()

    def start(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._finished)
        return task

    def keep_up(self, work: Callable[[], Coroutine[Any, Any, None]]) -> asyncio.Task[Any]:
        """For a loop that the daemon cannot do without: if it fails, it is logged and started again."""

        async def again_and_again() -> None:
            while True:
                try:
                    return await work()
                except Exception:
                    log.exception("a background task failed, and will start again")
                    await asyncio.sleep(RESTART_S)

        return self.start(again_and_again())

    def _finished(self, task: asyncio.Task[Any]) -> None:
        self._running.discard(task)
        if not task.cancelled() and task.exception():
            log.error("a background task failed", exc_info=task.exception())

    async def close(self) -> None:
        while self._running:
            for task in self._running:
                task.cancel()
            await asyncio.wait(self._running, timeout=1)


class Signal:
    """Wakes everyone who is waiting now; unlike an Event it needs no clearing."""

    __slots__ = ("_event",)

    def __init__(self) -> None:
        self._event: asyncio.Event | None = None

    def send(self) -> None:
        if self._event:
            self._event.set()
            self._event = None

    @property
    def event(self) -> asyncio.Event:
        self._event = self._event or asyncio.Event()
        return self._event

    async def wait(self, timeout_s: float | None = None) -> None:
        event = self.event
        if timeout_s is None:
            await event.wait()
            return
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await event.wait()


async def listen_for(has_news: Callable[[], bool], *signals: Signal) -> bool:
    """Whether news came before it was time to show the caller that we are still here."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(LONGEST_LISTEN_S):
            while not has_news():
                waits = [asyncio.ensure_future(signal.event.wait()) for signal in signals]
                try:
                    await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
                finally:
                    for wait in waits:
                        wait.cancel()
            return True
    return False
