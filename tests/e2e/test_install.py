"""What a user installs: from a git URL, away from the checkout, with nothing but the plain dependencies."""

import json
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from tests.support.demo import Demo
from tests.support.http import fetch, until
from tests.support.needs import need

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]


def run(*command, **options):
    return subprocess.check_output([str(part) for part in command], text=True, **options)


def test_a_git_url_installs_everything_that_runs(tmp_path):
    need("git", ROOT / ".git")
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    pip, skycache = tmp_path / "venv/bin/pip", tmp_path / "venv/bin/skycache"
    run(pip, "install", "--quiet", "--no-compile", f"git+{ROOT.as_uri()}")
    assert "matplotlib" not in {each["name"] for each in json.loads(run(pip, "list", "--format=json"))}
    node = "import sys, onboard.commands.node, onboard.member; print(*sys.modules)"  # one that does not fly
    assert not {"numpy", "scipy", "shapely"} & set(run(tmp_path / "venv/bin/python", "-c", node, cwd=tmp_path).split())
    run(skycache, "examples", "--out", ".", cwd=tmp_path)
    run(skycache, "init", "mission/mission.toml", "--out", "fleet", cwd=tmp_path)
    run(skycache, "plan", "mission/mission.toml", "--out", "forecast", cwd=tmp_path)
    assert (tmp_path / "forecast/index.html").exists()
    assert (tmp_path / "systemd/skycache-node.service").exists() and (tmp_path / "monitoring/alerts.yml").exists()
    assert json.loads(run(skycache, "simulate", "ferry", "--set=duration_s=99", "--json", cwd=tmp_path))["availability"]
    demo = Demo(tmp_path, command=[skycache])
    until(lambda: b"water point at the school" in fetch(demo.urls["Market"], accept_language="ar").body, 90, 1)
    for path in ("/", "/console/static/map.js", "/console/leaflet/leaflet.js"):
        assert fetch(demo.urls["Console"] + path).status == 200
    assert demo.interrupt()["wrong_bytes"] == 0


def test_the_bundle_has_only_wheels_for_a_raspberry_pi(tmp_path):
    need("make")
    run("make", "-C", ROOT, "bundle", f"DIST={tmp_path}", f"PIP={sys.executable} -m pip", "--old-file=.venv/installed")
    with tarfile.open(tmp_path / "skycache-bundle-aarch64.tar.gz") as bundle:
        names = [Path(name).name for name in bundle.getnames()[1:]]
    assert [name for name in names if not name.endswith(("aarch64.whl", "none-any.whl"))] == ["install.sh"]
    assert {"skycache", "mavsdk", "uvloop"} <= {name.partition("-")[0] for name in names}
