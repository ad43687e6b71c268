"""The coordinator's database, on SQLite or PostgreSQL. Changes gather in memory and are written in batches."""

import asyncio
import contextlib
import secrets
from collections.abc import AsyncIterator, Callable, Sequence
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import SQLAlchemyError
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine

from skycache.errors import UserError
from skycache.runtime.boot import since_boot_s
from skycache.runtime.database import open_postgresql, open_sqlite

METADATA = sa.MetaData()
ENVELOPES = sa.Table(
    "envelopes",
    METADATA,
    sa.Column("slot", sa.Text, primary_key=True),
    sa.Column("envelope", sa.Text, nullable=False),
    sa.Column("unix_s", sa.Double, nullable=False),
)
MEMOS = sa.Table(
    "memos", METADATA, sa.Column("name", sa.Text, primary_key=True), sa.Column("value", sa.Text, nullable=False)
)
AUDIT = sa.Table(
    "audit", METADATA, sa.Column("serial", sa.BigInteger, primary_key=True), sa.Column("entry", sa.Text, nullable=False)
)
LEASE = sa.Table(
    "lease",
    METADATA,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("holder", sa.Text, nullable=False),
    sa.Column("beat", sa.BigInteger, nullable=False),
)

# A leader stops well before anyone may take its place. Each counts on its own monotonic clock.
BEAT_S = 0.5
LEADS_FOR_S = 4
TAKEN_OVER_AFTER_S = 5.5
_BATCH_ROWS = 200

Row = tuple[Any, ...]
TROUBLE = (SQLAlchemyError, OSError)


class Deposed(Exception):
    """Another coordinator leads, or may."""


class Database:
    def __init__(self, engine: AsyncEngine) -> None:
        self._engine = engine
        self.is_shared = engine.dialect.name != "sqlite"
        self._holder = ""
        self._leads_until_s = 0.0
        self._notes: dict[sa.Table, dict[object, Callable[[], Row] | None]] = {}
        self._turn = asyncio.Lock()

    @property
    def leads(self) -> bool:
        """On SQLite, the lock on the folder is proof enough."""
        return bool(self._holder) and (not self.is_shared or since_boot_s() < self._leads_until_s)

    async def become_leader(self) -> None:
        """Returns when the lease is free, or its holder's beat has stopped."""
        self._holder, self._notes, seen, seen_s = "", {}, None, since_boot_s()
        while True:
            with contextlib.suppress(*TROUBLE):
                async with asyncio.timeout(LEADS_FOR_S), self._engine.begin() as connection:
                    holder, beat = (await connection.execute(sa.select(LEASE.c.holder, LEASE.c.beat))).one()
                    if (holder, beat) != seen:
                        seen, seen_s = (holder, beat), since_boot_s()
                    began_s, mine = since_boot_s(), secrets.token_hex(8)
                    is_free = not holder or not self.is_shared or began_s - seen_s > TAKEN_OVER_AFTER_S
                    taking = (
                        LEASE.update()
                        .where(LEASE.c.holder == holder, LEASE.c.beat == beat)
                        .values(holder=mine, beat=beat + 1)
                    )
                    is_taken = is_free and (await connection.execute(taking)).rowcount == 1
                if is_taken:
                    self._holder, self._leads_until_s = mine, began_s + LEADS_FOR_S
                    return
            await asyncio.sleep(BEAT_S)

    async def keep_leading(self) -> None:
        """Returns when the lease has been lost."""
        while self.leads:
            await asyncio.sleep(BEAT_S)
            began_s = since_boot_s()
            with contextlib.suppress(*TROUBLE, Deposed):
                if self.is_shared and self.leads:
                    async with asyncio.timeout(LEADS_FOR_S), self._engine.begin() as connection:
                        await self._beat(connection)
                    self._leads_until_s = began_s + LEADS_FOR_S

    async def _beat(self, connection: AsyncConnection) -> None:
        beating = LEASE.update().where(LEASE.c.holder == self._holder).values(beat=LEASE.c.beat + 1)
        if (await connection.execute(beating)).rowcount != 1:
            self._holder = ""
            raise Deposed

    async def resign(self) -> None:
        holder, self._holder = self._holder, ""
        with contextlib.suppress(*TROUBLE):
            async with asyncio.timeout(2), self._engine.begin() as connection:
                await connection.execute(LEASE.update().where(LEASE.c.holder == holder).values(holder=""))

    async def rows(self, table: sa.Table) -> AsyncIterator[Sequence[Row]]:
        async with self._engine.connect() as connection:
            result = await connection.stream(table.select().order_by(table.columns[0]))
            async for batch in result.partitions(_BATCH_ROWS):
                yield [tuple(row) for row in batch]

    def note(self, table: sa.Table, key: object, row: Callable[[], Row] | None) -> None:
        """`row` is called when the batch is written. None deletes the row."""
        self._notes.setdefault(table, {})[key] = row

    async def flush(self) -> None:
        """One transaction, which commits only if we still lead. If it fails, the notes wait for the next."""
        async with self._turn:
            notes, self._notes = self._notes, {}
            try:
                if notes:
                    async with self._engine.begin() as connection:
                        for table, changes in notes.items():
                            items = list(changes.items())
                            for start in range(0, len(items), _BATCH_ROWS):
                                await self._write(connection, table, items[start : start + _BATCH_ROWS])
                        await self._beat(connection)
            except BaseException:
                self._notes = {
                    table: notes.get(table, {}) | self._notes.get(table, {}) for table in notes | self._notes
                }
                raise

    async def _write(
        self, connection: AsyncConnection, table: sa.Table, changes: list[tuple[object, Callable[[], Row] | None]]
    ) -> None:
        key, names = table.columns[0], table.columns.keys()
        if gone := [each for each, row in changes if not row]:
            await connection.execute(table.delete().where(key.in_(gone)))
        if rows := [dict(zip(names, row(), strict=True)) for _, row in changes if row]:
            insert = postgresql.insert(table) if self.is_shared else sqlite.insert(table)
            await connection.execute(
                insert.on_conflict_do_update(
                    index_elements=[key], set_={name: insert.excluded[name] for name in names[1:]}
                ),
                rows,
            )


@contextlib.asynccontextmanager
async def open_database(url: str | None, folder: Path) -> AsyncIterator[Database]:
    migrations, path = Path(__file__).with_name("migrations"), folder / "coordinator.sqlite"
    if url and url.startswith("sqlite"):
        path, url = Path(url.partition(":///")[2] or path), None
    try:
        engine = await (open_postgresql(url, migrations) if url else open_sqlite(path, migrations))
    except SQLAlchemyError as error:
        cure = (
            "check the setting database"
            if url
            else "move it away, and the fleet will tell the coordinator all it needs"
        )
        raise UserError(
            f"cannot use {'the database' if url else path}: {getattr(error, 'orig', error)}; {cure}"
        ) from None
    try:
        yield Database(engine)
    finally:
        await engine.dispose()
