"""A made-up valley, and a forecast over any ground, for the pages that draw them."""

import itertools

import numpy as np

from coordinator.messages import AreaRow, FleetView, NodeRow
from coordinator.mission.forecast import Forecast, ForecastSortie, ForecastVisit, Service
from coordinator.movement.records import Proposal
from skycache.geo.fence import Zone
from skycache.geo.places import LatLon, Position
from skycache.geo.terrain import Terrain
from skycache.protocol.plans import Route
from skycache.protocol.reports import FlightStatus

BASE = LatLon(-35.58, 148.3)
HOSTILE = '<b>&"</svg><img src=x>'
VILLAGES = {"Lakeside": (1100, 2000), HOSTILE: (4000, 200), "قرية الجبل": (-3500, -300), "Far Hut": (5500, 5000)}


def valley(base=BASE):
    """The base is at 400 m, and a hill 300 m high stands 2 km east of it."""
    north_m, east_m = np.mgrid[-7000:7001:100, -7000:7001:100]
    heights = 400 + 300 * np.exp(-((east_m - 2000) ** 2 + north_m**2) / 700**2)
    row_deg, column_deg = base.moved(0, 100)[0] - base[0], (base.moved(100, 0)[1] - base[1]) % 360
    return Terrain(base[0] - 70 * row_deg, base[1] - 70 * column_deg, row_deg, column_deg, heights.astype(np.float32))


def track_over(terrain, *places):
    """From the first place by way of the others, and back, with a waypoint 70 m above the ground every so often."""
    corners = [Position(place=place, altitude_amsl_m=0) for place in (*places, places[0])]
    line = [a.toward(b, step / 12) for a, b in itertools.pairwise(corners) for step in range(12)] + corners[:1]
    line = [each.at(terrain.ground_amsl_m(each.place) + 70) for each in line]
    pad = line[0].at(line[0].altitude_amsl_m - 70)
    return [pad, *line, pad]


def sortie_over(terrain, name, base, villages):
    track = track_over(terrain, base, *villages.values())
    stops = {13 + 12 * at: village for at, village in enumerate(villages)}
    return ForecastSortie(
        name=name,
        aircraft="ferry-1",
        visits=[ForecastVisit(community=v, position=track[at], after_s=30 * at, hold_s=90) for at, v in stops.items()],
        track=track,
        holds_s=[90 * (at in stops) for at in range(len(track))],
        speed_m_s=12,
        distance_m=sum(a.across_m(b) for a, b in itertools.pairwise(track)),
        climb_m=370,
        flight_s=1260,
        battery_percent=61.6,
        least_clearance_m=41,
        greatest_height_m=103,
        first_takeoff_s=0,
        flights_per_day=16,
    )


def forecast_over(terrain, base=BASE, places=None):
    """The first sortie visits two communities, and the others one each. The last community is out of reach."""
    places = places or {name: base.moved(*offset_m) for name, offset_m in VILLAGES.items()}
    *served, far = places
    services = {
        name: Service(place=place, population=250, ground_amsl_m=terrain.ground_amsl_m(place), served_by="nothing")
        for name, place in places.items()
    }
    for at, name in enumerate(served):
        figures = {"visits_per_day": 16, "first_visit_s": 400, "longest_gap_s": 4200 + 900 * at}
        services[name] = services[name].model_copy(update={"served_by": "ferry", "megabytes_per_day": 3600, **figures})
    return Forecast(
        name=f"Valley {HOSTILE}",
        sorties=[
            sortie_over(terrain, f"ferry-1 #{number}", base, {name: places[name] for name in names})
            for number, names in enumerate([served[:2], *([name] for name in served[2:])], 1)
        ],
        communities=services,
        unreachable={far: f"it takes 1.4 batteries; move a pad nearer to {HOSTILE}"},
        batteries_per_day=32,
        flight_hours_per_day=11.2,
        warnings=[f"{HOSTILE} waits too long; add a ferry"],
        base=base,
        pads={"ferry-1": base.moved(0, 30)},
        fence=(Zone(center=base, radius_m=8000), Zone(inclusion=False, center=base.moved(0, -2000), radius_m=400)),
        clearance_m=30,
        ceiling_above_ground_m=120,
        longest_gap_s=5400,
    )


def fleet_view_of(forecast):
    """ferry-1 proposes every sortie, and ferry-2 has landed from the last and needs a battery."""
    tracks, pad = [sortie.track for sortie in forecast.sorties], forecast.sorties[0].track[0]
    common = {"area": None, "age_s": 0, "direct": True, "lost": False, "plan_issued": 1, "planned_objects": 0}
    common |= {"lacking_objects": 0, "route": None, "proposal": None, "order_pending": False, "paused_by": None}
    common |= {"problem": "", "capacity_bytes": 1 << 30, "user_limit": 20, "home": pad.place, "role": "ferry"}
    flight = FlightStatus(state="grounded", authority="approve", home=pad, position=pad, battery_percent=31)
    route = Route.model_construct()  # the pages draw tracks, and ask only whether there are routes
    proposal = Proposal(
        id="abc", route=route, reason=f"a tour of {HOSTILE}", area=None, gain=None, schedule=[route] * len(tracks)
    )
    nodes = [
        {"name": "base", "role": "ground"},
        {"name": "ferry-1", "flight": flight, "proposal": proposal, "proposed_tracks": tracks},
        {"name": "ferry-2", "flight": flight, "track": tracks[-1], "needs_battery": True, "next_takeoff_s": 180},
    ]
    areas = [
        AreaRow(
            name=name,
            place=service.place,
            requests=at,
            ferry_period_s=service.longest_gap_s,
            reached=name not in forecast.unreachable,
            next_ferry_s=None if at else 720,
            problem=forecast.unreachable.get(name, ""),
        )
        for at, (name, service) in enumerate(forecast.communities.items())
    ]
    return FleetView(
        name=forecast.name,
        strategy="skycache",
        unix_s=0,
        objects=0,
        size_bytes=0,
        unmet=[],
        nodes=[NodeRow(**common | node) for node in nodes],
        areas=areas,
        fence=forecast.fence,
        margin_m=10,
    )
