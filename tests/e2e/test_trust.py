"""Strangers, forgeries, revocation, and a coordinator that loses everything but its key."""

import contextlib
import json
import shutil
import signal
from dataclasses import replace
from typing import get_args

import pytest

from coordinator.planning.placement.settings import StrategyName
from skycache.node_settings import PolicyName
from skycache.protocol.client import Declined, Mistrusted
from skycache.protocol.envelopes import Hello
from skycache.protocol.keys import Identity
from skycache.protocol.manifest import Manifest
from skycache.protocol.plans import LISTING, Listing
from skycache.protocol.segments import key_id
from tests.support.daemons import refusal, skycache
from tests.support.fleet import mission, running_fleet
from tests.support.http import connect, fetch, noise, until

pytestmark = pytest.mark.slow
FILES = {f"file {number}": noise(200_000, number) for number in range(12)}


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    library = tmp_path_factory.mktemp("library")
    for name, data in FILES.items():
        (library / name).write_bytes(data)
    with running_fleet(tmp_path_factory.mktemp("fleet"), mission(library, "1MiB", ("base", "near", "next"))) as fleet:
        until(lambda: fleet.get("next", "file 11").status == 200)
        yield fleet


@pytest.mark.parametrize("member", ["near", "coordinator"])
def test_every_route_refuses_strangers(fleet, member):
    url = fleet.testbed.fleet_url(member)
    paths = json.loads(fetch(f"{url}/openapi.json").body)["paths"]
    routes = [
        (method.upper(), path.format(object_id="0" * 32, index=0))
        for path in paths
        for method in paths[path]
        if path.startswith("/v1/")
    ]
    assert len(routes) >= 8
    assert {fetch(url + path, method, b"{}").status for method, path in routes} == {401}
    with pytest.raises(Mistrusted):
        fleet.call(Identity.new_authority().admit("near", "anchor"), member, "POST", "/v1/exchange", b"{}")
    impostor = replace(fleet.identity("next"), private_key=Identity.new_authority().private_key)
    with pytest.raises(Mistrusted):
        fleet.call(impostor, member, "POST", "/v1/exchange", b"{}")
    assert fetch(fleet.testbed.url("near") + "/v1/exchange", "POST", b"{}").status == 404


def test_a_node_cannot_act_as_an_operator(fleet):
    for member, method, path in (
        ("coordinator", "POST", "/v1/command"),
        ("coordinator", "GET", "/v1/status"),
        ("base", "PUT", f"/v1/segments/{'0' * 32}/0"),
    ):
        with pytest.raises(Declined) as refused:
            fleet.call("next", member, method, path, b"{}" * (method != "GET"))
        assert refused.value.status == 403


def test_a_recorded_request_cannot_be_played_again(fleet):
    recorded = []
    fleet.testbed.radio.tamper = lambda sender, receiver, piece: recorded.append((sender, receiver, piece)) or piece
    fleet.get("next", "file 3"), fleet.get("next", "file 4"), fleet.publish("stir", b"x")
    request = until(
        lambda: next(
            (
                p
                for s, r, p in recorded
                if (s, r) == ("near", "base") and p.startswith(b"POST /v1/exchange") and p.endswith(b"}")
            ),
            None,
        )
    )
    with connect(fleet.testbed.fleet_url("base")) as client:
        client.sendall(request)
        assert client.recv(12) == b"HTTP/1.1 401"


def test_a_member_can_forge_neither_a_notice_nor_anothers_report(fleet):
    captured, manifest = fleet.identity("next"), Manifest.of("forged", 0, [])
    listing = LISTING.dump_json(Listing("forged", manifest, urgent=True)).decode()
    forgeries = [
        ("listing", key_id("forged"), listing),
        ("plan", "near", "{}"),
        ("order", "near", "{}"),
        ("status", "base", "{}"),
        ("offer", "next", "{}"),
    ]
    hello = Hello(envelopes=tuple(captured.seal(kind, key, 1 << 50, body) for kind, key, body in forgeries))
    for member in ("near", "coordinator"):
        fleet.call(captured, member, "POST", "/v1/exchange", hello.model_dump_json().encode())
        assert fleet.metric(member, "rejected_envelopes") == len(forgeries)
    until(lambda: fleet.get("near", "forged").status == 404)  # 503 until it has had its first plan
    assert fleet.metric("near", "plan_number") < 1 << 50


