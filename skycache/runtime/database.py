"""Opening a database and bringing its schema up to date."""

import fcntl
import os
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, MetaData, event, inspect, text
from sqlalchemy.exc import SQLAlchemyError
from sqlalchemy.ext.asyncio import AsyncEngine, create_async_engine

from skycache.errors import UserError


def claim_folder(folder: Path, setting: str) -> int:
    """Make the folder and lock it for as long as the returned descriptor stays open."""
    try:
        if not folder.is_dir():
            folder.mkdir(parents=True)
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise UserError(f"cannot keep data in {folder}: {cause}; choose another folder with {setting}") from None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        raise UserError(
            f"another Skycache process is using {folder}; stop it, or choose another with {setting}"
        ) from None
    return descriptor


def _migrate(connection: Connection, migrations: Path, where: object, schema: MetaData | None) -> None:
    known = sorted(script.name.split("_")[0] for script in migrations.glob("[0-9]*.py"))
    current = None
    if inspect(connection).has_table("alembic_version"):
        current = connection.scalar(text("SELECT version_num FROM alembic_version"))
    if current == known[-1]:
        return
    if current is not None and current not in known:
        raise UserError(f"{where} was written by a newer Skycache (schema {current}); upgrade this one")

    if schema and not inspect(connection).get_table_names():
        schema.create_all(connection)
        connection.execute(text("CREATE TABLE alembic_version (version_num VARCHAR(32) PRIMARY KEY NOT NULL)"))
        connection.execute(text("INSERT INTO alembic_version VALUES (:revision)"), {"revision": known[-1]})
        return

    # Imported only when there is work for it: a drone's ordinary start is spared the time and 11 MiB.
    from alembic.config import Config
    from alembic.runtime.environment import EnvironmentContext
    from alembic.script import ScriptDirectory

    scripts = ScriptDirectory(str(migrations), version_locations=[str(migrations)])
    with EnvironmentContext(Config(), scripts, fn=lambda at, _: scripts._upgrade_revs("head", at)) as context:
        context.configure(connection=connection)
        context.run_migrations()


async def open_sqlite(path: Path, migrations: Path, schema: MetaData | None = None) -> AsyncEngine:
    """`migrations` holds Alembic scripts named `NNNN_what.py`, where NNNN is the revision.

    `schema` is what they all come to. With it, a new database is made without them.
    """
    engine = create_async_engine(URL.create("sqlite+aiosqlite", database=str(path)), pool_size=1, max_overflow=0)

    @event.listens_for(engine.sync_engine, "connect")
    def configure(connection: Any, _: object) -> None:
        connection.isolation_level = None  # the driver would leave schema changes outside the transaction
        cursor = connection.cursor()
        for pragma in (
            "journal_mode=WAL",
            "synchronous=FULL",
            "wal_autocheckpoint=64",
            "journal_size_limit=262144",
        ):
            cursor.execute(f"PRAGMA {pragma}")
        cursor.close()

    @event.listens_for(engine.sync_engine, "begin")
    def begin(connection: Connection) -> None:
        connection.exec_driver_sql("BEGIN")

    return await _migrated(engine, migrations, path, schema)


async def open_postgresql(url: str, migrations: Path) -> AsyncEngine:
    scheme, _, rest = url.partition("://")
    if not scheme.startswith("postgres"):
        raise UserError("the setting database must begin with postgresql:// or sqlite:///; mend it, or leave it out")
    # A process that freezes inside a transaction must not keep its locks from the one that takes over.
    limits = {"server_settings": {"idle_in_transaction_session_timeout": "4000"}, "timeout": 5}
    try:
        engine = create_async_engine(f"postgresql+asyncpg://{rest}", connect_args=limits, pool_pre_ping=True)
        return await _migrated(engine, migrations, "the database")
    except ImportError:
        raise UserError("PostgreSQL needs its driver; install skycache[postgres]") from None
    except (UserError, SQLAlchemyError):
        raise
    except Exception as error:  # the driver's own errors on connecting have no common base
        raise UserError(f"cannot reach the database: {error or 'no answer'}; check the setting database") from None


async def _migrated(
    engine: AsyncEngine, migrations: Path, where: object, schema: MetaData | None = None
) -> AsyncEngine:
    try:
        async with engine.begin() as connection:
            if engine.dialect.name == "postgresql":  # two coordinators may start at the same moment
                await connection.execute(text("SET LOCAL idle_in_transaction_session_timeout = 60000"))
                await connection.execute(text("SELECT pg_advisory_xact_lock(5459033)"))
            await connection.run_sync(_migrate, migrations, where, schema)
    except BaseException:
        await engine.dispose()
        raise
    return engine
