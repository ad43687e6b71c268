"""Published Kiwix archives, whose segments are on a peer or still at the base."""

import pytest

from tests.support.fleet import mission, running_fleet
from tests.support.http import SEGMENT, noise, until
from tests.support.zims import Item, write_zim

pytestmark = pytest.mark.slow
FILMS = {"small.zim": 2, "large.zim": 7}


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """With no placement, so that only what a test asks for moves."""
    table = mission(nodes=("base", "near", "far", "ferry"), planner={"strategy": "none"})
    with running_fleet(tmp_path_factory.mktemp("fleet"), table) as fleet:
        yield fleet


def archive_with(films, tmp_path):
    """Its page is at its beginning and its directory at its end, with a segment for each film between."""
    entries = [Item(f"film{number}", noise(SEGMENT, number), "", "video/webm") for number in range(films)]
    return write_zim(tmp_path / "a.zim", [Item("Boiling", b"One minute", "Boiling water"), *entries]).read_bytes()


@pytest.fixture(scope="module")
def published(fleet, tmp_path_factory):
    """An anchor may ask for all of the small one, but not of the large."""
    for name, films in FILMS.items():
        fleet.publish(name, archive_with(films, tmp_path_factory.mktemp("archive")))
    for node, place in (("ferry", "base"), ("far", "far")):
        fleet.ferry_to(place)
        until(lambda node=node: all(fleet.get(node, f"/_sky/item/{name}").status == 200 for name in FILMS))
    fleet.ferry_to(None)


def is_found(fleet, node, name):
    return b"Boiling water" in fleet.get(node, f"/_sky/search?in={name}&q=boil").body


@pytest.mark.usefixtures("published")
def test_an_archive_on_a_peer_is_read_by_the_segment(fleet):
    page = fleet.get("near", "large.zim/Boiling", accept="text/html")
    assert (page.body, page.source) == (b"One minute", "peer")
    assert fleet.get("near", "large.zim/film3").body == noise(SEGMENT, 3)
    assert is_found(fleet, "near", "large.zim")
    assert not fleet.holds("near", "large.zim")


@pytest.mark.usefixtures("published")
def test_one_miss_at_a_cut_off_anchor_brings_enough_to_read(fleet):
    assert not is_found(fleet, "far", "small.zim")
    assert fleet.metric("far", "wants") == 0
    for name in FILMS:
        refused = fleet.get("far", f"{name}/")
        assert refused.status == 503 and b"asked for" in refused.body and refused.headers["retry-after"]
    fleet.shuttle(lambda: fleet.metric("far", "wants") == 0)
    fleet.ferry_to(None)
    assert fleet.holds("far", "small.zim")
    for name in FILMS:
        assert fleet.get("far", f"{name}/Boiling", accept="text/html").body == b"One minute"
        assert is_found(fleet, "far", name)
    assert fleet.get("far", "large.zim/film3").status == 503
    assert fleet.metric("far", "wants") == 1


def test_publish_refuses_a_damaged_archive_and_says_how_to_join_parts(fleet, tmp_path):
    data = archive_with(0, tmp_path)
    done = fleet.command("publish", fleet.folder_of({"books/cut.zim": data[:-1], "books/note": b"a"}))
    assert done.returncode != 0 and "books/cut.zim: the archive is cut short" in done.stderr
    assert fleet.get("base", "books/note").status == 404
    done = fleet.command("publish", fleet.folder_of({"parts/a.zimaa": data[:99], "parts/a.zimab": data[99:]}))
    assert done.returncode == 0 and "cat NAME.zim?? > NAME.zim" in done.stdout + done.stderr
