"""Each area's demand, shrunk toward the fleet's where its own counts are thin. No I/O.

A count is taken as Poisson, with a rate that scatters about the fleet's share like a gamma distribution. How
widely is learnt from the counts, so areas that want the same things end up pooled, and others do not.
"""

import math
from collections.abc import Mapping, Sequence

UNSEEN_REQUESTS = 1.0  # credited to every name, so that what nobody has asked for yet is not worthless
_FAVOURITE_SIGMAS = 3
_LEAST_TOTAL = 20
_SHAPES = 2, 1000


class Estimate:
    """Figures are expected requests, over about as long as the counts reach back."""

    def __init__(self, counts: Mapping[str, Mapping[str, float]], items: int, populations: Mapping[str, float]) -> None:
        self._counts = counts
        self._seen = {area: sum(row.values()) for area, row in counts.items()}
        self._total = sum(self._seen.values())
        self.pooled: dict[str, float] = {}
        for row in counts.values():
            for item, count in row.items():
                self.pooled[item] = self.pooled.get(item, 0) + count
        self._favourites: dict[str, dict[str, float]] = {area: {} for area in counts}
        self._common = dict(self.pooled)
        self._shape = self._learn()
        self.favourites = set[str]().union(*self._favourites.values())
        unseen_total = min(UNSEEN_REQUESTS * items, max(_LEAST_TOTAL, self._total / 4))
        self._unseen = unseen_total / max(items, 1)
        self._common_total = sum(self._common.values()) + unseen_total
        # Before an area has been heard from, its population is the best guess of its size.
        people = sum(populations.get(area, 1) for area in counts) or 1
        guess = max(_LEAST_TOTAL, self._total / 20)
        self.totals = {area: seen + guess * populations.get(area, 1) / people for area, seen in self._seen.items()}

    def _learn(self) -> float:
        """Set aside what one area wants far more than the rest do, and measure how much the remainder scatters."""
        excess = spread = 0.0
        for area, row in self._counts.items():
            own, others = self._seen[area], self._total - self._seen[area]
            for item, count in row.items() if others > 0 else ():
                expected = (self.pooled[item] - count + UNSEEN_REQUESTS) * own / others
                variance = expected * (1 + own / others)
                if count - expected > 1 + _FAVOURITE_SIGMAS * math.sqrt(variance):
                    self._favourites[area][item] = count - expected
                    self._common[item] -= count - expected
                if expected > 3:
                    excess += min(((count - expected) ** 2 - variance) / expected**2, 4)
                    spread += 1
        return min(_SHAPES[1], max(_SHAPES[0], spread / excess)) if excess > 0 else _SHAPES[1]

    def shares(self, items: Sequence[str]) -> list[float]:
        """The fleet's, without any one area's favourites."""
        common, unseen, total = self._common, self._unseen, self._common_total or 1
        return [(common.get(item, 0) + unseen) / total for item in items]

    def row(self, area: str, places: Mapping[str, Sequence[int]], shares: Sequence[float]) -> list[float]:
        """For many items at once. `places` says where in `shares` each id is."""
        favourites, shape = self._favourites[area], self._shape
        total = self.totals[area] - sum(favourites.values())
        scale = shape / (total or 1e-9)
        row = [shape * share / (scale + share) for share in shares]
        for item, count in self._counts[area].items():
            for place in places.get(item, ()):
                row[place] = count if item in favourites else (shape + count) * shares[place] / (scale + shares[place])
        return row

    def by_item(self, area: str, items: Sequence[str]) -> dict[str, float]:
        return dict(
            zip(
                items,
                self.row(area, {item: (place,) for place, item in enumerate(items)}, self.shares(items)),
                strict=True,
            )
        )
