"""What the parties of a fleet say to each other directly. What they say in envelopes is in `reports` and `plans`."""

import unicodedata
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, StringConstraints

from skycache.protocol.segments import Mask, ObjectId

MAX_MESSAGE_BYTES = 32 << 20
MAX_BODY_CHARACTERS = 6 << 20  # the manifest of the largest object fits
PAGE_SLOTS = 2000
OFFERED_SLOTS = PAGE_SLOTS // 2  # by a mailbag, and as many by an archive


def check_name(text: str) -> str:
    if not 0 < len(text) <= 64 or not text[0].isalnum() or not all(c.isalnum() or c in "._-" for c in text):
        raise ValueError(f"{text!r:.80} is not a usable name; use up to 64 letters, digits, '.', '_' and '-'")
    return text


def check_area_name(text: str) -> str:
    name = unicodedata.normalize("NFC", " ".join(text.split()))
    if not 0 < len(name) <= 64 or any(unicodedata.category(letter) in ("Cc", "Cs") for letter in name):
        raise ValueError(f"{text!r:.80} cannot name a community; use up to 64 printable characters")
    return name


Name = Annotated[str, AfterValidator(check_name)]
AreaName = Annotated[str, AfterValidator(check_area_name)]
NodeRole = Literal["anchor", "ferry", "reserve", "ground"]
Role = Literal["anchor", "ferry", "reserve", "ground", "operator", "coordinator"]
Number = Annotated[int, Field(ge=0, le=1 << 53)]
Place = Annotated[int, Field(ge=0, lt=1 << 63)]
Amount = Annotated[float, Field(ge=0, le=1e15, allow_inf_nan=False)]

# In the order in which they cross a short contact.
Kind = Literal["member", "order", "plan", "status", "wants", "demand", "holdings", "listing", "offer"]
KINDS: tuple[Kind, ...] = get_args(Kind)
Slot = Annotated[str, StringConstraints(max_length=100)]


class Message(BaseModel):
    """Unknown fields are ignored, so that a fleet can be upgraded one node at a time."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


@dataclass(frozen=True, slots=True)
class Envelope:
    """A signed statement that anyone can carry. Of two in one slot, the higher number stands."""

    kind: Kind
    key: Annotated[str, StringConstraints(min_length=1, max_length=80)]
    number: Number
    body: Annotated[str, StringConstraints(max_length=MAX_BODY_CHARACTERS)]
    signature: Annotated[str, StringConstraints(max_length=88)]
    age_s: Amount = 0  # added up by the carriers and not signed, so nothing that is unsafe to fake rests on it
    age_is_whole: bool = False  # no carrier was switched off meanwhile
    format: Literal[1] = 1

    @property
    def slot(self) -> str:
        return f"{self.kind}/{self.key}"


class Member(Message):
    role: Role
    public_key: str = Field(max_length=44)
    revoked: bool = False


class Cursor(Message):
    """How far the caller has read one of the other side's logs."""

    run: str = Field("", max_length=32)  # changes when that side restarts
    marks: dict[str, Number] = Field({}, max_length=32)


class Summary(NamedTuple):
    """Of the envelopes of a topic, or of a span of it."""

    size: Place
    print: Place  # the sum of theirs
    last: Annotated[int, Field(ge=-1, lt=(1 << 63) - 1)]  # the place of the newest


class Inventory(Message):
    """What a node holds: all of it, or what has changed since the caller's cursor."""

    cursor: Cursor
    whole: bool
    holdings: dict[ObjectId, Mask | None]  # None: no longer held
    withheld: bool = False  # the whole is too long to tell, so the caller forgets what it knew, and asks


class Mail(Message):
    """Either half of an exchange. Envelopes are offered first, and sent to whoever then wants them."""

    format: Literal[1] = 1
    offers: dict[Slot, Number] = Field({}, max_length=PAGE_SLOTS)
    wants: tuple[Slot, ...] = Field((), max_length=PAGE_SLOTS)
    envelopes: tuple[Envelope, ...] = Field((), max_length=2 * PAGE_SLOTS)


class Hello(Mail):
    cursor: Cursor = Cursor()
    inventory_cursor: Cursor = Cursor()
    topics_mark: Number | None = None  # None from the first release, which is offered the archive slot by slot


class Welcome(Mail):
    cursor: Cursor
    unsent: tuple[Slot, ...] = ()  # wanted, but too much for this message
    inventory: Inventory | None = None
    uplink: bool = False
    unix_s: Amount | None = None  # only from a clock that the sender has reason to trust
    topics_mark: Number | None = None  # None from the first release
    topics: dict[Slot, Summary] = Field({}, max_length=1 << 16)  # those that have changed since the caller's mark
    calls_back: bool = False  # it has a link to the caller, and so pulls for itself
    has_coordinator: bool = False  # in reach, so its reports need no carrier
