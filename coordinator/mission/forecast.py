"""What a mission will do, worked out before anyone leaves for the field. No I/O."""

from skycache.geo.fence import Zone
from skycache.geo.places import LatLon, Position
from skycache.protocol.envelopes import Message


class ForecastVisit(Message):
    community: str
    position: Position  # where the ferry hovers; it is one of the sortie's `track`
    after_s: float  # from takeoff
    hold_s: float


class ForecastSortie(Message):
    """One of the different flights that the fleet makes. Each is flown again and again."""

    name: str  # also that of its .plan file
    aircraft: str
    visits: list[ForecastVisit]
    track: list[Position]  # every waypoint, from the pad's ground round to it again
    holds_s: list[float]  # at each of those
    speed_m_s: float
    distance_m: float
    climb_m: float
    flight_s: float
    battery_percent: float  # used
    least_clearance_m: float | None  # None with no terrain
    greatest_height_m: float | None
    first_takeoff_s: float
    flights_per_day: float
    laps: int = 1  # of a tour, on one battery. `track` has one of them, and the figures count all.


class Service(Message):
    """What one community gets."""

    place: LatLon
    population: float
    ground_amsl_m: float | None
    served_by: str  # "ferry", "link" (it is in radio reach of the base), or "nothing"
    visits_per_day: float = 0
    first_visit_s: float | None = None
    longest_gap_s: float | None = None
    megabytes_per_day: float = 0


class Forecast(Message):
    name: str
    sorties: list[ForecastSortie]
    communities: dict[str, Service]  # all of them
    unreachable: dict[str, str]  # name to reason
    batteries_per_day: float  # charges used, flying round the clock
    flight_hours_per_day: float
    warnings: list[str]  # each names its cure
    base: LatLon | None
    pads: dict[str, LatLon]
    fence: tuple[Zone, ...]
    clearance_m: float
    ceiling_above_ground_m: float
    longest_gap_s: float  # as asked for
