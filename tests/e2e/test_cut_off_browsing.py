"""What a resident sees in a browser at an anchor with no uplink, of sites that real tools have made."""

import subprocess
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import pytest
from playwright.sync_api import expect

from tests.support.browser import OPENING, PHONE, chromium, require_sound, stilled
from tests.support.fleet import mission, running_fleet
from tests.support.http import noise, until
from tests.support.needs import need
from tests.support.zims import ICON, Item, write_zim

pytestmark = pytest.mark.slow
expect.set_options(timeout=60_000)

HEAD = """<!doctype html><meta name=viewport content="width=device-width"><title>{{.Title}}</title>
{{$look := resources.Get "look.css" | fingerprint}}
<link rel=stylesheet href="{{$look.Permalink}}" integrity="{{$look.Data.Integrity}}" crossorigin>
<h1>{{.Title}}</h1><img src="{{"logo.png" | relURL}}" alt=""><a href="{{.Site.BaseURL}}">Front</a>"""
HUGO = {
    "config.toml": 'baseURL = "https://relief.example/aid/"\ntitle = "Relief"',
    "assets/look.css": "h1{color:rgb(1,2,3)}",
    "layouts/_default/list.html": HEAD + '{{range .Site.RegularPages}}<a href="{{.Permalink}}">{{.Title}}</a>{{end}}',
    "layouts/_default/single.html": HEAD + "{{.Content}}",
    "content/posts/food.md": "---\ntitle: Food\n---\nAt noon.",
    "static/logo.png": ICON,
}
APP = {
    "app/index.html": '<!doctype html><script type=module src="/assets/main.js"></script><h1></h1><button>Go</button>',
    "app/assets/main.js": """window.runs = (window.runs || 0) + 1; export const name = "Clinic";
        const draw = async () => document.querySelector("h1").textContent =
            location.pathname == "/" ? "Start" : (await import("./lazy.js")).text() + location.pathname + runs;
        document.querySelector("button").onclick = () => { history.pushState(0, "", "/north"); draw() }; draw()""",
    "app/assets/lazy.js": 'import {name} from "./main.js"; export const text = () => name',
}
GUIDE = "اغلِ الماء لمدة دقيقة كاملة قبل الشرب، واحفظه في وعاء نظيف."


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())


def mirror(site, out):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=site)) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/"
        subprocess.run(["hugo", "--quiet", "-s", site.parent, "-b", url], check=True)
        subprocess.run(["wget", "-q", "--mirror", "--page-requisites", "-nH", "-P", out, url], check=True)
        server.shutdown()


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """`far` has heard of everything in `kit`, and holds none of it."""
    need("hugo", "wget", "ffmpeg")
    source, kit = tmp_path_factory.mktemp("hugo"), tmp_path_factory.mktemp("all") / "kit"
    write(source, HUGO)
    subprocess.run(["hugo", "--quiet", "-s", source, "-d", kit / "hugo"], check=True)
    mirror(source / "public", kit / "mirror")
    write(kit, APP | {f"hugo/more/{number}.bin": noise(500, number) for number in range(1000)})
    write(kit, {"note/index.html": '<h1>Note</h1><img src="../photo.png">', "photo.png": ICON})
    write(kit, {f"map/2/{x}/{y}.png": ICON for x in range(4) for y in range(4)})
    write(kit, {"guide.txt": GUIDE.encode("cp1256"), "film.fr.vtt": "WEBVTT\n\n00:00.000 --> 00:09.000\nDe l’eau"})
    subprocess.run(["ffmpeg", "-v", "error", "-f", "lavfi", "-i", "testsrc=d=2:r=5", kit / "film.webm"], check=True)
    write_zim(kit / "med.zim", [Item("Burn", b"<h1>Cool it</h1>", "Burn")], title="Medicine", main="Burn")
    table = mission(nodes=("base", "far", "ferry"), planner={"strategy": "none"}, tolerable_delay=600)
    with running_fleet(tmp_path_factory.mktemp("fleet"), table) as fleet:
        fleet.json("publish", kit)
        names = [f"kit/{path.relative_to(kit)}" for path in kit.rglob("*") if path.is_file()]
        fleet.shuttle(lambda: fleet.get("far", "/_sky/catalogue?start=1000").body.count(b'"url"') == len(names) - 1000)
        leave(fleet)
        yield fleet


