"""Names as people type them and count them, for search and for order."""

import re
import unicodedata

# Letters that Unicode does not take apart, and that a keyboard lacks or has in another form.
_PLAIN = {
    **dict(zip("đðłøıħŧŋɓɗɖƙƴɛɔəǝʋƒɲɣ", "ddloihtnbddkyeoeevfng", strict=True)),
    "æ": "ae",
    "œ": "oe",
    "þ": "th",
    **dict(zip("ىیےېکةہھەۃٱ", "ييييكههههها", strict=True)),
    **dict(zip("ךםןףץ", "כמנפצ", strict=True)),
    **dict.fromkeys("'`´‘’ʼʻʹ′ʿʾ׳ـ", ""),
    "/": "/",
}
_KATAKANA, _TO_HIRAGANA = range(0x30A1, 0x30F7), -0x60
# Letters that Unicode puts after their whole alphabet, each with the one that it follows in a dictionary.
_FOLLOWS = dict(zip("ґєіђјљњћџғқңөүұәһپٹچڈژڑگں", "геидилнтчгкноууахبتجدزركن", strict=True))
_IN_ORDER = str.maketrans({letter: f"{before}\uffff{letter}" for letter, before in _FOLLOWS.items()})
_NUMBER = re.compile("0*([0-9]+)")


class _Folding(dict[int, str]):
    def __missing__(self, code: int) -> str:
        letter = chr(code)
        category = unicodedata.category(letter)
        if letter in _PLAIN:
            letter = _PLAIN[letter]
        elif category == "Nd":
            letter = str(unicodedata.digit(letter))
        elif category == "Cf" or unicodedata.combining(letter):
            letter = ""
        elif category[0] in "PZ":
            letter = " "
        elif code in _KATAKANA:
            letter = chr(code + _TO_HIRAGANA)
        if code < 0x3100:  # there are too many of the rest to remember
            self[code] = letter
        return letter


_FOLDING = _Folding()


def folded(text: str) -> str:
    """Without case, accents or apostrophes, with one set of digits, and with punctuation as spaces."""
    return unicodedata.normalize("NFKD", text.replace("´", "")).casefold().translate(_FOLDING)


def _by_length(number: re.Match[str]) -> str:
    return f"0{chr(0x30 + len(number[1]))}{number[1]}"


def sort_key(text: str) -> str:
    """So that 2 comes before 10, and agua before Zika."""
    return _NUMBER.sub(_by_length, " ".join(folded(text).split())).translate(_IN_ORDER)


def words_in(query: str) -> list[str]:
    """Without Arabic's article, which a name may lack."""
    return [word.removeprefix("ال") if len(word) > 4 else word for word in folded(query).split()] or [query]


def has_words(text: str, words: list[str]) -> bool:
    """Also across spaces and hyphens, so that wifi finds Wi-Fi."""
    joined = folded(text).replace(" ", "")
    return all(word in joined or word in text for word in words)
