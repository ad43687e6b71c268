"""The mission file, the list of communities, and what `skycache init` makes of them."""

import json
import shutil
from pathlib import Path

import pytest

from coordinator.mission.file import read_mission
from coordinator.settings import CoordinatorSettings, OperatorSettings
from skycache.config.settings import load_settings
from skycache.errors import UserError
from skycache.node_settings import NodeSettings
from skycache.protocol.keys import Identity
from tests.support.daemons import refusal, skycache

EXAMPLES = Path(__file__).parents[2] / "examples"
EXPORTS = {
    "semicolons": "NAME;Latitude;Longitude;Population;Elevation (m)\r\n"
    "Riverside;47,4012;8,5531;1.200;472\r\nHilltop;47,4065;8,5418;300;505\r\n",
    "title and blank rows": "Valley survey,,,,\n,,,,\nVillage,Lat,Lon,People,Altitude\n\n"
    'Riverside,47.4012,8.5531,"1,200",472\n,,,,\n Hilltop ,47.4065,8.5418,300,505 m\n',
    "tabs, another order and a spare column": "sep=\t\nlng\tlat\tnotes\tcommunity\tpop\tground\n"
    "8.5531 E\t47.4012° N\tford\tRiverside\t1\u00a0200\t472\n8.5418\t47.4065\t\tHilltop\t300\t505",
}


@pytest.fixture
def mission(tmp_path):
    return shutil.copytree(EXAMPLES, tmp_path / "mission") / "mission.toml"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("export", EXPORTS)
def test_files_read_the_same_however_they_were_saved(mission, export, encoding):
    clean = read_mission(mission)
    mission.with_name("communities.csv").write_bytes(EXPORTS[export].encode(encoding))
    typed = mission.read_text().replace("role", "Role").replace('"ferry"', '"Ferry"').replace('"Hilltop"', '"hilltop"')
    mission.write_bytes(typed.replace("\n", "\r\n").encode(encoding))
    assert read_mission(mission).model_dump() == clean.model_dump()


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("communities.csv", "47.4065,8.5418", "8.5418,47.4065", "line 3: Hilltop has its latitude and longitude swap"),
        ("communities.csv", "47.4065", "-47.4065", "line 3: Hilltop is outside the fence"),
        ("communities.csv", "47.4065,8.5418", "47,4065,8,5418", "line 3: the row has more cells"),
        ("communities.csv", "47.4065", "", "line 3: the row has no latitude"),
        ("communities.csv", "population", "populaton", "line 1: there is no column 'populaton'; did you mean"),
        ("communities.csv", "Hilltop", "riverside", "line 3: the name riverside is used twice"),
        ("mission.toml", "speed_m_s", "sped_m_s", "line 21: there is no setting flight.sped_m_s; did you mean speed"),
        ("mission.toml", '"Hilltop"', '"Hiltop"', "line 51: there is no community Hiltop; did you mean Hilltop?"),
        ("mission.toml", "[47.3979, 8.5452]", "[8.5452, 47.3979]", "line 34: the home of ferry-1 has its latitude"),
        ("mission.toml", "10.77.0.12", "10.77.0.11", "the same address"),
        ("mission.toml", '"anchor-2"', '"../anchor"', "not a usable name"),
        ("mission.toml", "fence.geojson", "communities.csv", "this is not a QGroundControl"),
    ],
)
def test_a_mistake_gets_its_line_and_its_cure(mission, file, old, new, message):
    path = mission.with_name(file)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(UserError) as refused:
        read_mission(mission)
    assert message in str(refused.value)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budget =", "budgit =", "line 46: there is no setting uplink.budgit; did you mean budget?"),
        ("serial:///dev/ttyAMA0:921600", "ttyAMA0", "line 35: "),
        ('# origin = ["/news=https://news.example"]', 'origin = ["news.example"]', "line 7: "),
    ],
)
def test_init_refuses_what_a_node_would_refuse_in_the_field(mission, tmp_path, old, new, message):
    mission.write_text(mission.read_text().replace(old, new))
    assert message in refusal("init", mission, "--out", tmp_path / "fleet")
    assert not (tmp_path / "fleet").exists()


def test_init_gives_each_member_its_own_key_and_keeps_it(mission, tmp_path):
    def init():
        configs = json.loads(skycache("init", mission, "--out", tmp_path / "fleet", "--json").stdout)["configs"]
        kinds = {"coordinator": CoordinatorSettings, "operator": OperatorSettings}
        return {
            name: load_settings(kinds.get(name, NodeSettings), Path(file), {}).key for name, file in configs.items()
        }

    files = init()
    keys = {name: Identity.load(file).private_key for name, file in files.items()}
    assert len(set(keys.values())) == 6 and {file.stat().st_mode & 0o777 for file in files.values()} == {0o600}
    assert [name for name in files if keys["coordinator"] in files[name].read_text()] == ["coordinator"]
    mission.write_text(mission.read_text() + '[[node]]\nname = "spare"\nrole = "reserve"\naddress = "10.77.0.31"\n')
    assert {name: Identity.load(file).private_key for name, file in init().items()}.items() > keys.items()
    files["coordinator"].unlink()
    assert "restore it" in refusal("init", mission, "--out", tmp_path / "fleet")


def test_init_says_when_no_node_could_fetch_from_an_origin(mission, tmp_path):
    text = mission.read_text().replace("uplink = true", "uplink = false")
    mission.write_text(f'origin = ["/news=http://127.0.0.1:1"]\n{text}')
    assert "no node can fetch from the origins" in skycache("init", mission, "--out", tmp_path / "out").stderr
