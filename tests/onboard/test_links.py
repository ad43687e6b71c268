"""The link to the autopilot: serial, shared with others, and what `skycache check` makes of it."""

import contextlib
import json
import os
import select
import socket
import threading
import time
import tty

import pytest
from pymavlink import mavutil
from pymavlink.dialects.v20 import common as mavlink

from onboard.flight.journal import Journal
from onboard.flight.link import frames_in, new_parser
from sitl.autopilot.autopilot import Autopilot
from sitl.processes import Ports
from skycache.protocol.keys import Identity
from tests.support.cockpit import HOME
from tests.support.daemons import skycache
from tests.support.http import until


@pytest.fixture
def crowded_link(request, tmp_path):
    """Autopilots 3 and 4, a gimbal and a ground station, all on one serial or UDP link."""
    if request.param == "serial":
        near, far = os.openpty()
        tty.setraw(far)
        connection, write = f"serial://{os.ttyname(far)}:921600", lambda data: os.write(near, data)
        os.set_blocking(near, False)
    else:
        port, link = Ports().udp(), socket.socket(type=socket.SOCK_DGRAM)
        near, connection, write = (
            link.fileno(),
            f"udpin://127.0.0.1:{port}",
            lambda data: link.sendto(data, ("127.0.0.1", port)),
        )

    def send(side, data):
        with contextlib.suppress(OSError):
            side == "companion" and write(bytes(data))

    autopilots, stop, parser = (
        [Autopilot(3, HOME, 1500, send), Autopilot(4, HOME.moved(900, 0), 1500, send)],
        threading.Event(),
        new_parser(),
    )
    autopilots[0].commander.parameters["COM_LOW_BAT_ACT"], autopilots[1].commander.battery_percent = 0, 11

    def run():
        while not stop.wait(0.04):
            for frame in frames_in(parser, os.read(near, 65536)) if select.select([near], [], [], 0)[0] else ():
                autopilots[0].hear("companion", frame)
            for autopilot in autopilots:
                autopilot.tick(0.04)
            for system, component, kind in ((3, 154, mavlink.MAV_TYPE_GIMBAL), (255, 190, mavlink.MAV_TYPE_GCS)):
                send(
                    "companion",
                    mavlink.MAVLink_heartbeat_message(kind, 8, 128, 196608, 5, 3).pack(
                        mavlink.MAVLink(None, system, component)
                    ),
                )

    (thread := threading.Thread(target=run)).start()
    Identity.new_authority().admit("drone", "ferry").save(tmp_path / "node.key")
    fence = "fence = [{center = [46.5, 9.8], radius_m = 300}]"
    yield f'key = "{tmp_path}/node.key"\n[flight]\nconnection = "{connection}"\n{fence}\n'
    stop.set()
    thread.join()


@pytest.mark.parametrize("crowded_link", ["serial", "udp"], indirect=True)
def test_only_our_own_autopilot_is_believed(crowded_link, start_node):
    node = start_node(settings=crowded_link + "system_id = 3")
    until(lambda: node.metric("battery_ratio") == 1)
    for _ in range(10):
        assert (node.metric("battery_ratio"), node.metric("flight_overridden")) == (1, 0)
        time.sleep(0.1)
    node.process.stop()
    recording = mavutil.mavlink_connection(str(node.data / "flight/flight.tlog"), dialect="common")
    heartbeats = iter(lambda: recording.recv_match(type="HEARTBEAT"), None)
    assert {(3, 1, 2), (4, 1, 2), (3, 191, 18)} <= {
        (m.get_srcSystem(), m.get_srcComponent(), m.type) for m in heartbeats
    }


@pytest.mark.parametrize("crowded_link", ["udp"], indirect=True)
@pytest.mark.slow
def test_the_preflight_check_names_each_fault_and_its_cure(crowded_link, tmp_path):
    def check(more):
        (tmp_path / "node.toml").write_text(f'listen = "127.0.0.1:0"\ndata = "data"\n{crowded_link}{more}')
        done = skycache("check", "--config", tmp_path / "node.toml", "--json")
        assert done.returncode == 1
        return {each["detail"]: each["outcome"] for each in json.loads(done.stdout)["checks"]}

    assert any("name this aircraft's with flight.system_id" in detail for detail in check(""))
    findings = check("system_id = 3")
    assert [detail for detail in findings if findings[detail] == "fail"] == [
        "COM_LOW_BAT_ACT is 0: a flat battery only warns; set it to 3 (return, then land)"
    ]
    assert findings["1 zones, and home is inside"] == findings["GF_ACTION is 2"] == "ok"
    assert any("line 7" in detail and "did you mean launch" in detail for detail in check("lanch = 1"))


def test_a_journal_is_bounded(tmp_path):
    journal = Journal(tmp_path / "flight.tlog", 1000)
    for number in range(100):
        journal.add(bytes([number]) * 90)
        journal.write(journal.take())
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) <= 1000
    assert (tmp_path / "flight.tlog").read_bytes()[-1] == 99
