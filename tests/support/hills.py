"""Made-up ground round the cockpit's pad, and missions on it."""

import numpy as np

from coordinator.mission.file import Mission
from sitl.testbed import square
from skycache.geo.places import FlatMap
from skycache.geo.terrain import Terrain
from tests.support.cockpit import HOME, HOME_AMSL_M

FLAT = FlatMap(HOME)


def ground(height_m, reach_m=2500, cell_m=60):
    """`height_m(east_m, north_m)` takes arrays, and is above HOME_AMSL_M."""
    axis_m = np.arange(-reach_m, reach_m + cell_m, cell_m, dtype=float)
    heights = HOME_AMSL_M + height_m(*np.meshgrid(axis_m, axis_m)) + np.zeros((len(axis_m), len(axis_m)))
    steps_deg = cell_m / FLAT.north_m_deg, cell_m / FLAT.east_m_deg
    return Terrain(*FLAT.degrees(-reach_m, -reach_m), *steps_deg, heights.astype(np.float32))


def hill(east_m, north_m, top_m, wide_m, long_m=None):
    """It is `long_m` from south to north."""
    return lambda x, y: top_m * np.exp(-(((x - east_m) / wide_m) ** 2) - ((y - north_m) / (long_m or wide_m)) ** 2)


def rolling(seed):
    chance = np.random.default_rng(seed)
    bumps = [
        hill(*chance.uniform(-1800, 1800, 2), chance.uniform(-150, 300), *chance.uniform(300, 900, 2)) for _ in range(7)
    ]
    return ground(lambda x, y: sum(bump(x, y) for bump in bumps) + chance.normal(0, 2, x.shape))


def mission_table(villages, ferries=1, reach_m=2400, **flight):
    """`villages` has each one's metres east and north, and perhaps its height."""

    def node(name, role, **more):
        return {"name": name, "role": role, "address": "127.0.0.1", "fleet_port": 9000 + len(nodes), **more}

    nodes = []
    nodes.append(node("base", "ground", home=list(HOME.moved(0, -25)), ground_amsl_m=HOME_AMSL_M))
    for number in range(ferries):
        pad = list(HOME.moved(45 * number, 0))
        nodes.append(
            node(
                f"ferry-{number}",
                "ferry",
                home=pad,
                ground_amsl_m=HOME_AMSL_M,
                autopilot=f"udpin://127.0.0.1:{14540 + number}",
            )
        )
    communities = []
    for name, (east_m, north_m, *amsl_m) in villages.items():
        latitude, longitude = HOME.moved(east_m, north_m)
        communities.append({"name": name, "latitude": latitude, "longitude": longitude})
        communities[-1] |= {"ground_amsl_m": amsl_m[0]} if amsl_m else {}
        nodes.append(node(f"mast-{len(communities)}", "anchor", community=name))
    fence = [{"polygon": [list(corner) for corner in square(HOME, -reach_m, -reach_m, reach_m, reach_m)]}]
    flight = {"fence": fence, "authority": "auto", "launch": "auto", "speed_m_s": 12, "endurance": 1500} | flight
    common = {"coordinator": {"address": "127.0.0.1"}, "radio": {"range_m": 200}}
    return common | {"flight": flight, "community": communities, "node": nodes}


def mission_over(*arguments, **flight):
    return Mission.model_validate(mission_table(*arguments, **flight))


def heights_m(terrain, line):
    """Of a line above the ground, every metre or so: between the posts, and above the nearest one."""
    found = []
    for start, end in zip(line, line[1:], strict=False):  # noqa: RUF007
        ends = [(*each.place, each.altitude_amsl_m) for each in (start, end)]
        north, east, amsl_m = np.linspace(*ends, 2 + int(start.across_m(end))).T
        rows = np.rint((north - terrain.south_deg) / terrain.row_deg).astype(int)
        columns = np.rint((east - terrain.west_deg) / terrain.column_deg).astype(int)
        found.append([amsl_m - terrain.surface_amsl_m(north, east), amsl_m - terrain.heights_amsl_m[rows, columns]])
    return np.hstack(found)
