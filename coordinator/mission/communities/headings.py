"""What a column's heading says that it holds, in the languages most often met."""

import re
from typing import NamedTuple

from skycache.config.text import words_of


def _words(text: str) -> frozenset[str]:
    return frozenset(words_of(text))


# A shapefile cuts its headings to ten letters, hence the stumps.
_NAME = _words("name names nam nom nombre nome naam nama jina isim nazwa nazev название назва اسم الاسم नाम 名称")
_PLACE = _words(
    "village villages community communities settlement settlements town hamlet camp site place locality location loc "
    "comunidad localidad aldea pueblo poblado lugar caserio vereda communaute localite lieu comunidade aldeia povoado "
    "localidade dorf ort ortschaft siedlung gemeinde villaggio localita desa kampung kijiji barangay koy wies obec "
    "miejscowosc село деревня поселок пункт قرية القرية गाउँ गांव 村"
)
_LATITUDE = _words("latitude lat latitud lattitude latitudine breite breitengrad lintang enlem широта العرض अक्षांश 纬度")
_LONGITUDE = _words(
    "longitude lon lng longitud longtitude longitudine lange laenge langengrad bujur boylam долгота الطول देशान्तर 经度"
)
_POPULATION = _words(
    "population pop popn popu popul popula populat populati populatio totpop poptot people persons residents "
    "inhabitants individuals poblacion habitantes personas habitants personnes populacao popolazione abitanti "
    "einwohner einwohnerzahl bevolkerung penduduk nufus ludnosc население жителей السكان जनसंख्या 人口"
)
_ELEVATION = _words(
    "elevation elev ele elevatio elevacion elevacao amsl asl msl masl mamsl msnm cota elevasi rakim 海拔"
)
_ALTITUDE = _words("altitude alt altitud altitudine meereshohe seehohe ketinggian")
_HEIGHT = _words("height heights hgt altura hauteur hohe hoehe hoogte quota wysokosc высота ارتفاع الارتفاع उचाइ z")
_GROUND = _words("ground terrain sea dem srtm")
_POSITION = _words(
    "gps geopoint geolocation coordinates coordinate coords coord position location wkt geometry geom latlon latlong "
    "latlng coordenadas coordonnees koordinaten ubicacion"
)
_FEET = _words("ft feet foot pies pieds fuss")
UNITS = _FEET | _words("m metres meters metre meter metros м deg degree degrees decimal dd dms wgs n e s w north east")
_FILLER = (
    UNITS
    | _NAME
    | _PLACE
    | _words(
        "of the in at a is what this how many live living no number num total tot all est estimated estimate approx "
        "approximate surveyed measured d numero "
        "average avg mean census size count above level l ams na gps geo geopoint point coord coordinate group "
        "de del du la le da do en fr es ar english local sobre nivel mar uber u nn nhn населенный"
    )
)
_NOT_DATA = _words("id code pcode type source date note notes unit units uom ref datum photo")
_ERRORS = _words("accuracy precision error")
_NOT_THE_NAME = _words(
    "chief head leader contact enumerator interviewer surveyor respondent user submitter instance phone number "
    "count size distance nearest file form status"
)
_NOT_EVERYONE = _words(
    "f m male males female females men women children under over aged age elderly disabled density growth percent "
    "households hh hombres mujeres hommes femmes"
)
_NOT_THE_GROUND = _words(
    "mast antenna tower pole building tree roof flight fly flying hover cruise drone agl relative gain difference "
    "diff change flood water ellipsoid ellipsoidal hae geoid km ceiling clearance"
)
_LONGEST = 200
_JOINED = _LATITUDE | _LONGITUDE | _POPULATION | _ELEVATION | _ALTITUDE | _HEIGHT | _words("name long")
_JOINED_TO = _words("gps geo village community place site total ground m ft dd deg")
_RUN_TOGETHER = {"".join(pair): pair for a in _JOINED - {"z"} for b in _JOINED_TO for pair in ((a, b), (b, a))}


class Meaning(NamedTuple):
    field: str
    strange: int  # 0 if every word is understood, and more the less the heading is to be trusted
    tier: int  # among equals the lowest wins: an elevation is surely the ground's, and a height only probably


def _tier(words: set[str], *tiers: frozenset[str]) -> int:
    return next(at for at, tier in enumerate((*tiers, words)) if words & tier)


def words_in(heading: str) -> list[str]:
    return [part for word in words_of(heading[-_LONGEST:]) for part in _RUN_TOGETHER.get(word, [word])]


def in_feet(text: str) -> bool:
    return bool(_FEET.intersection(words_in(text))) or "(')" in text


def is_longitude_first(heading: str) -> bool:
    axes = [word for word in words_in(heading) if word in _LATITUDE | _LONGITUDE | {"long", "x", "y"}]
    return bool(axes) and axes[0] not in _LATITUDE | {"y"}


def meanings(heading: str) -> list[Meaning]:
    """More than one where only the cells can tell: a `Location` is a name or a position."""
    ordered = words_in(heading)
    words = {word for word in ordered if not word.isdigit()}
    subject = {word for word in words_in(re.sub(r"\(.*", "", heading)) if not word.isdigit()}  # without its remark
    if not words or subject & _NOT_DATA or words & _ERRORS:
        return []

    def meaning(field: str, known: frozenset[str], tier: int = 0) -> Meaning:
        # A survey's start-geopoint is where the form was opened.
        return Meaning(field, bool(words - known - _FILLER) + ("start" in words), tier)

    # A survey puts the part of a geopoint last, after a question that may name any of them.
    said = {ordered[-1]} if heading.startswith("_") and len(words) > 1 else words
    bare = words - _FILLER
    is_latitude, is_longitude = said & _LATITUDE, said & _LONGITUDE or ("long" in said and not words & _NAME)
    if (is_latitude and is_longitude) or bare == {"x", "y"}:
        return [Meaning("position", 0, 0)]
    if is_latitude or bare in ({"y"}, {"ycoord"}) or words == {"north"}:
        return [meaning("latitude", _LATITUDE | {"y", "ycoord"}, not is_latitude)]
    if is_longitude or bare in ({"x"}, {"xcoord"}) or words == {"east"}:
        return [meaning("longitude", _LONGITUDE | {"long", "x", "xcoord"}, not is_longitude)]
    if words & (heights := _ELEVATION | _ALTITUDE | _HEIGHT | _GROUND) and not ("alt" in words and words & _NAME):
        tier = 2 * _tier(words, _GROUND, _ELEVATION, _ALTITUDE) + in_feet(heading)
        found = meaning("ground_amsl_m", heights, tier)
        # The height of something else, or above something else.
        sure = subject <= heights | _FILLER or words & (_ELEVATION | _ALTITUDE) or (words & _HEIGHT and words & _GROUND)
        above_ground = "above" in words and not words & (_ELEVATION - {"elevation", "elev"} | {"sea"})
        return [found] if sure and not above_ground and not words & _NOT_THE_GROUND else []
    if words & _POPULATION:
        year = max((int(word) for word in ordered if word.isdecimal() and len(word) == 4), default=9999)
        return [] if words & _NOT_EVERYONE else [meaning("population", _POPULATION, -year)]
    found_all = [meaning("position", _POSITION)] if words & _POSITION else []
    if words & (_NAME | _PLACE) and not words & _NOT_THE_NAME:
        found_all.append(meaning("name", _NAME, (not words & _PLACE) + 2 * (not words & _NAME)))
    return found_all
