"""Content and wants across broken links, on one fleet of real processes."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.daemons import refusal
from tests.support.fleet import mission, running_fleet
from tests.support.http import MIB, SEGMENT, noise, until


@pytest.fixture(scope="module")
def fleet(tmp_path_factory, origin):
    """With no placement, so that only what a test asks for moves."""
    table = mission(origin=[f"/web={origin.url}"], planner={"strategy": "none"})
    with running_fleet(tmp_path_factory.mktemp("fleet"), table) as fleet:
        fleet.shuttle(lambda: fleet.metric("far", "plan_number"))
        yield fleet


def known(fleet, node, name):
    return fleet.get(node, f"/_sky/item/{name}").status == 200


def test_a_read_comes_from_a_peer_or_through_a_relay_and_then_from_here(fleet):
    data = noise(2 * SEGMENT + 5)
    fleet.publish("relayed", data)
    until(lambda: known(fleet, "next", "relayed"))
    first = fleet.get("next", "relayed")
    assert (first.body, first.source) == (data, "peer")
    until(lambda: fleet.holds("next", "relayed"))
    resumed = fleet.get("base", "relayed", range="bytes=5-", if_range=first.headers["etag"])
    assert (resumed.status, resumed.body) == (206, data[5:])
    assert fleet.get("next", "no such name").status == 404


def test_a_miss_is_refused_honestly_remembered_and_filled(fleet):
    data = noise(SEGMENT + 1, 2)
    fleet.publish("wanted", data)
    fleet.shuttle(lambda: known(fleet, "far", "wanted"))
    fleet.ferry_to(None)
    refused = fleet.get("far", "wanted")
    assert refused.status == 503 and int(refused.headers["retry-after"]) >= 1
    fleet.testbed.processes["far"].stop()
    fleet.start("far")
    fleet.shuttle(lambda: fleet.holds("far", "wanted"))
    assert fleet.get("far", "wanted").body == data


def test_a_request_waits_for_the_ferry_and_covers_urls_that_no_node_has(fleet, origin):
    path, resource = origin.add(noise(SEGMENT + 7, 3))
    fleet.ferry_to(None)
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(fleet.get, "far", f"/web{path}", prefer="wait=900", timeout=200)
        until(lambda: fleet.metric("far", "wants"))
        for _ in range(6):
            for place in ("far", "near") if not waiting.done() else ():
                fleet.ferry_to(place)
                time.sleep(5)  # the ferry may spend the first 3 s waiting on the node that it has left
        assert (waiting.result().body, waiting.result().source) == (resource.body, "ferry")
    assert (
        fleet.metric("near", "uplink_bytes_total") < len(resource.body) + MIB
        and fleet.metric("far", "uplink_bytes_total") == 0
    )


def test_a_node_with_no_uplink_pulls_through_its_neighbour(fleet, origin):
    path, resource = origin.add(noise(SEGMENT + 7, 4))
    assert fleet.get("next", f"/web{path}", cookie="secret=1").body == resource.body
    assert fleet.get("near", f"/web{path}").source == "local"
    assert not any("cookie" in headers for _, headers in resource.requests)


def test_a_new_version_moves_only_its_changed_segments(fleet):
    data = bytearray(noise(3 * SEGMENT, 5))
    fleet.publish("manual", data)
    until(lambda: fleet.get("near", "manual").body == data and fleet.holds("near", "manual"))
    before = fleet.metric("near", "peer_bytes_total")
    data[SEGMENT + 9] ^= 1
    assert fleet.publish("manual", data)["sent_bytes"] == SEGMENT
    until(
        lambda: fleet.get("near", "manual", range=f"bytes={SEGMENT + 9}-{SEGMENT + 9}").body == data[SEGMENT + 9 :][:1]
    )
    assert fleet.get("near", "manual").body == data
    assert fleet.metric("near", "peer_bytes_total") - before == SEGMENT
    assert fleet.publish("manual", data) == {"published": [], "unchanged": 1, "skipped": [], "sent_bytes": 0}


@pytest.mark.parametrize("fault", ["cut", "wrong bytes"])
def test_a_download_fails_over_to_another_peer(fleet, fault):
    data, radio, passed = noise(4 * SEGMENT, fault), fleet.testbed.radio, []
    fleet.ferry_to(None)
    fleet.publish(name := f"failover-{fault[0]}", data)
    fleet.link("next", "base"), fleet.link("next", "near", up=False)
    until(lambda: fleet.get("next", name).body == data and fleet.holds("next", name))
    fleet.link("next", "base", up=False), fleet.link("next", "near")
    until(lambda: {link.node for link in fleet.view()["near"].links} == {"base", "next"} and known(fleet, "near", name))
    time.sleep(1)

    def tamper(sender, receiver, piece):
        if receiver == "near" and len(piece) > 30_000:
            passed.append(sender)
            if sender == passed[0] and passed.count(sender) > 10:
                fleet.link("near", sender, up=fault != "cut")
                return piece[:-1] + bytes([piece[-1] ^ 1])
        return piece

    radio.tamper = tamper
    try:
        assert fleet.get("near", name).body == data
    finally:
        radio.tamper = lambda sender, receiver, piece: piece
        fleet.link("near", "base"), fleet.link("near", "next")
    assert set(passed) == {"base", "next"}
    assert fault == "cut" or fleet.metric("near", "corrupt_segments_total") > 0


def test_urgent_content_goes_unasked_and_a_withdrawal_follows_it(fleet):
    fleet.publish("notice.txt", b"Boil all water.", "--urgent")
    fleet.publish("near only.txt", b"Road closed.", "--urgent", "--area", "Near")
    fleet.shuttle(lambda: fleet.holds("far", "notice.txt"))
    page = fleet.get("far", "/").body
    assert b"Boil all water." in page and b"near only" not in page and not fleet.holds("far", "near only.txt")
    assert fleet.json("withdraw", "notice.txt") == {"names": ["notice.txt"]}
    fleet.shuttle(lambda: fleet.get("far", "notice.txt").status == 410)
    time.sleep(1.5)
    fleet.ferry_to(None)
    fleet.testbed.kill("far")
    fleet.start("far")
    assert fleet.get("far", "notice.txt").status == 410


def test_validity_runs_out(fleet):
    fleet.publish("brief", b"x", "--valid-for", "4s")
    until(lambda: fleet.get("near", "brief").status == 200)
    until(lambda: fleet.get("near", "brief").status == 410)


def test_a_folder_is_published_without_its_litter(fleet, tmp_path):
    for name in ("a/b ?%#.txt", "e\u0301.txt", "empty", ".DS_Store", "Thumbs.db", "__MACOSX/x"):
        (tmp_path / "box" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "box" / name).write_bytes(b"" if name == "empty" else name.encode())
    os.mkfifo(tmp_path / "box" / "pipe")
    result = fleet.json("publish", tmp_path / "box")
    assert result["published"] == ["box/a/b ?%#.txt", "box/empty", "box/é.txt"] and len(result["skipped"]) == 1
    until(
        lambda: (
            [fleet.get("near", name).body for name in result["published"]]
            == [b"a/b ?%#.txt", b"", "e\u0301.txt".encode()]
        )
    )
    config = "--config", fleet.testbed.configs["operator"]
    assert "the areas are Far, Near, Next" in refusal("publish", tmp_path / "box", "--area", "Nowhere", *config)
    assert "No such file" in refusal("publish", tmp_path / "nothing", *config)
    assert "nothing is published" in refusal("withdraw", "nothing", *config)
    assert "box/empty" in fleet.command("status", "--library").stdout
    assert [line.split()[0] for line in fleet.command("status").stdout.splitlines()[4:9]] == sorted(fleet.names)


def test_a_miss_spends_a_metered_link_only_within_the_budget(fleet):
    small, large = noise(MIB, 6), noise(3 * MIB, 7)
    fleet.publish("small", small), fleet.publish("large", large)
    fleet.shuttle(lambda: known(fleet, "far", "large"))
    fleet.ferry_to(None)
    peers = [{"url": fleet.testbed.fleet_url("base"), "metered": True}]
    fleet.testbed.configure("far", {"peers": peers, "uplink": {"enabled": True, "budget": "2.5MiB", "client_share": 1}})
    fleet.testbed.processes["far"].signal(signal.SIGHUP)
    reply = until(lambda: (reply := fleet.get("far", "small")).status == 200 and reply)
    assert (reply.body, reply.source) == (small, "origin")
    assert fleet.get("far", "large").status == 503 and fleet.metric("far", "uplink_bytes_total") == MIB
