"""Which objects changed lately, so that a peer can be told the difference and not the whole inventory."""

import secrets
from collections import deque
from collections.abc import Callable
from itertools import islice

from skycache.protocol.envelopes import Cursor
from skycache.runtime.daemon import Signal

_REMEMBERED = 8192


class Changes:
    def __init__(self) -> None:
        self._run = secrets.token_hex(6)
        self._count = 0
        self.changed = Signal()
        self.listeners: list[Callable[[str], object]] = []
        self._latest: deque[str] = deque(maxlen=_REMEMBERED)

    def note(self, object_id: str) -> None:
        self._count += 1
        self._latest.append(object_id)
        for listener in self.listeners:
            listener(object_id)
        self.changed.send()

    @property
    def cursor(self) -> Cursor:
        return Cursor(run=self._run, marks={"changes": self._count})

    def since(self, cursor: Cursor) -> set[str] | None:
        """None if the cursor is too old, or from before a restart."""
        behind = self._count - cursor.marks.get("changes", 0)
        if cursor.run != self._run or not 0 <= behind <= len(self._latest):
            return None
        return set(islice(reversed(self._latest), behind))
