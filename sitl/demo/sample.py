"""A generated library for the demo. Its texts are placeholders, and its large files are seeded noise."""

import io
import math
import random
import struct
import wave
import zlib
from pathlib import Path

NOTICE = "Demo notice: the water point at the school is open from 08:00 to 18:00.\nBring your own container.\n"

_TEXTS = {
    "Guides/First aid.txt": "This is a sample file in the Skycache demo.",
    "Guides/Agua potable.txt": "Este es un archivo de muestra.",
    "Guides/Réunir sa famille.txt": "Ceci est un fichier d’exemple.",
    "Guides/الإسعافات الأولية.txt": "هذا ملف تجريبي.",
    "Guides/What is open? (100% & more).txt": "This is a sample file with an awkward name.",
    "Shelters/index.html": '<!doctype html><meta name="viewport" content="width=device-width"><title>Shelters</title>'
    '<link rel="stylesheet" href="style.css"><h1>Shelters</h1><p>A sample site.</p>'
    '<img src="../Maps/Valley.png" alt="A sample map">',
    "Shelters/style.css": "body { font: 18px sans-serif; margin: 1em } img { max-width: 100% }",
}


def _map_png(side: int = 320) -> bytes:
    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    def pixel(x: int, y: int) -> bytes:
        height = math.sin(x / 50) + math.cos(y / 70) + math.sin((x + y) / 90)
        return (
            b"\x6f\xa8\xdc" if abs(height) < 0.08 else bytes((170 + 20 * round(height), 205 + 8 * round(height), 160))
        )

    rows = b"".join(b"\0" + b"".join(pixel(x, y) for x in range(side)) for y in range(side))
    return (
        b"\x89PNG\r\n\x1a\n"
        + chunk(b"IHDR", struct.pack(">IIBBBBB", side, side, 8, 2, 0, 0, 0))
        + chunk(b"IDAT", zlib.compress(rows))
        + chunk(b"IEND", b"")
    )


def _chime_wav(rate_hz: int = 8000) -> bytes:
    notes = (
        bytes(
            int(128 + 50 * math.exp(-3 * n / rate_hz) * math.sin(math.tau * hz * n / rate_hz)) for n in range(rate_hz)
        )
        for hz in (523, 659, 784)
    )
    with wave.open(file := io.BytesIO(), "wb") as sound:
        sound.setparams((1, 1, rate_hz, 0, "NONE", ""))
        sound.writeframes(b"".join(notes) * 5)
    return file.getvalue()


def make_library(folder: Path) -> Path:
    chance = random.Random(0)
    files = {name: f"{text}\n".encode() for name, text in _TEXTS.items()}
    files |= {
        "Maps/Valley.png": _map_png(),
        "Radio/Chime.wav": _chime_wav(),
        "Maps/Whole region.pack": chance.randbytes(45 << 20),
    }
    files |= {
        f"Maps/Sheet {number:02}.pack": chance.randbytes(chance.randint(1 << 20, 3 << 20)) for number in range(1, 37)
    }
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    return folder
