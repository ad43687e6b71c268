"""What passes between the coordinator and an operator's commands or console."""

from typing import Annotated, Literal

from pydantic import Field

from coordinator.movement.records import Proposal
from skycache.geo.fence import Zone
from skycache.geo.places import LatLon, Position
from skycache.protocol.envelopes import Amount, AreaName, Message, Name, NodeRole, Number
from skycache.protocol.manifest import MAX_NAME_BYTES, Manifest
from skycache.protocol.plans import Route
from skycache.protocol.reports import FlightStatus, Link

ContentName = Annotated[str, Field(min_length=1, max_length=MAX_NAME_BYTES)]


class Terms(Message):
    """How an item is to be shown."""

    area: AreaName | None = None
    urgent: bool = False
    pinned: bool = False
    valid_for_s: Amount | None = Field(None, gt=0)
    areas: tuple[AreaName, ...] = Field((), max_length=1000)  # as well as `area`

    @property
    def all_areas(self) -> tuple[str, ...]:
        return (self.area, *self.areas) if self.area else self.areas


class Publication(Message):
    manifests: tuple[Manifest, ...] = Field(max_length=2000)
    terms: Terms | None = None  # unset: a new version keeps the terms of the one before
    after: Number | None = None  # as the coordinator gave it before the upload began
    draft: str = Field("", max_length=32)  # what the parts of one publication have in common
    part: Number = 0
    more: bool = False


class Revision(Message):
    name: ContentName  # of an item, or of a folder
    terms: Terms


class Withdrawal(Message):
    name: ContentName


class Changed(Message):
    names: list[str]
    cautions: list[str] = Field([], exclude_if=lambda cautions: not cautions)


class Published(Changed):
    after: Number | None = (
        None  # the latest listing's number. None from the first release, which lists each part at once.
    )
    areas: tuple[str, ...] = ()  # as they were understood
    kept_terms: int = 0  # files that keep earlier terms, since none were given
    lapsed: int = 0  # those of them that are unchanged and out of date


class Command(Message):
    action: Literal["fly", "approve", "reject", "hold", "return"]
    node: Name | None = None  # None: every vehicle
    to: LatLon | None = None
    proposal: str | None = Field(None, max_length=40)  # its id, so that only the move that was shown is approved


class Outcome(Message):
    node: str
    done: bool
    text: str
    order: int | None = None


class Outcomes(Message):
    outcomes: list[Outcome]


class Revocation(Message):
    name: Name


class Entry(Message):
    serial: int
    unix_s: float
    who: str
    node: str = ""
    event: str
    reason: str = ""


class NodeRow(Message):
    name: str
    role: NodeRole
    area: str | None
    home: LatLon | None
    age_s: float | None  # of its latest news; None if it has never been heard from
    direct: bool
    lost: bool
    fleet_url: str = ""
    capacity_bytes: int = 0
    used_bytes: int = 0
    requests: int = 0
    hit_ratio: float | None = None
    users: int = 0
    user_limit: int = 0
    uplink: bool = False
    links: tuple[Link, ...] = ()
    plan_issued: int
    plan_followed: int = 0
    planned_objects: int
    lacking_objects: int  # of those planned
    flight: FlightStatus | None = None
    route: Route | None
    proposal: Proposal | None
    order_pending: bool
    paused_by: str | None
    problem: str
    track: list[Position] = []  # every waypoint of its route, from the pad's ground round to it again
    proposed_tracks: list[list[Position]] = []  # the same, for each flight that approving its proposal would allow
    needs_battery: bool = False  # it is on its pad, and flies again once its battery has been changed
    next_takeoff_s: float | None = None  # from now
    first_release: bool = False
    notes: list[str] = []  # what is wrong with its store or its plan


class AreaRow(Message):
    name: str
    place: LatLon | None
    requests: float
    ferry_period_s: float | None
    reached: bool  # by a link to a ground node, or by a ferry
    next_ferry_s: float | None = None  # from now, by the timetable, which has only what is flying or approved
    problem: str = ""  # why no ferry can come, or not often enough


class UnmetRow(Message):
    name: str
    askers: float
    areas: list[str]


class UnfinishedRow(Message):
    node: str
    name: str
    files: int
    size_bytes: int


class FleetView(Message):
    format: int = 1
    name: str
    strategy: str
    unix_s: float
    objects: int
    size_bytes: int
    nodes: list[NodeRow]
    areas: list[AreaRow]
    unmet: list[UnmetRow]
    fence: tuple[Zone, ...]
    margin_m: float
    is_learning: bool = False  # the fleet is handing back a catalogue that the database has lost
    missing_masters: int = 0  # published files that no ground node holds whole
    missing: list[str] = []  # the first few of those
    missing_everywhere: int = 0  # those of them that the other nodes cannot make whole either
    unfinished: list[UnfinishedRow] = []


class Whereabouts(Message):
    area: str
    share: float  # of the item's segments that its residents can have now
    planned: bool
    due_s: float | None  # at the latest, if it is planned and a ferry must bring it


class ItemRow(Message):
    id: str
    name: str
    size_bytes: int
    area: str | None
    urgent: bool
    pinned: bool
    valid_until_unix_s: float | None
    lapsed: bool
    library: str | None
    requests: float
    whereabouts: list[Whereabouts]
    areas: tuple[str, ...] = ()  # all that it is for; `area` is set only if that is one
    has_master: bool = True
    files: int = Field(0, exclude_if=lambda files: not files)  # only for a site, whose name ends with a slash


class LibraryView(Message):
    format: int = 1
    total: int
    items: list[ItemRow]
