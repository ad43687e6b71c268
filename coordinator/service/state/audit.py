"""Who ordered what, and what each flight gate made of it."""

import time
from collections import deque

from coordinator.messages import (
    Entry,
)
from coordinator.service.state.database import AUDIT, Database

KEPT_ENTRIES = 20_000


class Audit:
    def __init__(self, database: Database) -> None:
        self.entries: deque[Entry] = deque(maxlen=KEPT_ENTRIES)
        self._database = database

    async def load(self) -> None:
        async for rows in self._database.rows(AUDIT):
            self.entries += (Entry.model_validate_json(text) for _, text in rows)

    def add(self, who: str, node: str, event: str, reason: str = "") -> None:
        serial = self.entries[-1].serial + 1 if self.entries else 1
        entry = Entry(serial=serial, unix_s=round(time.time(), 1), who=who, node=node, event=event, reason=reason)
        self.entries.append(entry)
        self._database.note(AUDIT, serial, lambda: (serial, entry.model_dump_json()))
        if serial > KEPT_ENTRIES:
            self._database.note(AUDIT, serial - KEPT_ENTRIES, None)
