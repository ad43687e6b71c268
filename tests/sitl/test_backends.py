"""Launching PX4 and Gazebo, for which shell scripts stand in here, and telling when they are in trouble."""

import os
import socket
import time

import pytest
from pymavlink.dialects.v20 import common as mavlink

from sitl.backends import Backend, Pad
from sitl.health import strain
from sitl.observer import Observer, Sample, Seen
from sitl.processes import Ports, stop_all
from sitl.px4 import Install
from skycache.errors import UserError
from skycache.geo.places import LatLon

PAD = Pad("one", LatLon(-35.58, 148.3), 400)
# As PX4 does, it links etc into its folder, and finds the parts of its start-up by PATH.
_PX4 = """ln -s "$4" etc; PATH="$PATH:$PWD/etc/init.d-posix"
param() { if [ $1 = show ]; then echo $LATITUDE_SHOWN; else echo "$2=$3"; fi; }
. px4-rc.simulator; . px4-rc.mavlink; env | grep ^PX4_"""
_LINKS = """echo start -u '$udp_gcs_port_local' -r 4000000
echo start -u '$udp_offboard_port_local' -r 4000000 -m onboard"""


def write(file, text=""):
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text)
    return file


def program(file, script):
    write(file, f"#!/bin/sh\n{script}\n").chmod(0o755)


def install(root, models=None, script=_PX4):
    program(root / "bin/px4", script)
    for name in ("bin/px4-simulator_sih", "bin/px4-gz_bridge", "etc/init.d-posix/rcS"):
        write(root / name)
    write(root / "etc/init.d-posix/px4-rc.simulator", "echo the simulator starts")
    write(root / "etc/init.d-posix/px4-rc.mavlink", _LINKS)
    if models:
        write(models / "x500/model.sdf", "<sdf><model><include><uri>model://x500_base</uri></include></model></sdf>")
        write(models / "x500_base/model.sdf", "<sdf/>")
    return root


def run_to_the_end(backend, pad, folder):
    """Gives the last process, which is PX4."""
    processes = backend.launch([pad], (), folder, Ports()).processes
    processes[-1].wait_until(time.monotonic() + 30)
    stop_all(processes)
    return processes[-1]


@pytest.fixture
def gz(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path / 'path'}{os.pathsep}{os.environ['PATH']}")
    for name in ("GZ_SIM_RESOURCE_PATH", "PX4_GZ_MODELS"):
        monkeypatch.delenv(name, raising=False)
    program(tmp_path / "path/gz", "")
    return tmp_path / "path/gz"


@pytest.mark.parametrize(("shown", "latitude"), [("454671160", "-355800000"), ("47.3977", "-35.58")])
def test_px4_has_its_parameters_before_its_simulator_starts(tmp_path, monkeypatch, shown, latitude):
    monkeypatch.setenv("LATITUDE_SHOWN", shown)
    monkeypatch.setenv("PX4_HOME_LAT", "12")
    backend = Backend("px4-sih", install(tmp_path / "px4"), 2, {"RTL_TYPE": 0, "GF_ACTION": 3})
    said = run_to_the_end(backend, PAD._replace(baud=57600), tmp_path).log.read_text()
    before, after = (set(part.splitlines()) for part in said.split("the simulator starts"))
    assert before >= {f"SIH_LOC_LAT0={latitude}", "SIH_LOC_H0=400", "SIH_KDV=0.2", "RTL_TYPE=0", "GF_ACTION=3"}
    assert after >= {"PX4_PARAM_GF_ACTION=3", "PX4_SIM_SPEED_FACTOR=2", "PX4_HOME_LAT="}
    assert after >= {"start -u $udp_gcs_port_local -r 4000000", "start -u $udp_offboard_port_local -r 2880 -m onboard"}


def test_px4_that_stops_is_quoted_at_its_cause(tmp_path):
    script = "printf 'ERROR harmless\\nINFO on\\nERROR [gz_bridge] the cause\\nERROR [px4] returned 256\\n'; exit 255"
    process = run_to_the_end(Backend("px4-sih", install(tmp_path / "px4", script=script)), PAD, tmp_path)
    with pytest.raises(UserError, match=r"PX4 of one stopped with status 255: ERROR \[gz_bridge\] the cause"):
        process.require_running()


