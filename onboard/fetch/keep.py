"""Moving a finished segment from memory to the store."""

import asyncio

from onboard.fetch.fills import SMALL_BYTES, Fill, Fills
from onboard.store.copy import Copy
from onboard.store.store import Store
from skycache.protocol.segments import Buffer, digest


async def hash_of(data: Buffer) -> str:
    return digest(data) if len(data) <= SMALL_BYTES // 16 else await asyncio.to_thread(digest, data)


async def keep(store: Store, fills: Fills, copy: Copy, fill: Fill, hash_hex: str | None = None) -> bool:
    """Whether the store took it. Either way, its readers carry on."""
    data = memoryview(fill.buffer)[: fill.length]
    if data:
        stored = await store.put(copy, fill.key[1], data, hash_hex or await hash_of(data))
    else:  # an empty object, or the end of one that filled its last segment
        stored = await store.save(copy)
    if stored:
        fills.drop(fill)
    else:
        fills.keep_unstored(fill)
    return stored
