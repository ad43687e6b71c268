"""The count and the sum of prints in each block of a topic's places, so that a long span is summed quickly. No I/O."""

from collections.abc import Iterator

BLOCK_BITS = 19  # about a thousand listings


class Tallies:
    def __init__(self) -> None:
        self._blocks: dict[int, tuple[int, int]] = {}

    def add(self, place: int, count: int, total: int) -> None:
        """Negative to take away."""
        before = self._blocks.pop(block := place >> BLOCK_BITS, (0, 0))
        if before[0] + count:
            self._blocks[block] = before[0] + count, before[1] + total

    def within(self, low: int, high: int) -> Iterator[tuple[int, int, int]]:
        """The first place, count and sum of each block between these edges of blocks, from the highest."""
        blocks = sorted((block for block in self._blocks if low <= block << BLOCK_BITS < high), reverse=True)
        return ((block << BLOCK_BITS, *self._blocks[block]) for block in blocks)


def whole_blocks(low: int, high: int) -> tuple[int, int]:
    """The part of a span that is made of them. If there is none, it is the empty span at its end."""
    first, end = -(-low >> BLOCK_BITS) << BLOCK_BITS, high >> BLOCK_BITS << BLOCK_BITS
    return (first, end) if first < end else (high, high)
