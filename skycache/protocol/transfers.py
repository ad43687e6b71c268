"""What members say to each other to move content."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from pydantic import Field

from skycache.protocol.envelopes import Message, Number, Slot
from skycache.protocol.manifest import MAX_NAME_BYTES, Manifest
from skycache.protocol.reports import KeyId
from skycache.protocol.segments import Mask, ObjectId

T = TypeVar("T")

BATCHED_BYTES = 64 << 10  # a larger file travels by itself, and can be resumed
BATCH_FILES = 256
UPLOAD_FILES = 1000
QUESTION_KEYS = 1024
QUESTION_PAGES = 128


def in_groups(things: Iterable[T], size: Callable[[T], int], most_size: int, most_count: int) -> Iterator[list[T]]:
    """In order. One that is too large by itself is a group of its own."""
    group: list[T] = []
    total = 0
    for thing in things:
        if group and (len(group) == most_count or total + size(thing) > most_size):
            yield group
            group, total = [], 0
        group.append(thing)
        total += size(thing)
    yield from [group] * bool(group)


class Reach(Message):
    """The segments of one object that a node could fetch for another."""

    free: Mask = 0
    metered: Mask = 0


class Question(Message):
    """What do you hold of these names, and of these pages of a plan, each with its number?"""

    keys: tuple[KeyId, ...] = Field((), max_length=QUESTION_KEYS)
    pages: dict[Slot, Number] = Field({}, max_length=QUESTION_PAGES)


class Answer(Message):
    holdings: dict[ObjectId, Mask] = {}
    pages: dict[Slot, Mask] = {}  # a bit for each item that it holds any of; a page that it lacks is left out


class Naming(Message):
    """Names whose listings are needed now, ahead of the rest of the catalogue."""

    keys: tuple[KeyId, ...] = Field(max_length=QUESTION_KEYS)


class Batch(Message):
    """Small files. Each comes as four bytes of length and then its bytes; a length of 0 says that it is not held."""

    ids: tuple[ObjectId, ...] = Field(max_length=BATCH_FILES)


class Lacking(Message):
    """The segments of an upload that the node has yet to be sent."""

    segments: Mask


class Upload(Message):
    """Master copies. With their bytes, it is one line of JSON and then the bytes of each, which fit one segment."""

    manifests: tuple[Manifest, ...] = Field(max_length=UPLOAD_FILES)
    after: Number | None = None  # the coordinator's latest listing when the upload began; only a later one undoes it


class Lacks(Message):
    """What the node has yet to be sent of an upload. Of the other files it has a sound master copy."""

    segments: dict[ObjectId, Mask] = {}


class Under(Message):
    """A name or a folder, and the last id of the page before."""

    name: str = Field(max_length=MAX_NAME_BYTES)
    after_id: str = Field("", max_length=32)
    latest: Number  # the coordinator's latest listing


class Unlisted(Message):
    """A page of the master copies that no listing names."""

    names: dict[ObjectId, str] = {}
    last_id: str = ""  # empty on the last page
    after: Number = 0  # it takes a listing later than this to free them all
