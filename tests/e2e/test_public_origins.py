"""A public origin's page, carried to an anchor with no uplink and opened there on a phone."""

import pytest

from tests.support import sites
from tests.support.browser import PHONE, chromium, require_sound
from tests.support.fleet import mission, running_fleet
from tests.support.http import until
from tests.support.origin import Origin

pytestmark = pytest.mark.slow


def test_a_ferry_brings_a_wanted_page_with_all_that_it_needs(tmp_path):
    clinic, other = Origin(), Origin()
    paths = sites.add_clinic(clinic, other)
    origins = [{"url": each.url, "prefix": at, "public": True} for at, each in (("/clinic", clinic), ("/other", other))]
    table = mission(nodes=("base", "near", "far", "ferry"), origin=origins, planner={"strategy": "none"})
    with running_fleet(tmp_path, table) as fleet, chromium() as open_page:
        fleet.shuttle(lambda: fleet.metric("far", "plan_number"))
        fleet.ferry_to(None)
        assert fleet.get("far", "/clinic/", accept="text/html", cookie="mine=1").status == 503
        fleet.ferry_to("far")
        fleet.link("ferry", "near")
        until(lambda: clinic.paths)  # the want is aboard
        fleet.ferry_to("near")
        until(lambda: fleet.metric("ferry", "store_objects") == len(paths) + 1, 60)
        clinic.stop(), other.stop()
        fleet.ferry_to("far")
        until(lambda: not fleet.metric("far", "wants"), 60)
        fleet.cut_off("far")

        page, failed = open_page(PHONE), []
        page.on(
            "response", lambda reply: reply.status >= 400 and "favicon" not in reply.url and failed.append(reply.url)
        )
        page.goto(fleet.testbed.url("far") + "/clinic/")
        page.get_by_text("Open 8-17").wait_for()
        assert page.evaluate("[...document.images].map(each => each.naturalWidth)") == [90] * 3
        assert page.evaluate("getComputedStyle(document.querySelector('h1')).color") == "rgb(0, 85, 0)"
        home = page.evaluate("document.documentElement.dataset.home")
        assert (page.url, page.get_attribute("#more", "href"), failed) == (f"{home}en/", f"{home}en/more", [])
        require_sound(page, "public-origin")
    assert "/film.mp4" not in clinic.paths
