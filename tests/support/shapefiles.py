"""Shapefiles as a GIS saves them."""

import zipfile

import shapefile

WGS84 = (
    'GEOGCS["GCS_WGS_1984",DATUM["D_WGS_1984",SPHEROID["WGS_1984",6378137.0,298.257223563]],'
    'PRIMEM["Greenwich",0.0],UNIT["Degree",0.0174532925199433]]'
)
UTM = f'PROJCS["WGS_1984_UTM_Zone_32N",{WGS84},PROJECTION["Transverse_Mercator"],UNIT["Meter",1.0]]'


def write_shapefile(path, features, system=WGS84, encoding="utf-8"):
    """`features` pairs a GeoJSON geometry with its properties."""
    with shapefile.Writer(path, encoding=encoding) as writer:
        for key, value in features[0][1].items():
            writer.field(key, "C" if isinstance(value, str) else "N")
        for geometry, properties in features:
            writer.shape(geometry)
            writer.record(**properties)
    path.with_suffix(".prj").write_text(system)
    return path


def zipped(path):
    with zipfile.ZipFile(path.with_suffix(".zip"), "w", zipfile.ZIP_DEFLATED) as archive:
        for suffix in (".shp", ".shx", ".dbf", ".prj"):
            archive.write(path.with_suffix(suffix), f"export/{path.stem}{suffix}")
    return path.with_suffix(".zip")
