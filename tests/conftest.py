import contextlib
import os
from pathlib import Path

import pytest
from hypothesis import settings

from sitl.processes import Ports
from tests.support.daemons import Nodes
from tests.support.origin import Origin

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=100)
settings.load_profile("seeded")

for variable in [name for name in os.environ if name.startswith("SKYCACHE_") or name.lower().endswith("_proxy")]:
    del os.environ[variable]


@pytest.fixture
def address():
    """For one server to listen on. Its port is held, so no other test's connection can take it meanwhile."""
    with contextlib.closing(Ports()) as ports:
        yield f"127.0.0.1:{ports.tcp()}"


@pytest.fixture
def start_node(tmp_path):
    with Nodes(tmp_path) as nodes:
        yield nodes


@pytest.fixture(scope="module")
def origin():
    server = Origin()
    yield server
    server.stop()


@pytest.fixture(scope="module")
def node(origin, tmp_path_factory):
    """One node in front of `origin`, shared by a module's tests."""
    with Nodes(tmp_path_factory.mktemp("shared")) as nodes:
        yield nodes("--origin", origin.url)


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference files are not in a folder named shared beside the checkout")
    return folder