def test_one_phone_counts_once_and_no_address_is_kept(fleet):
    for _ in range(50):
        fleet.get("near", "file 7", source="127.9.9.9")
    for phone in range(3):
        fleet.get("near", "file 8", source=f"127.9.8.{phone + 1}")

    def requests():
        return {
            item["name"]: item["requests"]
            for item in json.loads(fleet.call("operator", "coordinator", "GET", "/v1/library"))["items"]
        }

    until(lambda: (requests()["file 7"], requests()["file 8"]) == (1, 3), every=0.5)
    for file in fleet.testbed.folder.rglob("*"):
        with contextlib.suppress(FileNotFoundError, IsADirectoryError):
            assert b"127.9." not in file.read_bytes(), file


def test_the_preflight_check_greets_its_peers(fleet):
    findings = json.loads(skycache("check", "--config", fleet.testbed.configs["next"], "--json").stdout)["checks"]
    outcomes = [(each["check"], each["outcome"]) for each in findings]
    assert {
        ("config", "ok"),
        ("keys", "ok"),
        ("disk", "ok"),
        ("peers", "ok"),
        ("peers", "warn"),
        ("coordinator", "warn"),
    } <= set(outcomes)


@pytest.mark.parametrize("strategy", [name for name in get_args(StrategyName) if name != "none"])
def test_each_strategy_runs_in_the_real_daemons(fleet, strategy):
    def restart_with(name):
        fleet.testbed.configure("coordinator", {"planner": {"strategy": name}})
        fleet.testbed.processes["coordinator"].signal(signal.SIGHUP)

    def is_following(node, planned):
        return (
            bool(node.planned_objects) == planned
            and not node.lacking_objects
            and node.plan_followed == node.plan_issued
        )

    restart_with("none")
    until(lambda: is_following(fleet.view()["near"], False), every=0.2)
    restart_with(strategy)
    until(lambda: is_following(fleet.view()["near"], True), every=0.2)
    until(lambda: fleet.metric("near", "store_bytes", **{"class": "planned"}))  # it is measured in the background
    assert fleet.get("near", "file 0").body == FILES["file 0"]


def test_a_coordinator_with_an_empty_database_relearns_the_fleet(fleet):
    fleet.json("withdraw", "file 5"), fleet.publish("uploaded", b"kept")
    until(lambda: fleet.get("next", "file 5").status == 410 and fleet.get("next", "uploaded").body == b"kept")
    before = fleet.json("status")
    for loses_data in (False, True):
        fleet.testbed.kill("coordinator")
        assert fleet.get("next", "file 1").body == FILES["file 1"]
        assert "check that it runs" in refusal("status", "--config", fleet.testbed.configs["operator"])
        if loses_data:
            shutil.rmtree(fleet.testbed.folder / "coordinator/data")
        fleet.start("coordinator")
        until(lambda: (view := fleet.view()) and all(node.capacity_bytes for node in view.values()))
    fleet.publish("after", b"new", "--pin")
    until(lambda: fleet.holds("next", "after"))
    assert fleet.json("status")["objects"] == before["objects"] + 1 and fleet.get("base", "file 5").status == 410


def test_a_revoked_node_is_shut_out(fleet):
    assert fleet.json("revoke", "next") == {"names": ["next"]}
    until(lambda: fleet.metric("near", "peers_in_reach") == 1)
    for member in ("near", "base", "coordinator"):
        with pytest.raises(Mistrusted):
            fleet.call("next", member, "POST", "/v1/exchange", b"{}")
    assert "next" not in fleet.view()


@pytest.mark.slow
@pytest.mark.parametrize("policy", get_args(PolicyName)[1:])
def test_each_eviction_policy_runs_in_a_real_node(origin, start_node, policy):
    node = start_node("--origin", origin.url, "--capacity", "500 kB", settings=f'policy = "{policy}"')

    def read_another():
        path, resource = origin.add(noise(100_000, len(origin.paths)))
        # Only once: a newcomer is judged at its first read, and would lose to anything that has been read more.
        assert node.get(path).body == resource.body
        return node.metric("evictions_total")

    until(read_another)
    assert node.metric("store_used_bytes") <= 500_000