def test_px4_is_found_in_a_source_tree_and_in_a_package(tmp_path, gz):
    source, package = tmp_path / "PX4-Autopilot", tmp_path / "opt/px4-gazebo"
    build = install(source / "build/px4_sitl_default", source / "Tools/simulation/gz/models")
    install(package, package / "share/gz/models")
    (link := tmp_path / "px4").symlink_to(package / "bin/px4")
    for given, root in {source: build, build: build, package: package, link: package}.items():
        assert Install.at(given).root == root
        Backend("px4-gazebo", given).check()


@pytest.mark.parametrize(
    ("missing", "said"),
    [
        ("share/gz/models/x500/model.sdf", "model x500 is not in .*share/gz/models"),
        ("share/gz/models/x500_base/model.sdf", "model x500_base is not in"),
        ("bin/px4-gz_bridge", "has no gz_bridge"),
        ("bin/px4", "there is no PX4 in"),
    ],
)
def test_what_gazebo_lacks_is_named_before_anything_starts(tmp_path, gz, missing, said):
    (install(tmp_path, tmp_path / "share/gz/models") / missing).unlink()
    with pytest.raises(UserError, match=said):
        Backend("px4-gazebo", tmp_path).check()


def test_px4_starts_only_once_the_worlds_clock_runs(tmp_path, gz):
    program(gz, f'case "$*" in *clock) sleep 0.5; touch {tmp_path}/ticked ;; *) exec sleep 60 ;; esac')
    root = install(tmp_path / "px4", script=f"ls {tmp_path}; {_PX4}")
    said = run_to_the_end(Backend("px4-gazebo", root, 0.5), PAD, tmp_path).log.read_text().splitlines()
    world = (tmp_path / "skycache.sdf").read_text()
    assert "ticked" in said and "PX4_GZ_MODEL_NAME=x500_0" in said
    assert "<name>x500_0<" in world and "<real_time_factor>0.5<" in world and "Magnetometer" in world


def test_a_world_that_gazebo_refuses_fails_at_once_with_its_reason(tmp_path, gz):
    errors = r"[Err] Failed to load system plugin\n\033[1;31m[Err] Unable to find uri[a.dae]\033[0m\n[Err] Failed\n"
    program(gz, f"case $1 in sim) printf '{errors}'; exit 1 ;; *) exec sleep 60 ;; esac")
    with pytest.raises(UserError, match=r"Gazebo stopped with status 1: \[Err\] Unable to find uri\[a.dae\]$"):
        Backend("px4-gazebo", install(tmp_path / "px4")).launch([PAD], (), tmp_path, Ports())
    assert not (tmp_path / "px4-one").exists()


def seen(*stretches):
    """Each stretch is a count of positions, 0.1 s of the autopilot's time apart, and the real time between them."""
    track, sent_s = [], 0
    for count, every_s in stretches:
        for _ in range(count):
            sent_s += every_s
            track.append(Sample(len(track) / 10, 0, PAD.place, 400, 0, sent_s))
    return Seen(track=track)


@pytest.mark.parametrize(
    ("vehicle", "speed", "said"),
    [
        (seen(), 1, ""),
        (seen((400, 0.11)), 1, ""),
        (seen((400, 0.2)), 0.5, ""),
        (seen((10, 0.3)), 1, ""),  # too soon to say
        (seen((100, 0.5), (400, 0.1)), 1, ""),  # long ago
        (seen((400, 0.2)), 1, "ran at 0.5 times real time, not 1"),
        (seen((200, 0.1), (1, 0.25), (2, 0.025), (9, 0.1)), 1, "the autopilot of one was starved 2 times"),
    ],
)
def test_a_machine_that_cannot_keep_up_is_named(vehicle, speed, said):
    words = strain({"one": vehicle}, speed)
    assert said in words and bool(words) == bool(said)


def test_an_observer_that_reads_late_knows_when_a_position_was_sent():
    observer = Observer(port := Ports().udp())
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        for boot_ms in range(0, 2000, 100):  # the kernel starts to keep times a moment after it is first asked
            message = mavlink.MAVLink_global_position_int_message(boot_ms, 1, 1, 0, 0, 0, 0, 0, 0)
            link.sendto(message.pack(mavlink.MAVLink(None, 1, 1)), ("127.0.0.1", port))
            time.sleep(0.02)
            read_unix_s = time.time()
            observer._read()
    observer._socket.close()
    assert observer.vehicles[1].now.sent_unix_s < read_unix_s
