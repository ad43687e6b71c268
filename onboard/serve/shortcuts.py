"""Answers that can be given again for the rest of a second, straight from the read callback.

A plain request for a whole, popular object needs none of the deciding that made its answer a moment ago.
It is still counted, and the copy and its file are still checked, on every hit.
"""

from dataclasses import dataclass

from onboard.metrics import Metrics
from onboard.rules.conditions import CONDITIONS
from onboard.serve.messages import Again, Request, Response
from onboard.store.open_files import FileSpan

MOST = 512
IN_MEMORY_BYTES = 16 << 10

_NOT_PLAIN = CONDITIONS | {"range", "cache-control", "cookie", "authorization", "upgrade-insecure-requests"}


@dataclass(slots=True)
class Shortcut:
    data: bytes  # the head, and the content too if it is small
    rest: FileSpan | None
    whole: FileSpan
    again: Again
    chosen_by: list[tuple[str, str | None]]
    until_s: float


class Shortcuts:
    def __init__(self, metrics: Metrics) -> None:
        self._known: dict[str, Shortcut] = {}
        self._traffic = metrics.traffic["local"]

    def offer(self, request: Request, response: Response) -> None:
        again, span = response.again, response.first
        if (
            not again
            or not isinstance(span, FileSpan)
            or span.length != response.length_bytes
            or response.status != 200
        ):
            return
        if len(self._known) < MOST and _NOT_PLAIN.isdisjoint(request.fields):
            head = b"HTTP/1.1 200 OK\r\n%scontent-length: %d\r\n\r\n" % (response.head, span.length)
            chosen_by = [(name, request.fields.get(name)) for name in ("host", "referer", *again.varies)]
            self._known[request.target] = Shortcut(
                head, span, span, again, chosen_by, min(again.until_s, span.file.warm_until_s)
            )

    def take(self, request: Request, now_s: float) -> Shortcut | None:
        """The hit has been counted, and the caller must send it."""
        shortcut, fields = self._known.get(request.target), request.fields
        if shortcut is None or now_s > shortcut.until_s or request.method != "GET" or not _NOT_PLAIN.isdisjoint(fields):
            return None
        for name, value in shortcut.chosen_by:
            if fields.get(name) != value:
                return None
        file, _, length = shortcut.whole
        if shortcut.rest and length <= IN_MEMORY_BYTES and len(content := file.read()) == length:
            shortcut.data, shortcut.rest = shortcut.data + content, None
        if not file.unchanged() or not shortcut.again.count(request.client, now_s):
            return None
        self._traffic.answered(0)
        return shortcut

    def sent(self, size_bytes: int) -> None:
        self._traffic.sent_bytes += size_bytes

    def forget_old(self, now_s: float) -> None:
        self._known = {target: shortcut for target, shortcut in self._known.items() if now_s < shortcut.until_s}
