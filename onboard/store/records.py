"""A record says what a copy's segments are: a manifest, or the head of an origin's reply."""

from typing import Annotated

from pydantic import Field, TypeAdapter

from onboard.rules.reply import StoredReply
from skycache.protocol.manifest import Manifest
from skycache.protocol.segments import digest

Record = Manifest | StoredReply
TaggedRecord = Annotated[Record, Field(discriminator="kind")]

_JSON: TypeAdapter[Record] = TypeAdapter(TaggedRecord)


def encode(record: Record) -> bytes:
    """One line of JSON, then its hash."""
    line = _JSON.dump_json(record)
    return line + b"\n" + digest(line).encode() + b"\n"


def decode(data: bytes) -> Record:
    """Raises ValueError if the data is damaged."""
    line, _, rest = data.partition(b"\n")
    if rest.strip() != digest(line).encode():
        raise ValueError("the record does not match its hash")
    return _JSON.validate_json(line)
