"""What a node tells the coordinator. A report is many small envelopes, and only those that change are sent."""

from typing import Annotated, Literal

from pydantic import Field, StringConstraints

from skycache.geo.bounds import Bounds
from skycache.geo.flight_limits import Authority, Launch
from skycache.geo.places import LatLon, Position
from skycache.protocol.envelopes import Amount, Message, Name, Number
from skycache.protocol.manifest import Manifest
from skycache.protocol.segments import Mask, ObjectId

SHARDS = 64
PAGE_ITEMS = 128
PROTOCOL = 2
MAX_WANTS = 256
DEMAND_HALF_LIFE_S = 7200

KeyId = Annotated[str, StringConstraints(pattern=r"^[0-9a-f]{16}$")]
Text = Annotated[str, StringConstraints(max_length=500)]
FlightState = Literal["offline", "watching", "grounded", "starting", "flying", "holding", "returning", "overridden"]


def shard_of(some_id: str) -> int:
    return int(some_id[:2], 16) % SHARDS


class NodeTime(Message):
    """A reading of one node's monotonic clock, which means nothing after its next boot."""

    boot: str = Field(max_length=40)
    monotonic_s: float


class Link(Message):
    node: Name
    metered: bool = False
    bytes_per_s: Amount | None = None
    delay_s: Amount | None = None
    contact_s: Amount | None = None  # the mean length of a contact, if they end


class OrderResult(Message):
    number: Number
    outcome: Literal["accepted", "refused", "failed"]
    reason: Text = ""
    bounds: Bounds | None = None  # what the next route must keep to
    place: LatLon | None = None  # where this one went wrong


class AuditEntry(Message):
    serial: Number
    event: Text
    reason: Text = ""


class FlightStatus(Message):
    state: FlightState
    reason: Text = ""
    authority: Authority = "off"
    launch: Launch = "never"
    position: Position | None = None
    home: Position | None = None
    airborne: bool = False
    arrived: bool = False  # at the station of the order being flown
    battery_percent: Amount | None = None
    spare_s: Amount | None = None  # the charge that it has above the reserve, less the way home
    follows_ways: bool = False  # the first release flies every route level, round and round
    is_joining: bool = False  # it is still on the lines of an earlier route
    awaits_pilot: bool = False  # to hand it over, for the order that it last answered
    stop: Number | None = None  # of its route, that it is making for or holding at; None on the way home
    due_s: float | None = None  # until it is there, or has landed; below 0 while it holds
    order: OrderResult | None = None
    audit: tuple[AuditEntry, ...] = Field((), max_length=20)


class Unfinished(Message):
    """Master copies under one folder or name that no listing names."""

    name: str = Field(max_length=1024)
    files: Number
    size_bytes: Number


class Status(Message):
    time: NodeTime
    fleet_url: Text = ""
    capacity_bytes: Number
    used_bytes: Number = 0
    pinned_bytes: Number = 0
    policy: Text = ""
    plan_number: Number = 0
    uplink: bool = False
    users: Number = 0
    user_limit: Number = 0
    links: tuple[Link, ...] = Field((), max_length=256)
    figures: dict[Annotated[str, StringConstraints(max_length=60)], Amount] = Field({}, max_length=60)
    flight: FlightStatus | None = None
    protocol: Number = 1
    unreadable_files: Number = 0
    unfinished: tuple[Unfinished, ...] = Field((), max_length=20)  # the largest
    unfinished_files: Number = 0  # in all


class Want(Message):
    """Something that a resident asked for and could not be given: a published name, or an origin's URL."""

    name: str = Field(max_length=9000)
    pulled: bool = False
    segments: Mask | None = None  # None: all of them
    askers: Amount = 1
    patience_s: Amount = 0  # how much longer someone will wait for it, as of this report
    accepts: dict[Literal["accept", "accept-encoding", "accept-language"], Text] = {}


class Wants(Message):
    wants: tuple[Want, ...] = Field((), max_length=MAX_WANTS)


class Demand(Message):
    """Some of the requests for each name, by key id. They add up, and a request's weight halves every two hours."""

    requests: dict[KeyId, Amount] = {}


class Holdings(Message):
    """One page of the published segments that a node holds."""

    segments: dict[ObjectId, Mask] = {}


class Offer(Message):
    """Files in a ground node's library that the catalogue lacks."""

    manifests: tuple[Manifest, ...] = ()
