"""Programs that people really use, and the public test suite for HTTP caches."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.http import MIB, SEGMENT, noise
from tests.support.needs import need

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
BODY = noise(3 * SEGMENT + 5)


def run(*command, **options):
    return subprocess.run([str(part) for part in command], capture_output=True, text=True, timeout=120, **options)


@pytest.mark.parametrize("client", ["curl", "aria2c"])
def test_a_download_begun_on_one_node_resumes_on_another(origin, node, start_node, tmp_path, client):
    need(client)
    path, resource = origin.add(BODY)
    other = start_node("--origin", origin.url)
    flags = {"curl": ("-fsS", "-C", "-", "-o", "file"), "aria2c": ("-c", "-x4", "-k1M", "--no-conf", "-o", "file")}[
        client
    ]
    assert (
        run("curl", "-fsS", "-r", f"0-{2 * SEGMENT + MIB}", "-o", "file", node.url + path, cwd=tmp_path).returncode == 0
    )
    assert run(client, *flags, other.url + path, cwd=tmp_path).returncode == 0
    assert (tmp_path / "file").read_bytes() == BODY
    assert other.metric("sent_bytes_total") < 2 * SEGMENT and resource.sent_bytes > len(BODY)


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    """Noise does not compress, so it is far more than sockets take in before a player seeks. Its index is last."""
    need("ffmpeg")
    folder, source = tmp_path_factory.mktemp("film"), "color=s=320x240:r=12:d=36,noise=alls=100:allf=t"
    coding = "-c:v", "libx264", "-preset", "ultrafast", "-qp", 1, "-g", 12
    assert run("ffmpeg", "-f", "lavfi", "-i", source, *coding, "film.mp4", cwd=folder).returncode == 0
    assert run("ffmpeg", "-i", "film.mp4", "-c", "copy", "-hls_list_size", 0, "film.m3u8", cwd=folder).returncode == 0
    return folder


def frames(source, *before):
    done = run("ffmpeg", "-v", "error", *before, "-i", source, "-f", "md5", "-")
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_ffmpeg_seeks_in_a_cold_mp4_without_fetching_it_all(origin, node, film):
    path, resource = origin.add((film / "film.mp4").read_bytes(), path="/film.mp4")
    assert frames(node.url + path, "-ss", 35) == frames(film / "film.mp4", "-ss", 35)
    assert len(resource.body) > 16 * SEGMENT and resource.sent_bytes < len(resource.body)


def test_ffmpeg_plays_published_hls(start_node, film):
    assert frames(f"{start_node('--library', film).url}/library/film.m3u8") == frames(film / "film.m3u8")


def test_the_cache_tests_pass_but_for_the_documented_deviations():
    suite = ROOT / "node_modules/http-cache-tests"
    need("node", "root", suite)
    score = json.loads(subprocess.check_output([sys.executable, "-m", "tests.benchmarks.cache_tests", suite], cwd=ROOT))
    documented = (ROOT / "docs/http.md").read_text()
    assert [test for test in score["required"]["failed"] if f"`{test}`" not in documented] == []
    assert score["required"]["passed"] >= 134 and score["optimal"]["passed"] >= 77
