"""Content codings (RFC 9110 §8.4): who accepts one, and undoing it a little at a time."""

import re
import zlib

from onboard.rules.fields import Fields, members

DECODABLE = ("", "gzip", "deflate")

_ALWAYS_ALLOWED_BYTES = 32 << 20
_GREATEST_RATIO = 200  # no real text shrinks so far
_REFUSED = re.compile(r"\s*q\s*=\s*0(\.0*)?\s*")


class Undecodable(ValueError):
    """The message is fit for a resident to read."""


def coding_of(reply: Fields) -> str:
    coding = reply.get("content-encoding", "").strip().lower()
    return {"identity": "", "x-gzip": "gzip"}.get(coding, coding)


def accepts(request: Fields, coding: str) -> bool:
    """A client that names none, like curl, gets none."""
    offers = (member.partition(";") for member in members(request.get("accept-encoding", "").lower()))
    wanted = {name.strip(): not _REFUSED.fullmatch(weight) for name, _, weight in offers}
    return not coding or wanted.get(coding, wanted.get("*", False))


class Decoder:
    """For gzip and deflate. Its methods raise Undecodable."""

    def __init__(self) -> None:
        self._inflater: zlib._Decompress | None = None
        self._input = b""
        self._fed_bytes = self._given_bytes = 0

    def feed(self, data: bytes) -> None:
        self._input += data
        self._fed_bytes += len(data)

    def take(self, most_bytes: int) -> bytes:
        """Empty when it must be fed."""
        data = b""
        while not data and (inflater := self._member()):
            try:
                data = inflater.decompress(self._input, most_bytes)
            except zlib.error:
                raise Undecodable("The origin's reply is not compressed in the way that it says.") from None
            self._input = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
            if not self._input:
                break
        self._given_bytes += len(data)
        if self._given_bytes > max(_ALWAYS_ALLOWED_BYTES, _GREATEST_RATIO * self._fed_bytes):
            raise Undecodable("The origin's reply is too large when it is unpacked.")
        return data

    def _member(self) -> "zlib._Decompress | None":
        if self._inflater and not self._inflater.eof:
            return self._inflater
        if len(self._input) < 2:
            return None
        is_gzip = self._input.startswith(b"\x1f\x8b")
        if self._inflater and not is_gzip:  # padding, which browsers pass over too
            self._input = b""
            return None
        is_zlib = self._input[0] & 15 == 8 and int.from_bytes(self._input[:2]) % 31 == 0
        self._inflater = zlib.decompressobj(31 if is_gzip else 15 if is_zlib else -15)
        return self._inflater

    def finish(self) -> None:
        if self._fed_bytes and not (self._inflater and self._inflater.eof):
            raise Undecodable("The origin's reply was broken or cut short.")
