"""One clock for all the processes of a rehearsal, which runs fast while they can keep up with it.

Mission time is real time plus a lead, and the lead is a number in a file that every process maps. Each process also
writes there when its next timer is due. The parent adds to the lead in small steps, but never takes the clock far past
a timer that has not run. So a busy machine makes a rehearsal slower, down to real time, and breaks no timeout.

PX4 cannot be held back like that. With it the clock has a fixed rate instead, that of PX4's simulator.
"""

import asyncio
import contextlib
import heapq
import math
import mmap
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import uvloop

_STEP_S = 0.05  # of mission time
LATEST_S = 0.25  # how late a timer may be before the clock waits for it
_LEAD, _SPEED, _RATE, _BEGAN, _FIRST_SLOT = range(5)
_FILE_BYTES = 4096

real_s = time.monotonic


class Patience(NamedTuple):
    """With work in a thread, which no clock makes any faster."""

    free_s: float = math.inf  # the mission time that may pass before the clock waits for it
    real_s: float = math.inf  # after this long, the clock no longer waits


class Clock:
    def __init__(self, path: Path) -> None:
        self.path = path
        with path.open("r+b") as file:
            self._shared = memoryview(mmap.mmap(file.fileno(), _FILE_BYTES)).cast("d")
        self._slots: dict[str, int] = {}

    @classmethod
    def create(cls, path: Path, rate: float = 1) -> "Clock":
        """It keeps `rate` times real time. One that keeps real time can be told to `run`."""
        path.write_bytes(bytes(_FILE_BYTES))
        clock = cls(path)
        clock._shared[_SPEED], clock._shared[_RATE], clock._shared[_BEGAN] = 1, rate, real_s()
        return clock

    @property
    def rate(self) -> float:
        return self._shared[_RATE]

    def now_s(self) -> float:
        shared = self._shared
        return shared[_BEGAN] + (real_s() - shared[_BEGAN]) * shared[_RATE] + shared[_LEAD]

    def real_delay_s(self, delay_s: float) -> float:
        """A step late, so that a process seldom wakes in vain, and finds several timers due when it does."""
        speed = self._shared[_SPEED]
        return delay_s / self.rate if speed == 1 or delay_s <= 0 else (delay_s + _STEP_S) / speed

    def vacate(self, name: str) -> int:
        """The slot of a process that is about to start, or has been killed. The clock does not wait for it."""
        slot = self._slots.setdefault(name, _FIRST_SLOT + len(self._slots))
        self.wait_at(slot, math.inf)
        return slot

    def wait_at(self, slot: int, due_s: float) -> None:
        self._shared[slot] = due_s

    def run(self, speed: float) -> None:
        """Until `stop`. Time that was lost is made up, at twice the speed."""
        loop, shared, began_s = asyncio.get_running_loop(), self._shared, real_s()
        assert isinstance(loop, _Loop) and self.rate == 1
        shared[_SPEED] = speed

        def step(last_s: float) -> None:
            now_s, lead_s = real_s(), shared[_LEAD]
            allowed_s = min(shared[_FIRST_SLOT : _FIRST_SLOT + len(self._slots)]) + LATEST_S - now_s
            stride_s = min(2 * speed * (now_s - last_s), LATEST_S)
            shared[_LEAD] = max(lead_s, min(lead_s + stride_s, (speed - 1) * (now_s - began_s), allowed_s))
            if shared[_SPEED] > 1:
                loop.really_later(_STEP_S / speed, partial(step, now_s))

        step(began_s)

    def stop(self) -> None:
        """It goes on in real time, so that daemons have their usual time to end."""
        self._shared[_SPEED] = 1

    @contextlib.contextmanager
    def installed(self, slot: int, boot_s: float = 0, patience: Patience | None = None) -> Iterator[None]:
        """`time`, and every loop that uvloop makes, follow this clock. The monotonic clocks count from `boot_s`.

        What took its own reference to a clock earlier keeps real time, as `threading` does and must.
        """
        real_unix_s = time.time

        def monotonic() -> float:
            return self.now_s() - boot_s

        def unix_s() -> float:
            return real_unix_s() - real_s() + self.now_s()

        class Loop(_Loop):
            def __init__(loop) -> None:
                super().__init__(self, slot, boot_s, patience or Patience())

        changes = [
            (time, "monotonic", monotonic),
            (time, "clock_gettime", lambda which: unix_s() if which == time.CLOCK_REALTIME else monotonic()),
            (time, "time", unix_s),
            (time, "time_ns", lambda: int(unix_s() * 1e9)),
            (uvloop, "Loop", Loop),
        ]
        with contextlib.ExitStack() as undo:
            for module, name, value in changes:
                undo.callback(setattr, module, name, getattr(module, name))
                setattr(module, name, value)
            yield


class _Loop(uvloop.Loop):
    """uvloop's own timers are libuv's, which keep real time. One of them serves a heap of timers in mission time."""

    def __init__(self, clock: Clock, slot: int, boot_s: float, patience: Patience) -> None:
        super().__init__()
        self._clock, self._slot, self._boot_s, self._patience = clock, slot, boot_s, patience
        self._jobs: dict[asyncio.Future[Any], tuple[float, float]] = {}  # when each is due, and is given up on
        self._timers: list[asyncio.TimerHandle] = []
        self._alarm: asyncio.Handle | None = None

    def time(self) -> float:
        return self._clock.now_s() - self._boot_s

    def really_later(self, delay_s: float, callback: Callable[[], None]) -> asyncio.Handle:
        return super().call_later(max(delay_s, 0.001), callback)

    def call_later(self, delay: float, callback: Any, *arguments: Any, context: Any = None) -> asyncio.TimerHandle:  # type: ignore[override]
        return self.call_at(self.time() + delay, callback, *arguments, context=context)

    def call_at(self, when: float, callback: Any, *arguments: Any, context: Any = None) -> asyncio.TimerHandle:  # type: ignore[override]
        timer = asyncio.TimerHandle(when, callback, arguments, self, context)
        heapq.heappush(self._timers, timer)
        if self._timers[0] is timer:
            self._set_alarm()
        return timer

    def run_in_executor(self, executor: Any, work: Any, *arguments: Any) -> asyncio.Future[Any]:  # type: ignore[override]
        job = asyncio.ensure_future(super().run_in_executor(executor, work, *arguments))
        self._jobs[job] = self.time() + self._patience.free_s, real_s() + self._patience.real_s
        job.add_done_callback(self._jobs.pop)
        return job

    def _timer_handle_cancelled(self, timer: asyncio.TimerHandle) -> None:
        """It is dropped when it comes to the top of the heap."""

    def _set_alarm(self) -> None:
        if self._alarm:
            self._alarm.cancel()
        due_s = self._timers[0].when() if self._timers else math.inf
        jobs_due_s = (job_s for job_s, given_up_s in self._jobs.values() if real_s() < given_up_s)
        self._clock.wait_at(self._slot, min([due_s, *jobs_due_s]) + self._boot_s)
        self._alarm = self.really_later(self._clock.real_delay_s(min(1, due_s - self.time())), self._ring)

    def _ring(self) -> None:
        now_s, timers = self.time(), self._timers
        while timers and (timers[0].cancelled() or timers[0].when() <= now_s):
            if not (timer := heapq.heappop(timers)).cancelled():
                timer._run()
        self.call_soon(self._set_alarm)  # after the tasks that were woken, so that the clock waits for them too
