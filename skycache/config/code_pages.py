"""Which code page a text is in, by which makes words of it. A list of names is too short for the usual detectors."""

import codecs
import re
from collections.abc import Iterable

# The letters beyond ASCII that go together in one language. The first that fits best wins.
_WESTERN = ("áéíóúüñ", "àâçéèêëîïôùûœ", "áàâãçéêíóôõú", "äöüßé", "àèéìòóùíïç", "åäöæøé")
_LATIN = {
    "Windows-1252": _WESTERN,
    "Windows-1250": ("ąćęłńóśźż", "áäčďéěíľňóôřšťúůýž", "čćđšž", "áéíóöőúüű", "ăâîşţ"),
    "Windows-1254": ("çğıİöşüâî",),
    "Windows-1257": ("ąčęėįšųūž", "āčēģīķļņšūž"),
    "cp1252": ("áðéíóúýþæö",),  # Icelandic has the bytes of Turkish, and far fewer speakers
    "cp850": _WESTERN,
    "mac-roman": _WESTERN,
}
# Nearly every byte is a letter in these, so only each script's commonest count.
_OTHER = {
    "Windows-1251": "оеаинтсрвлкмдпуі",
    "Windows-1253": "αάοόιίεέτσςνηήρκλμπ",
    "Windows-1256": "اليمونرتبةعدسحقك",
    "Windows-1255": "יוהלארתבמשנםע",
    "cp874": "านรอกเงมยลวดบ้่ัีห",
    "koi8-r": "оеаинтсрвлкмдпу",
    "cp866": "оеаинтсрвлкмдпу",
}
_SIGNS = "\u00a0°º²±–—‘’“”«»…€´¡¿£•·©®™½¼¾³§×،؛؟"
_SAMPLE_BYTES = 1 << 16
_PROSE_BYTES = 4096
# By Python's name, as browsers know it. The scores above do not cover those of East Asia, or Vietnam's.
_UNSCORED = {
    "gb18030": "gb18030",
    "big5": "big5",
    "cp932": "shift_jis",
    "euc_jp": "euc-jp",
    "cp949": "euc-kr",
    "cp1258": "windows-1258",
}
_EAST_ASIAN = re.compile("[\u3040-\u30ff\u4e00-\u9fff\uac00-\ud7af]{3}")
_VIETNAMESE = re.compile("[aeiouyâêôăơư][\u0300-\u0323]|ươ", re.IGNORECASE)
_LABELS = {"cp874": "windows-874", "mac-roman": "macintosh"}


def _words(data: bytes, code_page: str) -> list[str]:
    """Those with a letter beyond ASCII."""
    signs = _SIGNS.replace("º", "") if code_page in _OTHER else _SIGNS
    text = data[:_SAMPLE_BYTES].decode(code_page)
    # A sign that runs into a small letter is more likely another code page's letter.
    text = re.sub(f"[{signs}](?![a-z])|(?<![a-z])[“‘«¡¿]|[’\u00a0]|(?<![a-z])µ(?=[gmlL]\\b)", " ", text)
    return [word for word in re.findall("[A-Za-z\x80-\U0010ffff]+", text) if not word.isascii()]


def _share(words: list[str], letters: str, *, latin: bool) -> float:
    """Of the letters beyond ASCII, those that are among `letters` and stand in something like a word."""
    fitting = count = 0
    for word in words:
        beyond = [letter for letter in word if not letter.isascii()]
        one_script = len(beyond) < max(len(word), 3) if latin else len(beyond) == len(word) > 1
        count += len(beyond)
        if one_script and (word.isupper() or word[1:] == word[1:].lower()):
            fitting += sum(letter in letters or letter.lower() in letters for letter in beyond)
    return fitting / count if count else 1


def _scores(data: bytes) -> Iterable[tuple[float, str]]:
    for code_page in (*_LATIN, *_OTHER):
        try:
            data.decode(code_page)
        except UnicodeError:
            continue
        words = _words(data, code_page)
        if code_page in _OTHER:
            yield _share(words, _OTHER[code_page], latin=False), code_page
            continue
        best = max(_share(words, letters, latin=True) for letters in _LATIN[code_page])
        mixed = _share(words, "".join(_LATIN[code_page]), latin=True)  # a list may have names in several languages
        yield max(best, 0.95 * mixed), code_page


def likeliest_code_page(data: bytes) -> str | None:
    score, code_page = max(_scores(data), key=lambda each: each[0])
    return code_page if score >= 0.7 else None


def _may_be_in(data: bytes, code_page: str) -> bool:
    """In these, almost any pair of bytes is a letter, so a few signs or capitals must not pass for words."""
    text = data.decode(code_page, "replace")
    return bool((_VIETNAMESE if code_page == "cp1258" else _EAST_ASIAN).search(text))


def code_page_of_prose(data: bytes) -> str | None:
    """By the name that a browser takes. Where the scores leave doubt, a general detector has its say."""
    start = max(0, beyond.start() - 200) if (beyond := re.search(rb"[\x80-\xff]", data)) else 0
    sample = data[start : start + _PROSE_BYTES]
    if len(sample) == _PROSE_BYTES:  # so that no letter of two bytes is cut
        sample = sample.rstrip(bytes(range(0x40, 0x100))) or sample
    # Accents and signs come singly or in pairs, so longer runs are another script's words.
    in_runs = sum(len(run) for run in re.findall(rb"[\x80-\xff]{3,}", sample) if len(set(run)) > 2)
    is_latin = 2 * in_runs <= len(re.findall(rb"[\x80-\xff]", sample))
    score, code_page = max((each for each in _scores(sample) if is_latin or each[1] in _OTHER), key=lambda e: e[0])
    if score < 0.85:
        from charset_normalizer import from_bytes  # few nodes ever need it

        unscored = (each for each in _UNSCORED if _may_be_in(sample, each))
        names = [*unscored, *(codecs.lookup(each).name for each in (*_LATIN, *_OTHER) if score > 0.5)]
        detected = best.encoding if names and (best := from_bytes(sample, cp_isolation=names).best()) else "ascii"
        if detected in _UNSCORED and (score < 0.7 or code_page in _LATIN):
            return _UNSCORED[detected]
        if score < 0.7 and codecs.lookup(detected).name != codecs.lookup(code_page).name:
            return None
    return _LABELS.get(code_page, code_page.lower())
