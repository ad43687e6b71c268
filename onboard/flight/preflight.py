"""The autopilot's part of `skycache check`."""

import asyncio
import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from onboard.clock import now_s
from onboard.flight import px4_return
from onboard.flight.actions import is_harmless
from onboard.flight.checks import datum_gap_m
from onboard.flight.parameters import ALONG_THE_MISSION, DEFAULTS, UNSAFE, Parameters
from onboard.flight.vehicle import Vehicle
from onboard.flight.ways import Impossible
from onboard.preflight import Finding
from skycache.errors import UserError
from skycache.geo import plane, px4
from skycache.geo.airspace import Airspace
from skycache.geo.band import Band
from skycache.geo.bounds import Bounds
from skycache.geo.costs import CLIMB_M_S, DESCENT_M_S
from skycache.geo.fence import zones_around
from skycache.geo.fence_items import items_of
from skycache.geo.places import FlatMap, LatLon, Position
from skycache.geo.terrain_files import read_terrain
from skycache.node_settings import FlightSettings

LISTEN_S = 10
_USUAL_GAP_M = 10
FENCE_POINTS = 64  # what flight boards hold

TRIED = {"v1.15.4": "v1.15.4", "82e3322e0c": "main of 2 February 2026"}  # flown in simulation
_TRANSMITTER_REACH_M = 1000
_PLACES_TRIED = 25  # along each side of the fence


def judge_version(version: str) -> Finding:
    if version and version.split()[-1] in TRIED:
        return Finding("version", "ok", f"PX4 {version}")
    found = f"PX4 {version} has not been tried" if version else "the autopilot did not give its version"
    cure = f"only {' and '.join(TRIED.values())} have been, so first fly `skycache sitl` on yours"
    return Finding("version", "warn", f"{found}; {cure}")


def judge_parameters(given: Mapping[str, float], settings: FlightSettings, home: Position | None) -> Iterator[Finding]:
    """What fails here makes the gate refuse to take control."""
    parameters = Parameters(given)
    findings = [Finding("failsafes", "fail", danger) for danger in parameters.dangers(settings.reserve_percent)]
    warnings = [
        f"the autopilot did not give {name}; check it in a ground station" for name in DEFAULTS if name not in given
    ]
    if parameters["NAV_DLL_ACT"] == 0:
        warnings.append(
            "NAV_DLL_ACT is 0: losing the ground station does nothing; set it to 2 (return), unless it is to fly "
            "beyond that link"
        )
    if parameters["BAT1_CAPACITY"] <= 0:
        warnings.append(f"{parameters.said('BAT1_CAPACITY')}, so the gauge goes by voltage alone; set it in mAh")
    if parameters["MPC_XY_VEL_MAX"] < settings.top_speed_m_s:
        warnings.append(f"{parameters.said('MPC_XY_VEL_MAX')}, so faster routes are refused; lower top_speed_m_s")
    for name, costed_m_s in (("MPC_Z_V_AUTO_UP", CLIMB_M_S), ("MPC_Z_V_AUTO_DN", DESCENT_M_S)):
        if parameters[name] < costed_m_s:
            warnings.append(f"{parameters.said(name)}, so routes over hills are refused; set it to {costed_m_s:g}")
    if 0 < parameters["COM_FLT_TIME_MAX"] < settings.endurance_s:
        warnings.append(
            f"{parameters.said('COM_FLT_TIME_MAX')}, which ends flights early; raise it, or lower endurance"
        )
    if home and settings.fence:
        airspace, band = _surroundings(settings, home)
        starts = _lowest_positions(settings, home, airspace, band)
        reach_m = max(map(home.across_m, starts), default=0)
        if reach_m > _TRANSMITTER_REACH_M and parameters.minds_the_transmitter:
            warnings.append(
                f"{parameters.said('COM_RCL_EXCEPT')}, so a flight ends when it leaves the transmitter's reach, and "
                f"the fence reaches {reach_m / 1000:.1f} km; set it to 1 if it is to fly so far"
            )
        if reach_m > _TRANSMITTER_REACH_M:
            minded = ("NAV_DLL_ACT", *["NAV_RCL_ACT"] * parameters.minds_the_transmitter)
            stranding = (name for name in minded if parameters[name] in (1, 3))
            warnings += [
                f"{parameters.said(name)}, so it stays where it loses that link; set it to 2" for name in stranding
            ]
        rules, up_m = parameters.rules, max((each.altitude_amsl_m - home.altitude_amsl_m for each in starts), default=0)
        for name, most_m, needed_m in (("HOR", rules.from_home_m, reach_m), ("VER", rules.above_home_m, up_m)):
            if most_m < needed_m:
                said = parameters.said(f"GF_MAX_{name}_DIST")
                warnings.append(f"{said}, and routes beyond that are refused; the fence needs {needed_m:.0f}")
        hazard = px4_return.hazard(starts, home, parameters["RTL_RETURN_ALT"], airspace, band)
        if hazard and parameters["RTL_TYPE"] != ALONG_THE_MISSION:
            causes = parameters.straight_returns(has_transmitter=True)
            text = f"PX4's own Return, which {' or '.join(causes) or 'a pilot'} can begin, {hazard}"
            findings.append(Finding("failsafes", "fail" if causes else "warn", f"{text}; {px4_return.CURE}"))
    faulted = " ".join((*(finding.detail for finding in findings), *warnings))
    sound = (name for name in dict.fromkeys(name for name, _, _ in UNSAFE) if name not in faulted)
    yield from (*(Finding("failsafes", "ok", parameters.said(name)) for name in sound), *findings)
    yield from (Finding("failsafes", "warn", warning) for warning in warnings)


