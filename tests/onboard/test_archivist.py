"""The archive's file: damaged, on a card that takes no writes, or from a newer release."""

import asyncio
import contextlib
import shutil
import sqlite3
from pathlib import Path

import pytest

from onboard.mesh import archivist as module
from onboard.mesh.archivist import FORMAT, Archivist
from onboard.store.index import MAIL_FILE_NAME
from skycache.errors import UserError
from skycache.protocol.topics import CATALOGUE, WITHDRAWN
from tests.support.archives import AUTHORITY, contents, mailbag


@contextlib.asynccontextmanager
async def opened(folder):
    archivist = Archivist(folder, mailbag())
    try:
        yield archivist
    finally:
        await archivist.close()


async def give(archivist, key):
    return await archivist.run(lambda archive: archive.receive(AUTHORITY.seal("listing", key, 1, "x" * 9000), 0))


async def keys(archivist):
    return "".join(slot.removeprefix("listing/") for slot in await archivist.run(contents))


async def until_on_the_card(archivist, monkeypatch):
    monkeypatch.setattr(module, "_TICK_S", 0.001), monkeypatch.setattr(module, "_RETURN_S", 0)
    saving = asyncio.create_task(archivist.keep_saving())
    async with asyncio.timeout(60):
        while not archivist.is_on_the_card:
            await asyncio.sleep(0.001)
    saving.cancel()


@pytest.fixture
async def file(tmp_path):
    async with opened(tmp_path) as archivist:
        await give(archivist, "a")
    return tmp_path / MAIL_FILE_NAME


@pytest.mark.parametrize("sound_bytes", [0, 4096])
async def test_a_damaged_file_is_thrown_away_and_filled_again(file, sound_bytes):
    data = file.read_bytes()
    file.write_bytes(data[:sound_bytes].ljust(len(data), b"?"))
    async with opened(file.parent) as archivist:
        assert await give(archivist, "b") and archivist.is_on_the_card
    async with opened(file.parent) as archivist:
        assert await keys(archivist) == "b"


@pytest.mark.parametrize("trouble", ["query_only=1", "max_page_count=1"], ids=["read-only", "full"])
async def test_it_goes_on_from_memory_and_returns_to_the_card_with_all_that_came(file, trouble, monkeypatch):
    async with opened(file.parent) as archivist:
        await archivist.run(lambda archive: archive.database.execute(f"PRAGMA {trouble}").fetchall())
        assert await give(archivist, "b") and not archivist.is_on_the_card
        assert await keys(archivist) == "ab" and archivist.topics[CATALOGUE].size == 2
        await until_on_the_card(archivist, monkeypatch)
        assert await give(archivist, "c") and archivist.topics[CATALOGUE].size == 3
    async with opened(file.parent) as archivist:
        assert await keys(archivist) == "abc"


async def test_a_damaged_file_that_cannot_be_deleted_does_not_stop_the_node(file, monkeypatch):
    """A failing card spoils a file, and is then mounted read-only."""
    file.write_bytes(b"no database " * 1000)
    monkeypatch.setattr(module, "delete_database", lambda _: None)
    async with opened(file.parent) as archivist:
        assert await give(archivist, "b") and await keys(archivist) == "b"


async def test_a_file_that_was_beyond_repair_is_replaced_and_then_trusted_again(file, monkeypatch):
    file.write_bytes(b"no database " * 1000)
    async with opened(file.parent) as archivist:
        with monkeypatch.context() as read_only:
            read_only.setattr(module, "delete_database", lambda _: None)
            assert await give(archivist, "b") and not archivist.is_on_the_card
        await until_on_the_card(archivist, monkeypatch)
        await archivist.run(lambda archive: archive.database.execute("PRAGMA max_page_count=1").fetchall())
        assert await give(archivist, "c") and await keys(archivist) == "bc"


async def test_a_newer_format_is_refused_and_left_alone(file):
    with contextlib.closing(sqlite3.connect(file)) as database:
        database.execute(f"PRAGMA user_version={FORMAT + 1}")
    before = file.read_bytes()
    async with opened(file.parent) as archivist:
        with pytest.raises(UserError, match="newer Skycache"):
            await keys(archivist)
    assert file.read_bytes() == before


async def test_format_1_is_filed_again_as_its_peers_now_file_it(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "upgrades/samples/3/near/data" / MAIL_FILE_NAME, tmp_path)
    async with opened(tmp_path) as archivist:
        await keys(archivist)
        assert (archivist.topics[CATALOGUE].size, archivist.topics[WITHDRAWN].size) == (1, 1)
