"""The resident's language: choosing it, and saying things in it."""

import contextlib
import functools
import re
import unicodedata
from pathlib import Path

import jinja2
from markupsafe import escape

from onboard.portal.locale_data import ENGLISH, ago, locale_of, modern, own_name, script_of, size
from onboard.rules.fields import members
from skycache.config.cautions import gathering
from skycache.config.language_codes import BUILT_IN, Code, parse_code
from skycache.config.translations import Source, Translation, read_translation, usable_translations
from skycache.node_settings import PortalSettings

_HERE = Path(__file__).parent
_MOST_ACCEPTED = 30


@functools.cache
def _built_in(language: str) -> Translation:
    with gathering(quiet=True):
        return read_translation(_HERE / "locales" / f"{language}.po")


def _nearest(wanted: Code, codes: list[Code]) -> list[Code]:
    """Those of the same language and script: first of the same region, then of none, then of any."""
    sought = modern(wanted)
    script = script_of(sought)
    alike = [
        code
        for code in codes
        if (own := modern(code)).language == sought.language and (not script or script_of(own) in (script, ""))
    ]
    return sorted(alike, key=lambda c: (c != wanted, modern(c).region != sought.region, bool(modern(c).region)))


def _name_of(translation: Translation) -> str:
    code, header = translation.code, translation.header
    team = re.sub(r"\s*[<(].*", "", header.get("language-team", ""))
    name = header.get("x-language-name") or own_name(code) or ENGLISH.languages.get(code.language)
    return str(name or (team if team not in ("", "none", "LANGUAGE") else code))[:40]


class _Voice:
    """One language's words: from the first of its translations that has them, or else in English."""

    def __init__(self, code: Code, translations: list[Translation]) -> None:
        self._translations = translations
        locale = locale_of(code)
        # By its letters, since CLDR lacks many languages, and many are written in more than one script.
        texts = ["".join(wording.forms) for each in translations for wording in each.wordings.values()]
        leftward = sum(any(unicodedata.bidirectional(letter) in ("R", "AL") for letter in text) for text in texts)
        self.direction = "rtl" if 2 * leftward > len(texts) else "ltr"
        self.locale = locale if locale and locale.text_direction == self.direction else ENGLISH

    def _in_english(self, text: str) -> str:
        """Without these marks, a right-to-left page would put its full stop, or its number, at the wrong end."""
        return f"\u202a{text}\u202c" if self.direction == "rtl" else text

    def _say(self, source: Source, number: int) -> str:
        texts = (each.wordings[source].of(number) for each in self._translations if source in each.wordings)
        # Jinja trusts whatever gettext returns.
        return escape(next(filter(None, texts), None) or self._in_english(source[0 if number == 1 else -1]))

    def gettext(self, text: str) -> str:
        return self._say((text,), 1)

    def ngettext(self, singular: str, plural: str, number: int) -> str:
        return self._say((singular, plural), int(number))

    def size(self, size_bytes: float) -> str:
        text = size(size_bytes, self.locale)
        return self._in_english(text) if self.locale is ENGLISH else text

    def ago(self, age_s: float) -> str:
        text = ago(age_s, self.locale)
        return self._in_english(text) if text.isascii() else text


class Languages:
    """Those built in and those that the settings add, as their files are now. Make a new one after a reload."""

    def __init__(self, settings: PortalSettings) -> None:
        self.settings = settings
        with gathering(quiet=True):  # the node logged them as it took the settings
            self._added = {each.code: each for each in usable_translations(settings.translations)}
        self._codes = list(dict.fromkeys([*map(Code, BUILT_IN), *self._added]))
        self.offered = {code: own_name(Code(code)) or code for code in BUILT_IN}  # each one's name, by its code
        self.offered |= {str(code): _name_of(each) for code, each in self._added.items()}
        self._templates: dict[str, jinja2.Environment] = {}

    def _match(self, tag: str, refused: set[str]) -> str | None:
        wanted = parse_code(tag, whole=False)
        codes = map(str, _nearest(wanted, self._codes) if wanted else ())
        return next((code for code in codes if code.lower() not in refused), None)

    def preferred(self, accept_language: str) -> str:
        weights: dict[str, float] = {}
        for member in members(accept_language.lower())[:_MOST_ACCEPTED]:
            tag, _, weight = member.replace(" ", "").partition(";q=")
            with contextlib.suppress(ValueError):
                weights.setdefault(tag, float(weight or 1))
        refused = {tag for tag, weight in weights.items() if not weight > 0}
        wishes = sorted((tag for tag in weights if tag not in refused), key=lambda tag: -weights[tag])
        matches = (self._match(tag, refused) for tag in wishes)
        return next(filter(None, matches), None) or self._match(self.settings.language, set()) or "en"

    def templates(self, code: str) -> jinja2.Environment:
        """For one of those `offered`."""
        if code not in self._templates:
            self._templates[code] = self._environment(next(each for each in self._codes if str(each) == code))
        return self._templates[code]

    def _environment(self, code: Code) -> jinja2.Environment:
        kin = [each for each in _nearest(code, self._codes) if each == code or not modern(each).region]
        added = [self._added[each] for each in kin if each in self._added]
        by_machine = [_built_in(str(each)) for each in kin if str(each) in BUILT_IN and each.language != "en"]
        voice = _Voice(code, added + by_machine)
        environment = jinja2.Environment(
            loader=jinja2.FileSystemLoader(_HERE / "templates"),
            extensions=["jinja2.ext.i18n"],
            autoescape=True,
            auto_reload=False,
            trim_blocks=True,
            lstrip_blocks=True,
            undefined=jinja2.StrictUndefined,
        )
        environment.install_gettext_callables(voice.gettext, voice.ngettext, newstyle=True)  # type: ignore[attr-defined]
        environment.filters |= {"size": voice.size, "ago": voice.ago}
        replaced = {source for each in added for source in each.wordings}
        environment.globals |= {
            "language": str(code),
            "direction": voice.direction,
            "languages": self.offered,
            "by_machine": any(each.wordings.keys() - replaced for each in by_machine),
        }
        return environment
