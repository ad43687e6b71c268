"""The coordinator on SQLite and on PostgreSQL, with a standby, and behind its console's door."""

import contextlib
import json
import re
import signal
import sqlite3
import time

import pytest
from pmtiles.tile import Compression, TileType, zxy_to_tileid
from pmtiles.writer import write

from coordinator.console.base_map import BaseMap
from sitl.processes import SKYCACHE, Process
from skycache.errors import UserError
from tests.support.fleet import mission, running_fleet
from tests.support.http import fetch, metric, noise, until
from tests.support.postgres import postgres

TILE = b"\x89PNG and so on"


def make_mbtiles(path, tile=TILE):
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.execute("CREATE TABLE metadata (name, value)")
        database.execute("CREATE TABLE tiles AS SELECT 2 zoom_level, 1 tile_column, 3 tile_row, ? tile_data", (tile,))
    return path


@pytest.fixture(scope="module", params=["sqlite", pytest.param("postgresql", marks=pytest.mark.slow)])
def fleet(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fleet")
    with contextlib.ExitStack() as stack:
        own = {"base_map": str(make_mbtiles(folder / "map.mbtiles"))}
        own |= {"database": stack.enter_context(postgres())} if request.param == "postgresql" else {}
        yield stack.enter_context(running_fleet(folder, mission(nodes=("base", "near"), coordinator=own)))


def sign_in(fleet, password=None, **options):
    password = password or (fleet.testbed.folder / "operator/password.txt").read_text().strip()
    return fetch(
        f"{fleet.testbed.fleet_url('coordinator')}/console/login",
        "POST",
        f"name=operator&password={password}",
        **options,
    )


def test_the_catalogue_the_plans_and_the_audit_log_survive_a_kill(fleet):
    fleet.publish("دليل 100%.txt", b"kept", "--pin"), fleet.publish("gone", b"x"), fleet.json("withdraw", "gone")
    until(lambda: (row := fleet.view()["near"]).planned_objects and row.plan_followed == row.plan_issued)
    time.sleep(1.5)
    before = fleet.json("status", "--audit"), fleet.view()["near"].plan_issued
    for name in ("coordinator", "base", "near"):
        fleet.testbed.kill(name)
    fleet.start("coordinator")
    assert (until(fleet.view) and fleet.json("status", "--audit"), fleet.view()["near"].plan_issued) == before
    assert [item["name"] for item in fleet.json("status", "--library")["items"]] == ["دليل 100%.txt"]
    fleet.start("base", "near")
    fleet.publish("later", b"new", "--pin")
    until(lambda: fleet.holds("near", "later"))


def test_the_console_needs_its_cookie_and_its_token(fleet):
    url = fleet.testbed.fleet_url("coordinator")
    assert [sign_in(fleet, "wrong", source="127.0.0.5").status for _ in range(11)] == [401] * 10 + [429]
    cookie = sign_in(fleet).headers["set-cookie"].partition(";")[0]
    token = re.search('data-token="(.*?)"', fetch(url, cookie=cookie).body.decode())[1]
    for headers in ({}, {"cookie": cookie}, {"x_skycache_token": token}):
        assert fetch(f"{url}/console/api/status", **headers).status == 401
        assert fetch(f"{url}/console/upload?name=x", "PUT", b"x", **headers).status == 401
    both, data = {"cookie": cookie, "x_skycache_token": token}, noise(5_000_000)
    assert fetch(f"{url}/console/upload?name=a/b.bin&urgent=true", "PUT", data, **both).status == 200
    until(lambda: fleet.holds("near", "a/b.bin") and fleet.get("near", "a/b.bin").body == data)
    assert fetch(f"{url}/console/upload?name=../x", "PUT", b"x", **both).status == 409
    assert b"a.zim: this is not a ZIM" in fetch(f"{url}/console/upload?name=a.zim", "PUT", b"x", **both).body
    assert [fetch(f"{url}/console/tiles/2/1/0", **headers).body for headers in ({}, both)] == [b"", TILE]
    assert fetch(f"{url}/console/logout", "POST", **both).status == 200
    assert fetch(f"{url}/console/api/status", **both).status == 401


def test_a_base_map_is_pmtiles_too_and_a_wrong_one_is_refused(tmp_path):
    with write(tmp_path / "map.pmtiles") as writer:
        writer.write_tile(zxy_to_tileid(2, 1, 0), TILE)
        writer.finalize({"tile_type": TileType.PNG, "tile_compression": Compression.NONE}, {"attribution": "Survey"})
    base_map = BaseMap(tmp_path / "map.pmtiles")
    assert (base_map.tile(2, 1, 0), base_map.tile(2, 1, 1), base_map.credit) == (TILE, None, "Survey")
    (tmp_path / "text").write_text("no map")
    for path, cause in ((make_mbtiles(tmp_path / "vector", b"\x1f\x8b"), "vector"), (tmp_path / "text", "not a whole")):
        with pytest.raises(UserError, match=cause):
            BaseMap(path)


@pytest.mark.slow
def test_a_standby_takes_over_and_two_never_lead(tmp_path):
    with (
        postgres() as database,
        running_fleet(tmp_path, mission(nodes=("base", "near"), coordinator={"database": database})) as fleet,
    ):
        testbed, address = fleet.testbed, f"127.0.0.1:{fleet.testbed.ports.tcp()}"
        first_url, second_url = testbed.fleet_url("coordinator"), f"http://{address}"
        own = "--config", testbed.configs["coordinator"], "--listen", address, "--data", tmp_path / "standby"
        second = testbed.processes["standby"] = Process(
            "standby", [*SKYCACHE, "coordinator", *own], tmp_path / "standby.log"
        )
        for name in ("base", "near", "operator"):
            testbed.configure(name, {"coordinator": [first_url, second_url]})
            name == "operator" or testbed.processes[name].signal(signal.SIGHUP)

        def leads(url):
            return metric(url, "skycache_coordinator_leading")

        until(lambda: fetch(f"{second_url}/healthz"))
        time.sleep(7)
        assert (leads(first_url), leads(second_url)) == (1, 0)

        # One that freezes, and wakes when it has been replaced, is the hard case.
        testbed.processes["coordinator"].signal(signal.SIGSTOP)
        began_s = time.monotonic()
        until(lambda: leads(second_url))
        print("taken over in", round(time.monotonic() - began_s, 1), "s")
        testbed.processes["coordinator"].signal(signal.SIGCONT)
        assert not any(leads(first_url) for _ in range(50))
        fleet.publish("under the second", b"x", "--pin")
        until(lambda: fleet.holds("near", "under the second"))

        testbed.stopped.add("standby"), second.kill()
        until(lambda: leads(first_url))
        assert json.dumps(fleet.json("status", "--library")).count("under the second") == 1
