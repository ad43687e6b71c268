"""Geometry on a flat map, in metres."""

import math
from collections.abc import Iterator, Sequence

Point = tuple[float, float]


def point_to_line_m(point: Point, start: Point, end: Point) -> float:
    dx, dy = end[0] - start[0], end[1] - start[1]
    along = ((point[0] - start[0]) * dx + (point[1] - start[1]) * dy) / (dx * dx + dy * dy or 1)
    along = min(1, max(0, along))
    return math.dist(point, (start[0] + along * dx, start[1] + along * dy))


def _turn(a: Point, b: Point, c: Point) -> float:
    return (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0])


def lines_come_within(a: Point, b: Point, c: Point, d: Point, gap_m: float) -> bool:
    for axis in (0, 1):
        if min(a[axis], b[axis]) - gap_m > max(c[axis], d[axis]) or min(c[axis], d[axis]) - gap_m > max(
            a[axis], b[axis]
        ):
            return False
    if _turn(a, b, c) * _turn(a, b, d) < 0 and _turn(c, d, a) * _turn(c, d, b) < 0:
        return True
    return any(point_to_line_m(*ends) <= gap_m for ends in ((a, c, d), (b, c, d), (c, a, b), (d, a, b)))


def edges(ring: Sequence[Point]) -> Iterator[tuple[Point, Point]]:
    return zip(ring, (*ring[1:], ring[0]), strict=True)


def surrounds(ring: Sequence[Point], point: Point) -> bool:
    x, y = point
    return (
        sum((y0 > y) != (y1 > y) and x0 + (y - y0) * (x1 - x0) / (y1 - y0) > x for (x0, y0), (x1, y1) in edges(ring))
        % 2
        == 1
    )


def area_m2(ring: Sequence[Point]) -> float:
    return abs(sum(_turn(ring[0], a, b) for a, b in edges(ring))) / 2


def first_crossing(ring: Sequence[Point]) -> tuple[int, int] | None:
    """Two sides that are not neighbours and yet meet, by the index of the corner where each begins."""
    sides = list(edges(ring))
    for first, side in enumerate(sides):
        for second in range(first + 2, len(sides) - (first == 0)):
            if lines_come_within(*side, *sides[second], 0.001):
                return first, second
    return None


def around(center: Point, radius_m: float, count: int) -> list[Point]:
    """The corners of a polygon that just holds the circle."""
    reach_m = radius_m / math.cos(math.pi / count)
    angles = (2 * math.pi * step / count for step in range(count))
    return [(center[0] + reach_m * math.cos(angle), center[1] + reach_m * math.sin(angle)) for angle in angles]
