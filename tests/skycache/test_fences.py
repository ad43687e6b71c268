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
from skycache.geo.fence_files import read_fence, read_named_zones, zones_from_setting
from skycache.geo.fence_items import items_of, shapes_of
from skycache.geo.places import LatLon
from tests.support.daemons import refusal, skycache
from tests.support.shapefiles import UTM, write_shapefile, zipped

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


def collection(*features):
    return json.dumps({"type": "FeatureCollection", "features": features})


AREA = feature("Polygon", [ring(OUTER)], name="Operating area")


def beside_the_area(properties):
    return collection(
        AREA, feature("Polygon", [ring(HOLE)], **(properties if isinstance(properties, dict) else {"name": properties}))
    )


@pytest.mark.parametrize(
    "mark",
    [
        *("NOFLY", "nfz_1", "KeepOut", "Airport - do not fly", "Don’t fly here", "No drones", "Exclusion zone"),
        *(
            "Flying not allowed",
            "Permit required",
            "Avoid - power lines",
            "Flugverbotszone",
            "No-fly near operating area",
        ),
        *({"restriction": each} for each in ("PROHIBITED", "REQ_AUTHORISATION", "CONDITIONAL")),
        {"type": "REQ_AUTHORIZATION"},
        {"name": "Flight area", "Restriction": "prohibited"},
        {"description": "Do not fly here"},
        {"no_fly": True},
        {"allowed": "no"},
    ],
    ids=str,
)
def test_the_usual_marks_make_a_no_fly_zone(tmp_path, caplog, mark):
    assert read(tmp_path, beside_the_area(mark)) == ZONES[:2]
    assert not caplog.text


@pytest.mark.parametrize(
    "mark",
    [
        *("Unrestricted", "Non-restricted", "No restrictions", "Not a no-fly zone", "Flight area (excluding the NFZ)"),
        {"restriction": "NO_RESTRICTION"},
        {"restricted": False},
        {"restriction": "REQ_AUTHORISATION", "inclusion": True},
    ],
    ids=str,
)
def test_a_restriction_that_is_denied_is_none(tmp_path, caplog, mark):
    assert read(tmp_path, beside_the_area(mark))[1].inclusion
    assert not caplog.text


@pytest.mark.parametrize("name", ["School", "Airport", "Reno flying club", "Casino go-karts", "Exclusive use"])
def test_a_zone_that_is_not_clearly_marked_is_named(tmp_path, caplog, name):
    astride = [(47.01, 8.01), (47.01, 8.03), (47.015, 8.03)]
    assert read(tmp_path, collection(AREA, feature("Polygon", [ring(astride)], name=name)))[1].inclusion
    assert f"read as a place to fly: zone 2 ({name!r})" in caplog.text


def test_what_encloses_nothing_is_named(tmp_path, caplog):
    others = feature("LineString", ring(HOLE), name="Cable"), feature("Point", [8, 47], name="Mast")
    assert read(tmp_path, collection(AREA, *others, {"type": "Feature", "geometry": None})) == ZONES[:1]
    assert "not used: 'Cable', 'Mast', 4" in caplog.text


@pytest.mark.parametrize(
    ("properties", "limit"),
    [
        ({"max_altitude_ft": 200}, "up to 61 m"),
        ({"maxAlt": "200ft"}, "up to 61 m"),
        ({"CEILING": 100, "UNIT": "Feet"}, "up to 30.5 m"),
        ({"ceiling": 0}, "up to '0'"),
        ({"upperLimit": 50, "uomDimensions": "M", "upperVerticalReference": "AGL"}, "up to 50 m above ground"),
        ({"min_height_m": 40}, "from 40 m"),
        ({"description": "Stay below 45 m AGL"}, "up to 45 m above ground"),
    ],
)
def test_a_height_limit_is_said_not_to_be_obeyed(tmp_path, caplog, properties, limit):
    assert read(tmp_path, collection(feature("Polygon", [ring(OUTER)], **properties))) == ZONES[:1]
    assert f"height limit is not obeyed: zone 1 {limit};" in caplog.text


def test_a_low_pocket_within_the_area_is_kept_out_of(tmp_path, caplog):
    assert read(tmp_path, beside_the_area({"name": "Approach", "max_height_m": 30})) == ZONES[:2]
    assert "read as no-fly at every height" in caplog.text and "('Approach') up to 30 m" in caplog.text


