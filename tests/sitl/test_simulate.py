"""`skycache simulate` and `skycache replay`."""

import csv
import gzip
import json
from pathlib import Path

import pytest
import tomli_w

from coordinator.planning.placement.settings import StrategySettings
from sitl.simulator.bound import achieved_and_bound
from sitl.simulator.loading import SHIPPED, load_scenario
from sitl.simulator.scenario import Method
from sitl.simulator.trials import Mean
from tests.support.daemons import refusal, skycache
from tests.support.hills import mission_table

SMALL = {
    "grid": {"duration_s": 20_000, "side": 3},
    "crowd": {"duration_s": 4000, "users": 20},
    "ferry": {"duration_s": 500},
    "swarm": {"duration_s": 60, "drones": 30, "areas": 2, "side_m": 800, "videos": 5},
    "road": {"duration_s": 120},
    "relief": {"duration_s": 900, "objects": 200, "anchors": 3, "ferries": 1},
}
MISSION = Path(__file__).parents[2] / "examples/mission.toml"


def run(name, method, seed=1, **changes):
    scenario = load_scenario(name, changes)
    return scenario.run(scenario.method(method, seed), seed, lambda _: None)


def flags(changes):
    return [f"--set={key}={value}" for key, value in changes.items()]


def command(*arguments):
    done = skycache(*arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("name", SHIPPED)
@pytest.mark.slow
def test_a_run_is_repeatable_by_its_seed_in_another_process(name):
    here = run(name, "auto", 7, **SMALL[name])
    assert here.items() <= command("simulate", name, "--seed", 7, *flags(SMALL[name])).items()
    assert here != run(name, "auto", 8, **SMALL[name]) and here["hit_ratio"] > 0


@pytest.mark.parametrize(
    ("ferries", "duplication", "exact"), [(5, 0.2, 0.497), (10, 0.5, 0.626), (10, 0.98, 0.630), (15, 0.8, 0.690)]
)
def test_scd_matches_the_exact_availability(ferries, duplication, exact):
    figures = run("ferry", "scd", ferries=ferries, duplication=duplication, duration_s=8000, warm_up_s=0)
    assert figures["availability"] == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.slow
def test_auto_beats_popularity_and_comes_near_the_bound(seed):
    """In a small library the ferries are short of room, which is where popularity does best."""
    scenario = load_scenario("relief", {"duration_s": 3600, "objects": 300, "anchors": 4, "ferries": 2})
    ours, theirs = (scenario.fly(scenario.method(name, 1), seed, lambda _: None) for name in ("auto", "popularity"))
    assert ours.tally.figures()["availability"] > theirs.tally.figures()["availability"] + 0.02
    achieved, bound = achieved_and_bound(ours.world, ours.tours)
    assert 0.9 * bound < achieved <= bound


def test_a_sweep_writes_its_intervals_and_a_plot(tmp_path):
    sweep = "--strategy", "scd,duplicate", "--sweep", "ferries=5,15", "--set", "duration_s=400", "--out", tmp_path
    results = command("simulate", "ferry", *sweep)["results"]
    assert [(row["strategy"], row["ferries"]) for row in results] == [
        (s, n) for s in ("scd", "duplicate") for n in (5, 15)
    ]
    assert results[1]["availability"] > results[0]["availability"] + results[0]["availability_ci95"]
    with (tmp_path / "results.csv").open() as file:
        assert [float(row["availability"]) for row in csv.DictReader(file)] == [row["availability"] for row in results]
    assert (tmp_path / "availability.png").read_bytes().startswith(b"\x89PNG")
    assert Mean.of([1, 2, 3]) == (2, pytest.approx(2.484, abs=0.001))


@pytest.mark.slow
def test_a_mission_is_sized():
    sizes = command("simulate", MISSION, "--size-for", "90%", *flags({"objects": 60, "duration_s": 2400}))["sizes"]
    assert [size["ferries"] for size in sizes] == [1, 2, 3]
    assert all((size["availability"] >= 0.9) == bool(size["capacity_bytes"]) for size in sizes)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["releif"], "did you mean relief?"),
        (["ferry", "--strategy", "sdc"], "did you mean scd?"),
        (["ferry", "--set", "feries=3"], "did you mean ferries?"),
        (["ferry", "--set", "duplication=2"], "less than or equal to 1"),
        (["road", "--size-for", "90%"], "no ferries to size"),
    ],
)
def test_a_mistake_is_refused(arguments, cause):
    assert cause in refusal("simulate", *arguments)


