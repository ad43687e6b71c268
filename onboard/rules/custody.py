"""When a master copy, or an anchor's pinned one, may go: only on proof. Nothing else in the node decides it. No I/O.

Such a copy has a *pin*, which is on disk beside it. The pin is the number of a listing: the coordinator's latest when
the upload began, or the one that the copy was pinned for. Listings arrive late, twice and out of order, and a node
may forget them all. But one with a higher number than the pin was signed after the copy came, and knew of it.
"""

from enum import Enum
from typing import NamedTuple

# The pin of an upload that did not say when it began, as the first release's do not. No listing is known to be later.
UNSURE = -1


class Word(NamedTuple):
    """The newest signed listing that a node has for a name."""

    number: int
    object_id: str | None  # None: withdrawn
    pins_here: bool = False  # this node is one that must keep it


class Fate(Enum):
    KEEP = "as it is"
    PIN = "keep it, with the word's number as its pin"
    UNPIN = "keep it while there is room"
    DISCARD = "delete it"


class Reading(Enum):
    SOUND = "every byte was read, and the hash is right"
    WRONG = "every byte was read, and the hash is wrong"
    ABSENT = "there is no such file"
    FAILED = "it could not be read"


def pin_after_upload(pin: int | None, began_after: int | None) -> int:
    """An upload outranks all that was signed before it began, and takes nothing from an earlier upload's rank."""
    return UNSURE if began_after is None or pin == UNSURE else max(began_after, pin or 0)


def settled_pin(object_id: str, word: Word | None) -> int:
    """For an UNSURE copy. The word must be the coordinator's own latest, asked for after the copy came.

    Until that names the copy, its publisher may yet list it, whatever else has been signed.
    """
    return word.number if word and word.object_id == object_id else UNSURE


def fate(object_id: str, pin: int | None, word: Word | None, *, is_ground: bool) -> Fate:
    if word is None or pin == UNSURE or (pin is not None and word.number < pin):
        return Fate.KEEP
    if word.object_id != object_id:
        return Fate.KEEP if word.number == pin else Fate.DISCARD
    if pin is None:
        return Fate.PIN if word.pins_here else Fate.KEEP
    return Fate.KEEP if word.pins_here or is_ground else Fate.UNPIN


def fate_when_void(pin: int | None, *, is_ground: bool) -> Fate:
    """Its listing has been voided, and no other has come. One may yet, so that is not proof enough to delete by."""
    return Fate.DISCARD if pin is None else Fate.KEEP if is_ground else Fate.UNPIN


def may_delete(reading: Reading, *, is_pinned: bool) -> bool:
    """Of one file. One that cannot be read today may be read tomorrow, and one that is absent may be put back."""
    return reading is Reading.WRONG or (reading is Reading.ABSENT and not is_pinned)
