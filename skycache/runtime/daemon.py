"""What every long-running process needs: signals, background tasks, and ways to wait."""

import asyncio
import contextlib
import ctypes
import logging
import resource
import signal
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

from skycache.errors import UserError

log = logging.getLogger(__name__)

RESTART_S = 2
LONGEST_LISTEN_S = 35
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from malloc.h


def stop_event(*, hang_up: bool = False) -> asyncio.Event:
    """An event that Ctrl-C or SIGTERM sets; and with `hang_up`, a closed terminal too."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)[: 2 + hang_up]:
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


def keep_reloading(reload: Callable[[], list[str]]) -> Coroutine[Any, Any, None]:
    """On each SIGHUP. `reload` gives the changed settings that it could not apply."""
    asked = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, asked.set)

    async def each_time() -> None:
        while await asked.wait():
            asked.clear()
            try:
                waiting = reload()
                log.info(
                    "reloaded the settings%s", f"; a restart is needed for {', '.join(waiting)}" if waiting else ""
                )
            except UserError as error:
                log.error("the settings stay as they were: %s", error)

    return each_time()


def allow_many_files() -> int:
    """Raise the limit on open files as far as this user may, and return it."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 1 << 16)), hard))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]


def return_large_buffers() -> None:
    """Having freed one large block, glibc takes the next from its heaps, which then grow holes and never shrink."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 1 << 20)
        mallopt(_M_TRIM_THRESHOLD, 2 << 20)
        mallopt(_M_ARENA_MAX, 2)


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

    __slots__ = ("waiters",)

    def __init__(self) -> None:
        self.waiters: set[asyncio.Future[None]] = set()

    def send(self) -> None:
        while self.waiters:
            if not (waiter := self.waiters.pop()).done():
                waiter.set_result(None)

    async def wait(self, timeout_s: float | None = None) -> None:
        woken = asyncio.get_running_loop().create_future()
        self.waiters.add(woken)
        try:
            await (woken if timeout_s is None else asyncio.wait([woken], timeout=max(0, timeout_s)))
        finally:
            self.waiters.discard(woken)


async def listen_for(has_news: Callable[[], bool], hung_up: Callable[[], Awaitable[object]], *signals: Signal) -> bool:
    """Whether news came before the caller hung up, and before it was time to show that we are still here."""
    gone = asyncio.ensure_future(hung_up())
    try:
        async with asyncio.timeout(LONGEST_LISTEN_S):
            while not gone.done() and not has_news():
                woken = asyncio.get_running_loop().create_future()
                for each in signals:
                    each.waiters.add(woken)
                try:
                    await asyncio.wait([woken, gone], return_when=asyncio.FIRST_COMPLETED)
                finally:
                    for each in signals:
                        each.waiters.discard(woken)
            return True
    except TimeoutError:
        return False
    finally:
        gone.cancel()
