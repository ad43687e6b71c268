"""Fences in every format that operators have, and the ways round them."""

import itertools
import json
import zipfile

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skycache.errors import UserError
from skycache.geo.airspace import Airspace
from skycache.geo.fence import Zone, zones_around
from skycache.geo.fence_files import read_fence
from skycache.geo.fence_items import items_of, shapes_of
from skycache.geo.places import LatLon
from tests.support.daemons import refusal, skycache

OUTER = [(47.0, 8.0), (47.0, 8.02), (47.02, 8.02), (47.02, 8.0)]
HOLE = [(47.005, 8.005), (47.005, 8.007), (47.007, 8.006)]
CENTRE = (47.015, 8.015)
ZONES = (Zone(polygon=OUTER), Zone(inclusion=False, polygon=HOLE), Zone(inclusion=False, center=CENTRE, radius_m=50))


def ring(corners):
    return [[longitude, latitude] for latitude, longitude in (*corners, corners[0])]


def kml_ring(corners):
    points = " ".join(f"{longitude},{latitude},0" for longitude, latitude in ring(corners))
    return f"<LinearRing><coordinates>\n{points}\n</coordinates></LinearRing>"


def plan(fence, version=1):
    return json.dumps({"fileType": "Plan", "version": version, "geoFence": fence}, indent=1)


def feature(kind, coordinates, **properties):
    return {"type": "Feature", "properties": properties, "geometry": {"type": kind, "coordinates": coordinates}}


TEXTS = {
    "plan": plan(
        {
            "version": 2,
            "polygons": [{"inclusion": True, "polygon": OUTER}, {"inclusion": False, "polygon": HOLE}],
            "circles": [{"inclusion": False, "circle": {"center": CENTRE, "radius": 50}}],
        }
    ),
    "waypoints": "QGC WPL 110\n"
    + "".join(
        f"{number}\t0\t3\t{item.command}\t{item.value}\t0\t0\t0\t{item.place[0]}\t{item.place[1]}\t0\t1\n"
        for number, item in enumerate(items_of(ZONES))
    ),
    "geojson": json.dumps(
        {
            "type": "FeatureCollection",
            "features": [
                feature("Polygon", [ring(OUTER), ring(HOLE)]),
                feature("Point", CENTRE[::-1], Name="No-fly: helipad", radius=50),
                feature("Point", [8.01, 47.01], name="only a marker"),
            ],
        }
    ),
    "kml": '<?xml version="1.0" encoding="UTF-8"?>\n<kml xmlns="http://www.opengis.net/kml/2.2"><Document>'
    f"<Placemark><name>Vallée</name><Polygon><outerBoundaryIs>{kml_ring(OUTER)}</outerBoundaryIs>"
    f"<innerBoundaryIs>{kml_ring(HOLE)}</innerBoundaryIs></Polygon></Placemark>"
    '<Folder><name>No fly</name><Placemark><ExtendedData><Data name="radius_m"><value>50</value></Data></ExtendedData>'
    f"<Point><coordinates>{CENTRE[1]},{CENTRE[0]}</coordinates></Point></Placemark></Folder></Document></kml>",
}


def read(tmp_path, content):
    (file := tmp_path / "fence").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_fence(file)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("kind", TEXTS)
def test_every_format_gives_the_same_zones_however_it_was_saved(tmp_path, kind, encoding):
    assert read(tmp_path, (TEXTS[kind] + "\n\n").replace("\n", "\r\n").encode(encoding)) == ZONES


def test_a_no_fly_zone_is_known_by_its_name_and_one_with_none_is_pointed_out(tmp_path, caplog):
    for name in ("NO\u00a0FLY", "no–fly", "Zone interdite", "Zona prohibida"):
        assert read(tmp_path, TEXTS["kml"].replace("No fly", name)) == ZONES
    assert not caplog.text
    assert read(tmp_path, TEXTS["kml"].replace("No fly", "Helipad"))[2].inclusion
    assert "zone 3 lies within zone 1" in caplog.text


