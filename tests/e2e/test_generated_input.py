"""Generated input: schemathesis against both APIs, and mutated files and requests against our own parsers."""

import contextlib
import json
from pathlib import Path
from urllib.parse import quote, urlencode

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from coordinator.mission.communities import read_communities
from coordinator.mission.file import read_mission
from sitl.simulator.traces import read_trace
from skycache.errors import UserError
from skycache.geo.fence_files import read_fence
from skycache.protocol.client import Declined, FleetClient
from tests.sitl.test_simulate import TRACES
from tests.skycache.test_fences import TEXTS
from tests.support.fleet import mission, running_fleet
from tests.support.http import noise, raw

EXAMPLES = Path(__file__).parents[2] / "examples"
MISSION = (EXAMPLES / "mission.toml").read_text()
READERS = {
    **{f"fence {kind}": (read_fence, text) for kind, text in TEXTS.items()},
    **{f"trace {kind}": (lambda path: list(read_trace(path, [])), text) for kind, text in TRACES.items()},
    "communities": (read_communities, (EXAMPLES / "communities.csv").read_text()),
    "mission": (read_mission, MISSION.replace('"comm', f'"{EXAMPLES}/comm').replace('"fence', f'"{EXAMPLES}/fence')),
}
TOKENS = [
    b"",
    *b'nan inf -1 1e999 null true [] {} " , ; - = [ < / % 99999999999999999999999'.split(),
    b"\0",
    b"\xff",
    b"\r\n",
]
edits = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 9), st.sampled_from(TOKENS) | st.binary(max_size=3)), max_size=3
)


def mutated(data, changes):
    for where, length, new in changes:
        at = int(where * len(data))
        data = data[:at] + new + data[at + length :]
    return data


def is_in_a_path(text, path):
    return any(
        line.encode() not in path.read_bytes().split(b"\n") for line in text.splitlines() if str(EXAMPLES) in line
    )


@pytest.mark.parametrize("kind", READERS)
@settings(max_examples=150)
@given(changes=edits)
def test_a_damaged_file_is_read_or_refused_by_name(tmp_path_factory, kind, changes):
    read, text = READERS[kind]
    (path := tmp_path_factory.getbasetemp() / "damaged").write_bytes(mutated(text.encode(), changes))
    try:
        assert read(path) is not None
    except UserError as error:
        # Where the damage is to a mission's path of another file, that one is named.
        assert changes and (str(path) in str(error) or (kind == "mission" and is_in_a_path(text, path)))


@pytest.fixture(scope="module")
def request_bytes(origin):
    path, _ = origin.add(noise(1000), path="/fuzzed")
    fields = (
        'range: bytes=0-9,-5\r\nif-range: "x"\r\nif-none-match: W/"a", "b"\r\ncache-control: max-age=5, min-fresh=1'
    )
    fields += "\r\nprefer: wait=0\r\nif-modified-since: Sun, 06 Nov 1994 08:49:37 GMT\r\naccept-language: ar;q=0.5"
    second = "GET /_sky/search?q=%C3%A9&start=0 HTTP/1.0\r\n\r\n"
    return f"GET {path} HTTP/1.1\r\nhost: node\r\n{fields}\r\n\r\n{second}".encode()


@settings(max_examples=300)
@given(changes=edits)
def test_a_damaged_request_never_breaks_the_node(node, request_bytes, changes):
    with contextlib.suppress(ConnectionResetError):
        assert b"HTTP/1.1 500" not in raw(node.url, mutated(request_bytes, changes))


async def streamed(fleet, who, target, body):
    client = FleetClient(fleet.testbed.session, fleet.testbed.fleet_url("base"), fleet.identity(who))
    async with client.stream(target, body=body) as (_, pieces):
        return [piece async for piece in pieces]


@pytest.mark.slow
@pytest.mark.parametrize("member", ["base", "coordinator"])
def test_no_generated_call_gets_a_server_error(member, tmp_path):
    with running_fleet(tmp_path, mission(nodes=("base", "near"))) as fleet:
        schema = schemathesis.openapi.from_url(f"{fleet.testbed.fleet_url(member)}/openapi.json")
        operations = [each.ok() for each in schema.get_all_operations() if each.ok().path.startswith("/v1/")]
        statuses = set()

        def call(case):
            target = case.path.format(**{k: quote(str(v), safe="") for k, v in (case.path_parameters or {}).items()})
            target += f"?{urlencode(case.query)}" if case.query else ""
            body = json.dumps(case.body, default=str).encode() if case.operation.body else b""
            for who in ("operator", "near"):
                try:
                    if target == "/v1/batch":  # its bytes are vouched for by manifests, and not by a digest
                        fleet.run(streamed(fleet, who, target, body))
                    else:
                        fleet.call(who, member, case.operation.method.upper(), target, body)
                    statuses.add(200)
                except Declined as refused:
                    statuses.add(refused.status)
                    assert refused.status < 500

        for operation in operations:
            cases = st.one_of(operation.as_strategy(generation_mode=mode) for mode in schemathesis.GenerationMode)
            limits = settings(max_examples=40, suppress_health_check=list(HealthCheck), phases=[Phase.generate])
            limits(given(cases)(call))()
        assert len(operations) >= 8 and {200, 403, 404, 422} <= statuses
