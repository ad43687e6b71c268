"""What an operator must hear of a file before residents get it: a guessed encoding, or an archive that cannot open."""

import re
from collections.abc import Iterable
from pathlib import Path

from coordinator.upload import Source
from skycache.config.text import listed
from skycache.errors import UserError
from skycache.protocol.content_types import UNREADABLE, ZIM, declared_charset, decoded
from skycache.protocol.zim_header import JOIN, Damaged, check_header

_SAMPLE_BYTES = 64 << 10
_ARCHIVE_PART = re.compile(r"\.zim[a-z]{2}$", re.IGNORECASE)


def _beginning(source: Source) -> bytes:
    with Path(source.path).open("rb") as file:
        return file.read(_SAMPLE_BYTES)


def _sample(source: Source, charset: str) -> str:
    words = re.findall(r"[^\s<>]+", decoded(_beginning(source), charset))
    return f"“{' '.join(list(dict.fromkeys(word for word in words if not word.isascii()))[:6]):.60}”"


def vet(sources: Iterable[Source], *, urgent: bool) -> list[str]:
    """Cautions. Raises UserError. It blocks."""
    sources = list(sources)
    return _vet_archives(sources) + _vet_encodings(sources, urgent=urgent)


def _vet_archives(sources: list[Source]) -> list[str]:
    for source in sources:
        if source.manifest.content_type == ZIM:
            try:
                check_header(_beginning(source), source.manifest.size_bytes)
            except Damaged as error:
                raise UserError(f"{source.manifest.name}: {error}") from None
    # Parts are let through, since Kiwix's own apps read them once they are downloaded.
    parts = sorted(source.manifest.name for source in sources if _ARCHIVE_PART.search(source.manifest.name))
    return [f"parts of an archive ({listed(parts, 3)}) can be downloaded, but not opened; {JOIN}"] if parts else []


def _vet_encodings(sources: list[Source], *, urgent: bool) -> list[str]:
    """One caution for each encoding that was guessed."""
    guessed: dict[str, list[Source]] = {}
    for source in sources:
        if not (charset := declared_charset(source.manifest.content_type) or "utf-8").startswith("utf"):
            guessed.setdefault(charset, []).append(source)
    cautions = []
    for charset, own in guessed.items():
        names = listed([source.manifest.name for source in own], 5)
        if charset == UNREADABLE:
            cautions.append(f"the encoding of {names} is not known, so phones may garble it; save it as UTF-8")
            if urgent:
                raise UserError(cautions[-1])
        else:
            samples = (f"{source.manifest.name} gives {_sample(source, charset)}" for source in own[:5])
            shown = "; ".join(samples) if own[1:] else f"it gives {_sample(own[0], charset)}"
            cautions.append(f"{names} will be read as {charset}: {shown}; if that is wrong, save it as UTF-8")
    return cautions
