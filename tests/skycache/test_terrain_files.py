"""Terrain files, as GDAL writes and reads them."""

import gzip
import random
import zipfile

import numpy as np
import pytest
import rasterio
from rasterio.transform import Affine

from skycache.errors import UserError
from skycache.geo.places import LatLon
from skycache.geo.terrain import Box
from skycache.geo.terrain_files import read_terrain, write_terrain
from tests.support.tiles import slope_amsl_m, write_hgt

STEP_DEG = 1 / 1200
ROUGH = np.random.default_rng(1).integers(200, 900, (70, 90))
NEAR = Box(10.4, 20.4, 10.5, 20.5)


def write_tif(path, heights=ROUGH, step_deg=STEP_DEG, dtype="int16", tags=None, band=None, **options):
    """Its north-west corner is at 10.5 N, 20.4 E."""
    options = {"crs": "EPSG:4326", "transform": Affine(step_deg, 0, 20.4, 0, -step_deg, 10.5), "count": 1, **options}
    with rasterio.open(path, "w", "GTiff", *heights.shape[::-1], dtype=dtype, **options) as file:
        file.update_tags(**tags or {})
        for name, value in (band or {}).items():
            setattr(file, name, [value])
        file.write(heights.astype(dtype), 1)
    return path


def zipped(path, name=None):
    with zipfile.ZipFile(packed := path.with_name(name or f"{path.name}.zip"), "w", zipfile.ZIP_DEFLATED, True, 1) as z:
        z.write(path, f"folder/{path.name}")
        z.writestr(f"__MACOSX/._{path.name}", "litter")
    return packed


def gzipped(path):
    (packed := path.with_name(f"{path.name}.gz")).write_bytes(gzip.compress(path.read_bytes(), 1))
    return packed


def changed(path, change):
    path.write_bytes(change(path.read_bytes()))
    return path


def require_as_gdal_reads(path, terrain, to_m=lambda stored: stored):
    with rasterio.open(path) as file:
        stored = file.read(1, masked=True).astype(float).filled(np.nan)
        for row, column in np.random.default_rng(2).integers(1, np.array(stored.shape) - 1, (40, 2)):
            longitude_deg, latitude_deg = file.xy(row, column)
            height_m = terrain.ground_amsl_m(LatLon(latitude_deg, longitude_deg))
            assert height_m == pytest.approx(to_m(stored[row, column]), abs=0.05)


@pytest.mark.parametrize("packed", [lambda path: path, zipped, gzipped])
@pytest.mark.parametrize("corner", [(10, 20), (-11, -70)])
def test_a_tile_lies_where_gdal_puts_it(tmp_path, packed, corner):
    path = write_hgt(tmp_path, *corner)
    require_as_gdal_reads(path, read_terrain([packed(path)]))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compress": "lzw", "predictor": 2, "blockysize": 7},
        {"compress": "deflate", "predictor": 3, "dtype": "float32", "tiled": True, "blockxsize": 32, "blockysize": 16},
        {"compress": "zstd", "dtype": "float64", "bigtiff": "yes", "endianness": "big"},
        {"compress": "lerc", "dtype": "uint16"},
        {"tags": {"AREA_OR_POINT": "Point"}},
        {"crs": "EPSG:4269"},
        {"crs": "EPSG:4326+3855"},
        {"transform": Affine(STEP_DEG * 1.5, 0, 20.4, 0, STEP_DEG, 10.4)},
        {"transform": Affine(STEP_DEG, 0, 339.6, 0, -STEP_DEG, 10.4)},
    ],
    ids=str,
)
def test_a_geotiff_lies_where_gdal_puts_it(tmp_path, options):
    path = write_tif(tmp_path / "ground.TIF", **options)
    require_as_gdal_reads(path, read_terrain([path]))


@pytest.mark.parametrize(
    ("options", "to_m"),
    [
        ({"band": {"scales": 0.1, "offsets": 50}}, lambda stored: stored / 10 + 50),
        ({"band": {"units": "ft"}}, lambda stored: stored * 0.3048),
        ({"crs": "EPSG:4269+6360"}, lambda stored: stored * 0.3048),
    ],
)
def test_heights_are_turned_into_metres(tmp_path, options, to_m):
    path = write_tif(tmp_path / "ground.tif", **options)
    require_as_gdal_reads(path, read_terrain([path]), to_m)


@pytest.mark.parametrize(
    ("void", "options"),
    [(0, {"nodata": 0}), (-9999, {}), (np.nan, {"dtype": "float32"}), (-3.4e38, {"dtype": "float32"})],
)
def test_a_void_stays_a_void(tmp_path, void, options):
    heights = ROUGH.astype(float)
    heights[5, 9] = void
    terrain = read_terrain([write_tif(tmp_path / "ground.tif", heights, **options)])
    assert np.argwhere(np.isnan(terrain.heights_amsl_m[::-1])).tolist() == [[5, 9]]


