"""Lists of communities, as people head, type and save them."""

import json
import shutil
import zipfile
from pathlib import Path
from xml.sax.saxutils import escape

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coordinator.mission.communities import read_communities, values
from coordinator.mission.file import read_mission
from skycache.errors import UserError
from tests.support.daemons import skycache
from tests.support.shapefiles import UTM, write_shapefile, zipped

EXAMPLES = Path(__file__).parents[2] / "examples"
PLACE = {"name": "Riverside", "latitude": 47.4012, "longitude": 8.5531}
RIVERSIDE = PLACE | {"population": 1200, "ground_amsl_m": 472}
START = "name,lat,lon"


def rows_of(path):
    return [row for _, row in read_communities(path)]


@pytest.fixture
def read(tmp_path):
    def read(content):
        (file := tmp_path / "list").write_bytes(content if isinstance(content, bytes) else content.encode())
        return rows_of(file)

    return read


def with_column(heading, cell):
    return f'{START},"{heading}"\nRiverside,47.4012,8.5531,"{cell}"\n'


@pytest.mark.parametrize(
    ("heading", "cell", "height_m"),
    [
        *(
            (heading, "1180", 1180)
            for heading in (
                *(
                    "Height (m)",
                    "HEIGHT",
                    "Elevation",
                    "Altitude [m]",
                    "Ground elevation",
                    "elev_m",
                    "groundLevel",
                    "Z",
                ),
                *(
                    "Height above sea level (m)",
                    "m a.s.l. elevation",
                    "MASL",
                    "Altitud (msnm)",
                    "Höhe ü. NN",
                    "Высота, м",
                ),
                "Village altitude in metres",
                "groundelevation",
            )
        ),
        ("Elevation (ft)", "1,000", 304.8),
        ("elevft", "1000", 304.8),
        ("height_feet", "1000", 304.8),
        ("Height", "1000 ft", 304.8),
        ("Height", "1000'", 304.8),
        ("Height (ft)", "1000 AMSL", 304.8),
        ("Height (ft)", "300 m", 300),
        ("Height", "1,180 m a.s.l.", 1180),
        ("Height", "0", 0),
        ("Height", "٤٧٢٫٥", 472.5),
        ("Height", "−28", -28),
    ],
)
def test_a_height_is_read_however_it_is_headed(read, caplog, heading, cell, height_m):
    assert read(with_column(heading, cell)) == [PLACE | {"ground_amsl_m": height_m}]
    assert not caplog.text


@pytest.mark.parametrize(
    "heading",
    [
        *("Mast height (m)", "Height above ground", "Flight altitude", "Altitude accuracy", "Ellipsoidal height"),
        *("Bridge height", "Female population", "Population density", "Households", "Village code", "Evaluation"),
    ],
)
def test_a_column_that_is_something_else_is_named_and_not_used(read, caplog, heading):
    assert read(with_column(heading, 12)) == [PLACE]
    assert f"not used: {heading!r}" in caplog.text