def test_a_kmz_and_a_plan_of_the_first_version(tmp_path):
    with zipfile.ZipFile(tmp_path / "fence.kmz", "w") as archive:
        archive.writestr("doc.kml", TEXTS["kml"])
    assert read_fence(tmp_path / "fence.kmz") == ZONES
    assert read(tmp_path, plan({"version": 1, "polygon": OUTER})) == ZONES[:1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (plan({"version": 2, "polygons": []}), "no fence"),
        (plan({"version": 3}), "geoFence version 3"),
        (plan({"version": 1, "polygon": OUTER}, 7), "plan version 7"),
        (plan({"version": 1, "polygon": [OUTER[at] for at in (0, 2, 1, 3)]}), "crosses itself"),
        (plan({"version": 1, "polygon": [(147, 8), *OUTER]}), "no latitude"),
        (plan({"version": 2, "polygons": [{"polygon": OUTER}]}), "inclusion"),
        (TEXTS["waypoints"].replace("110", "120"), "version '120'"),
        ("\n".join(TEXTS["waypoints"].split("\n")[:4]), "some are missing"),
        (json.dumps(feature("LineString", ring(HOLE), name="no-fly")), "is a line"),
        (json.dumps({"type": "Polygon", "crs": {"properties": {"name": "EPSG:3857"}}}), "WGS 84"),
        ('<!DOCTYPE kml [<!ENTITY a "b">]><kml/>', "entities"),
        pytest.param("[" * 100_000, "nested", id="deep"),
        pytest.param(" " * (5 << 20), "over the limit", id="large"),
    ],
)
def test_what_is_no_sound_fence_is_refused_by_name(tmp_path, content, cause):
    with pytest.raises(UserError, match=cause) as refused:
        read(tmp_path, content)
    assert str(tmp_path / "fence") in str(refused.value)


def test_the_command_reads_real_plans(shared):
    path = shared / "plans/Pennovation_Ian_2023.plan"
    polygons = json.loads(path.read_text())["geoFence"]["polygons"]
    expected = [{"inclusion": each["inclusion"], "polygon": each["polygon"]} for each in polygons]
    assert json.loads(skycache("fence", path, "--json").stdout) == {"zones": expected}
    assert "no fence" in refusal("fence", shared / "plans/qgroundcontrol_sample.plan")
    assert "version 42" in refusal("fence", shared / "plans/qgroundcontrol_sample_wrong_overall_version.plan")


def test_an_autopilots_items_give_the_zones_back():
    assert tuple(map(Zone.model_validate, shapes_of(items_of(ZONES)))) == ZONES


def test_only_the_inclusion_zones_round_its_home_bind_a_vehicle():
    elsewhere = Zone(center=(48, 8), radius_m=100)
    assert zones_around((*ZONES, elsewhere), LatLon(47.01, 8.01)) == ZONES
    assert not Airspace(LatLon(49, 8), zones_around(ZONES, LatLon(49, 8)), 0).permits(LatLon(49, 8))


points = st.tuples(st.integers(-450, 450), st.integers(-450, 450))


@settings(max_examples=40)
@given(
    st.sampled_from([LatLon(47, 8), LatLon(-17, 179.9999), LatLon(78, 15)]),
    st.lists(st.tuples(points, st.integers(10, 120), st.booleans()), max_size=4),
    points,
    points,
)
def test_a_way_round_never_enters_a_zone(origin, obstacles, start, end):
    zones = [Zone(center=origin, radius_m=700)]
    for (x, y), size, is_round in obstacles:
        corners = [origin.moved(x + dx, y + dy) for dx, dy in ((-size, -size), (size, -size), (0, size))]
        shape = {"center": origin.moved(x, y), "radius_m": size} if is_round else {"polygon": corners}
        zones.append(Zone(inclusion=False, **shape))
    airspace, ends = Airspace(origin, zones, 5), (origin.moved(*start), origin.moved(*end))
    corners = airspace.path(*ends)
    assert (corners is not None) == all(map(airspace.permits, ends))
    way = [] if corners is None else [start, *map(origin.offset_m, corners), end]
    for (x0, y0), (x1, y1) in itertools.pairwise(way):
        for step in range(21):
            place = origin.moved(x0 + (x1 - x0) * step / 20, y0 + (y1 - y0) * step / 20)
            assert all(zone.contains(place) == zone.inclusion for zone in zones)
