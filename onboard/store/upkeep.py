"""The store's slow background work."""

import asyncio
import contextlib
import itertools

from onboard.clock import now_s
from onboard.rules.custody import Reading
from onboard.store.copy import Copy
from onboard.store.store import Store
from skycache.protocol.segments import indices

TICK_S = 1.0
TICKS_PER_RECORDS = 10
SCRUB_BYTES_PER_S = 1 << 20
_SCRUB_REST_S = 3600
_SCRUB_PAUSE_S = 0.1
_ROLL_CALL_REST_S = 5
_ROLL_CALL_SHARE = 0.01  # of the node's time
_CALLED_AT_ONCE = 256


async def keep_tidy(store: Store) -> None:
    for tick in itertools.count(1):
        await asyncio.sleep(TICK_S)
        await store.tidy()
        if now_s() >= store.index.thrift.due_s:
            await store.flush()
        elif tick % TICKS_PER_RECORDS == 0:
            await store.save_records()


async def scrub(store: Store, copy: Copy, bytes_per_s: float = SCRUB_BYTES_PER_S) -> None:
    """Check a copy's record and segments against their hashes, and mend or drop what is damaged."""
    with store.holding(copy):
        reading, _, _ = await asyncio.to_thread(store.disk.read_record, copy.id)
        if copy.recorded and reading in (Reading.WRONG, Reading.ABSENT) and (record := await store.record_of(copy)):
            store.revise(copy, record)
    for index in indices(copy.held):
        if found := store.find(copy.id):
            await store.open_segment(found, index, always_hash=True)
        await asyncio.sleep(copy.room_bytes(1 << index) / bytes_per_s)


async def keep_scrubbing(store: Store) -> None:
    """Round and round the store, slowly enough to leave the SD card to residents."""
    while True:
        for object_id in store.copies.ids():
            await asyncio.sleep(_SCRUB_PAUSE_S)
            if copy := store.find(object_id):
                with contextlib.suppress(OSError):  # out of descriptors for now; the next round comes back to it
                    await scrub(store, copy)
        await asyncio.sleep(_SCRUB_REST_S)


async def keep_calling_the_roll(store: Store) -> None:
    """The scrub takes days. This finds soon that pinned files are gone or barred, and that any have come back."""
    while True:
        await asyncio.sleep(_ROLL_CALL_REST_S)
        began_s = now_s()
        ids = store.copies.ids() if store.ledger.pinned_bytes or store.ledger.unreadable_files else iter(())
        while some := list(itertools.islice(ids, _CALLED_AT_ONCE)):
            copies = [copy for copy in map(store.copies.peek, some) if copy and (copy.pinned or copy.unreadable)]
            with contextlib.suppress(OSError):
                for object_id, index in await asyncio.to_thread(store.disk.surprises, copies):
                    if copy := store.find(object_id):
                        await store.open_segment(copy, index, always_hash=True)
        await asyncio.sleep((now_s() - began_s) / _ROLL_CALL_SHARE)
