"""The words that people and authorities put on zones, in the languages most often met."""

import re

from skycache.config.text import words_of

_LONGEST = 2000


def plain(text: str) -> str:
    """Words with one space between them, and a full stop wherever a phrase ends."""
    phrases = re.split(r"[.,;:!?()\[\]/|]|\s[-–—]\s", text[:_LONGEST])
    return " . ".join(filter(None, (" ".join(words_of(phrase)) for phrase in phrases)))


def _whole(*patterns: str) -> re.Pattern[str]:
    return re.compile(rf"\b(?:{'|'.join(patterns)})\b")


_FLYING = r"(?:fly\w*|flights?|drones?|ua[sv]s?|rpas|entry|access|overflights?)"
_LEAVE = r"(?:authori[sz]ation|permission|permit|approval|clearance)"
_NO_FLY = _whole(
    rf"no ?{_FLYING}(?: ?(?:zone|area)s?)?(?! restri)|no ?go(?: ?(?:zone|area)s?)?|nfzs?|keep ?(?:out|away|clear)\w*",
    r"(?:do ?not|don t|dont|never|must not|can ?not|can t) (?:fly|enter|overfly)(?! (?:outside|beyond|above|higher))",
    r"not to be (?:over)?flown|drone free|^avoid|to avoid$",
    r"stay (?:out|away)|off limits|out of bounds|danger (?:area|zone)s?|red zones?|closed airspace",
    r"banned|(?:flight|drone) ban",
    r"not (?:allowed|permitted|authori[sz]ed|flyable)|un ?authori[sz]ed|disallowed|non ?fly\w*",
    rf"(?:req\w*|needs?) {_LEAVE}|{_LEAVE} (?:is )?(?:required|needed)",
    r"(?!un|non|ir|de)\w*?(?:restri[cknt]|prohibi|forbidden|interdi[ctz]|exclu(?!siv))\w*",
    r"ne pas (?:sur)?voler|non autorisee?|zone (?:reglementee|dangereuse)",  # French
    r"no (?:sobre)?volar|no vuelo|no (?:permitid|autorizad)[oa]|nao (?:sobre)?voar|proibi\w+",  # Spanish, Portuguese
    r"vietat[oa]|divieto|non volare|interzis\w*",  # Italian, Romanian
    r"\w*verbot\w*|\w*sperr(?:gebiet|zone)\w*|gesperrt\w*|\w*beschrankungs\w+|nicht fliegen",  # German
    r"verboden|vliegverbod|\w*forbud\w*|forbjud\w+|\w*kielto\w*|zakaz\w*|zabranjen\w*|yasak\w*",  # northern and eastern
    r"dilarang|terlarang|larangan|marufuku|bawal|cam bay",  # Indonesian, Swahili, Filipino, Vietnamese
    r"запре[тщ]\w*|заборон\w+|бесполетн\w+|απαγορευ\w+|\w*(?:محظور|ممنوع|حظر)\w*",
    r"\w*(?:{})\w*".format(
        "|".join(map(plain, ("禁飞", "禁飛", "禁止", "금지", "निषेध", "निषिद्ध", "प्रतिबंधित", "ห้ามบิน")))
    ),
)
_NOT_BEFORE = re.compile(
    r"\b(?:not|non|no|un|without|outside|sans|pas|hors|sin|sem|nao|senza|nicht|keine?|ohne|не|غير)"
    r"(?: (?:an?|the|any|de|longer|flight|airspace))? $"
)
_NOT_AFTER = re.compile(r" (?:\. )?(?:none|free|no|false)(?: \.|$)| free\b")

FLY = _whole(
    r"(?:un|non|not) ?restricted|inclusion|include|keep ?in|stay (?:in|inside|within)|(?:geo ?)?fence|geocage",
    r"allowed|permitted|approved|authori[sz]ed|flyable",
    r"(?:operating|operations?|operational|ops|flight|flying|fly|mission|work|working|service)"
    r" (?:area|zone|boundary|volume)",
    r"area of operations?|flight geography|zone (?:de vol|d operations?)",
    r"(?:zona|area) de (?:vuelo|voo|operacion(?:es)?)",
    r"autorisee?|(?:permitid|autorizad)[oa]|erlaubt|fluggebiet",
)
# What restrictions are drawn round, though an operator's own area may be named after one too.
HAZARD = _whole(
    r"air(?:port|field|strip|base|space)s?|aerodrom\w*|aero(?:port|puerto)\w*|flug(?:hafen|platz)|runways?|air base",
    r"heli(?:pad|port|puerto|copter)s?|militar\w*|militaire|army|barracks|firing|prisons?|prision|jail|nuclear",
    r"danger\w*|hazard\w*|avoid|closed|ctr|atz|tma|tfr|frz|moa|notam|national park|(?:[a-z]{2} )?[pr] \d+",
)
# With one of these, a sentence is about somewhere else or about a condition: "keep clear of the no-fly zone".
QUALIFIER = _whole(
    r"outside|beyond|except|excluding|excludes|avoids?|avoiding|(?:clear|out) of(?! bounds)|away from|near|nearby|next",
    r"beside|adjacent|borders?|above|over|higher|after|night|dark|when|if|unless|(?:north|south|east|west)\w*|zones|areas",
    r"restricted to|see|contains|includes|hors|sauf|pres|eviter|fuera|excepto|cerca|evitar|ausserhalb",
)


def without_exceptions(label: str) -> str:
    """An "operating area, excluding the airport" is an operating area."""
    words = plain(label)
    before, *exception = re.split(r"\b(?:excluding|excl|except|minus|near|beside)\b", words, maxsplit=1)
    return before if exception and FLY.match(before) else label


def no_fly_mentions(phrase: str) -> list[bool]:
    """For each no-fly word in a `plain` phrase, whether it stands undenied."""
    return [
        not _NOT_BEFORE.search(phrase[max(0, found.start() - 30) : found.start()])
        and not _NOT_AFTER.match(phrase, found.end())
        for found in _NO_FLY.finditer(phrase)
    ]
