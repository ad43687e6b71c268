"""A coordinator and four nodes, each a network host of its own, set up by nothing but `skycache init`."""

import contextlib
import json
import os
import subprocess

import pytest

from coordinator.mission.provision import write_table
from sitl.processes import SKYCACHE, Process, stop_all
from tests.support.daemons import skycache
from tests.support.http import SEGMENT, noise, until
from tests.support.needs import need

ADDRESSES = {name: f"10.77.0.{n}" for n, name in enumerate(("coordinator", "base", "near", "far", "ferry"), 1)}
FIXED = [("coordinator", "base"), ("coordinator", "near"), ("base", "near")]
RULES = """
flush ruleset
table bridge air {{ chain forward {{
    type filter hook forward priority 0; policy drop;
    ether type arp accept
    numgen random mod 100 < 3 drop
    ip saddr . ip daddr {{ {} }} accept
}}; }}
"""


class Network:
    """The hosts hang on a bridge in one more namespace, whose nftables rules are the radio."""

    def __init__(self, stack):
        for name in ("air", *ADDRESSES):
            subprocess.run(["ip", "netns", "add", self.space(name)], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", self.space(name)])
        self.ip("air", "link add bridge up type bridge")
        for name, address in ADDRESSES.items():
            self.ip("air", f"link add {name} up master bridge type veth peer name mesh netns {self.space(name)}")
            self.ip(name, f"address add {address}/24 dev mesh", "link set mesh up", "link set lo up")

    @staticmethod
    def space(name):
        return f"skycache-{os.getpid()}-{name}"

    def on(self, name):
        return ["ip", "netns", "exec", self.space(name)]

    def run(self, name, *command, **options):
        return subprocess.run([*self.on(name), *map(str, command)], capture_output=True, timeout=120, **options)

    def ip(self, name, *lines):
        self.run(name, "ip", "-batch", "-", input="\n".join(lines).encode(), check=True)

    def ferry_to(self, place):
        pairs = [*FIXED, ("ferry", place), *[("ferry", "coordinator")] * (place == "base")]
        allowed = ", ".join(f"{ADDRESSES[a]} . {ADDRESSES[b]}" for pair in pairs for a, b in (pair, pair[::-1]))
        self.run("air", "nft", "-f", "-", input=RULES.format(allowed).encode(), check=True)

    def shuttle(self, condition):
        for place in ("base", "far") * 10:
            self.ferry_to(place)
            with contextlib.suppress(AssertionError):
                return until(condition, 6, 0.5)
        raise AssertionError("the ferry did not bring it about")


@pytest.mark.slow
def test_content_and_plans_reach_a_host_that_never_sees_the_coordinator(tmp_path):
    need("root", "ip", "nft", "curl")
    roles = {"base": {"role": "ground"}, "ferry": {"role": "ferry"}}
    table = {
        "tolerable_delay": 0,
        "coordinator": {"address": ADDRESSES["coordinator"], "plan_every": "1s"},
        "community": [
            {"name": name, "latitude": 47 + n / 100, "longitude": 8} for n, name in enumerate(("near", "far"))
        ],
        "node": [
            {
                "name": name,
                "address": address,
                "capacity": "64MiB",
                **roles.get(name, {"role": "anchor", "community": name}),
            }
            for name, address in list(ADDRESSES.items())[1:]
        ],
    }
    made = skycache("init", write_table(tmp_path / "mission.toml", table), "--out", tmp_path / "fleet", "--json")
    configs, data = json.loads(made.stdout)["configs"], noise(SEGMENT + 9)
    with contextlib.ExitStack() as stack:
        network, daemons = Network(stack), []
        stack.callback(stop_all, daemons)
        network.ferry_to("base")
        for name in ADDRESSES:
            command = *network.on(name), *SKYCACHE, name if name == "coordinator" else "node", "--config", configs[name]
            daemons.append(Process(name, command, tmp_path / f"{name}.log"))

        def operator(*arguments):
            return network.run("coordinator", *SKYCACHE, *arguments, "--config", configs["operator"], "--json")

        def held_far():
            return network.run(
                "far", "curl", "-fs", "-H", "cache-control: only-if-cached", f"{ADDRESSES['far']}/library/map"
            ).stdout

        def far():
            return next(node for node in json.loads(operator("status").stdout)["nodes"] if node["name"] == "far")

        (tmp_path / "map").write_bytes(data)
        until(lambda: operator("publish", tmp_path / "map").returncode == 0, 90, 1)
        assert network.shuttle(held_far) == data
        row = network.shuttle(lambda: (row := far())["plan_followed"] and not row["lacking_objects"] and row)
        assert (row["planned_objects"], row["direct"]) == (1, False)
    assert "coordinator is in reach" not in (tmp_path / "far.log").read_text()
    assert "coordinator is in reach" in (tmp_path / "near.log").read_text()
