"""The relief, the height profiles, the forecast's page and `skycache status`, with no browser."""

import itertools
import random
import re
from dataclasses import replace
from xml.etree import ElementTree

import imagecodecs
import numpy as np
import pytest

from coordinator.commands.status import _show_fleet
from coordinator.drawing.marks import width_px
from coordinator.drawing.profile import Band, Call, height_profile
from coordinator.drawing.relief import relief
from coordinator.mission.page import forecast_page
from coordinator.mission.page_map import Sheet
from skycache.geo.places import LatLon, Position
from skycache.geo.terrain import Box, Terrain
from tests.support.forecasts import BASE, HOSTILE, fleet_view_of, forecast_over, track_over, valley

BAND = Band(30, 120)


def shapes(profile, kind):
    found = ElementTree.fromstring(profile.svg).iterfind(f".//*[@class='{kind}']")
    return [np.array([point.split(",") for point in each.get("points").split()], float) for each in found]


def with_a_void(terrain):
    heights = terrain.heights_amsl_m.copy()
    heights[68:73, 80:83] = np.nan  # 1 km east of the base
    return replace(terrain, heights_amsl_m=heights)


def test_relief_has_north_up_light_from_the_north_west_and_holes_for_voids():
    terrain = with_a_void(valley())
    pixels = imagecodecs.png_decode(relief(terrain, terrain.box).png).astype(int)

    def at(east_m, north_m):
        return pixels[round((7000 - north_m) / 14_000 * len(pixels)), round((7000 + east_m) / 14_000 * len(pixels))]

    assert at(1650, 350)[:3].sum() > at(2350, -350)[:3].sum() + 100  # the same height, on either side of the hill
    assert (at(1100, 0)[3], at(-1100, 0)[3]) == (0, 255)
    assert relief(terrain, Box(1, 1, 2, 2)) is None


def test_relief_for_a_web_map_has_its_rows_where_mercator_puts_them():
    heights = np.zeros((301, 2), np.float32)
    heights[150:] = np.nan
    terrain = Terrain(40, 0, 0.1, 1, heights)
    is_clear = imagecodecs.png_decode(relief(terrain, terrain.box, is_mercator=True).png)[:, 0, 3] == 0
    south, edge, north = np.log(np.tan(np.radians(45 + np.array([40, 54.9, 70]) / 2)))
    assert is_clear.mean() == pytest.approx((north - edge) / (north - south), abs=0.002)


def test_a_profile_is_to_scale():
    track = track_over(valley(), BASE, BASE.moved(4000, 0))
    profile = height_profile(track, [Call(HOSTILE, 13)], valley(), BAND)
    [ground], [band], [line] = (shapes(profile, kind) for kind in ("ground", "band", "track"))
    pad_y, metre = line[0, 1], (line[0, 1] - line[1, 1]) / 70
    drawn_m = [(pad_y - y) / metre for y in (ground[:, 1].min(), band[:, 1].max(), band[:, 1].min())]
    assert drawn_m == pytest.approx([300, 30, 420], abs=3)
    summit_x = ground[ground[:, 1].argmin(), 0]
    assert (summit_x - line[0, 0]) / (line[-1, 0] - line[0, 0]) == pytest.approx(0.25, abs=0.01)
    assert profile.summary == "8 km long, up to 770 m above sea level and 370 m above its pad."
    assert HOSTILE in ElementTree.fromstring(profile.svg).itertext()


def test_a_profile_draws_no_ground_that_is_not_known():
    track = track_over(valley(), BASE, BASE.moved(4000, 0))
    holed, bare = (height_profile(track, [], terrain, BAND) for terrain in (with_a_void(valley()), None))
    assert len(shapes(holed, "ground")) == len(shapes(holed, "band")) == 3 and "no data" in holed.summary
    assert shapes(bare, "ground") == shapes(bare, "band") == [] and "not known" in bare.summary


