"""Commands, flags, routes and settings. A release may add lines to surface.txt, and may take none away."""

import argparse
import json
from importlib.metadata import entry_points
from pathlib import Path

import pytest

from coordinator.mission.file import Mission
from coordinator.settings import CoordinatorSettings, OperatorSettings
from skycache.config.settings import keys_of
from skycache.node_settings import NodeSettings
from tests.support.fleet import mission, running_fleet
from tests.support.http import fetch

RECORD = Path(__file__).with_name("surface.txt")
DOCS = Path(__file__).parents[2] / "docs"
FILES = {"mission": Mission, "node": NodeSettings, "coordinator": CoordinatorSettings, "operator": OperatorSettings}


def flags():
    for entry in entry_points(group="skycache.commands"):
        entry.load().add_arguments(parser := argparse.ArgumentParser(add_help=False))
        for action in parser._actions:
            yield from (f"flag {entry.name} {name}" for name in action.option_strings or [action.metavar])


def settings(prefix, model):
    for key, annotation in keys_of(model).items():
        yield f"{prefix}{key}"
        yield from settings(f"{prefix}{key}.", annotation)


SETTINGS = [line for name, model in FILES.items() for line in settings(f"setting {name} ", model)]


def routes(fleet):
    for member in ("base", "coordinator"):
        paths = json.loads(fetch(f"{fleet.testbed.fleet_url(member)}/openapi.json").body)["paths"]
        kind = "node" if member == "base" else member
        yield from (f"route {kind} {method.upper()} {path}" for path in paths for method in paths[path])


@pytest.fixture(scope="module")
def surface(tmp_path_factory):
    with running_fleet(tmp_path_factory.mktemp("fleet"), mission(nodes=("base",))) as fleet:
        return sorted([*flags(), *SETTINGS, *routes(fleet)])


def test_the_surface_is_as_recorded(surface):
    assert surface == RECORD.read_text().splitlines()


def test_the_docs_list_all_of_it(surface):
    pages = {
        kind: (DOCS / f"{page}.md").read_text() for kind, page in (("setting", "configuration"), ("", "interface"))
    }
    words = {line: line.split()[-1].rpartition(".")[2] for line in surface}
    assert [line for line, word in words.items() if word not in pages.get(line.split()[0], pages[""])] == []
