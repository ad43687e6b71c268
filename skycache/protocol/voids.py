"""Sets of listing numbers that no longer count. One signed set stands for any number of withdrawals. No I/O."""

import bisect
import itertools
from collections.abc import Iterable, Iterator

from skycache.protocol.envelopes import Message, Number

NUMBERS_PER_VOID = 1 << 14


class Void(Message):
    """Runs of numbers: the first of the first run, its length, the gap to the next, its length, and so on."""

    steps: tuple[Number, ...] = ()

    @classmethod
    def of(cls, numbers: Iterable[int]) -> "Void":
        edges: list[int] = []
        for number in sorted(set(numbers)):
            if edges and edges[-1] == number:
                edges[-1] += 1
            else:
                edges += number, number + 1
        return cls(steps=tuple(edge - before for before, edge in itertools.pairwise((0, *edges))))

    def runs(self) -> Iterator[range]:
        edges = list(itertools.accumulate(self.steps))
        return itertools.starmap(range, zip(edges[::2], edges[1::2], strict=False))

    def numbers(self) -> Iterator[int]:
        return itertools.chain.from_iterable(self.runs())


class Voids:
    """Every void that a party holds. Each covers one stretch of NUMBERS_PER_VOID numbers."""

    def __init__(self) -> None:
        self._edges: dict[int, list[int]] = {}

    def put(self, void: Void) -> None:
        if void.steps:
            self._edges[void.steps[0] // NUMBERS_PER_VOID] = list(itertools.accumulate(void.steps))

    def __contains__(self, number: int) -> bool:
        return bisect.bisect(self._edges.get(number // NUMBERS_PER_VOID, ()), number) % 2 == 1
