"""The portal and the console in a browser, and Prometheus, on a running demo whose moves need approval.

The forecast, and the console over hills, are shown a made-up valley.
"""

import json
import re
import subprocess
from pathlib import Path
from urllib.parse import quote

import pytest
import tomli_w
from playwright.sync_api import expect

from coordinator.mission.page import forecast_page
from sitl.processes import SKYCACHE, Process
from skycache.geo.terrain_files import write_terrain
from tests.support.browser import LAPTOP, PHONE, chromium, require_sound, stilled
from tests.support.demo import Demo
from tests.support.forecasts import HOSTILE, fleet_view_of, forecast_over, valley
from tests.support.http import fetch, until
from tests.support.needs import need

pytestmark = pytest.mark.slow
MONITORING = Path(__file__).parents[2] / "monitoring"
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    demo = Demo(tmp_path_factory.mktemp("demo"), "--approve")
    until(lambda: b"water point at the school" in fetch(demo.urls["Market"]).body, 90, 1)
    yield demo
    assert demo.interrupt()["wrong_bytes"] == 0


@pytest.fixture
def open_page():
    with chromium() as opener:
        yield opener


def sign_in(page, url, password):
    page.goto(url)
    require_sound(page, "console-login")
    page.get_by_label("Name").fill("operator")
    page.get_by_label("Password").fill(password)
    page.get_by_role("button", name="Sign in").click()


def console(demo, open_page, size):
    page = open_page(size)
    page.on("dialog", lambda dialog: dialog.accept())
    sign_in(page, demo.urls["Console"], demo.password)
    expect(page.locator("#nodes .card")).to_have_count(5)
    return page


def test_an_operator_approves_rejects_and_holds(demo, open_page):
    page = console(demo, open_page, LAPTOP)
    expect(page.locator(".move")).to_have_count(3)
    expect(page.locator("#map")).to_contain_text("ferry: a tour of Hilltop")
    expect(page.locator("#profiles img")).to_have_count(3)
    require_sound(page, "console-proposals")
    assert not any(node["flight"]["airborne"] for node in demo.json("status")["nodes"] if node["flight"])
    page.get_by_role("button", name="Reject: anchor-1").click()
    expect(page.locator(".move")).to_have_count(2)  # it must not come back in another layer
    for name in ("ferry", "anchor-2"):
        page.get_by_role("button", name=f"Approve: {name}").click()
        expect(page.get_by_role("button", name=f"Hold: {name}")).to_be_visible()
    page.get_by_role("button", name="Hold: anchor-2").click()
    expect(page.locator("#audit")).to_contain_text(re.compile("anchor-2 ordered to hold.*anchor-1 move rejected"))
    page.get_by_role("button", name="Fly: anchor-2").click()
    expect(page.locator("#nodes")).not_to_contain_text("Stopped by")


def test_an_operator_publishes_revises_and_withdraws(demo, open_page):
    page, name = console(demo, open_page, LAPTOP), "<img src=x onerror=alert(1)> 水.txt"
    page.locator("[name=files]").set_input_files({"name": name, "mimeType": "text/plain", "buffer": b"Road closed."})
    page.locator("#upload [name=area]").select_option("Market")
    page.locator("#upload").get_by_label("Urgent").check()
    page.get_by_role("button", name="Publish").click()
    row = page.locator("#library tr", has_text=name)
    expect(row).to_contain_text("✓ Market")
    until(lambda: b"Road closed." in fetch(demo.urls["Market"]).body)  # the tick also counts a neighbour's copy
    assert b"Road closed." not in fetch(demo.urls["Riverside"]).body
    row.get_by_role("button").click()
    page.locator("#editor [name=valid]").select_option("6 hours")
    require_sound(page, "console-editor")
    page.get_by_role("button", name="Save").click()
    expect(row).to_contain_text("6 h left")
    row.get_by_role("button").click()
    page.get_by_role("button", name="Withdraw").click()
    until(lambda: fetch(f"{demo.urls['Market']}/library/{quote(name)}").status == 410)


def test_a_resident_needs_no_script(demo, open_page):
    page = open_page(PHONE, java_script_enabled=False)
    page.goto(demo.urls["Market"])
    page.get_by_role("searchbox").fill("what is OPEN")
    page.get_by_role("button", name="Search").click()
    page.get_by_role("link", name="100% & more").click()
    assert "awkward name" in page.content()
    page.goto(f"{demo.urls['Market']}/_sky/item/Guides/{quote('الإسعافات الأولية.txt')}")
    with page.expect_download() as download:
        page.get_by_role("link", name="Save").click()
    assert download.value.suggested_filename == "الإسعافات الأولية.txt"
    until(lambda: b"Ask for it" in fetch(f"{demo.urls['Hilltop']}/_sky/browse/Maps/").body, 120, 1)
    page.goto(f"{demo.urls['Hilltop']}/_sky/browse/Maps/")
    page.get_by_role("button", name="Ask for it").last.click()
    expect(page.get_by_role("status")).to_contain_text(re.compile("Coming by drone in about|Here now"))


