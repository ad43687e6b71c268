"""The main job from one command: a folder of one's own, four sources, real waypoints and no wrong byte."""

import re
from pathlib import Path

import pytest

from tests.support.demo import Demo
from tests.support.http import fetch, noise, until
from tests.support.usage import children

FILES = {f"maps/sheet {number}.bin": noise(30_000 * (number + 1), number) for number in range(12)} | {
    "é?.txt": b"hello",
    "Water point.txt": b"Named as the demo's own notice is.",
}


@pytest.mark.slow
def test_the_demo_serves_a_folder_from_every_source_and_leaves_nothing_behind(tmp_path):
    for name, data in FILES.items():
        (file := tmp_path / "mine" / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(data)
    demo = Demo(tmp_path, "mine")
    started = children(demo.process.pid)
    until(lambda: "the ferry brought" in demo.said and re.search(r"s: (?:[1-9]\d* \w+[,;] ){4}", demo.said), 200, 1)
    assert fetch(re.search(r"curl -i (\S+)", demo.said)[1]).body == b"hello"
    assert [fetch(f"{url}/").status for url in demo.urls.values()] == [200] * 4
    figures = demo.interrupt()
    assert figures["wrong_bytes"] == 0 < figures["checked_bytes"] and figures["waypoints_reached"] > 0
    assert all(figures["served_from"][source] for source in ("local", "peer", "ferry", "origin"))
    assert figures["communities"]["Hilltop"]["visits"] and figures["least_clearance_m"] >= 10
    assert len(started) == 8 and not [pid for pid in started if Path(f"/proc/{pid}").exists()]
    assert list((tmp_path / "scratch").iterdir()) == []