ED269 = {
    "title": "UAS zones",
    "features": [
        {
            "identifier": name,
            "type": "COMMON",
            "restriction": restriction,
            "zoneAuthority": [{"name": "CAA"}],
            "geometry": [{"uomDimensions": "M", "lowerLimit": 0, "upperLimit": 120, "horizontalProjection": outline}],
        }
        for name, restriction, outline in (
            ("Prison", "PROHIBITED", {"type": "Polygon", "coordinates": [ring(HOLE)]}),
            ("Clinic", "REQ_AUTHORISATION", {"type": "Circle", "center": CENTRE[::-1], "radius": 50}),
        )
    ],
}
ED318 = [
    feature("Polygon", [ring(HOLE)], name=[{"text": "Prison", "lang": "en"}], type="PROHIBITED"),
    feature("Point", CENTRE[::-1], name=[{"text": "Clinic", "lang": "en"}], type="CONDITIONAL"),
]
ED318[1]["geometry"] |= {"extent": {"subType": "Circle", "radius": 50}, "layer": {"upper": 120, "lower": 0, "uom": "m"}}


@pytest.mark.parametrize("text", [json.dumps(ED269), collection(*ED318)], ids=["ED-269", "ED-318"])
def test_an_authoritys_zones_are_no_fly_and_join_the_operators_area(tmp_path, caplog, text):
    (tmp_path / "zones.json").write_text(text)
    (tmp_path / "area.json").write_text(collection(AREA))
    assert [each.drawn.name for each in read_named_zones(tmp_path / "zones.json")] == ["Prison", "Clinic"]
    assert zones_from_setting(["area.json", "zones.json"], tmp_path) == ZONES
    assert "kept out of at every height" in caplog.text and "('Clinic') up to 120 m" in caplog.text


def test_a_shapefile_is_read_zipped_or_not_and_refused_if_projected(tmp_path):
    features = [
        ({"type": "Polygon", "coordinates": [ring(corners)]}, {"NAME": name, "RESTRICTIO": restriction})
        for corners, name, restriction in ((OUTER, "Vallée", ""), (HOLE, "Prison", "PROHIBITED"))
    ]
    path = write_shapefile(tmp_path / "zones.shp", features)
    for file in (path, zipped(path)):
        found = [(each.drawn.name, each.zone.inclusion, set(each.zone.polygon)) for each in read_named_zones(file)]
        assert found == [("Vallée", True, set(OUTER)), ("Prison", False, set(HOLE))]
    with pytest.raises(UserError, match=r"UTM_Zone_32N.*EPSG:4326"):
        read_fence(write_shapefile(tmp_path / "utm.shp", features, system=UTM))
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(UserError, match="damaged"):
        read_fence(path)
    path.with_suffix(".dbf").unlink()
    with pytest.raises(UserError, match=r"zones\.dbf is missing"):
        read_fence(path)


@pytest.mark.parametrize("between", [" ", "\t", ",", ", "])
@pytest.mark.parametrize("places", [[CENTRE, *OUTER, OUTER[0]], [*OUTER, OUTER[0]], OUTER, [CENTRE, *OUTER]])
def test_ardupilots_plain_fence_is_read_without_its_return_point(tmp_path, caplog, places, between):
    text = "#saved by APM Planner\r\n" + "".join(f"{north}{between}{east}\r\n" for north, east in places)
    assert read(tmp_path, text) == ZONES[:1]
    assert ("not closed" in caplog.text) == (places[-1] != OUTER[0])


def test_the_command_prints_names(tmp_path):
    (file := tmp_path / "fence.geojson").write_text(beside_the_area("Airport - do not fly"))
    assert "2. Airport - do not fly: keep out of a polygon" in skycache("fence", file).stdout
    zones = json.loads(skycache("fence", file, "--json").stdout)["zones"]
    assert [zone["name"] for zone in zones] == ["Operating area", "Airport - do not fly"]


@pytest.mark.parametrize(
    ("name", "sides", "warned"),
    [("straddling-airport", [True, False], False), ("unrestricted", [True], False), ("ceiling-ft", [True], True)],
)
def test_fences_from_the_field(shared, caplog, name, sides, warned):
    assert [zone.inclusion for zone in read_fence(shared / f"inputs/{name}.geojson")] == sides
    assert ("not obeyed" in caplog.text) == warned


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
