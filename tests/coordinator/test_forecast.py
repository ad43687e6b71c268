"""Routes over ground, and what the forecast makes of them."""

import json
import re

import numpy as np
import pytest
import tomli_w

from coordinator.mission.file import Mission
from coordinator.mission.forecaster import forecast_of
from skycache.geo.terrain_files import write_terrain
from tests.support.cockpit import HOME, HOME_AMSL_M
from tests.support.daemons import skycache
from tests.support.hills import FLAT, ground, heights_m, hill, mission_over, mission_table, rolling

EAST = {"East": (2000, 0)}


def only_sortie(terrain, villages=EAST, **flight):
    forecast = forecast_of(mission_over(villages, **{"endurance": 1300} | flight), terrain)
    assert forecast.unreachable == {}
    [sortie] = forecast.sorties
    return sortie


def aside_m(sortie):
    return max(abs(FLAT.point(each.place)[1]) for each in sortie.track)


@pytest.mark.parametrize("seed", range(4))
def test_every_leg_keeps_within_the_band_and_every_stop_is_in_reach(seed):
    terrain, chance = rolling(seed), np.random.default_rng(seed)
    villages = {f"V{number}": chance.uniform(-2000, 2000, 2) for number in range(3)}
    forecast = forecast_of(mission_over(villages, ferries=2, clearance_m=35, ceiling_above_ground_m=110), terrain)
    assert forecast.unreachable == {} and forecast.sorties
    for sortie in forecast.sorties:
        between_m, nearest_m = heights_m(terrain, sortie.track[1:-1])
        assert min(between_m.min(), nearest_m.min()) >= 35 and between_m.max() <= 110
        assert sortie.least_clearance_m == pytest.approx(between_m.min(), abs=1)
        assert sortie.battery_percent <= 70
        for visit in sortie.visits:
            place = forecast.communities[visit.community].place
            mast = visit.position.model_copy(update={"place": place}).at(terrain.ground_amsl_m(place) + 3)
            assert visit.position.distance_m(mast) < 200 and terrain.is_in_sight(visit.position, mast)


def test_it_goes_round_a_peak_and_over_a_long_low_ridge():
    round_it, over_it = only_sortie(ground(hill(1000, 0, 500, 300))), only_sortie(ground(hill(1000, 0, 120, 300, 9000)))
    assert aside_m(round_it) > 300 and round_it.climb_m < 300
    assert aside_m(over_it) < 50 and over_it.climb_m > 150


def test_a_ridge_too_steep_for_coarse_data_is_still_crossed_with_full_clearance():
    terrain = ground(lambda x, y: np.maximum(0, 250 - np.abs(x - 1000)), cell_m=90)
    between_m, nearest_m = heights_m(terrain, only_sortie(terrain, endurance=2000).track[1:-1])
    assert nearest_m.min() >= 30 and between_m.max() <= 120


def test_it_keeps_out_of_a_void_and_says_so_where_there_is_no_way():
    def void(reach_m):
        return ground(lambda x, y: np.where((abs(x - 1000) < 100) & (abs(y) < reach_m), np.nan, 0))

    sortie = only_sortie(void(300))
    assert aside_m(sortie) > 300 and np.isfinite(heights_m(void(300), sortie.track)).all()
    mission = mission_over({"Beyond": (2000, 0), "Within": (1000, 0), "West": (-900, 0)})
    why = forecast_of(mission, void(9000)).unreachable
    assert list(why) == ["Beyond", "Within"] and "no data" in why["Beyond"] and "no data there" in why["Within"]


def test_a_no_fly_zone_over_a_village_moves_the_stop_and_one_on_the_way_is_flown_round():
    table = mission_table(EAST)["flight"]["fence"]
    zones = [{"inclusion": False, "center": HOME.moved(at_m, 0), "radius_m": 100} for at_m in (1000, 2000)]
    sortie = only_sortie(rolling(1), fence=table + zones, endurance=1500)
    assert 110 < sortie.visits[0].position.place.distance_m(HOME.moved(2000, 0)) < 180 and aside_m(sortie) > 110


@pytest.mark.parametrize(
    ("flight", "cure"),
    [
        ({"ceiling_above_home_m": 150}, "raise ceiling_above_home_m to 3"),
        ({"most_waypoints": 20, "ceiling_above_ground_m": 70}, "most_waypoints is 20"),
        ({"wind_m_s": 8}, "an endurance of"),
    ],
)
def test_what_keeps_a_village_out_of_reach_is_named(flight, cure):
    terrain = ground(lambda x, y: np.clip(x, 0, 1800) / 6)
    assert forecast_of(mission_over(EAST), terrain).unreachable == {}
    assert cure in forecast_of(mission_over(EAST, **flight), terrain).unreachable["East"]


def test_the_endurance_that_it_asks_for_is_enough_and_a_minute_less_is_not():
    terrain = rolling(2)
    why = forecast_of(mission_over(EAST, endurance=400), terrain).unreachable["East"]
    needed_s = 60 * int(re.search(r"endurance of (\d+)min", why)[1])
    assert [
        bool(forecast_of(mission_over(EAST, endurance=needed_s - less_s), terrain).unreachable) for less_s in (0, 60)
    ] == [False, True]


