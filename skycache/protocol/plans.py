"""What the coordinator tells the fleet: the catalogue, what each node should hold, and where it should fly."""

from dataclasses import dataclass
from typing import Literal

from pydantic import Field, TypeAdapter

from skycache.geo.fence import Zone
from skycache.geo.places import LatLon, Position, Way
from skycache.protocol.envelopes import Amount, AreaName, Message, Name, Number
from skycache.protocol.manifest import Manifest
from skycache.protocol.reports import KeyId, NodeTime, Text
from skycache.protocol.segments import Mask, ObjectId

MAX_STOPS = 100
TIMETABLE = "*timetable"  # no node can have this name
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
    withdrawn_number: Number | None = None  # of the listing that a withdrawal replaced; 0 if there was none
    voidable: bool = False  # the first release never listed this name; it shared numbers, and forgot old ones
    areas: tuple[AreaName, ...] = ()  # in place of `area`, if there are several; the first release shows it to all

    def __post_init__(self) -> None:
        if self.manifest and self.manifest.name != self.name:
            raise ValueError("the manifest has another name")

    @property
    def all_areas(self) -> tuple[str, ...]:
        return self.areas or ((self.area,) if self.area else ())

    def is_for(self, area: str | None) -> bool:
        return not self.all_areas or area in self.all_areas


def would_take(listing: Listing | None, manifest: Manifest, library: str) -> bool:
    """Whether a library's file is news. A withdrawn version stays withdrawn, and an upload keeps its name."""
    if listing is None:
        return True
    known_id = listing.manifest.id if listing.manifest else listing.withdrawn_id
    return known_id != manifest.id and (listing.library == library or listing.manifest is None)


LISTING = TypeAdapter(Listing)

Segments = tuple[tuple[ObjectId, Mask], ...]


class Plan(Message):
    """Each list of segments goes on in pages, if it is long."""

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
    all_upgraded: bool = False  # no member runs the first release, which takes only 64 pages of holdings


Purpose = Literal["hold", "leg", "drop", "rescue"]  # the last is for what has no master copy


class Page(Message):
    """Part of a plan. An item stays on its page, so that a change costs one page, however long the plan is."""

    holdings: dict[ObjectId, Mask] = {}
    purpose: Purpose = "hold"
    leg: Name | None = None
    firm: bool = False
    tier: Number = 0  # each is twice as long as the one before, and less useful
    room_bytes: Number = 0


class Passage(Message):
    """A ferry in reach of an area. Times count from the making of the timetable."""

    from_s: float
    until_s: float
    loaded_s: float  # when it last left the base before that
    back_s: float  # when it is next there


class Timetable(Message):
    """The ferries that are flying, or cleared to. It travels as the plan of TIMETABLE, for everyone."""

    unix_s: Amount
    areas: dict[AreaName, tuple[Passage, ...]] = {}


class Stop(Message):
    place: LatLon
    hold_s: float = Field(0, ge=0, le=3600)
    altitude_amsl_m: float | None = None  # None: the route's
    area: AreaName | None = None  # that it is in radio reach of


class Route(Message):
    """Flown round and round, unless `once`. A route of one stop is then a station to hover at.

    With no `ways`, it is flown level and straight from stop to stop. Over terrain, altitudes are in its datum.
    """

    stops: tuple[Stop, ...] = Field(min_length=1, max_length=MAX_STOPS)
    altitude_amsl_m: float  # its highest
    speed_m_s: float = Field(ge=0.5, le=30)
    keep_out: tuple[Zone, ...] = Field((), max_length=200)  # other vehicles climb and descend there
    once: bool = False  # a sortie: each stop in turn, then home
    pad: Position | None = None  # on the ground
    ways: tuple[Way, ...] = Field((), max_length=2 * MAX_STOPS)  # from stop to stop, and from the pad to each
    lead_in: Way = ()  # for an aircraft that is in the air, from where it was to a stop

    def position(self, stop: Stop) -> Position:
        altitude_amsl_m = self.altitude_amsl_m if stop.altitude_amsl_m is None else stop.altitude_amsl_m
        return Position(place=stop.place, altitude_amsl_m=altitude_amsl_m)

    @property
    def is_station(self) -> bool:
        return len(self.stops) == 1 and not self.once


class Order(Message):
    action: Literal["fly", "hold", "return"]
    route: Route | None = None
    reason: Text = ""
    approved_by: Name | None = None
    resume: bool = False  # an operator gives control back
    # On the addressee's own clock, and no later than the truth: so its age needs no wall clock, and no carrier's word.
    issued: NodeTime
    valid_s: Amount = 600
