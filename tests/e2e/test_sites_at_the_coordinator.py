"""What an operator sees of a site of a thousand files, and of a notice in an old encoding."""

import json

import pytest
from playwright.sync_api import expect

from tests.support.browser import LAPTOP, chromium
from tests.support.fleet import mission, running_fleet
from tests.support.http import noise, until

pytestmark = pytest.mark.slow
expect.set_options(timeout=60_000)

ARABIC = "تحذير: الماء غير صالح للشرب. اغلوا الماء قبل الاستعمال."
RELEASED = {"id", "name", "size_bytes", "area", "urgent", "pinned", "valid_until_unix_s", "lapsed", "library"}
RELEASED |= {"requests", "whereabouts", "areas", "has_master"}


def site(folder, count):
    pictures = {f"{folder}/img/{number}.png": noise(99, f"{folder}{number}") for number in range(count - 1)}
    return pictures | {f"{folder}/index.html": b'<img src="img/0.png">'}


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    with running_fleet(tmp_path_factory.mktemp("fleet"), mission(nodes=("base", "near"))) as running:
        yield running


def library(fleet, query):
    return json.loads(fleet.call("operator", "coordinator", "GET", f"/v1/library?{query}"))


def test_a_thousand_files_are_one_line_and_are_withdrawn_as_one(fleet):
    assert len(fleet.publish_all(site("clinic", 1000))["published"]) == 1000
    lines = [line for line in fleet.command("status", "--library").stdout.splitlines() if "clinic" in line]
    assert len(lines) == 1 and "clinic/ (1,000 files)" in lines[0]
    released = fleet.json("status", "--library", "clinic")
    assert released["total"] == 1000 and set(released["items"][0]) == RELEASED
    assert [row["name"] for row in library(fleet, "sites=true&q=998.png")["items"]] == ["clinic/img/998.png"]
    withdrawn = fleet.json("withdraw", "clinic/")
    assert list(withdrawn) == ["names"] and len(withdrawn["names"]) == 1000
    assert library(fleet, "sites=true&q=clinic")["total"] == 0


def test_the_console_shows_revises_and_withdraws_a_site_and_passes_on_cautions(fleet):
    fleet.publish_all({f"Help/{name}": data for name, data in (site("guide", 12) | {"guide.txt": b"Apart"}).items()})
    with chromium() as open_page:
        page = open_page(LAPTOP)
        page.on("dialog", lambda dialog: dialog.accept())
        page.goto(fleet.testbed.fleet_url("coordinator"))
        page.get_by_label("Name").fill("operator")
        page.get_by_label("Password").fill((fleet.testbed.folder / "operator/password.txt").read_text().strip())
        page.get_by_role("button", name="Sign in").click()
        row = page.locator("#library tr", has_text="Help/guide/")
        expect(row).to_contain_text("site, 12 files")
        row.get_by_role("button").click()
        page.locator("#editor").get_by_label("Pin").check()
        page.get_by_role("button", name="Save").click()
        expect(row).to_contain_text("pinned")
        expect(row).to_contain_text("✓ Near")
        assert sum(item["pinned"] for item in library(fleet, "q=Help")["items"]) == 12
        notice = {"name": "water.txt", "mimeType": "text/plain", "buffer": ARABIC.encode("cp1256")}
        page.locator("[name=files]").set_input_files(notice)
        page.get_by_role("button", name="Publish").click()
        expect(page.locator("body")).to_contain_text("water.txt will be read as windows-1256")
        row.get_by_role("button").click()
        page.get_by_role("button", name="Withdraw").click()
        expect(row).to_have_count(0)
    assert [item["name"] for item in library(fleet, "q=Help")["items"]] == ["Help/guide.txt"]
    until(lambda: fleet.is_gone("near", "Help/guide/img/3.png"))


def test_publish_says_which_encoding_it_guessed_and_refuses_an_urgent_notice_that_it_cannot_read(fleet):
    french = "Évacuation immédiate : l’eau n’est pas potable."
    notices = {"alerts/ar.txt": (ARABIC, "windows-1256"), "alerts/fr.txt": (french, "windows-1252")}
    folder = fleet.folder_of({name: text.encode(charset) for name, (text, charset) in notices.items()})
    said = fleet.command("publish", folder, "--urgent").stderr
    for name, (text, charset) in notices.items():
        assert f"{name} will be read as {charset}" in said
        until(lambda name=name: fleet.holds("near", name))
        reply = fleet.get("near", name)
        assert reply.body.decode(reply.headers.get_content_charset()) == text
    (folder / "lost.txt").write_bytes(b"Notice: " + bytes(range(0x80, 0x100)))
    refused = fleet.command("publish", folder, "--urgent")
    assert refused.returncode and "alerts/lost.txt" in refused.stderr and "save it as UTF-8" in refused.stderr
    assert library(fleet, "q=lost")["total"] == 0
    fleet.publish("alerts/lost.txt", b"Notice", "--urgent")
    inherited = fleet.command("publish", folder)
    assert inherited.returncode and "alerts/lost.txt cannot be urgent" in inherited.stderr
