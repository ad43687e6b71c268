"""What the coordinator tells the fleet: the catalogue, what each node should hold, and where it should fly."""

from dataclasses import dataclass
from typing import Literal

from pydantic import Field, TypeAdapter

from skycache.geo.fence import Zone
from skycache.geo.places import LatLon
from skycache.protocol.envelopes import Amount, AreaName, Message, Name, Number
from skycache.protocol.manifest import Manifest
from skycache.protocol.reports import KeyId, NodeTime, Text
from skycache.protocol.segments import Mask, ObjectId

MAX_STOPS = 100
PLANNED_SHARE = 0.85  # of a store; the rest is for wants, and for whatever residents read
AWAITED_SHARE = 0.7  # of a ferry, for requests that are still open and that it can reach in time
PLAUSIBLE_UNIX_S = 1_750_000_000  # mid-2025: a clock that says less has not been set


@dataclass(frozen=True, slots=True)
class Listing:
    """A line of the catalogue. With no manifest, it says that the name has been withdrawn."""

    name: str
    manifest: Manifest | None
    published_unix_s: Amount = 0
    valid_until_unix_s: Amount | None = None
    library: Name | None = None  # the node whose folder it comes from; None if an operator uploaded it
    area: AreaName | None = None  # None: common to all
    urgent: bool = False
    pinned: bool = False  # every anchor of its area keeps it
    withdrawn_id: ObjectId | None = None

    def __post_init__(self) -> None:
        if self.manifest and self.manifest.name != self.name:
            raise ValueError("the manifest has another name")


LISTING = TypeAdapter(Listing)

Segments = tuple[tuple[ObjectId, Mask], ...]


class Plan(Message):
    holdings: Segments = ()  # what to hold, the most useful first
    firm: Number = 0  # how many of those are known to be wanted; the rest are guesses
    legs: dict[Name, Segments] = {}  # what a ferry is to carry first while that node is its next stop
    relayed: bool = False  # the holdings can be had through a neighbour
    drops: Segments = ()  # what has been copied elsewhere and verified there
    area: AreaName | None = None
    ferry_period_s: Amount | None = Field(None, gt=0)  # between visits to this node; None if no ferry comes
    serves: tuple[Name, ...] = ()  # the nodes that a ferry visits, in order, and whose wants it fetches
    leads_s: dict[Name, Amount] = {}  # from the base to each of those
    popularity: dict[KeyId, Amount] = {}  # shares of the fleet's requests, for a node whose policy uses them


class Stop(Message):
    place: LatLon
    hold_s: float = Field(0, ge=0, le=3600)


class Route(Message):
    """Flown round and round, level. A route of one stop is a station to hover at."""

    stops: tuple[Stop, ...] = Field(min_length=1, max_length=MAX_STOPS)
    altitude_amsl_m: float
    speed_m_s: float = Field(ge=0.5, le=30)
    keep_out: tuple[Zone, ...] = Field((), max_length=200)  # other vehicles climb and descend there


class Order(Message):
    action: Literal["fly", "hold", "return"]
    route: Route | None = None
    reason: Text = ""
    approved_by: Name | None = None
    resume: bool = False  # an operator gives control back
    # On the addressee's own clock, and no later than the truth: so its age needs no wall clock, and no carrier's word.
    issued: NodeTime
    valid_s: Amount = 600
