"""What a node should fetch in the background, in order, and so which segments are not to be evicted. No I/O."""

from collections.abc import Iterable

from skycache.segments import indices, manifest_bytes, on_disk_bytes, segment_bytes

PROTECTED_SHARE = 0.9  # of the capacity; the rest stays free for whatever residents read


def fit(wishes: Iterable[tuple[str, int, int]], room_bytes: float) -> dict[str, int]:
    """Of wishes (id, size of the object, segments), as much as fits: the segments of each id, in order."""
    load: dict[str, int] = {}
    for object_id, size_bytes, mask in wishes:
        taken = load.get(object_id, 0)
        record_bytes = 0 if taken else manifest_bytes(size_bytes)
        for index in indices(mask & ~taken):
            cost_bytes = record_bytes + on_disk_bytes(segment_bytes(size_bytes, index))
            if cost_bytes > room_bytes:
                break
            room_bytes, record_bytes = room_bytes - cost_bytes, 0
            load[object_id] = taken = taken | 1 << index
    return load
