"""Leading, or standing by until the leader falls silent."""

import asyncio
import contextlib
import logging

from fastapi import HTTPException

from coordinator.service.leader import Coordinator
from coordinator.service.state.database import BEAT_S, TROUBLE, Database, Deposed
from coordinator.settings import CoordinatorSettings
from skycache.errors import UserError
from skycache.protocol.keys import Identity
from skycache.runtime.daemon import Signal, Tasks

log = logging.getLogger(__name__)

STANDBY = "this coordinator is standing by; ask the other"


class Leadership:
    def __init__(self, settings: CoordinatorSettings, identity: Identity, database: Database) -> None:
        self.settings, self.identity, self._database = settings, identity, database
        self.is_settled = Signal()
        self._coordinator: Coordinator | None = None

    @property
    def leader(self) -> Coordinator | None:
        return self._coordinator if self._database.leads else None

    async def require_leader(self) -> Coordinator:
        if not (leader := self.leader):
            raise HTTPException(503, STANDBY)
        return leader

    def apply(self, settings: CoordinatorSettings, identity: Identity) -> None:
        self.settings, self.identity = settings, identity
        if self._coordinator:
            self._coordinator.apply(settings)
            self._coordinator.enrol(identity)

    async def _load(self, coordinator: Coordinator) -> None:
        try:
            await coordinator.load()
        except (*TROUBLE, ValueError) as error:
            if self._database.is_shared and not isinstance(error, ValueError):
                await asyncio.sleep(BEAT_S)  # the server may come back
                raise
            cause = str(getattr(error, "orig", error)).partition("\n")[0]
            raise UserError(
                f"cannot read the database: {cause}; move it away, and the fleet will tell it all it needs"
            ) from None

    async def keep(self) -> None:
        while True:
            await self._database.become_leader()
            tasks, coordinator = Tasks(), Coordinator(self.settings, self.identity, self._database)
            try:
                leading = tasks.start(self._database.keep_leading())
                with contextlib.suppress(*TROUBLE):
                    await self._load(coordinator)
                    self._coordinator = coordinator
                    coordinator.start(tasks)
                    log.info("leading the fleet")
                    self.is_settled.send()
                    await leading
                log.warning("no longer leading: the database has not confirmed the lease")
            finally:
                await tasks.close()
                if self.leader:
                    with contextlib.suppress(*TROUBLE, Deposed):
                        await coordinator.save()
                self._coordinator = None
                coordinator.post.news.send()
                await self._database.resign()