REQUESTS = [("a", 400), ("b", 400), ("a", 400), ("c", 400), ("b", 400), ("huge", 2000), ("c", 400)]
LOG_LINE = '10.0.0.1 - - [01/Aug/1995:00:00:0{} -0400] "GET /{} HTTP/1.0" 200 {}'
TRACES = {
    "csv": "time_s,client,object,size_bytes\n"
    + "".join(f"{n},1,{name},{size}\n" for n, (name, size) in enumerate(REQUESTS)),
    "spreadsheet": "Requests;;\r\nTime;URL;Size\r\n\r\n"
    + "".join(f"{n},5;{name};{size:,}\r\n".replace("2,000", "2.000") for n, (name, size) in enumerate(REQUESTS)),
    "common": "".join(LOG_LINE.format(n, *request) + "\n" for n, request in enumerate(REQUESTS)),
    "combined": "".join(LOG_LINE.format(n, *request) + ' "-" "curl [8]"\n' for n, request in enumerate(REQUESTS))
    + LOG_LINE.format(9, "a", "-").replace(" 200 ", " 304 "),
}


@pytest.mark.parametrize("kind", TRACES)
def test_replay_on_paper(tmp_path, kind):
    """With room for two, LRU hits the second `a` and the second `c`."""
    data = TRACES[kind].encode("utf-16" if kind == "spreadsheet" else "utf-8")
    (trace := tmp_path / "trace").write_bytes(gzip.compress(data) if kind == "combined" else data)
    figures = command("replay", trace, "--capacity", "1 kB", "--policy", "lru")
    assert (figures["hit_ratio"], figures["byte_hit_ratio"]) == pytest.approx((2 / 7, 800 / 4400), abs=1e-4)


@pytest.mark.parametrize(
    ("trace", "capacity", "lru", "gdsf", "best_by_bytes"),
    [("nasa", 2_187_186, 0.596, 0.821, 0.291), ("blog", 56_127_771, 0.606, 0.845, 0.184)],
)
def test_replay_against_libcachesims_figures(shared, trace, capacity, lru, gdsf, best_by_bytes):
    arguments = "replay", shared / f"traces/{trace}.csv", "--capacity", capacity
    assert command(*arguments, "--policy", "lru")["hit_ratio"] == pytest.approx(lru, abs=0.001)
    assert command(*arguments)["hit_ratio"] >= gdsf - 0.005
    assert command(*arguments, "--policy", "bytes")["byte_hit_ratio"] >= best_by_bytes


def test_replay_names_a_bad_row(tmp_path):
    (trace := tmp_path / "trace").write_text(TRACES["csv"].replace("2000", "large"))
    assert "line 7" in refusal("replay", trace, "--capacity", "1 kB")


def test_a_missions_holds_and_gap_are_used_and_its_far_villages_are_flown_to_in_turn(tmp_path):
    villages = {name: (*at, 1500) for name, at in {"N": (0, 2200), "E": (2200, 0), "S": (0, -2200)}.items()}

    def flown(**flight):
        (path := tmp_path / "mission.toml").write_text(tomli_w.dumps(mission_table(villages, endurance=900, **flight)))
        scenario = load_scenario(str(path), {"duration_s": 2400, "objects": 300, "requests_per_s": 0.05})
        fleet = scenario.fly(Method(StrategySettings(), "hits"), 1, lambda _: None)
        assert all(anchor.decision[0] >= 0 for anchor in fleet.anchors.values())  # only a ferry brings a plan
        return {call.hold_s for sortie in fleet.ferries[0].decision[1].sorties for call in sortie.calls}

    assert flown(least_hold=33, longest_hold=33) == {33}
    assert max(flown(longest_gap=7200)) > max(flown(longest_gap=2400))
