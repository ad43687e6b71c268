"""Choosing which peer to take a segment from (Zhong et al.; the contact rule is the geolocation paper's)."""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

P = TypeVar("P")

_BYTES_PER_S_BY_TYPE = {"video": 250_000, "audio": 16_000}


class Prospect(NamedTuple):
    delay_s: float
    bytes_per_s: float
    queued_bytes: int = 0
    contact_left_s: float = math.inf
    metered: bool = False

    def expected_s(self, size_bytes: float) -> float:
        return self.delay_s + (self.queued_bytes + size_bytes) / self.bytes_per_s


def playing_bytes_per_s(content_type: str) -> float:
    """What a player needs so as not to stall. Manifests do not state bitrates, so this goes by type."""
    return _BYTES_PER_S_BY_TYPE.get(content_type.partition("/")[0], 0)


def ranked(prospects: Mapping[P, Prospect], size_bytes: float, needed_bytes_per_s: float = 0) -> list[P]:
    """Best first. One that is too slow or about to leave is kept for when all others have failed."""

    def rank(provider: P) -> tuple[bool, bool, bool, float]:
        prospect = prospects[provider]
        expected_s = prospect.expected_s(size_bytes)
        return (
            prospect.metered,
            expected_s > prospect.contact_left_s,
            prospect.bytes_per_s < needed_bytes_per_s,
            expected_s,
        )

    return sorted(prospects, key=rank)