def _surroundings(settings: FlightSettings, home: Position) -> tuple[Airspace, Band | None]:
    """In the autopilot's datum. Terrain that cannot be used has a finding of its own."""
    bounds, band = Bounds.of(settings, home.place, has_terrain=bool(settings.terrain)), None
    with contextlib.suppress(UserError, Impossible):
        if settings.terrain:
            terrain = read_terrain(settings.terrain)
            shifted = replace(terrain, heights_amsl_m=terrain.heights_amsl_m + datum_gap_m(terrain, home))
            band = Band.of(shifted, bounds, home)
    return Airspace(home.place, bounds.zones, 0), band


def _lowest_positions(
    settings: FlightSettings, home: Position, airspace: Airspace, band: Band | None
) -> list[Position]:
    """All over the fence, and round each of its zones, as low as a route may go. The nearest first."""
    flat = FlatMap(home.place)
    outlines: list[plane.Point] = []
    for zone in airspace.zones:
        circle = plane.around(flat.point(zone.center), 1.1 * (zone.radius_m or 0), 16) if zone.center else []
        outlines += circle or map(flat.point, zone.polygon or ())
    corners = np.array([(0, 0), *outlines])
    grid = itertools.product(*np.linspace(corners.min(axis=0), corners.max(axis=0), _PLACES_TRIED).T)
    beyond = (1.05 * corner for corner in corners)
    positions = []
    for place in filter(airspace.permits, (flat.place((east_m, north_m)) for east_m, north_m in (*grid, *beyond))):
        amsl_m = float(band.at(*place).bottom_m) if band else home.altitude_amsl_m + settings.floor_above_home_m
        positions += [Position(place=place, altitude_amsl_m=amsl_m)] if math.isfinite(amsl_m) else []
    return sorted(positions, key=home.across_m)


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
        while now_s() < until_s and (
            telemetry.unfit(now_s()) or not telemetry.version or not telemetry.parameters.keys() >= DEFAULTS.keys()
        ):
            vehicle.tend()
            await asyncio.sleep(0.1)
    except UserError as error:
        return [Finding("autopilot", "fail", str(error))]
    finally:
        await vehicle.close()
    if problem := telemetry.unfit(now_s()):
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
    if telemetry.autopilot is not None and not telemetry.unsupported():
        if not telemetry.armed and telemetry.system_status != px4.STANDBY:
            why = telemetry.events.problems() or "a ground station shows why"
            findings.append(Finding("arming", "warn", f"the autopilot is not ready to arm: {why}"))
        findings += judge_version(telemetry.version), *judge_parameters(telemetry.parameters, settings, telemetry.home)
    return findings
