"""What a reader guessed or left out of a person's file. It is logged, unless a caller gathers it to show itself."""

import contextlib
import logging
from collections.abc import Iterator
from contextvars import ContextVar

log = logging.getLogger(__name__)

_gathered: ContextVar[list[str] | None] = ContextVar("gathered", default=None)


def caution(text: str) -> None:
    if (gathered := _gathered.get()) is None:
        log.warning("%s", text)
    elif text not in gathered:
        gathered.append(text)


@contextlib.contextmanager
def gathering(*, quiet: bool) -> Iterator[list[str]]:
    """The cautions of a block, each once. If it fails they are dropped, so that a refusal stays one line."""
    gathered: list[str] = []
    token = _gathered.set(gathered)
    try:
        yield gathered
    finally:
        _gathered.reset(token)
    for text in () if quiet else gathered:
        caution(text)