@pytest.mark.parametrize(("size", "locale"), [(PHONE, "en"), (PHONE, "ar"), (PHONE, "fr"), (LAPTOP, "es")])
def test_every_page_of_the_portal_fits_and_can_be_read_aloud(demo, open_page, size, locale):
    page = open_page(size, locale=locale)
    pages = {"home": ("Market", "/"), "folder": ("Hilltop", "/_sky/browse/Maps/"), "missing": ("Market", "/nothing")}
    pages |= {"item": ("Market", "/_sky/item/Radio/Chime.wav"), "sign-in": ("Riverside", "/generate_204")}
    for name, (area, path) in pages.items():
        page.goto(demo.urls[area] + path)
        expect(page.locator("html")).to_have_attribute("lang", locale)
        require_sound(stilled(page), f"portal-{locale}-{name}")


def test_video_and_audio_play_and_seek(demo, open_page, tmp_path):
    need("ffmpeg")
    subprocess.run(
        ["ffmpeg", "-v", "error", "-f", "lavfi", "-i", "testsrc=d=15:r=5", tmp_path / "clip.webm"], check=True
    )
    demo.json("publish", tmp_path / "clip.webm")
    until(lambda: fetch(f"{demo.urls['Riverside']}/library/clip.webm").status == 200)
    page = open_page(PHONE)
    for name in ("clip.webm", "Radio/Chime.wav"):
        page.goto(f"{demo.urls['Riverside']}/_sky/item/{name}")
        player = page.locator("video, audio")
        player.evaluate("async player => { player.muted = true; player.currentTime = 11; await player.play() }")
        assert (
            until(lambda player=player: (at_s := player.evaluate("player => player.currentTime")) > 11.2 and at_s)
            < 15.1
        )
        assert player.evaluate("player => player.played.start(0)") >= 10.9


