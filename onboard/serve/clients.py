"""All connections on the user port: who is let in, and who has overstayed."""

import asyncio
from collections import Counter
from typing import Any

from onboard.clock import now_s
from onboard.metrics import Metrics
from onboard.serve.connection import Connection
from onboard.serve.messages import Handler, Response, plain
from onboard.serve.shortcuts import Shortcuts
from skycache.node_settings import Limits

_SWEEP_S = 0.5


class Clients:
    def __init__(self, handler: Handler, limits: Limits, metrics: Metrics) -> None:
        self.handler, self.metrics, self.limits = handler, metrics, limits
        self._progress: dict[Connection, tuple[int, float]] = {}  # bytes taken, and since when
        self.shortcuts = Shortcuts(metrics)
        self._counts: Counter[str] = Counter()
        metrics.connections.set_function(lambda: len(self._progress))

    def protocol(self, **arguments: Any) -> Connection:
        return Connection(self, **arguments)

    def admit(self, connection: Connection) -> Response | None:
        """A refusal, if there is no room for it."""
        limits, total, own = self.limits, len(self._progress), self._counts[connection.client]
        if own >= limits.connections_per_client or (2 * total >= limits.connections and own >= limits.fair_share):
            refusal = plain(429, "This device has too many connections open; close some.", ("retry-after", "5"))
        elif total >= limits.connections:
            refusal = plain(503, "This node has too many connections open; try again soon.", ("retry-after", "5"))
        else:
            self._progress[connection] = 0, now_s()
            self._counts[connection.client] += 1
            return None
        self.metrics.dropped_clients.inc()
        return refusal

    def leave(self, connection: Connection) -> None:
        if self._progress.pop(connection, None):
            self._counts[connection.client] -= 1
            if not self._counts[connection.client]:
                del self._counts[connection.client]

    async def keep_sweeping(self) -> None:
        """One sweep for all costs less than a timer for each request."""
        while True:
            await asyncio.sleep(_SWEEP_S)
            now = now_s()
            self.shortcuts.forget_old(now)
            for connection in list(self._progress):
                self._inspect(connection, now)

    def _inspect(self, connection: Connection, now: float) -> None:
        wire, limits = connection.wire, self.limits
        last_bytes, since_s = self._progress[connection]
        taken_bytes = last_bytes if last_bytes == wire.sent_bytes else wire.taken_bytes()
        if taken_bytes != last_bytes or taken_bytes == wire.sent_bytes:
            self._progress[connection] = taken_bytes, now
        waited_s = now - (connection.waiting_since_s or now)
        if taken_bytes == last_bytes < wire.sent_bytes and now - since_s > limits.stall_timeout_s:
            overdue = True
        elif connection.busy:
            overdue = waited_s > limits.stall_timeout_s  # for more of a request's body
        else:
            overdue = waited_s > limits.header_timeout_s and (connection.parser.in_head or not wire.sent_bytes)
        if overdue:
            self.metrics.dropped_clients.inc()
            connection.drop()
        elif not connection.busy and waited_s > limits.idle_timeout_s and taken_bytes == wire.sent_bytes:
            connection.shutdown()
