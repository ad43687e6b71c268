"""A manifest describes one version of one published file."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field, StringConstraints

from skycache.protocol.content_types import content_type_of
from skycache.protocol.segments import MAX_OBJECT_BYTES, Hash, ObjectId, mask_of, object_id, segment_count

MAX_NAME_BYTES = 1024

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def canonical_name(text: str) -> str:
    """The one spelling of a content name: a Mac's decomposed accents equal everyone else's."""
    name = unicodedata.normalize("NFC", text)
    if _UNPRINTABLE.search(name):
        raise ValueError("the name has a control character or is not Unicode")
    if len(name.encode()) > MAX_NAME_BYTES:
        raise ValueError(f"the name is longer than {MAX_NAME_BYTES} bytes")
    if not {"", ".", ".."}.isdisjoint(name.split("/")):
        raise ValueError("the name has an empty, '.' or '..' part")
    return name


def _id(name: str, size_bytes: int, content_type: str, hashes: Iterable[str]) -> str:
    return object_id(name, " ".join((str(size_bytes), content_type, *hashes)))


@dataclass(frozen=True, slots=True)
class Manifest:
    """The id follows from the rest, so every node gives the same file the same id and ETag."""

    id: ObjectId
    name: str
    size_bytes: Annotated[int, Field(ge=0, le=MAX_OBJECT_BYTES)]
    content_type: Annotated[str, StringConstraints(pattern=r"^[!-~][ -~]{0,199}$")]
    hashes: tuple[Hash, ...]
    kind: Literal["published"] = "published"
    format: Literal[1] = 1

    def __post_init__(self) -> None:
        if canonical_name(self.name) != self.name:
            raise ValueError("the name is not in Unicode form NFC")
        if len(self.hashes) != segment_count(self.size_bytes):
            raise ValueError("the number of hashes does not fit the size")
        if self.id != _id(self.name, self.size_bytes, self.content_type, self.hashes):
            raise ValueError("the id does not fit the content")

    @classmethod
    def of(cls, name: str, size_bytes: int, hashes: Iterable[str], content_type: str = "") -> "Manifest":
        hashes, content_type = tuple(hashes), content_type or content_type_of(name)
        return cls(_id(name, size_bytes, content_type, hashes), name, size_bytes, content_type, hashes)

    @property
    def all_segments(self) -> int:
        return mask_of(0, self.size_bytes)
