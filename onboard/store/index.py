"""The SQLite index. It makes a start quick and remembers timers; content does not depend on it.

Changes gather in memory and are written in batches, as seldom as their worth allows. A damaged index is thrown away
and built again.
"""

import asyncio
import contextlib
import logging
import sqlite3
from collections.abc import AsyncIterator, Callable, Sequence
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.exc import DBAPIError
from sqlalchemy.ext.asyncio import AsyncEngine

from onboard.clock import now_s
from onboard.store.thrift import Thrift
from skycache.runtime.database import open_sqlite

log = logging.getLogger(__name__)

Row = tuple[Any, ...]

METADATA = sa.MetaData()
TIMER_LOG = sa.Table(
    "timer_log",
    METADATA,
    sa.Column("serial", sa.Integer, primary_key=True),
    sa.Column("rows", sa.LargeBinary, nullable=False),
)
# How long the node has run, over all its starts. Deadlines count on this clock, so one row ages them all.
CLOCK = sa.Table(
    "clock",
    METADATA,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("run_s", sa.Float, nullable=False),
)
ENVELOPES = sa.Table(
    "envelopes",
    METADATA,
    sa.Column("slot", sa.Text, primary_key=True),
    sa.Column("envelope", sa.Text, nullable=False),
    sa.Column("run_s", sa.Float, nullable=False),
)
MEMOS = sa.Table(
    "memos",
    METADATA,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("value", sa.Text, nullable=False),
)
LIBRARY = sa.Table(
    "library",
    METADATA,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("stamp", sa.BigInteger, nullable=False),
    sa.Column("content_type", sa.Text, nullable=False),
    sa.Column("hashes", sa.Text, nullable=False),
)

FILE_NAME = "index.sqlite"
MAIL_FILE_NAME = "mail.sqlite"
_BATCH_ROWS = 1000
DISK_TROUBLE = {
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_PERM,
    sqlite3.SQLITE_READONLY,
}


def delete_database(path: Path) -> None:
    for suffix in ("-wal", "-shm", ""):
        with contextlib.suppress(OSError):
            Path(f"{path}{suffix}").unlink()


class Index:
    def __init__(self, folder: Path) -> None:
        self.on_reset: list[Callable[[], None]] = []  # the index was damaged, and everything must be noted again
        self._path = folder / FILE_NAME
        self._engine: AsyncEngine | None = None
        self._notes: dict[sa.Table, dict[object, Callable[[], Row] | None]] = {t: {} for t in METADATA.sorted_tables}
        self._turn = asyncio.Lock()
        self.thrift = Thrift(now_s())

    async def _connected(self) -> AsyncEngine:
        if self._engine is None:
            migrations = Path(__file__).with_name("migrations")
            self._engine = await open_sqlite(self._path, migrations, METADATA)
        return self._engine

    async def _recover(self, error: Exception) -> None:
        await self.close()
        if getattr(getattr(error, "orig", None), "sqlite_errorcode", 0) & 0xFF in DISK_TROUBLE:
            return
        log.warning("the index %s is damaged; building it again from the files", self._path)
        await asyncio.to_thread(delete_database, self._path)
        for note_again in self.on_reset:
            note_again()

    async def rows(self, table: sa.Table, count: int = _BATCH_ROWS) -> AsyncIterator[Sequence[Row]]:
        """Batches of rows. They stop early if the index cannot be read."""
        async with self._turn:
            try:
                async with (await self._connected()).connect() as connection:
                    result = await connection.stream(table.select().execution_options(max_row_buffer=count))
                    async for batch in result.partitions(count):
                        yield [tuple(row) for row in batch]
            except (DBAPIError, UnicodeError) as error:
                await self._recover(error)

    async def memos(self) -> dict[str, str]:
        return {name: value async for rows in self.rows(MEMOS) for name, value in rows}

    def memo(self, name: str, value: Callable[[], str]) -> None:
        self.note(MEMOS, name, lambda: (name, value()))

    def note(self, table: sa.Table, key: object, row: Callable[[], Row] | None) -> None:
        """`row` is called when the batch is written. None deletes the row."""
        self._notes[table][key] = row

    async def flush(self) -> None:
        """One transaction. If it fails, the notes wait for the next."""
        async with self._turn:
            notes, self._notes = self._notes, {table: {} for table in self._notes}
            self.thrift.wrote(now_s())
            try:
                async with (await self._connected()).begin() as connection:
                    for table, changes in notes.items():
                        items = list(changes.items())
                        for start in range(0, len(items), _BATCH_ROWS):
                            for statement, values in _statements(table, items[start : start + _BATCH_ROWS]):
                                await connection.exec_driver_sql(statement, values)
            except BaseException as error:
                self._notes = {table: notes[table] | newer for table, newer in self._notes.items()}
                self.thrift.hurry(now_s())
                if not isinstance(error, DBAPIError | UnicodeError):
                    raise
                await self._recover(error)

    async def close(self) -> None:
        engine, self._engine = self._engine, None
        if engine:
            await engine.dispose()


def _statements(table: sa.Table, changes: list[tuple[object, Callable[[], Row] | None]]) -> list[tuple[str, list[Row]]]:
    replace = f"INSERT OR REPLACE INTO {table.name} VALUES ({', '.join('?' * len(table.columns))})"
    delete = f"DELETE FROM {table.name} WHERE {table.columns[0].name} = ?"
    statements = [
        (replace, [row() for _, row in changes if row]),
        (delete, [(key,) for key, row in changes if not row]),
    ]
    return [(statement, values) for statement, values in statements if values]
