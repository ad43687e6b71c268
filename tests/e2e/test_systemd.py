"""The units, and the daemons under as much of them as can be had without systemd as process 1."""

import asyncio
import configparser
import ipaddress
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from sitl.processes import SKYCACHE, Process
from skycache.runtime import notify
from tests.support.daemons import skycache
from tests.support.http import SEGMENT, begin, fetch, noise, until
from tests.support.needs import need

UNITS = Path(__file__).parents[2] / "systemd"
KINDS = ["node", "coordinator"]


def run(*command):
    return subprocess.run([str(part) for part in command], capture_output=True, text=True)


@pytest.mark.parametrize("kind", KINDS)
def test_a_daemon_says_when_it_is_ready_and_feeds_the_watchdog_from_its_loop(kind, tmp_path, address):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(name := f"\0skycache-test-{os.getpid()}")
        manager.settimeout(60)
        env = {"NOTIFY_SOCKET": f"@{name[1:]}", "WATCHDOG_USEC": "300000"}
        command = [*SKYCACHE, kind, "--listen", address, "--data", tmp_path / "data"]
        daemon = Process(kind, command, tmp_path / "log", env)
        until(lambda: manager.recv(99) == b"READY=1", every=0)
        assert fetch(f"http://{address}/").status == 200
        assert [manager.recv(99) for _ in range(3)] == [b"WATCHDOG=1"] * 3
        daemon.signal(signal.SIGTERM)
        until(lambda: manager.recv(99) == b"STOPPING=1", every=0)
        assert until(lambda: daemon.exit_status is not None) and daemon.exit_status == 0


async def test_a_stuck_loop_starves_the_watchdog(monkeypatch):
    fed = []
    monkeypatch.setenv("WATCHDOG_USEC", "3000")
    monkeypatch.setattr(notify, "notify", fed.append)
    feeding = asyncio.create_task(notify.feed_watchdog())
    await asyncio.sleep(0.05)
    before = len(fed)
    time.sleep(0.1)
    assert len(fed) == before > 0
    feeding.cancel()


def test_a_reload_drops_no_download_and_a_bad_one_changes_nothing(origin, start_node):
    node = start_node(settings=f'origin = ["/old={origin.url}"]')
    path, resource = origin.add(noise(4 * SEGMENT))
    with begin(f"{node.url}/old{path}") as download:
        beginning = download.read(10)
        for text, said in ((f'origin = ["/new={origin.url}"]', "reloaded"), ("origin = ", "stay as they were")):
            node.config.write_text(text)
            node.process.signal(signal.SIGHUP)
            until(lambda said=said: said in node.process.log.read_text())
        assert beginning + download.read() == resource.body
    assert [node.get(prefix + path, "HEAD").status for prefix in ("/old", "/new")] == [404, 200]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_units_verify_and_are_little_exposed(kind, tmp_path):
    need("systemd-analyze")
    unit = tmp_path / f"skycache-{kind}.service"
    unit.write_text((UNITS / unit.name).read_text().replace("/opt/skycache/bin", str(Path(sys.executable).parent)))
    verified = run("systemd-analyze", "verify", unit)
    assert (verified.returncode, verified.stdout + verified.stderr) == (0, "")
    assert run("systemd-analyze", "security", "--offline=true", "--threshold=30", unit).returncode == 0


# The examples as they are, with a phone's resolver and its probe.
ACCESS_POINT = """
set -e; folder=$1; shift
ip link set lo up
ip link add wlan0 up type veth peer name phone
ip link set phone up
ip address add "$ADDRESS" dev wlan0
echo "nameserver ${ADDRESS%/*}" > "$folder/resolv.conf"
mount --bind "$folder/resolv.conf" /etc/resolv.conf
dnsmasq --conf-file="$CONF" --pid-file= --log-facility="$folder/dnsmasq.log"
"$@" --listen 0.0.0.0:80 --data "$folder/data" &
curl -sSL --retry 60 --retry-delay 1 --retry-connrefused -w '%{url_effective}' http://phone.example/generate_204
"""


@pytest.mark.slow
def test_the_access_point_leads_a_probe_to_the_portal_at_an_address_that_android_accepts(tmp_path):
    need("root", "dnsmasq", "ip", "curl")
    [address] = re.findall("^Address=(.*)", (UNITS / "skycache-access-point.network").read_text(), re.MULTILINE)
    own, conf = ipaddress.ip_interface(address), UNITS / "dnsmasq.conf"
    private = ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "169.254.0.0/16")  # as its NetworkMonitor has it
    assert not any(own.ip in ipaddress.ip_network(each) for each in private)
    [leases] = re.findall("^dhcp-range=(.*?),(.*?),", conf.read_text(), re.MULTILINE)
    assert all(ipaddress.ip_address(end) in own.network for end in leases)
    alone = "unshare", "--net", "--mount", "--pid", "--fork", "--kill-child"
    command = [*alone, "sh", "-c", ACCESS_POINT, "sh", tmp_path, *SKYCACHE, "node"]
    env = os.environ | {"ADDRESS": address, "CONF": str(conf)}
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=120)
    assert done.stdout.endswith(f"http://{own.ip}/_sky/") and f">{own.ip}<" in done.stdout, done.stderr


