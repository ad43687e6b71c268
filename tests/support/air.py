"""Hosts in network namespaces of their own, radio links between them, and a fleet on them. It needs root.

The namespaces have no names, so none outlives this process. The fleet is seen only from outside: by commands and HTTP.
"""

import contextlib
import ctypes
import json
import os
import re
import subprocess
import time
from pathlib import Path

import tomli_w

from sitl.processes import SKYCACHE, Process, die_with_parent, stop_all
from tests.support.http import fetch, metric, until
from tests.support.usage import resident_mib

FRAME_BYTES = 1514
_NEW_NETWORK = 0x40000000
_LIBC = ctypes.CDLL(None, use_errno=True)
_VERIFIED = re.compile(r"\.[0-9a-f]{64}$")
_LOSS = """
flush ruleset
table bridge air {{ chain forward {{ type filter hook forward priority 0; numgen random mod 10000 < {} drop; }}; }}
"""


def _checked(result):
    if result:
        raise SystemExit(f"cannot use network namespaces: {os.strerror(ctypes.get_errno())}; run this as root")


@contextlib.contextmanager
def _coming_back():
    with Path("/proc/thread-self/ns/net").open("rb") as home:
        try:
            yield
        finally:
            _checked(_LIBC.setns(home.fileno(), _NEW_NETWORK))


class Namespace:
    def __init__(self, stack):
        with _coming_back():
            _checked(_LIBC.unshare(_NEW_NETWORK))
            self._handle = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
            with contextlib.suppress(FileNotFoundError):  # its chatter would count as traffic
                Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")
        stack.callback(os.close, self._handle)
        self.path = f"/proc/{os.getpid()}/fd/{self._handle}"
        self.prefix = "nsenter", f"--net={self.path}"

    @contextlib.contextmanager
    def inside(self):
        """For this thread alone: the sockets that it opens and the programs that it starts."""
        with _coming_back():
            _checked(_LIBC.setns(self._handle, _NEW_NETWORK))
            yield

    def run(self, *command, lines=()):
        with self.inside():
            subprocess.run(command, input="\n".join(lines), text=True, check=True, stdout=subprocess.DEVNULL)

    def batch(self, program, *lines):
        self.run(program, "-batch", "-", lines=lines)

    def received_bytes(self, device):
        with self.inside():
            return int(Path("/proc/thread-self/net/dev").read_text().split(f"{device}:")[1].split()[0])


class Host(Namespace):
    def __init__(self, stack, number):
        super().__init__(stack)
        self.number, self.address = number, f"10.77.0.{number}"
        self.batch("ip", "link set lo up")


class Link:
    """Two hosts joined by a bridge in a third namespace, so that neither sees a carrier go. It starts up, and fast."""

    def __init__(self, stack, one, other):
        self._air, self._ends = Namespace(stack), {"a": (one, other), "b": (other, one)}
        self._air.batch("ip", "link add name span up type bridge mcast_snooping 0", "link add channel up type ifb")
        for port, (host, peer) in self._ends.items():
            own = f"to{peer.number}"
            self._air.batch("ip", f"link add name {port} up master span type veth peer name {own} netns {host.path}")
            host.batch(
                "ip",
                f"address add {host.address}/32 dev {own}",
                f"link set {own} up",
                f"route add {peer.address} dev {own} congctl cubic",  # as on a Raspberry Pi
                f"route append 10.77.0.0/24 dev {own}",  # a call to anyone else goes unanswered, as on a mesh
            )
            redirect = "protocol all u32 match u32 0 0 action mirred egress redirect dev channel"
            self._air.batch("tc", f"qdisc add dev {port} ingress", f"filter add dev {port} ingress {redirect}")

    def shape(self, mbit_s=None, loss_percent=0):
        """Both directions share the rate, which counts whole frames, lost ones too. With no rate it is fast again."""
        queue, offload = "pfifo limit 10000", "off" if mbit_s else "on"
        if mbit_s:
            bytes_per_ms = mbit_s * 125
            burst_bytes, queue_bytes = max(2 * FRAME_BYTES, 5 * bytes_per_ms), max(16 * FRAME_BYTES, 50 * bytes_per_ms)
            queue = f"tbf rate {mbit_s * 1e6:.0f}bit burst {burst_bytes:.0f} limit {queue_bytes:.0f}"
        self._air.batch("tc", f"qdisc replace dev channel root {queue}")
        self._air.run("nft", "-f", "-", lines=[_LOSS.format(round(100 * loss_percent))])
        for host, peer in self._ends.values():  # or a loss would take 64 kB at once
            host.run("ethtool", "-K", f"to{peer.number}", "tso", offload, "gso", offload, "gro", "off")

    def up(self):
        self._air.batch("ip", "link set span up")

    def down(self):
        """Everything vanishes without a word, ARP and what was queued included."""
        self._air.batch("ip", "link set span down")

    @property
    def sent_bytes(self):
        """So far, in both directions, with headers."""
        return self._air.received_bytes("channel")