EXPORTS = {
    "longer headings": "Name of the village,GPS latitude (°N),GPS longitude (°E),Total population,Ground elevation\n"
    "Riverside,47.4012,8.5531,1200,472",
    "Kobo": "start;Enumerator name;What is the name of the village?;How many people live here?;Record the location;"
    "_Record the location_latitude;_Record the location_longitude;_Record the location_altitude;"
    "_Record the location_precision;_start-geopoint_latitude;_start-geopoint_longitude;_id\n"
    "2026-03-01;Ana;Riverside;1200;47.4012 8.5531 472 5;47.4012;8.5531;472;5;47.1;8.1;77",
    "ODK": "SubmissionDate,site-village,site-pop,site-at-Latitude,site-at-Longitude,site-at-Altitude,site-at-Accuracy,"
    "meta-instanceName,SubmitterName\n2026-03-01,Riverside,1200,47.4012,8.5531,472,5,x,Ana",
    "geopoint": "village,population,gps\nRiverside,1200,47.4012 8.5531 472.0 4.8",
    "HXL": "Wilaya,Mahali,Kaskazini,Mashariki,Wake,Wote,Juu\n"
    "#adm1+name,#loc+name,#geo+lat,#geo+lon,#population+f,#population+total,#geo+elevation\n"
    "North,Riverside,47.4012,8.5531,610,1200,472",
    "HXL alone": "#loc +name,#geo +lat,#geo +lon,#population,#geo +elevation\nRiverside,47.4012,8.5531,1200,472",
    "a pair": 'Location,Coordinates,People,Height\nRiverside,"47.4012, 8.5531","1,200",472',
    "a pair, longitude first": 'Site,Long/Lat,People,Height\nRiverside,"8.5531,47.4012",1200,472',
    "well-known text": "WKT,name,pop\nPOINT Z (8.5531 47.4012 472),Riverside,1200",
    "rivals": "District name,Village,Y,X,Pop 2011,Pop 2021,Height,Elevation (ft),Elevation (m)\n"
    "North,Riverside,47.4012,8.5531,900,1200,12,1549,472",
    "a total": f"{START},pop,elev\nRiverside,47.4012,8.5531,1200,472\nTotal,47.4,8.5,1200,472\nSource: census",
    "GeoJSON": json.dumps(
        {
            "type": "Feature",
            "properties": {"name": "Riverside", "place": "village", "population": 1200, "ele": "472", "X": 466000},
            "geometry": {"type": "Point", "coordinates": [8.5531, 47.4012]},
        }
    ),
    "KML": '<kml><Placemark><name>Riverside</name><ExtendedData><Data name="People"><value>1200</value></Data>'
    "</ExtendedData><Point><coordinates>8.5531,47.4012,472</coordinates></Point></Placemark></kml>",
}


@pytest.mark.parametrize("export", EXPORTS)
def test_every_export_gives_the_same_community(read, export):
    assert read(EXPORTS[export]) == [RIVERSIDE]


def test_a_heading_that_is_only_partly_understood_is_read_and_pointed_out(read, caplog):
    assert read("Phum,lat,lon,Population (source: census),Height (m AHD)\nRiverside,47.4012,8.5531,1200,472") == [
        RIVERSIDE
    ]
    for said in ("'Phum' is read as the name", "census)' is read as the population", "AHD)' is read as the height"):
        assert said in caplog.text


def test_a_unit_may_have_a_row_or_a_column_of_its_own(read):
    in_feet = [PLACE | {"ground_amsl_m": 304.8}]
    assert read(f"{START},Height\n,deg,deg,(ft)\nRiverside,47.4012,8.5531,1000") == in_feet
    assert read(f"{START},Height,Unit\nRiverside,47.4012,8.5531,1000,feet") == in_feet


def test_the_column_that_lost_is_named_with_the_one_that_won(read, caplog):
    read(EXPORTS["rivals"])
    assert "'Pop 2011' (the population is read from 'Pop 2021')" in caplog.text


def test_a_height_that_is_not_known_is_not_sea_level(read, caplog):
    rows = read(f"{START},_gps_altitude\nA,47,8,472\nB,47,8,0.0\nC,47,8,n/a\nD,47,8,")
    assert [row.get("ground_amsl_m") for row in rows] == [472, None, None, None]
    assert "no height of the ground is given for B, C, D" in caplog.text


@given(st.integers(-89, 89).filter(bool), st.integers(0, 59), st.integers(0, 599))
def test_degrees_minutes_and_seconds_are_read_in_every_spelling(whole, minutes, tenths):
    side, seconds = "NS"[whole < 0], tenths / 10
    expected = (abs(whole) + minutes / 60 + seconds / 3600) * (-1 if whole < 0 else 1)
    for text in (
        f"{abs(whole)}°{minutes}'{seconds}\"{side}",
        f"{side} {abs(whole)}º {minutes}′ {seconds}″",
        f"{whole} {minutes} {seconds}",
        f"{abs(whole)}:{minutes:02}:{seconds}{side}",
        f"{whole} {minutes + seconds / 60:.7f}",
    ):
        assert values.degrees(text, "NS") == pytest.approx(expected)
    assert values.position(f"{abs(whole)}°{minutes}'{seconds}\"{side} 8°30'W")[:2] == pytest.approx((expected, -8.5))


