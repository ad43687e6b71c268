"""The autopilot's part of `skycache check`."""

import asyncio
from collections.abc import Iterator, Mapping

from onboard.clock import now_s
from onboard.flight.actions import is_harmless
from onboard.flight.checks import datum_gap_m
from onboard.flight.vehicle import Vehicle
from onboard.flight.ways import Impossible
from onboard.preflight import Finding
from skycache.errors import UserError
from skycache.geo.airspace import Airspace
from skycache.geo.fence import zones_around
from skycache.geo.fence_items import items_of
from skycache.geo.places import LatLon, Position
from skycache.geo.terrain_files import read_terrain
from skycache.node_settings import FlightSettings

LISTEN_S = 8
_USUAL_GAP_M = 10
FENCE_POINTS = 64  # what flight boards hold

# The values at which PX4 does nothing, or only warns. The first two are its defaults on a real aircraft.
_FAILSAFES = {
    "COM_LOW_BAT_ACT": ((0,), "a flat battery only warns; set it to 3 (return, then land)"),
    "NAV_DLL_ACT": (
        (0,),
        "losing the ground station does nothing; set it to 2 (return), unless it is to fly beyond that link",
    ),
    "GF_ACTION": ((0, 1), "crossing the fence does nothing; set it to 2 (hold) or 3 (return)"),
    "NAV_RCL_ACT": ((0,), "losing the pilot's transmitter does nothing; set it to 2 (return)"),
}
_ASKED = (*_FAILSAFES, "BAT_CRIT_THR")


def judge_parameters(parameters: Mapping[str, float], settings: FlightSettings) -> Iterator[Finding]:
    for name, (idle_values, cure) in _FAILSAFES.items():
        if name not in parameters:
            yield Finding("failsafes", "warn", f"the autopilot did not give {name}; check it in a ground station")
        elif parameters[name] in idle_values:
            # A ferry that leaves the ground station's reach on purpose needs this one off.
            yield Finding(
                "failsafes", "warn" if name == "NAV_DLL_ACT" else "fail", f"{name} is {parameters[name]:g}: {cure}"
            )
        else:
            yield Finding("failsafes", "ok", f"{name} is {parameters[name]:g}")
    if 100 * parameters.get("BAT_CRIT_THR", 0) >= settings.reserve_percent:
        yield Finding(
            "failsafes",
            "fail",
            "BAT_CRIT_THR is not below the reserve, so every flight would end in a failsafe; raise reserve_percent",
        )


def judge_fence(settings: FlightSettings, home: LatLon | None) -> Finding:
    zones = zones_around(settings.fence, home) if home else settings.fence
    if home and not Airspace(home, zones, settings.margin_m).permits(home):
        return Finding(
            "fence",
            "fail",
            f"home, at {home}, is outside the fence or within its margin; move the aircraft, or the fence",
        )
    if (points := len(items_of(zones))) > FENCE_POINTS:
        return Finding("fence", "fail", f"it has {points} points, and a flight board holds {FENCE_POINTS}; simplify it")
    return Finding("fence", "ok", f"{len(zones)} zones" + (", and home is inside" if home else ""))


def judge_terrain(settings: FlightSettings, home: Position | None) -> Finding:
    if not settings.terrain:
        return Finding("terrain", "ok", "none, so heights are checked only against home")
    try:
        terrain = read_terrain(settings.terrain)
        gap_m = datum_gap_m(terrain, home) if home else None
    except (UserError, Impossible) as error:
        return Finding("terrain", "fail", str(error))
    if gap_m is None:
        return Finding("terrain", "warn", "it can be read, but the autopilot has no home to compare it with")
    found = f"the autopilot has its pad {abs(gap_m):.0f} m {'above' if gap_m > 0 else 'below'} the terrain"
    if abs(gap_m) > _USUAL_GAP_M:
        return Finding(
            "terrain", "warn", f"{found}; routes will be shifted by as much, so make sure that it is on the ground"
        )
    return Finding("terrain", "ok", found)


async def check_autopilot(settings: FlightSettings) -> list[Finding]:
    vehicle = Vehicle(settings.connection, settings.system_id, is_harmless, lambda _: None)
    telemetry, until_s = vehicle.telemetry, now_s() + LISTEN_S
    try:
        vehicle.link.open()
        while now_s() < until_s and (telemetry.doubt(now_s()) or not telemetry.parameters.keys() >= set(_ASKED)):
            vehicle.tend()
            for name in set(_ASKED) - telemetry.parameters.keys() if telemetry.autopilot is not None else ():
                vehicle.ask_for_parameter(name)
            await asyncio.sleep(0.2)
    except UserError as error:
        return [Finding("autopilot", "fail", str(error))]
    finally:
        await vehicle.close()
    if problem := telemetry.doubt(now_s()):
        cure = (
            "check the cable, the baud rate and flight.connection"
            if telemetry.autopilot is None
            else "wait for a GPS fix, and check again"
        )
        findings = [Finding("autopilot", "fail", f"{problem}; {cure}")]
    elif problem := telemetry.unsupported():
        findings = [Finding("autopilot", "warn", f'{problem}; set authority = "off", or use PX4 on a multirotor')]
    else:
        findings = [
            Finding(
                "autopilot",
                "ok",
                f"PX4, system {vehicle.system_id}, in {telemetry.mode_name}, battery {telemetry.battery_percent} %",
            )
        ]
    if settings.fence:
        findings.append(judge_fence(settings, telemetry.home.place if telemetry.home else None))
    findings.append(judge_terrain(settings, telemetry.home))
    return findings + list(
        judge_parameters(telemetry.parameters, settings)
        if telemetry.autopilot is not None and not telemetry.unsupported()
        else ()
    )