def test_a_published_site_runs_its_scripts_but_cannot_use_the_console(demo, open_page, tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/index.html").write_text('<script src="app.js"></script>')
    (tmp_path / "site/app.js").write_text("document.title = 'it runs'")
    demo.json("publish", tmp_path / "site")
    until(lambda: fetch(f"{demo.urls['Riverside']}/library/site/").status == 200)
    page = console(demo, open_page, PHONE)
    page.goto(f"{demo.urls['Riverside']}/library/site")
    assert (page.title(), page.evaluate("document.cookie")) == ("it runs", "")
    attempts = """url => Promise.allSettled([
        fetch(url, {credentials: 'include'}).then(reply => reply.text()),
        fetch(url + '/console/api/withdraw',
            {method: 'POST', mode: 'no-cors', credentials: 'include', body: '{"name": "site"}'}),
    ]).then(outcomes => outcomes[0].status)"""
    assert page.evaluate(attempts, demo.urls["Console"]) == "rejected"
    assert demo.json("status", "--library", "site/")["total"] == 2


@pytest.mark.parametrize(("size", "name"), [(LAPTOP, "laptop"), (PHONE, "phone")])
def test_the_console_fits(demo, open_page, size, name):
    page = console(demo, open_page, size)
    expect(page.locator("#library")).to_contain_text("Water point.txt")
    require_sound(page, f"console-{name}")


@pytest.mark.parametrize(("size", "name"), [(LAPTOP, "laptop"), (PHONE, "phone")])
@pytest.mark.parametrize("ground", ["hills", "unknown"])
def test_the_forecast_fits_and_needs_nothing_but_its_own_file(open_page, tmp_path, size, name, ground):
    (file := tmp_path / "index.html").write_text(
        forecast_page(forecast_over(valley()), valley() if ground == "hills" else None)
    )
    page, asked = open_page(size), []
    page.on("request", lambda request: asked.append(request.url))
    page.goto(file.as_uri())
    require_sound(page, f"forecast-{ground}-{name}")
    assert [url for url in asked if not url.startswith("data:")] == [file.as_uri()]
    expect(page.get_by_role("rowheader", name=HOSTILE)).to_be_visible()
    expect(page.locator("#map text:visible", has_text="Far Hut")).to_have_count(1)
    assert page.get_by_role("link", name="#2.plan").evaluate("a => a.href") == (tmp_path / "ferry-1 #2.plan").as_uri()
    # Lakeside is 2 km north of the base, by the scale bar too.
    base, lakeside, bar = (
        page.locator(each).first.bounding_box() for each in ("#map .base", "circle.served", ".scale i")
    )
    expect(page.locator(".scale")).to_contain_text("2 km")
    north_px = base["y"] + base["height"] / 2 - lakeside["y"] - lakeside["height"] / 2
    assert north_px == pytest.approx(bar["width"], abs=1)


@pytest.fixture
def valley_coordinator(tmp_path, address):
    """Its address and password."""
    write_terrain(tmp_path / "terrain.tif", valley())
    areas = [{"name": name, "place": each.place} for name, each in forecast_over(valley()).communities.items()]
    settings = {"listen": address, "data": "data", "terrain": "terrain.tif", "flight": {"authority": "off"}}
    (file := tmp_path / "coordinator.toml").write_text(tomli_w.dumps({**settings, "area": areas}))
    process = Process("the coordinator", [*SKYCACHE, "coordinator", "--config", file], tmp_path / "log")
    try:
        until(lambda: process.require_running() or fetch(f"http://{address}/").status == 200, 60)
        yield f"http://{address}", (tmp_path / "data/operator/password.txt").read_text().strip()
    finally:
        process.stop()
    assert "Traceback" not in process.log.read_text()


@pytest.mark.parametrize(("size", "name"), [(LAPTOP, "laptop"), (PHONE, "phone")])
def test_the_console_shows_hills_a_schedule_and_a_battery_to_change(valley_coordinator, open_page, size, name):
    (url, password), page, view = valley_coordinator, open_page(size), fleet_view_of(forecast_over(valley()))
    assert (fetch(f"{url}/console/relief.png").body, fetch(f"{url}/console/profile", "POST").status) == (b"", 401)
    page.route("**/console/api/status", lambda route: route.fulfill(body=view.model_dump_json()))
    sign_in(page, url, password)
    expect(page.locator("#batteries")).to_contain_text("Change the battery of ferry-2")
    expect(page.locator("#batteries")).to_be_in_viewport()
    expect(page.locator(".move")).to_contain_text("One approval covers all of the proposed flights (2)")
    expect(page.locator("#nodes")).to_contain_text("Next takeoff in about 3 min")
    expect(page.locator("#problems")).to_contain_text(
        f"Far Hut: it takes 1.4 batteries; move a pad nearer to {HOSTILE}"
    )
    expect(page.locator("#areas td:last-child")).to_have_text(["Next ferry in about 12 min", *["No ferry is due"] * 3])
    assert [page.locator(f"#map path.{kind}").count() for kind in ("proposed", "track")] == [2, 1]
    expect(page.locator("#profiles img")).to_have_count(3)
    page.locator("#map .relief, #profiles img").evaluate_all("all => Promise.all(all.map(each => each.decode()))")
    assert page.locator("#map .relief").evaluate("picture => picture.naturalWidth") > 0
    require_sound(page, f"console-hills-{name}")
    # A label that is drawn again must not be hidden by its old self, which is still fading.
    page.evaluate("""new MutationObserver(() => {
        window.wasHidden ||= [...document.querySelectorAll('.crowded')].some(label => label.textContent == 'Far Hut')
    }).observe(document.getElementById('map'), {subtree: true, attributes: true})""")
    view.areas[0] = view.areas[0].model_copy(update={"requests": 4})
    view.nodes[1:] = []
    expect(page.locator("#batteries")).to_be_empty()
    expect(page.locator("#flights")).to_be_hidden()
    assert page.evaluate("window.wasHidden") is False


def test_prometheus_finds_the_nodes_and_answers_every_query(demo, tmp_path, address):
    need("prometheus", "promtool")
    subprocess.run(["promtool", "test", "rules", Path(__file__).with_name("alerts_test.yml")], check=True)
    settings = re.sub(r"\d+s\b", "1s", (MONITORING / "prometheus.yml").read_text())
    settings = settings.replace("127.0.0.1:8090", demo.urls["Console"].removeprefix("http://"))
    (tmp_path / "prometheus.yml").write_text(settings.replace("alerts.yml", str(MONITORING / "alerts.yml")))
    flags = (
        f"--config.file={tmp_path}/prometheus.yml",
        f"--storage.tsdb.path={tmp_path}",
        f"--web.listen-address={address}",
    )
    prometheus = Process("Prometheus", ["prometheus", *flags], tmp_path / "log")

    def query(expression):
        reply = fetch(f"http://{address}/api/v1/query?query={quote(expression)}")
        return reply.status == 200 and json.loads(reply.body)["data"]["result"]

    def nodes(expression):
        return {row["metric"].get("node") for row in query(expression) or ()}

    try:
        until(lambda: nodes("up == 1") == {None, "base", "anchor-1"}, 60, 1)
        until(
            lambda: "anchor-3" in nodes("skycache_node_report_age_seconds and on (node) skycache_node_requests_total"),
            120,
            1,
        )
        panels = json.loads((MONITORING / "dashboard.json").read_text())["panels"]
        for expression in (target["expr"] for panel in panels for target in panel["targets"]):
            until(lambda expression=expression: query(expression))
        for name in set(re.findall(r"skycache_\w+", (MONITORING / "alerts.yml").read_text())):
            assert query(name), name
        documented = (MONITORING.with_name("docs") / "metrics.md").read_text()
        names = {row["metric"]["__name__"] for row in query('{__name__=~"skycache_.*", __name__!~".*_process_.*"}')}
        assert [
            n for n in names if re.sub("^skycache_(node_)?|_(bucket|sum|count)$", "", n) + "`" not in documented
        ] == []
    finally:
        prometheus.stop()
