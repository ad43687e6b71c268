"""The node's archive, on a thread of its own: a slow card must not hold up residents, orders or the flight gate.

A damaged file is thrown away, and peers fill it again. While the card takes no writes, the archive moves to memory.
"""

import asyncio
import contextlib
import logging
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from onboard.clock import now_s
from onboard.store.index import DISK_TROUBLE, MAIL_FILE_NAME, delete_database
from onboard.store.thrift import RARELY, Thrift
from skycache.errors import UserError
from skycache.protocol.archive import Archive
from skycache.protocol.envelopes import Summary
from skycache.protocol.mailbag import Mailbag
from skycache.protocol.topics import LISTINGS, NOTHING, Topics

log = logging.getLogger(__name__)

T = TypeVar("T")

FORMAT = 2
_TICK_S = 0.25
_BULK_ENVELOPES = 200  # after a commit of so many, more are likely to follow...
_BULK_S = 10  # ...so the next waits this long for them
_RETURN_S = 30
_PRAGMAS = "journal_mode=WAL", "synchronous=FULL", "wal_autocheckpoint=256", "journal_size_limit=1048576"
# It filed withdrawals and voids with the catalogue, and kept names in the order of their bytes.
_FROM_FORMAT_1 = """UPDATE envelopes SET topic = 'withdrawn'
    WHERE topic = 'catalogue' AND (slot LIKE 'plan/%' OR instr(body, ',"manifest":null'));
    DROP TABLE IF EXISTS names;"""


def _pass_on(news: list[Callable[[], object]]) -> None:
    for each in news:
        try:
            each()
        except Exception:
            log.exception("news from the archive could not be taken in")


class Archivist:
    def __init__(self, folder: Path, mailbag: Mailbag) -> None:
        self.topics = Topics()
        self.mark = 0
        self.on_open: list[Callable[[Archive], None]] = []  # in the thread, each time that it is opened afresh
        self.on_change: list[Callable[[], None]] = []
        self.thrift = Thrift(now_s())
        self._path, self._mailbag = folder / MAIL_FILE_NAME, mailbag
        self._loop, self._thread = asyncio.get_running_loop(), ThreadPoolExecutor(1, "archive")
        self._archive: Archive | None = None
        self._news: list[Callable[[], object]] = []
        self._is_in_memory = self._is_beyond_repair = False
        self._committed_mark, self._next_commit_s = 0, 0.0

    @property
    def is_on_the_card(self) -> bool:
        return not self._is_in_memory

    async def run(self, work: Callable[[Archive], T]) -> T:
        """It is run again if the database fails under it."""
        return await asyncio.wrap_future(self._thread.submit(self._run, work))

    def tell(self, news: Callable[[], object]) -> None:
        """From the thread: have this called on the event loop, before the work's result is."""
        self._news.append(news)

    def _run(self, work: Callable[[Archive], T]) -> T:
        try:
            return self._attempt(work)
        finally:
            if self._news:  # all at once, since waking the loop costs more than most news does
                self._loop.call_soon_threadsafe(_pass_on, self._news)
                self._news = []

    def _attempt(self, work: Callable[[Archive], T]) -> T:
        for attempts_left in (2, 1, 0):
            try:
                archive = self._archive = self._archive or self._open()
                result = work(archive)
                break
            except (sqlite3.DatabaseError, UnicodeError) as error:
                if not attempts_left or isinstance(error, sqlite3.ProgrammingError):
                    raise
                self._give_up_on_the_file(error)
        if changed := archive.changed_topics():
            mark = archive.mark
            self.tell(lambda: self._changed(changed, mark))
        return result

    def _connect(self) -> sqlite3.Connection:
        database = sqlite3.connect(self._path)
        try:
            if (found := database.execute("PRAGMA user_version").fetchone()[0]) > FORMAT:
                raise UserError(f"{self._path} was written by a newer Skycache (format {found}); upgrade this one")
            for pragma in _PRAGMAS:
                database.execute(f"PRAGMA {pragma}")
            if found != FORMAT:
                database.executescript(f"BEGIN; {_FROM_FORMAT_1 if found else ''} PRAGMA user_version={FORMAT}; COMMIT")
        except BaseException:
            database.close()
            raise
        return database

    def _copy_in_memory(self) -> sqlite3.Connection:
        memory = sqlite3.connect(":memory:")
        if self._is_beyond_repair:
            return memory
        for how in ("mode=ro", "immutable=1"):  # the first needs to write beside the file
            with contextlib.suppress(sqlite3.Error):
                with contextlib.closing(sqlite3.connect(f"{self._path.resolve().as_uri()}?{how}", uri=True)) as file:
                    file.backup(memory)
                break
        return memory

    def _open(self) -> Archive:
        database = self._copy_in_memory() if self._is_in_memory else self._connect()
        try:
            archive = Archive(database, self._mailbag, self.mark)
            for listener in self.on_open:
                listener(archive)
        except BaseException as error:
            database.close()
            raise sqlite3.DatabaseError(error) if isinstance(error, ValueError) else error from None
        self._committed_mark = archive.mark
        self.tell(self._forget_topics)
        return archive

    def _give_up_on_the_file(self, error: Exception) -> None:
        self._close()
        if getattr(error, "sqlite_errorcode", 0) & 0xFF in DISK_TROUBLE:
            log.error("cannot write to %s: %s; going on from memory", self._path, error)
            self._is_in_memory = True
        else:
            log.warning("%s is damaged; learning the catalogue again from the fleet", self._path)
            delete_database(self._path)
            self._is_in_memory |= self._path.exists()
            self._is_beyond_repair = self._path.exists()

    def _forget_topics(self) -> None:
        self.topics.fresh_starts += 1
        for topic in list(self.topics):
            self.topics[topic] = NOTHING

    def _changed(self, summaries: dict[str, Summary], mark: int) -> None:
        self.mark = mark
        for topic, summary in summaries.items():
            self.topics[topic] = summary
        if not summaries.keys().isdisjoint(LISTINGS):  # a withdrawal must outlive a power cut soon after it
            self.thrift.press(self._next_commit_s)
        elif f"plan/{self._mailbag.identity.name}" in summaries:
            self.thrift.hurry(now_s(), RARELY)
        for listener in self.on_change:
            listener()

    def _commit(self, archive: Archive) -> None:
        archive.database.commit()
        self._next_commit_s = now_s() + (_BULK_S if archive.mark - self._committed_mark > _BULK_ENVELOPES else 1)
        self._committed_mark = archive.mark

    def _return_to_the_card(self, archive: Archive) -> None:
        archive.database.commit()
        if self._is_beyond_repair:
            delete_database(self._path)
        with contextlib.suppress(sqlite3.Error), contextlib.closing(self._connect()) as file:
            archive.database.backup(file)
            self._is_in_memory = self._is_beyond_repair = False
        if not self._is_in_memory:
            self._close()

    async def commit(self) -> None:
        self.thrift.wrote(now_s())
        await self.run(self._commit)

    async def keep_saving(self) -> None:
        tried_s = now_s()
        while True:
            await asyncio.sleep(_TICK_S)
            if now_s() >= self.thrift.due_s:
                await self.commit()
            if self._is_in_memory and now_s() - tried_s > _RETURN_S:
                tried_s = now_s()
                await self.run(self._return_to_the_card)

    def _close(self) -> None:
        archive, self._archive = self._archive, None
        if archive:
            archive.database.close()

    async def close(self) -> None:
        if self._archive:
            await self.run(self._return_to_the_card if self._is_in_memory else self._commit)
        await asyncio.wrap_future(self._thread.submit(self._close))
        self._thread.shutdown()
