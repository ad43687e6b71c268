"""The head of an origin's reply, as it is stored and passed between nodes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Literal, NamedTuple

from pydantic import Field, StringConstraints

from onboard.rules.fields import Fields, date_s, joined
from onboard.rules.terms import Terms, terms_of
from skycache.protocol.segments import MAX_OBJECT_BYTES, ObjectId, key_id, key_id_of

# A record may come from a peer, and its lines go into residents' replies.
_Name = Annotated[str, StringConstraints(pattern=r"^[a-z0-9!#$%&'*+.^_`|~-]+$")]
_Value = Annotated[str, StringConstraints(pattern=r"^[\t\x20-\x7e\x80-\xff]*$")]
_Seconds = Annotated[float, Field(allow_inf_nan=False)]


class Moment(NamedTuple):
    """Monotonic times compare only within one boot."""

    boot: str
    monotonic_s: _Seconds
    wall_s: _Seconds


def strong_validator(reply: Fields) -> str | None:
    """What proves that two replies have the very same bytes (RFC 9110 §8.8), if anything does."""
    if etag := reply.get("etag"):
        return None if etag[:2].upper() == "W/" else etag
    modified_s, sent_s = date_s(reply.get("last-modified")), date_s(reply.get("date"))
    # Within the second of a change, a file may change again and keep its date.
    return reply["last-modified"] if modified_s and sent_s and sent_s - modified_s >= 1 else None


@dataclass(frozen=True)
class StoredReply:
    id: ObjectId
    url: str
    status: Annotated[int, Field(ge=200, le=999)]
    headers: tuple[tuple[_Name, _Value], ...]
    size_bytes: Annotated[int, Field(ge=0, le=MAX_OBJECT_BYTES)] | None  # None while it is still arriving
    varies: tuple[tuple[str, str], ...]  # the request fields that chose it, with a digest of each value
    age_s: Annotated[_Seconds, Field(ge=0)]  # when it was received
    received: Moment
    kind: Literal["pulled"] = "pulled"
    format: Literal[1] = 1

    def __post_init__(self) -> None:
        # Without this, a peer could pass its own bytes off under the id of something published.
        if key_id_of(self.id) != key_id(self.url) or not self.url.startswith(("http://", "https://")):
            raise ValueError("the id does not fit the URL")

    @cached_property
    def fields(self) -> Fields:
        return joined(self.headers)

    @cached_property
    def terms(self) -> Terms:
        return terms_of(self.status, self.fields, self.received.wall_s)

    @cached_property
    def validator(self) -> str | None:
        """With one, a missing segment can be fetched later. Without, the first reply is the only source."""
        return strong_validator(self.fields) if self.status == 200 else None

    def age_is_known(self, now: Moment) -> bool:
        return self.received.boot == now.boot

    def age_at_s(self, now: Moment) -> float:
        """Exact within a boot. After a reboot it is only the least that the age can be."""
        if self.age_is_known(now):
            return self.age_s + now.monotonic_s - self.received.monotonic_s
        return self.age_s + (now.monotonic_s if self.received.boot else 0)

    def handed_over(self, now: Moment) -> "StoredReply":
        """For a peer, whose clocks are not ours: the age travels, and the time does not."""
        boot = "sender" if self.age_is_known(now) else ""
        return replace(self, age_s=self.age_at_s(now), received=Moment(boot, 0, self.received.wall_s))

    def taken_over(self, asked: Moment) -> "StoredReply":
        boot = asked.boot if self.received.boot else ""
        return replace(self, received=Moment(boot, asked.monotonic_s, self.received.wall_s))