def test_the_node_may_learn_that_another_user_is_writing_a_file(tmp_path):
    need("root", "setpriv")
    unit = configparser.ConfigParser(strict=False, interpolation=None)
    unit.read(UNITS / "skycache-node.service")
    granted = set(unit["Service"]["AmbientCapabilities"].split()) & set(
        unit["Service"]["CapabilityBoundingSet"].split()
    )
    ask = "import sys; from skycache.protocol.writers import writers_of; print(writers_of(sys.argv[1]).name)"

    def answer(capabilities):
        names = ",".join(name.lower().replace("cap_", "+") for name in (*capabilities, "CAP_DAC_READ_SEARCH"))
        user = "--reuid", 64321, "--regid", 64321, "--clear-groups", "--inh-caps", names, "--ambient-caps", names
        return run("setpriv", *user, sys.executable, "-c", ask, tmp_path / "file").stdout.strip()

    with (tmp_path / "file").open("wb"):
        assert (answer(granted), answer([])) == ("SOME", "UNKNOWN")
    assert answer(granted) == "NONE"


def system_calls(group):
    lines = run("systemd-analyze", "syscall-filter", group).stdout.splitlines()[1:]
    names = [line.strip() for line in lines if line.strip() and not line.strip().startswith("#")]
    return {call for name in names for call in (system_calls(name) if name.startswith("@") else [name])}


# The unit's sandbox by hand: a read-only system, its own /tmp, another user, and only its capabilities.
CONFINED = """
set -e; state=$1; shift
ip link set lo up
mount --bind "$state" "$state"
mount -o remount,bind,ro /
strace -f -qq -o "$state/calls" setpriv --reuid 64321 --regid 64321 --clear-groups --no-new-privs \
    --bounding-set "-all,$CAPABILITIES" --inh-caps "$CAPABILITIES" --ambient-caps "$CAPABILITIES" "$@" &
"$PYTHON" -m sitl.autopilot 1,47,8,400,14540,14550 &
for attempt in $(seq 240); do curl -s "$METRICS" | grep -q "$READY" && break; sleep 0.5; done
curl -fsS -o /dev/null "$PAGE"
curl -fsS "$METRICS" | grep "$READY"
"""


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_daemon_needs_nothing_that_its_unit_denies(kind, tmp_path):
    need("root", "systemd-analyze", "strace", "setpriv", "ip", "curl")
    unit = configparser.ConfigParser(strict=False, interpolation=None)
    unit.read(UNITS / f"skycache-{kind}.service")
    mission = shutil.copytree(UNITS.with_name("examples"), tmp_path / "mission") / "mission.toml"
    mission.write_text(re.sub(r'"serial:.*"', '"udpin://127.0.0.1:14540"', mission.read_text()))
    configs = json.loads(skycache("init", mission, "--out", tmp_path / "fleet", "--json").stdout)["configs"]
    (state := tmp_path / "state").mkdir()
    os.chown(state, 64321, 64321)
    # Reading anything is granted only because the interpreter may be in a home folder. Writing is not.
    granted = f"{unit['Service'].get('AmbientCapabilities', '')} CAP_DAC_READ_SEARCH".lower().split()
    env = {
        "CAPABILITIES": ",".join(name.replace("cap_", "+") for name in granted),
        "SKYCACHE_DATA": str(state),
        "PYTHON": sys.executable,
        "PAGE": "http://127.0.0.1" + {"node": "/", "coordinator": ":8090/"}[kind],
        "METRICS": f"http://127.0.0.1:{ {'node': 8081, 'coordinator': 8090}[kind] }/metrics",
        "READY": {"node": "^skycache_battery_ratio 1", "coordinator": "^skycache_plans_issued_total [1-9]"}[kind],
    }
    daemon = *SKYCACHE, kind, "--config", configs["ferry-1" if kind == "node" else kind]
    command = [
        "unshare",
        "--net",
        "--mount",
        "--pid",
        "--fork",
        "--kill-child",
        "sh",
        "-c",
        CONFINED,
        "sh",
        state,
        *daemon,
    ]
    done = subprocess.run(command, env=os.environ | env, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0 and not re.search("Traceback|ERROR", done.stderr), done.stderr
    calls = (state / "calls").read_text().rpartition(f'execve("{sys.executable}"')[2]
    used = set(re.findall(r"^\d+ +(\w+)\(", calls, re.MULTILINE))
    assert "accept4" in used and used - (system_calls("@system-service") - system_calls("@privileged")) == set()
    families = set(re.findall(r"socket(?:pair)?\((AF_\w+)", calls))
    assert families - {"AF_NETLINK"} <= set(unit["Service"]["RestrictAddressFamilies"].split())  # glibc does without
