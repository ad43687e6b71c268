"""Plain text and subtitles, made fit for a small screen. No I/O."""

import re

PAGE_CHARACTERS = 60_000

_WRAPPED = re.compile(r"^(.{55,100}(?<![.:;!?|\s])) ?\n(?=(\w)(?![.)] ))", re.MULTILINE)
_TIME = r"(\d{1,4}):(\d\d?):(\d\d?)[,.:](\d{1,3})"
_TIMES = re.compile(rf"^ *+{_TIME} *+--?> *+{_TIME}.*$", re.MULTILINE)
_STYLING = re.compile(r"\{\\[^{}\n]{0,100}\}|</?font[^<>\n]{0,100}>", re.IGNORECASE)
_BARE_BRACKET = re.compile(r"<(?!/?(?:[ibuvc]|lang|ruby|rt)(?:[. ][^<>\n]{0,100})?>|\d[\d:.]{8,12}>)", re.IGNORECASE)
_TAG = re.compile(r"\.(?P<word>[^.]{1,40}?)(?:\.(?:sdh|cc|forced))?|[_ -](?P<code>[a-z]{2}(?:[_-][a-z]{2})?)")


def _lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def page_of(text: str, start: int) -> tuple[str, int | None]:
    """And where the next begins. Lines that were broken to fit a wider screen are joined."""
    stop = start + PAGE_CHARACTERS
    if stop < len(text):
        stop = next((at + 1 for mark in "\n " if (at := text.rfind(mark, stop - 5000, stop)) >= 0), stop)
    page = _WRAPPED.sub(lambda line: f"{line[1]} " if line[2].islower() else line[0], _lines(text[start:stop]))
    return page.strip("\n"), stop if stop < len(text) else None


def _cue_times(found: re.Match[str]) -> str:
    return "{:02}:{:02}:{:02}.{:03} --> {:02}:{:02}:{:02}.{:03}".format(*map(int, found.groups()))


def as_webvtt(text: str) -> str:
    """Browsers read no other kind of subtitles, and most are SubRip."""
    text = _BARE_BRACKET.sub("&lt;", _STYLING.sub("", _lines(text).lstrip()))  # "<5 years" would hide all that follows
    return text if text.startswith("WEBVTT") else "WEBVTT\n\n" + _TIMES.sub(_cue_times, text)


def subtitle_tag(film: str, other: str) -> str | None:
    """`es` for `film.es.vtt`, and empty for `film.srt`. None if `other` is no subtitle of this film."""
    stem, _, suffix = other.lower().rpartition(".")
    for own in (film.lower(), film.lower().rpartition(".")[0]) if suffix in ("vtt", "srt") else ():
        if stem == own:
            return ""
        if stem.startswith(own) and (tag := _TAG.fullmatch(stem, len(own))):
            return (tag["word"] or tag["code"]).replace("_", "-")
    return None