@pytest.fixture
def open_page():
    with chromium() as opener:
        yield opener


def leave(fleet):
    fleet.ferry_to(None)
    until(lambda: not fleet.metric("far", "peers_in_reach"))


def bring(fleet):
    fleet.shuttle(lambda: not fleet.metric("far", "wants"), laps=20)
    leave(fleet)


def require_the_site(page):
    for link, heading in (("Food", "Food"), ("Front", "Relief")):
        page.get_by_role("link", name=link).click()
        expect(page.locator("h1")).to_have_text(heading)
        expect(page.locator("h1")).to_have_css("color", "rgb(1, 2, 3)")
        expect(page.locator("img")).to_have_js_property("naturalWidth", 48)


def test_a_miss_says_when_and_then_opens_the_whole_site_by_itself(fleet, open_page):
    page, url = open_page(PHONE, locale="es"), fleet.testbed.url("far")
    assert page.goto(f"{url}/library/kit/hugo/").status == 503
    expect(page.get_by_role("status")).to_contain_text("dron")
    require_sound(stilled(page), "miss-es")
    page.reload()
    bring(fleet)
    require_the_site(page)
    assert fleet.not_served("far", {f"kit/hugo/more/{n}.bin": noise(500, n) for n in range(0, 1000, 37)}) == []


def test_a_page_waits_for_its_pictures_unless_the_resident_will_not(fleet, open_page):
    page, url = open_page(PHONE), fleet.testbed.url("far")
    assert [fleet.get("far", f"/library/kit/{site}/", prefer="wait=0").status for site in ("mirror", "note")] == [
        503
    ] * 2
    bring(fleet)
    page.goto(f"{url}/library/kit/mirror/")
    require_the_site(page)
    assert page.goto(f"{url}/library/kit/note/").status == 503  # its picture is no part of its site
    require_sound(stilled(page), "miss-pictures")
    page.get_by_role("link", name="Open what has come so far").click()
    expect(page.locator("h1")).to_have_text("Note")
    bring(fleet)
    page.goto(f"{url}/library/kit/note/")
    expect(page.locator("img")).to_have_js_property("naturalWidth", 48)


def test_one_tap_each_brings_an_app_a_map_an_archive_a_film_and_a_guide(fleet, open_page):
    page, url = open_page(PHONE, locale="en"), fleet.testbed.url("far")

    def choose(name):
        page.goto(f"{url}/_sky/browse/kit/")
        page.get_by_role("link", name=name, exact=True).click()

    for name in ("app", "med.zim", "film.webm", "guide.txt"):
        page.goto(f"{url}/_sky/browse/kit/")
        page.get_by_role("listitem").filter(has_text=name).get_by_role("button", name="Ask for it").click()
    assert fleet.get("far", "/library/kit/med.zim/", **OPENING).status == 503
    assert page.goto(f"{url}/library/kit/map/").status == 503
    expect(page.get_by_role("status")).to_contain_text("Coming by drone")
    bring(fleet)
    page.goto(f"{url}/_sky/browse/kit/")
    expect(page.locator("img.icon")).to_have_js_property("naturalWidth", 48)
    require_sound(page, "portal-kit")
    choose("app")
    page.get_by_role("button").click()
    expect(page.locator("h1")).to_have_text("Clinic/north1")
    expect(page).to_have_url(f"{url}/north?_site=kit/app/")
    page.goto(f"{url}/library/kit/med.zim/")
    page.go_back()
    page.reload()
    expect(page.locator("h1")).to_have_text("Clinic/north1")
    choose("map")
    expect(page.locator(".leaflet-tile-loaded").first).to_have_js_property("naturalWidth", 48)
    require_sound(page, "portal-map")
    choose("guide.txt")
    expect(page.get_by_text(GUIDE)).to_have_css("direction", "rtl")
    require_sound(page, "portal-text")
    choose("film.webm")
    expect(page.locator("track")).to_have_js_property("readyState", 2)
    assert page.locator("track").evaluate("each => each.track.cues[0].text") == "De l’eau"
    page.goto(f"{url}/_sky/search?q=burn")
    require_sound(page, "portal-articles")
    page.get_by_role("link", name="Burn").click()
    expect(page.locator("h1")).to_have_text("Cool it")
