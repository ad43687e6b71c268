"""Compressed frames: cut anywhere, and sent by someone who may be broken."""

import random

import pytest
import zstandard

from skycache.protocol.packing import FRAME_BYTES, Unpacker, pack

TEXT, NOISE = b"Boil water. " * 12_000, random.Random(1).randbytes(FRAME_BYTES + 100)


def compressed_frame(payload):
    return (len(payload) | 1 << 31).to_bytes(4) + payload


@pytest.mark.parametrize("most_bytes", [3, 1000, 1 << 20])
@pytest.mark.parametrize("data", [b"", b"x", TEXT, NOISE + TEXT], ids=["empty", "a byte", "text", "mixed"])
def test_a_body_comes_out_whole_however_it_is_cut(data, most_bytes):
    packed, chance, unpacker, pieces, start = pack(data), random.Random(2), Unpacker(), [], 0
    while start < len(packed):
        end = start + chance.randint(0, most_bytes)
        pieces += unpacker.feed(packed[start:end])
        start = end
    assert b"".join(pieces) == data and all(len(piece) <= FRAME_BYTES for piece in pieces)


def test_text_shrinks_and_noise_grows_by_four_bytes_a_frame():
    assert len(pack(TEXT)) < len(TEXT) / 100 and len(pack(NOISE)) == len(NOISE) + 8


def test_a_stream_that_stops_has_given_every_frame_before_the_last():
    assert b"".join(Unpacker().feed(pack(TEXT)[:-1])) == TEXT[: 2 * FRAME_BYTES]


BAD = {
    "a bomb": compressed_frame(zstandard.compress(bytes(FRAME_BYTES + 1))),
    "no stated size": compressed_frame(zstandard.ZstdCompressor(write_content_size=False).compress(bytes(1 << 20))),
    "too long": (FRAME_BYTES + 1).to_bytes(4),
    "garbage": compressed_frame(NOISE[:99]),
    "cut short": compressed_frame(zstandard.compress(TEXT[:5000])[:-3]),
    "empty": compressed_frame(b""),
}


@pytest.mark.parametrize("case", BAD)
def test_a_bad_frame_is_refused(case):
    with pytest.raises(ValueError, match="a frame is"):
        list(Unpacker().feed(BAD[case]))
