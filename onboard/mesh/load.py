"""What a node should fetch in the background, in order, and so which segments are not to be evicted. No I/O."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from skycache.protocol.plans import AWAITED_SHARE
from skycache.protocol.segments import SEGMENT_BYTES, indices, manifest_bytes, mask_bytes, on_disk_bytes, segment_bytes

PROTECTED_SHARE = 0.95
WANT_SHARE = 0.1  # wants go before the plan only this far, or a stream of misses would crowd out what is popular...
FIRST_WANT_SHARE = 0.5  # ...except that the first may be large


class Wish(NamedTuple):
    id: str
    size_bytes: int  # of the whole object
    segments: int


def can_be_in_time(patience_s: float, lead_s: float, *, is_aboard: bool) -> bool:
    """`lead_s` is the flight from the base to where it is awaited."""
    return patience_s > (0 if is_aboard else lead_s)


def arrange(
    capacity_bytes: float,
    urgent: Iterable[Wish],
    awaited: Iterable[tuple[Wish, float]],
    wants: Sequence[Wish],
    planned: Sequence[Wish],
    firm: int,
) -> dict[str, int]:
    """The segments of each id, the most pressing first.

    `awaited` comes with how many are waiting. `firm` says how many of `planned` are more than guesses.
    """
    load: dict[str, int] = {}
    room_bytes = PROTECTED_SHARE * capacity_bytes
    room_bytes -= _take(load, sorted(urgent, key=lambda wish: wish.size_bytes), room_bytes)
    askers: defaultdict[Wish, float] = defaultdict(float)
    for wish, count in awaited:
        askers[wish] += max(1, count)
    cheapest_first = sorted(askers, key=lambda wish: mask_bytes(wish.size_bytes, wish.segments) / askers[wish])
    room_bytes -= _take(load, cheapest_first, min(room_bytes, AWAITED_SHARE * capacity_bytes))
    # Small wants first, or one film would keep every leaflet waiting.
    small: list[Wish] = []
    large: list[Wish] = []
    for wish in wants:
        is_small = min(wish.size_bytes, wish.segments.bit_count() * SEGMENT_BYTES) <= WANT_SHARE * capacity_bytes
        (small if is_small else large).append(wish)
    room_bytes -= _take(load, small, min(room_bytes, WANT_SHARE * capacity_bytes))
    room_bytes -= _take(
        load, [wish for wish in wants[:1] if wish in large], min(room_bytes, FIRST_WANT_SHARE * capacity_bytes)
    )
    _take(load, (*planned[:firm], *small, *large, *planned[firm:]), room_bytes)
    return load


def _take(load: dict[str, int], wishes: Iterable[Wish], room_bytes: float) -> int:
    used_bytes = 0
    for object_id, size_bytes, segments in wishes:
        taken = load.get(object_id, 0)
        if room_bytes - used_bytes < (size_bytes if size_bytes < SEGMENT_BYTES else SEGMENT_BYTES):
            continue
        for index in indices(segments & ~taken):
            cost_bytes = on_disk_bytes(segment_bytes(size_bytes, index)) + (0 if taken else manifest_bytes(size_bytes))
            if used_bytes + cost_bytes > room_bytes:
                break
            used_bytes += cost_bytes
            load[object_id] = taken = taken | 1 << index
    return used_bytes