@pytest.mark.parametrize("heights_m", [(0, 0), (0, 40, 0)])
@pytest.mark.parametrize("place", [BASE, LatLon(0, 0)])
def test_a_flight_that_goes_nowhere_has_a_profile(heights_m, place):
    track = [Position(place=place, altitude_amsl_m=400 + height_m) for height_m in heights_m]
    profile = height_profile(track, [Call("Here", 1)], valley(), BAND)
    assert np.isfinite(shapes(profile, "track")).all() and profile.summary.startswith("Over its pad")


@pytest.mark.parametrize("seed", range(10))
def test_names_on_the_map_stay_on_it_and_off_each_other(seed):
    rng = random.Random(seed)
    named = [("n" * rng.randint(1, 64), BASE.moved(rng.gauss(0, 3000), rng.gauss(0, 900))) for _ in range(30)]
    sheet, rooms = Sheet([place for _, place in named], ()), []
    for text, place, right_px, down_px in sheet.labels(named, 500):
        x, y = sheet.xy(place)
        rooms.append((5 * x + right_px, 5 * y * sheet.height_m / sheet.width_m + down_px, width_px(text) / 2 - 2))
    assert len(rooms) > 5 and all(half <= x <= 500 - half for x, _, half in rooms)
    assert all(abs(a[0] - b[0]) > a[2] + b[2] or abs(a[1] - b[1]) > 13 for a, b in itertools.combinations(rooms, 2))


@pytest.mark.parametrize("base", [BASE, LatLon(-16.8, 179.99), LatLon(69, -20)])
def test_the_page_says_who_is_served_and_keeps_names_as_text(base):
    page = forecast_page(forecast_over(valley(base), base), valley(base))
    for fact in ("3 of 4", "10,800 MB", "it takes 1.4 batteries", "add a ferry", "data:image/png", "</i>2 km"):
        assert fact in page
    assert page.count("<small>too long") == 1 and page.count('class="profile"') == 2
    assert "<img" not in page and "<script" not in page
    assert re.findall(r'href="(?!#|data:)(.*?)"', page) == ["./ferry-1%20%231.plan", "./ferry-1%20%232.plan"]


def test_a_mission_with_nothing_to_draw_has_a_page():
    nothing = {"sorties": [], "communities": {}, "unreachable": {}, "base": None, "pads": {}, "fence": ()}
    empty = forecast_over(valley()).model_copy(update=nothing)
    assert "Nothing flies" in forecast_page(empty, None)
    assert "</i>20 m" in forecast_page(empty.model_copy(update={"base": BASE}), valley())


def test_status_prints_what_the_console_shows(capsys):
    _show_fleet(fleet_view_of(forecast_over(valley())))
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert lines[2] == "Change the battery of ferry-2"
    assert {
        "Lakeside next ferry in about 12 min",
        f"{HOSTILE} no ferry is due",  # it has a tour, but nothing that is flying or approved
        f"Far Hut: it takes 1.4 batteries; move a pad nearer to {HOSTILE}",
        "ferry-1: one approval covers all of the proposed flights (2), again and again",
        "ferry-1: proposed flight 2 is 7 km long, up to 470 m above sea level and 70 m above its pad",
        "ferry-2: next takeoff in about 3 min, if its battery has been changed",
    } <= set(lines)


@pytest.mark.parametrize(
    ("state", "line"), [("returning", "coming home: the gauge is stuck"), ("grounded", "the gauge is stuck")]
)
def test_status_says_why_an_aircraft_is_not_at_work(capsys, state, line):
    view = fleet_view_of(forecast_over(valley()))
    node = next(each for each in view.nodes if each.flight)
    flight = node.flight.model_copy(update={"state": state, "reason": "the gauge is stuck"})
    _show_fleet(view.model_copy(update={"nodes": [node.model_copy(update={"flight": flight})]}))
    assert f"{node.name}: {line}" in capsys.readouterr().out.splitlines()
