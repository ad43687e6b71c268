"""Settings as people type them, and the one line that each mistake gets."""

import socket

import pytest

from skycache.config.settings import load_settings
from skycache.config.units import parse_duration_s, parse_size_bytes
from skycache.errors import UserError
from skycache.node_settings import NodeSettings
from tests.support.daemons import refusal

SETTINGS = 'capacity = "1.5 GB"\npolicy = "lru"\n\n[uplink]\nbudget = "2MiB"\n'


def load(tmp_path, text, encoding="utf-8", **flags):
    (file := tmp_path / "node.toml").write_bytes(text.encode(encoding))
    return load_settings(NodeSettings, file, flags)


def test_sizes_and_durations():
    sizes = {"8GiB": 8 << 30, "500 MB": 500_000_000, "1,5 gb": 1_500_000_000, "64k": 64_000, "4096": 4096}
    assert {text: parse_size_bytes(text) for text in sizes} == sizes
    durations = {"90s": 90, "6h": 21600, "1h30m": 5400, "5 Min": 300, "0,5 d": 43200, "7": 7}
    assert {text: parse_duration_s(text) for text in durations} == durations


@pytest.mark.parametrize("text", ["", "-1", "1,500 MB", "lots", "1e999", "nan", "5 parsecs", "٣"])
@pytest.mark.parametrize("parse", [parse_size_bytes, parse_duration_s])
def test_what_is_ambiguous_or_no_amount_is_refused(parse, text):
    with pytest.raises(ValueError, match="write it like"):
        parse(text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding):
    messy = SETTINGS.upper().replace("1.5", "1,5").replace("\n", "\r\n\r\n")
    assert load(tmp_path, messy, encoding) == load(tmp_path, SETTINGS)


def test_variables_override_the_file_and_flags_override_both(tmp_path, monkeypatch):
    monkeypatch.setenv("SKYCACHE_CAPACITY", "2 GB")
    monkeypatch.setenv("SKYCACHE_UPLINK__BUDGET", "3 MB")
    settings = load(tmp_path, SETTINGS)
    assert (settings.capacity_bytes, settings.uplink.budget_bytes, settings.policy) == (2e9, 3e6, "lru")
    assert load(tmp_path, SETTINGS, capacity="4 GB").capacity_bytes == 4e9
    monkeypatch.setenv("SKYCACHE_CAPACITY", "plenty")
    with pytest.raises(UserError, match=r"^SKYCACHE_CAPACITY: "):
        load(tmp_path, SETTINGS)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budget", "budgte", "line 5: there is no setting uplink.budgte; did you mean budget?"),
        ('"lru"', '"lur"', "line 2: policy cannot be 'lur'; did you mean lru?"),
        ('"1.5 GB"', '"1,500 MB"', "line 1: capacity: '1,500 MB' is not a size"),
        ('"1.5 GB"', "1.5 GB", "line 1"),
        ("policy", 'Capacity = "1 GB"\npolicy', "given twice"),
        ("policy", "format = 2\npolicy", "newer Skycache"),
        ("policy", 'peers = "http://127.0.0.1:1"\npolicy', "need a key"),
    ],
)
def test_a_mistake_gets_its_line_and_its_cure(tmp_path, old, new, message):
    with pytest.raises(UserError) as refused:
        load(tmp_path, SETTINGS.replace(old, new))
    assert message in str(refused.value)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["nodes"], "invalid choice"),
        (["node", "--capacity", "lots"], "--capacity"),
        (["node", "--origin", "localhost:80"], "http://HOST:PORT"),
        (["node", "--library", "nowhere"], "No such file"),
        (["node", "--listen", "{taken}"], "the port is in use"),
        (["coordinator", "--listen", "{taken}"], "the port is in use"),
        (["coordinator", "--config", "nowhere.toml"], "cannot read"),
        (["demo", "empty"], "has no files"),
        (["demo", "--for", "ever"], "not a duration"),
        (["status"], "skycache init"),
        (["fly", "one", "--to", "100,200"], "not a place"),
        (["fsck", "empty"], "empty"),
    ],
)
def test_a_command_refuses_in_one_line_and_leaves_nothing_behind(tmp_path, arguments, cause):
    (tmp_path / "empty").mkdir()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        assert cause in refusal(*(each.format(taken=address) for each in arguments), cwd=tmp_path)
    assert list(tmp_path.rglob("*")) == [tmp_path / "empty"]