@pytest.mark.parametrize(
    ("code_page", "names"),
    [
        *(
            ("cp1252", [name])
            for name in ("Zürich", "São João", "Peñón", "L’Étang", "Ålesund", "Þórshöfn", "Å", "Ñuñoa")
        ),
        ("cp1252", ["Crêt-à-l’Œil", "Málaga", "Großdorf"]),
        ("cp1250", ["Łąka", "Świętoszów"]),
        ("cp1250", ["Příbram", "Čáslav"]),
        ("cp1251", ["Речное", "Горки"]),
        ("cp1253", ["Ποταμιά", "Λόφος"]),
        ("cp1254", ["Karşıyaka", "Dağköy"]),
        ("cp1256", ["النهر", "الجبل"]),
        ("cp850", ["Zürich", "Genève"]),
        ("mac-roman", ["Zürich", "Vallée"]),
    ],
)
def test_a_code_page_is_found_and_the_guess_is_shown(read, caplog, code_page, names):
    text = START + "".join(f"\r\n{name},47,8" for name in names)
    assert [row["name"] for row in read(text.encode(code_page))] == names
    assert "if that is wrong, save it as UTF-8" in caplog.text


def write_workbook(path, sheets):
    """`sheets` gives each sheet's cells by their names, such as B2."""
    main, links = (
        f"http://schemas.openxmlformats.org/{part}"
        for part in ("spreadsheetml/2006/main", "officeDocument/2006/relationships")
    )

    def cell(name, value):
        content = f' t="inlineStr"><is><t>{escape(value)}</t></is>' if isinstance(value, str) else f"><v>{value}</v>"
        return f'<row><c r="{name}"{content}</c></row>'

    def relationships(*targets):
        each = (
            f'<Relationship Id="r{at}" Type="{links}/{kind}" Target="{to}"/>' for at, (kind, to) in enumerate(targets)
        )
        return f"<Relationships>{''.join(each)}</Relationships>"

    with zipfile.ZipFile(path, "w") as archive:
        names = "".join(f'<sheet name="{name}" sheetId="{at + 1}" r:id="r{at}"/>' for at, name in enumerate(sheets))
        archive.writestr(
            "xl/workbook.xml", f'<workbook xmlns="{main}" xmlns:r="{links}"><sheets>{names}</sheets></workbook>'
        )
        archive.writestr("_rels/.rels", relationships(("officeDocument", "xl/workbook.xml")))
        targets = [("worksheet", f"worksheets/{name}.xml") for name in sheets]
        archive.writestr("xl/_rels/workbook.xml.rels", relationships(*targets))
        for name, cells in sheets.items():
            rows = "".join(cell(*each) for each in cells.items())
            archive.writestr(f"xl/worksheets/{name}.xml", f"<worksheet><sheetData>{rows}</sheetData></worksheet>")
    return path


SHEET = {"B1": "Survey", "B3": "Village", "C3": "Lat", "D3": "Long", "E3": "People", "F3": "Height (m)"}
SHEET |= {"B4": "Riverside", "C4": "47,4012", "D4": "8,5531", "E4": 1200, "F4": 472.125, "H4": "ask Ana"}


def test_a_workbook_is_read_from_the_sheet_that_has_the_list(tmp_path, caplog):
    path = write_workbook(tmp_path / "list.xlsx", {"About": {"A1": "Made in March"}, "Villages": SHEET})
    assert read_communities(path) == [(f"{path}, sheet 'Villages', row 4", RIVERSIDE | {"ground_amsl_m": 472.125})]
    assert "and not 'About'" in caplog.text and "not used: column 8" in caplog.text


def test_a_workbook_that_is_vast_or_damaged_is_refused(tmp_path, read):
    with pytest.raises(UserError, match="1,048,576 rows and 16,384 columns"):
        rows_of(write_workbook(tmp_path / "list.xlsx", {"Villages": SHEET | {"XFD1048576": 1}}))
    for damaged in (
        write_workbook(tmp_path / "list.xlsx", {"Villages": SHEET}).read_bytes()[:-40],
        b"\xd0\xcf\x11\xe0x",
    ):
        with pytest.raises(UserError, match="damaged"):
            read(damaged)


