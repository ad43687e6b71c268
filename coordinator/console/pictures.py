"""The relief under the console's map, and the height profile of a track. Drawing blocks."""

from functools import lru_cache
from typing import Annotated

from pydantic import Field

from coordinator.drawing.profile import Band, Call, Profile, height_profile
from coordinator.drawing.relief import Relief, relief
from coordinator.settings import CoordinatorSettings
from skycache.geo.places import Latitude, LatLon, Longitude, Position
from skycache.geo.terrain import Terrain
from skycache.protocol.envelopes import Message

Altitude = Annotated[float, Field(ge=-1000, le=20_000)]


class Track(Message):
    """The console sends back what its map shows, so that the profile cannot be of some newer proposal."""

    waypoints: list[tuple[Latitude, Longitude, Altitude]] = Field(min_length=2, max_length=2000)


@lru_cache(maxsize=1)
def whole_relief(terrain: Terrain) -> Relief | None:
    return relief(terrain, terrain.box, is_mercator=True)


def _calls(track: list[Position], settings: CoordinatorSettings) -> list[Call]:
    """Each community that has a waypoint in radio reach, at the nearest one that is in the air."""
    calls = []
    for area in settings.area if len(track) > 2 else ():
        village = Position(place=area.place, altitude_amsl_m=0)
        across_m, at = min((village.across_m(track[at]), at) for at in range(1, len(track) - 1))
        if across_m <= settings.radio.range_m:
            calls.append(Call(area.name, at, area.ground_amsl_m))
    return sorted(calls, key=lambda call: call.waypoint)


def profile_of(given: Track, settings: CoordinatorSettings, terrain: Terrain | None) -> Profile:
    track = [Position(place=LatLon(north, east), altitude_amsl_m=up) for north, east, up in given.waypoints]
    flight = settings.flight
    band = Band(flight.clearance_m, flight.ceiling_above_ground_m) if flight else Band(0, 0)
    return height_profile(track, _calls(track, settings), terrain, band)
