"""A mission's piece of terrain, from its files to each member's folder."""

from pathlib import Path

import numpy as np
import pytest
import tomli_w

from coordinator.mission.file import read_mission
from coordinator.mission.ground import terrain_of
from coordinator.mission.provision import provision
from coordinator.service.leader import Coordinator
from coordinator.service.state.database import open_database
from coordinator.settings import CoordinatorSettings
from skycache.config.settings import load_settings
from skycache.errors import UserError
from skycache.geo.places import LatLon
from skycache.geo.terrain_files import read_terrain
from skycache.node_settings import NodeSettings
from skycache.protocol.keys import Identity
from tests.support.daemons import refusal
from tests.support.tiles import slope_amsl_m, write_hgt

TUMUT = Path(__file__).parents[3] / "shared/missions/tumut/mission.toml"
PAD, VILLAGE = LatLon(10.5, 19.98), LatLon(10.51, 20.03)  # on either side of the edge of a tile


def mission(folder, **changes):
    nodes = [
        {"name": "base", "role": "ground", "home": PAD, "ground_amsl_m": 3552},
        {"name": "ferry", "role": "ferry", "home": PAD, "autopilot": "udpin://127.0.0.1:14540"},
        {"name": "mast", "role": "anchor", "community": "East"},
    ]
    table = {
        "terrain": "tiles",
        "coordinator": {"address": "127.0.0.1"},
        "flight": {"fence": [{"center": PAD, "radius_m": 50_000}]},
        "community": [{"name": "East", "latitude": VILLAGE[0], "longitude": VILLAGE[1]}],
        "node": [{**node, "address": f"127.0.0.{10 + at}"} for at, node in enumerate(nodes)],
    }
    (path := folder / "mission.toml").write_text(tomli_w.dumps(table | changes))
    return read_mission(path)


@pytest.fixture
def tiles(tmp_path):
    (folder := tmp_path / "tiles").mkdir()
    write_hgt(folder, 10, 19), write_hgt(folder, 10, 20)
    return folder


async def test_the_coordinator_and_each_aircraft_get_the_same_piece(tmp_path, tiles):
    files = provision(mission(tmp_path), tmp_path / "out")
    settings = load_settings(CoordinatorSettings, files["coordinator"], {})
    on_board = read_terrain(load_settings(NodeSettings, files["ferry"], {}).flight.terrain)
    async with open_database(None, tmp_path) as database:
        planned_on = Coordinator(settings, Identity.load(settings.key), database).terrain
    assert planned_on.box == on_board.box and np.array_equal(planned_on.heights_amsl_m, on_board.heights_amsl_m)
    for place in (PAD, VILLAGE, VILLAGE.moved(3000, 3000)):
        assert on_board.ground_amsl_m(place) == pytest.approx(slope_amsl_m(*place), abs=0.01)
    assert np.isnan(on_board.ground_amsl_m(VILLAGE.moved(4000, 0))) and settings.node[0].ground_amsl_m == 3552
    assert sorted(path.parent.name for path in tmp_path.glob("out/*/terrain.tif")) == ["coordinator", "ferry"]
    provision(mission(tmp_path, terrain=[]), tmp_path / "out")
    assert list(tmp_path.glob("out/*/terrain.tif")) == []


def test_a_village_may_have_no_data_but_a_pad_must(tmp_path, tiles):
    (tiles / "N10E020.hgt").unlink()
    assert np.isnan(terrain_of(mission(tmp_path)).ground_amsl_m(VILLAGE))
    write_hgt(tiles, 10, 19, void=PAD)
    with pytest.raises(UserError, match=r"no height under base.*N10E019"):
        provision(mission(tmp_path), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_coordinator_that_lacks_its_terrain_says_so_before_it_starts(tmp_path, tiles):
    """A standby must not find out only when it is needed."""
    config = provision(mission(tmp_path), tmp_path / "out")["coordinator"]
    config.with_name("terrain.tif").unlink()
    assert "there is no terrain file" in refusal("coordinator", "--config", config, "--listen", "127.0.0.1:0")
    assert not config.with_name("data").exists()


@pytest.mark.skipif(not TUMUT.exists(), reason="it needs the folder `shared` beside the checkout")
def test_real_ground():
    real = read_mission(TUMUT)
    terrain = terrain_of(real)
    assert [round(terrain.ground_amsl_m(area.place)) for area in real.areas] == [431, 523, 550, 445, 476, 1071, 1231]
