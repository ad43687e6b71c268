"""A log of bounded size: when it has filled half its room it becomes `NAME.1.EXT`, and a new one begins."""

import contextlib
import os
from pathlib import Path


class Journal:
    def __init__(self, path: Path, most_bytes: int) -> None:
        self._path, self._half_bytes = path, most_bytes // 2
        self._pending = bytearray()

    def add(self, entry: bytes) -> None:
        if len(self._pending) + len(entry) <= self._half_bytes:  # with the disk stuck, memory must not fill instead
            self._pending += entry

    def take(self) -> bytes:
        pending, self._pending = bytes(self._pending), bytearray()
        return pending

    def write(self, data: bytes, *, durably: bool = False) -> None:
        """Blocks. A log that cannot be written is no reason to stop watching an aircraft."""
        with contextlib.suppress(OSError):
            if data and self._path.exists() and self._path.stat().st_size + len(data) > self._half_bytes:
                self._path.replace(self._path.with_suffix(f".1{self._path.suffix}"))
            if data:
                with self._path.open("ab") as file:
                    file.write(data)
                    if durably:
                        file.flush()
                        os.fsync(file.fileno())
