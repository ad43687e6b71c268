"""Where on the map to fly: round a ridge, a cliff or a void, by the cheapest path over a grid. No I/O."""

import functools
import math

import numpy as np
from scipy.ndimage import distance_transform_edt, minimum_filter
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from skycache.geo.airspace import Airspace
from skycache.geo.band import Band
from skycache.geo.costs import WAYPOINT_S, Costs
from skycache.geo.places import FlatMap, LatLon
from skycache.geo.profile import Lane, both_ways_s, room

_MOST_ACROSS = 300  # nodes
_FINEST_M = 30
_LOOKS = 3  # across each node's square, for what is too small to show at its centre
_LEAST_ROOM_M = 3
_REMEMBERED = 64


class Corridors:
    def __init__(self, band: Band, airspace: Airspace, costs: Costs) -> None:
        box = band.terrain.box
        self._band, self._airspace, self._costs = band, airspace, costs
        self._flat = flat = FlatMap(LatLon(box.south_deg, box.west_deg))
        sides_m = (box.north_deg - box.south_deg) * flat.north_m_deg, (box.east_deg - box.west_deg) * flat.east_m_deg
        self._step_m = step_m = max(_FINEST_M, min(band.terrain.cell_m) * 2 / 3, max(sides_m) / _MOST_ACROSS)
        north_m, east_m = np.meshgrid(*(np.arange(0, side_m, step_m / _LOOKS) for side_m in sides_m), indexing="ij")
        degrees = flat.degrees(east_m, north_m)
        _, bottom_m, top_m = room(band, Lane(), *degrees)
        is_open = (top_m - bottom_m >= _LEAST_ROOM_M) & airspace.permits_each(*degrees)
        is_open = minimum_filter(is_open, _LOOKS + 2)[::_LOOKS, ::_LOOKS]
        bottom_m, nodes = bottom_m[::_LOOKS, ::_LOOKS], np.arange(is_open.size).reshape(is_open.shape)
        self._nearest_open = nodes[tuple(distance_transform_edt(~is_open, return_distances=False, return_indices=True))]
        starts, ends, costs_s = [], [], []
        for here, there, steps in (
            (np.s_[:-1, :], np.s_[1:, :], 1),
            (np.s_[:, :-1], np.s_[:, 1:], 1),
            (np.s_[:-1, :-1], np.s_[1:, 1:], math.sqrt(2)),
            (np.s_[:-1, 1:], np.s_[1:, :-1], math.sqrt(2)),
        ):
            both = is_open[here] & is_open[there]
            rise_m = (bottom_m[there] - bottom_m[here])[both]
            starts.append(nodes[here][both])
            ends.append(nodes[there][both])
            costs_s.append(both_ways_s(costs, np.full_like(rise_m, steps * step_m), rise_m))
        links = np.concatenate(starts), np.concatenate(ends)
        self._graph = csr_array((np.concatenate(costs_s), links), shape=(nodes.size, nodes.size))
        self.corners = functools.lru_cache(4096)(self._corners)
        self._tree = functools.lru_cache(_REMEMBERED)(self._tree_from)

    def _node(self, place: LatLon) -> int:
        east, north = (round(metres / self._step_m) for metres in self._flat.point(place))
        rows, columns = self._nearest_open.shape
        return int(self._nearest_open[min(max(north, 0), rows - 1), min(max(east, 0), columns - 1)])

    def _tree_from(self, source: int) -> np.ndarray:
        """For each node, the one before it on the cheapest path."""
        return np.asarray(dijkstra(self._graph, directed=False, indices=source, return_predecessors=True)[1])

    def _corners(self, start: LatLon, end: LatLon) -> tuple[LatLon, ...] | None:
        """Between the two. They keep to the fence as far as a grid can tell."""
        source, node, places = self._node(start), self._node(end), [end]
        before = self._tree(source)
        if node != source and before[node] < 0:
            return None
        while node >= 0:
            north, east = divmod(node, self._nearest_open.shape[1])
            places.append(self._flat.place((east * self._step_m, north * self._step_m)))
            node = int(before[node])
        return tuple(self._straightened([start, *reversed(places)])[0][1:-1])

    def _straightened(self, places: list[LatLon]) -> tuple[list[LatLon], float]:
        """The cheaper of one straight leg, and the two halves on either side of the place that is farthest from it."""
        straight_s = self._leg_s(places[0], places[-1])
        first, *inner, last = (complex(*self._flat.point(place)) for place in places)
        off_m = [abs(((point - first) / (last - first or 1)).imag) * abs(last - first) for point in inner]
        if not inner or (max(off_m) < self._step_m and math.isfinite(straight_s)):
            return [places[0], places[-1]], straight_s
        split = 1 + int(np.argmax(off_m))
        (head, head_s), (tail, tail_s) = self._straightened(places[: split + 1]), self._straightened(places[split:])
        if straight_s <= head_s + tail_s and math.isfinite(straight_s):
            return [places[0], places[-1]], straight_s
        return head + tail[1:], head_s + tail_s

    def _leg_s(self, start: LatLon, end: LatLon) -> float:
        """Roughly: as if it kept to the bottom of the band, seen once a step."""
        *degrees, along_m = self._band.samples(start, end)
        _, bottom_m, top_m = room(self._band, Lane(), *degrees)
        if not (bottom_m <= top_m).all() or not self._airspace.permits(start, end):
            return math.inf
        seen = np.linspace(0, len(along_m) - 1, 2 + int(along_m[-1] / self._step_m)).astype(int)
        return WAYPOINT_S + float(both_ways_s(self._costs, np.diff(along_m[seen]), np.diff(bottom_m[seen])).sum())
