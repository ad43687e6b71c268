"""The fleet as a planner sees it, and what a planner decides. The daemon and the simulator both fill these in."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple, Protocol

from coordinator.planning.demand.estimate import Estimate
from skycache.geo.plane import Point
from skycache.protocol.envelopes import NodeRole
from skycache.protocol.segments import mask_of

BASE = ""  # in a tour, the stop at the ground node

Part = tuple[str, int]  # an object's id, and some of its segments
Placement = dict[str, list[Part]]  # by node, the most useful first


class Item(NamedTuple):
    id: str
    size_bytes: int
    room_bytes: int  # in a store, manifest and all
    area: str | None = None
    urgent: bool = False
    pinned: bool = False
    other_areas: tuple[str, ...] = ()  # that it is for, as well as `area`

    def is_for(self, area: str | None) -> bool:
        return self.area in (None, area) or area in self.other_areas

    @property
    def whole(self) -> Part:
        return self.id, mask_of(0, self.size_bytes)


class Call(NamedTuple):
    area: str
    after_s: float  # from takeoff
    hold_s: float


class Sortie(NamedTuple):
    ferry: str
    calls: tuple[Call, ...]
    takeoff_s: float
    flight_s: float
    charge_s: float
    swap: bool = False  # its battery is to be changed first
    is_firm: bool = True  # False while nobody can say that it will take off
    order: int = 0  # the number of its order, once it is being flown

    @property
    def areas(self) -> tuple[str, ...]:
        return tuple(call.area for call in self.calls)

    @property
    def landing_s(self) -> float:
        return self.takeoff_s + self.flight_s


class Duty(NamedTuple):
    """What a ferry that the coordinator flies is doing."""

    is_cleared: bool  # it would take off with no further word from an operator
    charge_s: float  # above its reserve, when it is next on its pad
    landed_s: float = -math.inf
    sortie: Sortie | None = None  # that it is flying; with no calls, if it is only coming home
    is_flying: bool = False  # that, or a tour


@dataclass(frozen=True)
class NodeView:
    name: str
    role: NodeRole
    room_bytes: float  # what a plan may fill
    area: str | None = None  # where it serves; None for a ferry, the base, or a reserve that waits
    place: Point = (0, 0)
    holdings: Mapping[str, int] = field(default_factory=dict)  # as last reported
    links: frozenset[str] = frozenset()  # free ones, to nodes that stay put
    stay_s: float = math.inf  # until it leaves its area
    can_fly: bool = False
    is_heard: bool = False  # its wants reach the base over an uplink
    heard_s: float = -math.inf  # when its last report was written
    duty: Duty | None = None


class Access(NamedTuple):
    """What a copy on a node is worth to an area's requests, from 0 to 1, and how that adds to other copies'."""

    node: str
    value: float
    adds: Literal["best", "turns", "chance"] = "best"  # only the best counts; they come in turn; they come at random

    def added_to(self, got: float) -> float:
        if self.adds == "best":
            return max(got, self.value)
        return min(1, got + self.value) if self.adds == "turns" else got + (1 - got) * self.value


class Visit(NamedTuple):
    area: str
    hold_s: float
    leg_s: float  # to the next
    offset: Point = (0, 0)  # of where the ferry turns, from the stop itself


@dataclass(frozen=True)
class Tour:
    ferries: tuple[str, ...]
    visits: tuple[Visit, ...]

    @cached_property
    def lap_s(self) -> float:
        return sum(visit.hold_s + visit.leg_s for visit in self.visits)

    @property
    def areas(self) -> list[str]:
        return list(dict.fromkeys(visit.area for visit in self.visits if visit.area != BASE))


class Trip(NamedTuple):
    """A sortie with no holds."""

    arrivals_s: tuple[float, ...]  # from takeoff
    flight_s: float
    charge_s: float


class Charts(Protocol):
    """What flights really cost, over the ground and round the fence."""

    def flies(self, ferry: str) -> bool: ...

    def fresh_s(self, ferry: str) -> float:
        """The charge that a fresh battery has above the reserve."""

    def trip(self, ferry: str, areas: tuple[str, ...]) -> Trip | str:
        """Or why it cannot be flown."""

    def timed(self, tour: Tour) -> Tour | None:
        """With the true times of its legs, if a lap can be flown."""

    def may_meet(self, one: tuple[str, tuple[str, ...]], other: tuple[str, tuple[str, ...]]) -> bool:
        """Whether two ferries, each with its areas, must not be in the air at once."""


@dataclass(frozen=True)
class Physics:
    tolerable_delay_s: float = 30
    speed_m_s: float = 10
    range_m: float = 100
    link_bytes_per_s: float = 2_500_000
    endurance_s: float = math.inf  # of flight, before the reserve
    swap_s: float = 0
    least_hold_s: float = 10
    longest_hold_s: float = 120
    longest_gap_s: float = 1800  # between visits to any community
    hop_cost: float = 0.1  # how much less a copy is worth for each hop away
    most_hops: int = 2
    height_m: float = 0  # of a ferry above a node on the ground
    vertical_s: float = 0  # to land from a tour, and to climb back to it

    @property
    def stand_off_m(self) -> float:
        """How far short of a node a ferry may turn, and still be well within its reach."""
        return 0.6 * math.sqrt(max(0, self.range_m**2 - self.height_m**2))


@dataclass(frozen=True)
class World:
    now_s: float
    items: Mapping[str, Item]
    nodes: Mapping[str, NodeView]
    areas: Mapping[str, Point]
    counts: Mapping[str, Mapping[str, float]]  # by area and id: requests, fading as they age
    physics: Physics = Physics()
    base: Point = (0, 0)
    populations: Mapping[str, float] = field(default_factory=dict)
    requests: Sequence[tuple[str, str]] = ()  # area and id of those heard of since the last plan
    waiting: Mapping[str, Sequence[str]] = field(default_factory=dict)  # by area
    tours: Sequence[Tour] | None = None  # if the timetable is given, and not the planner's to choose
    access: Mapping[str, Sequence[Access]] | None = None  # likewise, where links and tours do not tell it
    charts: Charts | None = None  # None: the ground is flat, and nothing is in the way
    unreachable: Mapping[str, str] = field(default_factory=dict)  # by area, why no ferry can fly there
    unmastered: Mapping[str, int] = field(default_factory=dict)  # by id, the segments that no ground node has
    sites: Mapping[str, Sequence[str]] = field(default_factory=dict)  # by folder, the ids in the order of carrying
    wanted_sites: Mapping[str, Sequence[str]] = field(default_factory=dict)  # by area

    @cached_property
    def demand(self) -> Estimate:
        return Estimate({area: self.counts.get(area, {}) for area in self.areas}, len(self.items), self.populations)

    def with_role(self, *roles: NodeRole) -> list[NodeView]:
        return [node for node in self.nodes.values() if node.role in roles]

    @cached_property
    def servers(self) -> dict[str, list[NodeView]]:
        """The nodes that each area's residents talk to."""
        servers: dict[str, list[NodeView]] = {area: [] for area in self.areas}
        for node in self.nodes.values():
            if node.area in servers:
                servers[node.area].append(node)
        return servers

    @cached_property
    def hops(self) -> dict[str, dict[str, int]]:
        """From each area to each node that it can fetch from, nearest first."""
        found = {}
        for area, servers in self.servers.items():
            found[area] = hops = {node.name: 0 for node in servers}
            edge = list(hops)
            for distance in range(1, self.physics.most_hops + 1):
                near = (other for name in edge for other in self.nodes[name].links if other in self.nodes)
                edge = sorted(set(near) - hops.keys())
                hops |= dict.fromkeys(edge, distance)
        return found

    @cached_property
    def cut_off(self) -> list[str]:
        """The served areas that have no path to a ground node."""
        return [
            area
            for area, hops in self.hops.items()
            if hops and not any(self.nodes[name].role == "ground" for name in hops)
        ]

    @cached_property
    def ferried(self) -> list[str]:
        return [area for area in self.cut_off if area not in self.unreachable]

    def is_plannable(self, node: NodeView) -> bool:
        """The base has the master copies, and a reserve that waits serves nobody."""
        return node.role == "ferry" or node.area is not None


@dataclass
class Decision:
    holdings: Placement
    firm: dict[str, int] = field(default_factory=dict)
    legs: dict[str, Placement] = field(default_factory=dict)  # by ferry, then by the area that it is nearing
    drops: Placement = field(default_factory=dict)
    rescues: Placement = field(default_factory=dict)  # what each is to fetch for want of a master copy
    beyond_rescue: int = 0  # items with no master copy that the nodes cannot make whole
    left_out: dict[str, int] = field(default_factory=dict)  # by node: pinned and urgent items that it has no room for
    tours: Sequence[Tour] = ()
    sorties: Sequence[Sortie] = ()  # each ferry's in the order of flying
    groups: Sequence[tuple[str, ...]] = ()  # the areas that share a sortie; with any, the first tour stands for those
    loading: set[str] = field(default_factory=set)  # ferries that lack some of what their next sortie is to bring
    unreachable: Mapping[str, str] = field(default_factory=dict)
    shortfalls: Mapping[str, str] = field(default_factory=dict)  # by area, what it would take to keep `longest_gap`
    posts: dict[str, tuple[str, str]] = field(default_factory=dict)  # by node: the area to be at, and why
    gains: dict[str, float] = field(default_factory=dict)  # by node: the share of requests that its flight should win
