"""What the controller is told of each aircraft: how it is, and what the planner wants of it."""

from dataclasses import dataclass

from coordinator.movement.airways import Goal
from skycache.geo.places import LatLon
from skycache.protocol.plans import Route
from skycache.protocol.reports import FlightStatus, NodeTime


@dataclass(frozen=True)
class Intent:
    stops: tuple[Goal, ...]  # none: be at home
    reason: str
    area: str | None = None
    gain: float | None = None  # the share of all requests that it should win
    after_s: float = 0  # it does not take off before this
    is_ferry: bool = False  # one approval then covers every takeoff
    schedule: tuple[Route, ...] = ()  # if this is one sortie: all of those that it takes turns with
    swap: bool = False  # its battery is to be changed first


@dataclass(frozen=True)
class Vehicle:
    name: str
    pad: LatLon
    flight: FlightStatus | None  # None until it has been heard from
    clock: NodeTime | None
    heard_s: float = 0  # when it wrote that
