"""The store's slow background work."""

import asyncio
import itertools

from onboard.store.copy import Copy
from onboard.store.store import Store
from skycache.protocol.segments import indices

TICK_S = 1.0
TICKS_PER_FLUSH = 10
SCRUB_BYTES_PER_S = 1 << 20
_SCRUB_REST_S = 3600
_SCRUB_PAUSE_S = 0.1


async def keep_tidy(store: Store) -> None:
    for tick in itertools.count(1):
        await asyncio.sleep(TICK_S)
        store.open_files.close_cold()
        if store.fault:
            await store.try_the_disk()
        if store.ageing.delete_expired:
            store.expire()
        if tick % TICKS_PER_FLUSH == 0:
            await store.flush()


async def scrub(store: Store, copy: Copy, bytes_per_s: float = SCRUB_BYTES_PER_S) -> None:
    """Check a copy's record and segments against their hashes, and mend or drop what is damaged."""
    damaged = copy.recorded and not await asyncio.to_thread(store.disk.read_record, copy)
    if damaged and (record := await store.record_of(copy)):
        store.revise(copy, record)
    for index in indices(copy.held):
        await store.open_segment(copy, index, always_hash=True)
        await asyncio.sleep(copy.room_bytes(1 << index) / bytes_per_s)


async def keep_scrubbing(store: Store) -> None:
    """Round and round the store, slowly enough to leave the SD card to residents."""
    while True:
        for object_id in list(store.ledger.copies):
            await asyncio.sleep(_SCRUB_PAUSE_S)
            if copy := store.find(object_id):
                try:
                    await scrub(store, copy)
                except OSError:  # out of descriptors for now; the next round comes back to it
                    continue
        await asyncio.sleep(_SCRUB_REST_S)
