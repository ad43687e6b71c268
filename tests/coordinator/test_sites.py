"""Which files make a site, and the plan taking each site whole."""

from dataclasses import replace

import pytest

from coordinator.planning.placement.settings import StrategySettings
from coordinator.planning.planner import STRATEGIES, Planner
from coordinator.planning.world import Item, NodeView, World
from skycache.protocol.sites import carrying_order, goes_with_its_site, marked_folder, site_of

MB = 1 << 20


def site(folder, count, size_bytes=MB // 10, **terms):
    """In the order of carrying. Each file takes a tenth of a MB in a store."""
    names = [*(f"{folder}{number}.png" for number in range(count - 1)), f"{folder}index.html"]
    return [Item(name, size_bytes, MB // 10, **terms) for name in names]


def anchor(name, room_mb):
    return NodeView(name, "anchor", room_mb * MB, name)


def world(files, nodes, asked=(), **fields):
    sites = {}
    for file in files:
        if "/" in file.id:
            sites.setdefault(file.id.partition("/")[0] + "/", []).append(file.id)
    areas = {node.area: (1000.0 * at, 0.0) for at, node in enumerate(nodes, 1) if node.area}
    counts = {area: {name: 600 / rank for rank, name in enumerate(asked, 1)} for area in areas}
    requests = [(area, name) for area in areas for name in asked]
    items, views = {file.id: file for file in files}, {node.name: node for node in nodes}
    return World(0, items, views, areas, counts, requests=requests, sites=sites, **fields)


def planner(strategy="auto"):
    return Planner(StrategySettings.model_validate({"strategy": strategy}))


def planned(decision, node="A"):
    return [name for name, _ in decision.holdings.get(node, ())]


def names(files):
    return [file.id for file in files]


def test_an_index_page_or_a_tile_makes_a_site_and_the_outermost_counts():
    marks = {
        "a/b/Index.HTM": "a/b/",
        "a/default.aspx": "a/",
        "maps/osm/3/7/2@2x.png": "maps/osm/",
        "maps/osm/3/8/2.png": None,
        "photos/2024/03/01/1.jpg": None,
        "index.html": None,
        "a/about.html": None,
    }
    assert {name: marked_folder(name) for name in marks} == marks
    assert [site_of(name, {"a/", "a/b/"}) for name in ("a/b/c.png", "ab/c.png")] == ["a/", None]


def test_pages_follow_their_pictures_and_films_go_alone():
    files = {"s/index.html": "text/html", "s/a/index.html": "text/html", "s/z.png": "image/png"}
    assert sorted(files, key=lambda name: carrying_order(name, files[name])) == list(reversed(files))
    sizes = ("s/ping.mp3", MB), ("s/map.pdf", 16 * MB), ("s/film.mp4", 2 * MB), ("s/all.zip", 17 * MB)
    assert [goes_with_its_site(*each) for each in sizes] == [True, True, False, False]


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_no_strategy_plans_a_page_without_its_pictures(strategy):
    sites = site("x/", 30), site("y/", 30), site("z/", 30)
    given = world([*sites[0], *sites[1], *sites[2]], [anchor("A", 7)], ["x/index.html", "y/index.html", "z/3.png"])
    held = planned(planner(strategy).plan(given))
    kept = [[name for name in held if name in names(files)] for files in sites]
    assert all(own in ([], names(files)) for own, files in zip(kept, sites, strict=True)) and len(held) <= 60
    assert held or strategy in ("none", "geo")


def test_a_site_that_nobody_has_opened_goes_where_there_is_room():
    assert planned(planner().plan(world(files := site("x/", 1000), [anchor("A", 500)]))) == names(files)


def test_a_small_anchor_does_not_break_up_a_site_for_the_others():
    files = [*site("x/", 30), *site("y/", 30)]
    decision = planner().plan(world(files, [anchor("A", 4), anchor("B", 1)], ["x/index.html", "y/index.html"]))
    assert (planned(decision), planned(decision, "B"), decision.firm["A"]) == (names(files[:30]), [], 30)


def test_a_site_that_no_anchor_can_hold_is_planned_by_demand():
    held = planned(planner().plan(world(site("x/", 100), [anchor("A", 1)], ["x/index.html", "x/77.png"])))
    assert held[:2] == ["x/index.html", "x/77.png"] and len(held) <= 10


@pytest.mark.parametrize("strategy", ["auto", "greedy", "timer"])
def test_a_site_that_grows_stays_whole(strategy):
    own = planner(strategy)
    for count in (15, 60):
        files = site("x/", count)
        assert planned(own.plan(world(files, [anchor("A", 9)], ["x/index.html"]))) == names(files)


def test_a_ferry_loads_what_the_anchor_lacks_with_the_pages_last():
    files = site("x/", 30)
    begun = replace(anchor("A", 9), holdings=dict(file.whole for file in files[:10]))
    nodes = [begun, NodeView("ferry", "ferry", 9 * MB, can_fly=True), NodeView("base", "ground", 99 * MB)]
    assert planned(planner("none").plan(world(files, nodes, wanted_sites={"A": ["x/"]})), "ferry") == names(files[10:])


def test_an_urgent_or_pinned_site_goes_whole_or_is_reported():
    notice = Item("notice", 100, MB // 10, urgent=True)
    alert = site("x/", 20, urgent=True)
    alert[-1] = alert[-1]._replace(size_bytes=10)
    decision = planner("none").plan(world([*site("y/", 20, pinned=True), *alert, notice], [anchor("A", 3)]))
    assert planned(decision) == ["notice", *names(alert)] and decision.left_out == {"A": 20}


def test_a_site_waits_whole_for_the_room_that_small_pinned_files_take_on_the_card():
    files = [*site("x/", 20, size_bytes=100, pinned=True), *site("y/", 12)]
    assert planned(planner().plan(world(files, [anchor("A", 3)], ["y/index.html"]))) == names(files[:20])


def test_a_wanted_site_is_planned_whole_for_its_area_within_the_room():
    def plan(*others):
        given = world([*files, *others], [anchor("A", 10), anchor("B", 10)], wanted_sites={"A": ["big/", "x/", "y/"]})
        return planner("none").plan(given)

    files = [*site("x/", 30), Item("x/for B", 1, 1, area="B"), *site("y/", 30), *site("big/", 60)]
    assert (planned(plan()), planned(plan(), "B")) == (names(files[:30]), [])
    assert planned(plan(Item("film", 8 * MB, 8 * MB, pinned=True))) == ["film"]