def test_an_open_document_sheet_is_read_however_far_its_empty_cells_go(tmp_path):
    def saved(gap):
        def row(*texts):
            cells = (
                f'<table:table-cell office:value-type="string"><text:p>{x}</text:p></table:table-cell>' for x in texts
            )
            rest = '<table:table-cell table:number-columns-repeated="1000"/>'
            return f"<table:table-row>{''.join(cells)}{rest}</table:table-row>"

        empty = '<table:table-row table:number-rows-repeated="{}"><table:table-cell/></table:table-row>'
        rows = row(*PLACE) + empty.format(gap) + row(*PLACE.values()) + empty.format(1_000_000)
        with zipfile.ZipFile(tmp_path / "list.ods", "w") as archive:
            archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
            archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
            archive.writestr("content.xml", f'<table:table table:name="Villages">{rows}</table:table>')
        return tmp_path / "list.ods"

    assert rows_of(saved(2)) == [PLACE]
    with pytest.raises(UserError, match="over the limit"):
        rows_of(saved(900_000))


def test_a_shapefile_is_read_zipped_or_not_and_refused_if_projected(tmp_path):
    point = {"type": "Point", "coordinates": [8.5531, 47.4012]}
    features = [(point, {"Village_na": "Vallée", "Total_popu": 1200, "ELEV_M": 472})]
    path = write_shapefile(tmp_path / "villages.shp", features, encoding="cp1252")
    assert rows_of(path) == rows_of(zipped(path)) == [RIVERSIDE | {"name": "Vallée"}]
    with pytest.raises(UserError, match=r"UTM_Zone_32N.*EPSG:4326"):
        rows_of(write_shapefile(tmp_path / "utm.shp", features, system=UTM))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no communities"),
        (START, "no communities"),
        ("lat,lon,pop\n47,8,100", "no column name"),
        ("name,Easting,Northing\nA,466000,5250000", "WGS 84 degrees"),
        ("name,latitdue,longitude\nA,47,8", "did you mean latitude"),
        ("name,lat deg,lat min,lon deg,lon min\nA,47,24,8,33", "only a part of the latitude"),
        ("name,school lat,school lon,well lat,well lon\nA,47,8,47.1,8.1", "'school lat' and 'well lat'"),
        (f'{START},notes\nA,47,8,"steep\nB,47,9,', "line 2: a quote is never closed"),
        (f"{START}\nA,47°75',8", "line 2: .* not a usable latitude"),
        (with_column("Height", "400-500"), "line 2: '400-500' is not a usable height"),
        ('{"type": "Feature", "properties": {"name": "A"}, "geometry": null}', "feature 1: the row has no position"),
        pytest.param(START + "\nA,1,1" * 20_001, "20,000 rows", id="long"),
        pytest.param("a," * 3000, "2,000 columns", id="wide"),
        pytest.param('{"features":[' * 50_000, "nested", id="deep"),
    ],
)
def test_what_cannot_be_read_safely_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(UserError, match=cause):
        read(content)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("height-heading", RIVERSIDE | {"ground_amsl_m": 1549}),
        ("hxl", RIVERSIDE),
        ("longer-headings", RIVERSIDE),
        ("kobo", PLACE | {"ground_amsl_m": 472}),
    ],
)
def test_lists_from_the_field(shared, name, expected):
    assert rows_of(shared / f"inputs/{name}.csv") == [expected]


def test_a_mission_keeps_its_files_warnings_and_init_prints_each_once(tmp_path, caplog):
    mission = shutil.copytree(EXAMPLES, tmp_path / "mission") / "mission.toml"
    assert read_mission(mission).input_warnings() == []
    for name, old, new in (("communities.csv", "population", "Wells"), ("fence.geojson", "Valley", "Valley, max 60 m")):
        mission.with_name(name).write_text(mission.with_name(name).read_text().replace(old, new))
    limit, column = read_mission(mission, quiet=True).input_warnings()
    assert "height limit is not obeyed" in limit and "not used: 'Wells'" in column and not caplog.text
    assert read_mission(mission).input_warnings() == caplog.messages
    done = skycache("init", mission, "--out", tmp_path / "fleet", "--json")
    assert {limit, column} <= set(json.loads(done.stdout)["warnings"])
    assert (done.stderr.count(limit), done.stderr.count(column)) == (1, 1)
