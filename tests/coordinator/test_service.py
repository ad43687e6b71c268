"""What the leading coordinator shows while it plans."""

import asyncio
import threading

from coordinator.messages import Terms
from coordinator.service import leader as service
from coordinator.service import plan_writer
from coordinator.service.state.database import open_database
from coordinator.service.views import fleet_view
from coordinator.settings import CoordinatorSettings
from skycache.protocol.folder import look_at, read_manifest
from skycache.protocol.keys import Identity
from skycache.protocol.reports import NodeTime, Status


async def test_a_plans_progress_is_shown_only_with_that_plans_number(tmp_path, monkeypatch):
    """Otherwise a node that follows its old plan looks as if it had finished the new one."""
    authority, decided, go_on = Identity.new_authority(), threading.Event(), threading.Event()
    anchor = authority.admit("anchor", "anchor")
    status = Status(time=NodeTime(boot="b", monotonic_s=0), capacity_bytes=1 << 20).model_dump_json()
    (file := tmp_path / "notice").write_text("Boil water.")
    async with open_database(None, tmp_path) as database:
        await database.become_leader()
        leading = asyncio.create_task(database.keep_leading())
        leader = service.Coordinator(CoordinatorSettings(), authority, database)
        for envelope in (anchor.card, anchor.seal("status", "anchor", 1, status)):
            leader.mailbag.receive(envelope, service.now_s())
        await leader._plan()
        [before] = fleet_view(leader).nodes
        await leader.librarian.publish([read_manifest(look_at("notice", str(file)))], Terms(pinned=True))

        def slowly(*arguments, plans_of=plan_writer.plans_of):
            decided.set(), go_on.wait(60)
            return plans_of(*arguments)

        monkeypatch.setattr(plan_writer, "plans_of", slowly)
        planning = asyncio.create_task(leader._plan())
        await asyncio.to_thread(decided.wait, 60)
        [during] = fleet_view(leader).nodes
        go_on.set()
        await planning
        [after] = fleet_view(leader).nodes
        leading.cancel()
    assert (during.plan_issued, during.planned_objects) == (before.plan_issued, 0)
    assert after.plan_issued > before.plan_issued and after.planned_objects == 1
