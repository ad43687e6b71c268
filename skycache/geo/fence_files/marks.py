"""Whether a zone on a map is one to stay inside or to keep out of, and how plainly the file says so."""

from typing import Any, NamedTuple

from skycache.geo.fence_files.phrases import FLY, HAZARD, QUALIFIER, no_fly_mentions, plain, without_exceptions
from skycache.geo.maps.feature import text_of

# Keys are in lower case, with nothing between their words.
NAME_KEYS = ("name", "zonename", "title", "label", "nom", "nombre", "nome", "naam", "bezeichnung", "designator")
_KIND_KEYS = (
    *(
        "type",
        "kind",
        "zone",
        "zonetype",
        "fencetype",
        "areatype",
        "category",
        "class",
        "status",
        "layer",
        "tipo",
        "typ",
    ),
    *("typecode", "localtype", "airspace", "airspaceclass", "airspacetype", "aeroway", "landuse"),
)
_RESTRICTION_KEYS = ("restriction", "restrictions", "restrictio", "restrictiontype", "restriccion", "restricao")
_NO_FLY_FLAGS = ("nofly", "noflyzone", "isnofly", "nfz", "restricted", "prohibited", "keepout", "exclude", "excluded")
_FLY_FLAGS = ("fly", "flyable", "canfly", "allowed", "flightallowed", "dronesallowed", "permitted", "include", "access")
_AUTHORITY_KEYS = ("icaoclass", "zoneauthority", "faaid", "apt1faaid")  # only published airspace has these
_LOWER_KEYS = ("lowerlimit", "lowerceiling", "lowerval", "lower", "floor")
_AIRSPACE = {"conditional", "uspace", "u space", "danger", "ctr", "atz", "tma", "tfr", "frz", "moa"}
_AIRSPACE_LETTERS = {*"abcdepqrw", *(f"class {letter}" for letter in "abcde")}
_YES, _NO = ("true", "yes", "1", "y", "t"), ("false", "no", "0", "n", "f")


class Mark(NamedTuple):
    inclusion: bool
    clear: bool = True
    doubt: str = ""


def mark_of(properties: dict[str, Any], folders: tuple[str, ...], layer: str) -> Mark:
    """An `inclusion` property decides. Then any label that says no-fly does, and only then a description."""
    texts = {key: text for key, value in properties.items() if (text := text_of(value))}
    flags = {key: text.lower().removesuffix(".0") for key, text in texts.items()}
    for key, yes in (("inclusion", _YES), ("exclusion", _NO)):
        if key in texts:
            if flags[key] not in _YES + _NO:
                raise ValueError(f"{key} is {texts[key]!r:.40}; write true or false")
            return Mark(flags[key] in yes)

    def flagged(keys: tuple[str, ...], values: tuple[str, ...]) -> bool:
        return any(flags.get(key) in values for key in keys)

    def given(*keys: str) -> list[str]:
        return [texts[key] for key in keys if key in texts]

    labels = [without_exceptions(text) for text in (*given(*NAME_KEYS, *_KIND_KEYS), *folders)]
    restrictions = given(*_RESTRICTION_KEYS)
    codes = {plain(text) for text in given(*_KIND_KEYS, *_RESTRICTION_KEYS)}
    unrestricted = flagged(_RESTRICTION_KEYS, (*_NO, "none")) or any(map(_denies, [*restrictions, *given("type")]))
    published = given(*_AUTHORITY_KEYS) or (codes & _AIRSPACE_LETTERS and given(*_LOWER_KEYS, "typecode", "upperlimit"))
    if (
        any(map(_mentions, labels))
        or any(map(_states, restrictions))
        or flagged(_NO_FLY_FLAGS + _RESTRICTION_KEYS, _YES)
        or flagged(_FLY_FLAGS, _NO)
        or codes & _AIRSPACE
        or (published and not unrestricted)
    ):
        return Mark(False)
    if unrestricted or flagged(_NO_FLY_FLAGS, _NO) or flagged(_FLY_FLAGS, _YES):
        return Mark(True)

    remarks = [*(text for key, text in texts.items() if key not in NAME_KEYS + _KIND_KEYS), layer]
    hazards = [text for text in labels if HAZARD.search(plain(text))]
    if any(FLY.search(plain(text)) or _denies(text) for text in labels):
        doubts = [*filter(_states, remarks), *hazards]
        return Mark(True, clear=not doubts, doubt=next(iter(doubts), ""))
    if any(map(_states, remarks)):
        return Mark(False)
    doubts = [*restrictions, *filter(_mentions, remarks), *hazards, *(code.upper() for code in codes & {"p", "r"})]
    return Mark(True, clear=False, doubt=next(iter(doubts), ""))


def _mentions(text: str) -> bool:
    return any(no_fly_mentions(plain(text)))


def _denies(text: str) -> bool:
    """Such as "not restricted" and `NO_RESTRICTION`."""
    mentions = no_fly_mentions(plain(text))
    return not any(mentions) and (bool(mentions) or plain(text) == "unrestricted")


def _states(text: str) -> bool:
    """Whether some sentence of it says that this very zone is no-fly."""
    return any(_mentions(sentence) and not QUALIFIER.search(plain(sentence)) for sentence in text[:2000].split(". "))