class AirFleet:
    """A coordinator and `nodes` (name to its keys in the mission), a host each. An anchor is its own community."""

    def __init__(self, stack, folder, nodes, pairs):
        self.folder, self.processes, self._peaks_mib = folder, {}, {}
        self.hosts = {name: Host(stack, number) for number, name in enumerate(("coordinator", *nodes), 1)}
        self.links = {pair: Link(stack, *(self.hosts[name] for name in pair)) for pair in pairs}
        anchors = [name for name, keys in nodes.items() if keys["role"] == "anchor"]
        mission = {
            "coordinator": {"address": self.hosts["coordinator"].address},
            "community": [{"name": name, "latitude": 47 + n / 50, "longitude": 8} for n, name in enumerate(anchors)],
            "node": [
                {"name": name, "address": self.hosts[name].address, **keys}
                | ({"community": name} if name in anchors else {})
                for name, keys in nodes.items()
            ],
        }
        (folder / "mission.toml").write_text(tomli_w.dumps(mission))
        self._configs = self._command("init", folder / "mission.toml", "--out", folder)["configs"]
        stack.callback(self._close)

    def _close(self):
        for name, process in self.processes.items():
            process.kill()
            if "Traceback" in (log := process.log.read_text()):
                print(f"{name} logged a crash:\n{log[log.index('Traceback') :][:3000]}", flush=True)

    def _command(self, *arguments):
        command = [*self.hosts["coordinator"].prefix, *SKYCACHE, *map(str, arguments), "--json"]
        done = subprocess.run(command, capture_output=True, text=True, preexec_fn=die_with_parent)
        assert done.returncode == 0, done.stderr[-3000:]
        return json.loads(done.stdout)

    def operator(self, *arguments):
        return self._command(*arguments, "--config", self._configs["operator"])

    def status(self):
        return {row["name"]: row for row in self.operator("status")["nodes"]}

    def launch(self, name):
        kind = name if name == "coordinator" else "node"
        command = *self.hosts[name].prefix, *SKYCACHE, kind, "--config", self._configs[name]
        self.processes[name] = Process(name, command, self.folder / f"{name}.log")

    def start(self, *names, timeout_s=600):
        for name in names:
            self.launch(name)
        for name in names:
            until(lambda name=name: self.is_healthy(name), timeout_s)

    def stop(self, *names, patience_s=60):
        """With no patience it is a power cut, but for the page cache."""
        self._peaks_mib |= {name: self.peak_mib(name) for name in names}
        if patience_s:
            stop_all([self.processes[name] for name in names], patience_s)
        for name in names:
            self.processes[name].kill()

    def peak_mib(self, name):
        """Over all its lives."""
        self.processes[name].require_running()
        return max(self._peaks_mib.get(name, 0), resident_mib(self.processes[name].pid, peak=True))

    def _fleet_url(self, name):
        self.processes[name].require_running()
        return f"http://127.0.0.1:{8090 if name == 'coordinator' else 8081}"

    def is_healthy(self, name):
        with self.hosts[name].inside():
            return fetch(f"{self._fleet_url(name)}/healthz").status == 200

    def metric(self, name, which):
        with self.hosts[name].inside():
            return metric(self._fleet_url(name), f"skycache_{which}")

    def get(self, name, file, *arguments, **options):
        with self.hosts[name].inside():
            return fetch(f"http://127.0.0.1/library/{file}", *arguments, **options)

    def segments(self, name):
        """The verified ones on its disk."""
        with os.scandir(self.folder / name / "data/objects") as entries:
            return [entry for entry in entries if _VERIFIED.search(entry.name)]

    def wait_for_ground(self, name):
        until(lambda: self.status().get(name, {}).get("capacity_bytes"), 300, 1)

    def wait_for_quiet(self, timeout_s, quiet_s=3, bytes_per_s=5000):
        """Until no link carries more than small talk. Says whether that came about."""
        deadline_s = time.monotonic() + timeout_s
        while time.monotonic() < deadline_s:
            before = {link: link.sent_bytes for link in self.links.values()}
            time.sleep(quiet_s)
            if all(link.sent_bytes - sent < quiet_s * bytes_per_s for link, sent in before.items()):
                return True
        return False


def ferry_fleet(stack, folder, capacity="64GiB"):
    """Only the ferry reaches the anchor. `capacity` is that of those two."""
    nodes = {
        "base": {"role": "ground", "capacity": "64GiB"},
        "ferry": {"role": "ferry", "capacity": capacity},
        "anchor": {"role": "anchor", "capacity": capacity},
    }
    pairs = ("ferry", "anchor"), ("base", "coordinator"), ("ferry", "base"), ("ferry", "coordinator")
    return AirFleet(stack, folder, nodes, pairs)


def file_name(number):
    return f"{number // 250:04}/{number:07}.bin"


def write_files(folder, count, size_bytes):
    """All different, and none can be compressed."""
    for number in range(count):
        path = folder / file_name(number)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(os.urandom(size_bytes))
    return folder
