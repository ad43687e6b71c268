"""The type and the encoding that a file is given."""

import gzip
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from skycache.protocol.content_types import UNKNOWN, corrected, declared_charset, decoded, described
from skycache.protocol.manifest import Manifest
from tests.support.notices import NOTICES

BINARY = random.Random(1).randbytes(2000)


@pytest.mark.parametrize(
    ("name", "data", "expected"),
    [
        ("film.3GP", BINARY, "video/3gpp"),
        ("talk.pptx", BINARY, "application/vnd.openxmlformats-officedocument.presentationml.presentation"),
        ("form.odt", BINARY, "application/vnd.oasis.opendocument.text"),
        ("voice.amr", BINARY, "audio/amr"),
        ("wells.kml", b"<?xml version='1.0'?>", "application/vnd.google-earth.kml+xml"),
        ("map.svgz", gzip.compress(b"<svg/>", mtime=0), "image/svg+xml; coding=gzip"),
        ("unpacked.svgz", b"<svg/>", "image/svg+xml"),
        ("3/4/5.pbf", gzip.compress(BINARY, mtime=0), "application/x-protobuf; coding=gzip"),
        ("source.tar.gz", gzip.compress(BINARY, mtime=0), "application/gzip"),
        ("site/about", b"\n<!-- saved -->\n<!DOCTYPE html><p>caf\xc3\xa9", "text/html; charset=utf-8"),
        ("site/page.php?id=2.1", b"<html lang=en>", "text/html"),
        ("site/style.css?ver=6.4.2", b"", "text/css"),
        ("site/font.woff2@v=4", BINARY, "font/woff2"),
        ("site/logo@2x.png", BINARY, "image/png"),
        ("saved_files/app.js.download", b"run()", "text/javascript"),
        ("fonts/css?family=Lato", b"/* latin */\n@font-face {", "text/css"),
        ("site/photo", b"\xff\xd8\xff\xe0" + BINARY, "image/jpeg"),
        ("README", b"Read this first.", "text/plain"),
        ("table.dat", b"1 2 3", UNKNOWN),
        ("noise", BINARY, UNKNOWN),
        ("noise.txt", BINARY, "text/plain"),
        ("declared.html", b'<meta charset="iso-8859-2"><p>zamkni\xeaty', "text/html"),
        ("undeclared.html", "<p>мост закрыт до утра".encode("cp1251"), "text/html; charset=windows-1251"),
        (
            "untrue.html",
            "<meta charset=utf-8>اغلوا الماء قبل الشرب".encode("cp1256"),
            "text/html; charset=windows-1256",
        ),
        ("dose.txt", "Fever over 39°C: 250 µg".encode("cp1252"), "text/plain; charset=windows-1252"),
        (
            "mixed.txt",
            "Atención niños\n".encode() + b"La cl\xednica abre ma\xf1ana",
            "text/plain; charset=unknown-8bit",
        ),
        ("pasted.txt", "تحذير من الماء".encode() + b" \x92", "text/plain; charset=utf-8"),
    ],
)
def test_a_file_gets_its_type(name, data, expected):
    assert described(name, data, is_all=True) == expected


@pytest.mark.parametrize("repeats", [1, 300])
@pytest.mark.parametrize(("encoding", "text"), NOTICES)
def test_a_notice_reads_as_it_was_written(encoding, text, repeats):
    data = (text := f"{text}\r\n" * repeats).encode(encoding)
    assert decoded(data, declared_charset(described("notice.txt", data, is_all=True))) == text
    assert decoded(data, None) == text  # as the first release listed it


def test_the_first_releases_types_are_put_right():
    assert [corrected("a.3gp", "audio/3gpp"), corrected("a.amr", UNKNOWN)] == ["video/3gpp", "audio/amr"]
    assert corrected("a.txt", "text/plain; charset=utf-8") == "text/plain; charset=utf-8"


@given(st.sampled_from(["a", "a.txt", "a.html", "a.css"]), st.binary(min_size=1, max_size=60))
def test_any_bytes_get_a_type_that_a_manifest_takes(name, data):
    manifest = Manifest.of(name, len(data), ["0" * 64], described(name, data, is_all=True))
    assert manifest.content_type.isprintable() and isinstance(decoded(data, None), str)


@pytest.mark.parametrize("text", ["ЭВАКУАЦИЯ В 15:00", "ПОЖАР!", "ВОДЫ НЕТ", "МОСТ ЗАКРЫТ", "ЧС: ЖДИТЕ"])
def test_a_few_capitals_are_read_right_or_not_at_all(text):
    charset = declared_charset(described("notice.txt", text.encode("cp1251"), is_all=True))
    assert charset in ("windows-1251", "unknown-8bit")