@pytest.mark.parametrize("meridian_deg", [0, 180])
def test_four_tiles_join_with_no_seam(tmp_path, meridian_deg):
    for south_deg in (-1, 0):
        for west_deg in (meridian_deg - 1, meridian_deg):
            write_hgt(tmp_path, south_deg, west_deg)
    (tmp_path / "N50E050.hgt").write_text("far away, so never opened")
    terrain = read_terrain([tmp_path], Box(-0.05, meridian_deg - 0.05, 0.05, meridian_deg + 0.05))
    places = np.random.default_rng(3).uniform(-0.05, 0.05, (2, 500))
    places[1] = (places[1] + meridian_deg + 180) % 360 - 180
    assert terrain.heights_amsl_m.shape == (121, 121)
    assert terrain.surface_amsl_m(*places) == pytest.approx(slope_amsl_m(*places), abs=0.01)


def test_the_finer_file_wins_and_the_coarser_fills_its_voids(tmp_path):
    heights = np.full((60, 60), 777)
    heights[20:40, 20:40] = -32768
    terrain = read_terrain([write_hgt(tmp_path, 10, 20), write_tif(tmp_path / "fine.tif", heights, 1 / 3600)], NEAR)
    own, void, beyond = (LatLon(10.5 - posts / 3600, 20.4 + posts / 3600) for posts in (10, 30, 200))
    expected_m = [777, slope_amsl_m(*void), slope_amsl_m(*beyond)]
    assert [terrain.ground_amsl_m(place) for place in (own, void, beyond)] == pytest.approx(expected_m, abs=0.01)


def test_a_fine_survey_is_thinned_without_losing_a_peak(tmp_path):
    heights = np.full((400, 400), 100)
    heights[133, 271] = 160
    terrain = read_terrain([write_tif(tmp_path / "lidar.tif", heights, 1e-5, blockysize=9)])
    assert terrain.cell_m == pytest.approx((20, 20), abs=1.5)
    assert terrain.extremes_amsl_m(10.5 - 133.5e-5, 20.4 + 271.5e-5)[1] == pytest.approx(160)


def test_what_is_written_comes_back_exactly_and_gdal_reads_it(tmp_path):
    piece = read_terrain([write_hgt(tmp_path, 10, 20, void=(10.4, 20.4))], NEAR)
    write_terrain(path := tmp_path / "piece.tif", piece)
    again = read_terrain([path])
    assert again.box == piece.box and np.isnan(again.heights_amsl_m).sum() == 1
    np.testing.assert_array_equal(again.heights_amsl_m, piece.heights_amsl_m)
    require_as_gdal_reads(path, again)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda at: at / "N10E020.hgt", "there is no terrain file"),
        (lambda at: at, "has no terrain in it"),
        (lambda at: write_hgt(at, 10, 20).rename(at / "ground.asc"), "not a kind of terrain"),
        (lambda at: write_hgt(at, 10, 20).rename(at / "ground.hgt"), "not named for its corner"),
        (lambda at: write_hgt(at, -11, 20), "add the SRTM tile N10E020"),
        (lambda at: changed(write_hgt(at, 10, 20), lambda data: data[:-2]), "download N10E020 again"),
        (lambda at: changed(zipped(write_hgt(at, 10, 20)), lambda _: b"<html>Sign in"), "download it again"),
        (lambda at: zipped(write_hgt(at, -11, 20), "N10E020.hgt.zip"), "holds the tile S11E020"),
        (lambda at: zipped(write_tif(at / "a.tif")), "unpack it"),
        (lambda at: changed(write_tif(at / "a.tif"), lambda data: data[:-99]), "cut short"),
        (lambda at: write_tif(at / "a.tif", crs="EPSG:32755"), "is projected.*gdalwarp"),
        (lambda at: write_tif(at / "a.tif", crs=None), "where on Earth"),
        (lambda at: write_tif(at / "a.tif", dtype="uint8", count=3), "a picture, not heights"),
        (lambda at: write_tif(at / "a.tif", transform=Affine(1e-3, 1e-4, 20.4, 1e-4, -1e-3, 10.5)), "plain grid"),
        (lambda at: write_tif(at / "a.tif", band={"units": "fathom"}), "metres or feet"),
        (lambda at: write_tif(at / "a.tif", ROUGH * 0, nodata=0), "no terrain for this area"),
    ],
)
def test_a_refusal_names_the_file_and_the_cure(tmp_path, make, message):
    path = make(tmp_path)
    with pytest.raises(UserError, match=message) as refusal:
        read_terrain([path], NEAR)
    assert path.name in str(refusal.value)


def test_too_much_terrain_is_refused(tmp_path):
    with pytest.raises(UserError, match="4,000,000 in all is the most"):
        read_terrain([write_hgt(tmp_path, 10, 20), write_hgt(tmp_path, 11, 21)])


@pytest.mark.parametrize("kind", ["tif", "zip"])
def test_a_damaged_file_is_read_or_refused(tmp_path, kind):
    path = write_tif(tmp_path / "a.tif", compress="lzw") if kind == "tif" else zipped(write_hgt(tmp_path, 10, 20))
    whole, rng, refusals = path.read_bytes(), random.Random(4), 0
    for _ in range(tries := 150 if kind == "tif" else 40):
        data = bytearray(whole)
        for _ in range(3):
            data[rng.randrange(-200, 420)] = rng.randrange(256)  # where each format describes itself
        path.write_bytes(data)
        try:
            assert np.nanmax(read_terrain([path], NEAR).heights_amsl_m) <= 9000
        except UserError:
            refusals += 1
    assert refusals > tries / 10