def test_with_no_terrain_heights_follow_the_villages():
    villages = {"High": (1500, 0, HOME_AMSL_M + 355), "Low": (-1500, 0, HOME_AMSL_M)}
    plain = forecast_of(mission_over(villages), None)
    assert "raise ceiling_above_home_m to 400" in plain.unreachable["High"]
    assert {each.altitude_amsl_m for sortie in plain.sorties for each in sortie.track} == {1500, 1540}
    raised = forecast_of(mission_over(villages, ceiling_above_home_m=450, endurance=1800), None)
    stops = {visit.community: visit.position.altitude_amsl_m for each in raised.sorties for visit in each.visits}
    assert stops == {"High": 1895, "Low": 1540}
    for sortie in raised.sorties:
        beside = [each for each in sortie.track if FLAT.point(each.place)[0] > 100]
        assert all(each.altitude_amsl_m >= 1895 for each in beside)


def test_a_mission_that_flies_with_no_heights_is_told_so_first():
    assert "HAS NO HEIGHTS for East" in forecast_of(mission_over(EAST), None).warnings[0]


def ring(count, radius_m):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return {f"V{n}": (radius_m * np.cos(a), radius_m * np.sin(a), HOME_AMSL_M) for n, a in enumerate(angles)}


def test_eight_villages_at_six_kilometres_are_all_visited_and_the_ferries_asked_for_keep_the_gap():
    def forecast(ferries):
        flight = {"endurance": 1800, "speed_m_s": 15, "top_speed_m_s": 15, "longest_gap": 2400}
        return forecast_of(mission_over(ring(8, 6000), ferries, reach_m=7000, **flight), None)

    three = forecast(3)
    assert three.unreachable == {} and all(each.visits_per_day > 20 for each in three.communities.values())
    asked = max(int(count) for count in re.findall(r"about (\d+) ferries", " ".join(three.warnings)))
    assert max(each.longest_gap_s for each in forecast(asked).communities.values()) <= 2400


def test_plan_writes_a_file_for_each_sortie_and_takes_stale_ones_away(tmp_path):
    write_terrain(tmp_path / "ground.tif", terrain := rolling(0))
    table = mission_table({"Ünder/../<b>": (1500, 300), "Far": (-2300, -2300)}, endurance=900) | {
        "terrain": "ground.tif"
    }
    (mission := tmp_path / "mission.toml").write_text(tomli_w.dumps(table))
    (out := tmp_path / "out").mkdir()
    (out / "07-old.plan").write_text('{"groundStation": "Skycache"}')
    (out / "08-mine.plan").write_text('{"groundStation": "QGroundControl"}')
    forecast = json.loads(skycache("plan", mission, "--out", out, "--json").stdout)
    assert sorted(path.name for path in out.iterdir()) == ["01-ferry-0-Ünder-b.plan", "08-mine.plan", "index.html"]
    takeoff, *_, landing = json.loads((out / "01-ferry-0-Ünder-b.plan").read_text())["mission"]["items"]
    assert takeoff["frame"] == 0 and 30 < takeoff["params"][6] - terrain.ground_amsl_m(HOME) < 120
    assert list(forecast["unreachable"]) == ["Far"] and landing["command"] == 21
    assert "Far is out of reach" in skycache("init", mission, "--out", tmp_path / "fleet").stderr


def test_six_villages_of_the_tumut_valley_are_served_in_time(shared):
    forecast = json.loads(skycache("plan", shared / "missions/tumut/mission.toml", "--json").stdout)
    assert list(forecast["unreachable"]) == ["Far Hut"] and forecast["warnings"] == []
    gaps_s = [each["longest_gap_s"] for each in forecast["communities"].values() if each["served_by"] == "ferry"]
    assert len(gaps_s) == 6 and max(gaps_s) <= 90 * 60


@pytest.mark.parametrize("seed", range(3))
def test_with_no_ground_node_a_tour_begins_above_the_pad_and_the_operator_is_warned(seed):
    table = mission_table({"A": (700, 300), "B": (-300, 500)})
    forecast = forecast_of(Mission.model_validate(table | {"node": table["node"][1:]}), rolling(seed))
    assert forecast.unreachable == {} and "no ground node" in forecast.warnings[0]


@pytest.mark.parametrize(
    ("flight", "warning"),
    [
        ({"authority": "off"}, "authority is off"),
        ({"speed_m_s": 20}, "top_speed_m_s"),
        ({"launch": "never"}, "a pilot"),
    ],
)
def test_a_setting_that_would_spoil_the_forecast_is_named(flight, warning):
    assert any(warning in each for each in forecast_of(mission_over(EAST, **flight), rolling(0)).warnings)


def test_the_hours_of_a_tour_add_up():
    forecast = forecast_of(mission_over({"A": (700, 300)}), rolling(0))
    [lap] = forecast.sorties
    assert lap.flights_per_day * lap.flight_s / 3600 == pytest.approx(forecast.flight_hours_per_day, rel=0.02)
    assert lap.laps > 1 and lap.distance_m > 1000 * lap.laps and 40 < lap.battery_percent <= 70
    assert [visit.hold_s for visit in lap.visits] == [120]


def test_a_cliff_is_named_as_the_cause():
    why = forecast_of(mission_over(EAST), ground(lambda x, y: 400.0 * (x > 1000))).unreachable["East"]
    assert "too steep" in why and "void" not in why
