"""The demo's library: the pages of `pages.toml`, maps drawn from the valley's own ground, and a few tunes."""

import io
import tomllib
import wave
from pathlib import Path

import numpy as np

from sitl.demo import atlas

NOTICE_NAME = "Water point.txt"
NOTICE = "Demo notice: the water point at the school is open from 08:00 to 18:00.\nBring your own container.\n"

_RATE_HZ = 22_050
_SCALE = (0, 2, 4, 7, 9, 12, 14, 16)  # pentatonic, in semitones
_BEAT_S = 0.375
_TUNES = ("Morning", "Market day", "The river", "Up the hill", "Rain", "The ferry", "Evening", "Lullaby")


def local_notice(area: str) -> tuple[str, str]:
    """Its name and its text."""
    safe = "".join(letter if letter.isalnum() or letter in " -'" else "_" for letter in area)
    return f"Notices/Clinic hours at {safe}.txt", f"Demo notice: the nurse is at {area} on Tuesdays, from 09:00.\n"


def _wav(notes: list[int], beat_s: float) -> bytes:
    """As a music box would play them: each note rings on under the next."""
    beat, time_s = round(beat_s * _RATE_HZ), np.arange(2 * _RATE_HZ) / _RATE_HZ
    tones = {
        note: sum(
            np.exp(-3 * partial * time_s) * np.sin(2 * np.pi * 392 * 2 ** (note / 12) * partial * time_s) / partial**2
            for partial in (1, 2, 3)
        )
        for note in set(notes)
    }
    sound = np.zeros(beat * len(notes) + len(time_s))
    for number, note in enumerate(notes):
        sound[number * beat :][: len(time_s)] += tones[note]
    with wave.open(file := io.BytesIO(), "wb") as writer:
        writer.setparams((1, 2, _RATE_HZ, 0, "NONE", ""))
        writer.writeframes((sound[: beat * len(notes)] * 8000).astype("<i2").tobytes())
    return file.getvalue()


def _tune(seed: int) -> list[int]:
    """Two phrases that wander by small steps and come home, in the form AABA."""
    chance = np.random.default_rng(seed)
    first, second = (
        [*(_SCALE[abs(step) % len(_SCALE)] for step in np.cumsum(chance.choice([-2, -1, 1, 1, 2], 14))), 0, -12]
        for _ in range(2)
    )
    return first + first + second + first


def make_library(folder: Path) -> Path:
    pages = tomllib.loads(Path(__file__).with_name("pages.toml").read_text("utf-8"))
    files = {name: text.encode() for name, text in pages.items()}
    files |= {f"Maps/{name}.png": picture for name, picture in atlas.sheets().items()}
    files |= {f"Radio/{name}.wav": _wav(_tune(seed), _BEAT_S) for seed, name in enumerate(_TUNES)}
    files["Radio/Chime.wav"] = _wav([5, 9, 12] * 5, 1)
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    return folder
