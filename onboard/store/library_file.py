"""A finished file in a library, and how far the node knows its bytes."""

from dataclasses import dataclass, field

from skycache.protocol.folder import Found
from skycache.protocol.manifest import Manifest
from skycache.protocol.segments import segment_count


@dataclass(slots=True)
class Progress:
    content_type: str = ""
    hashes: list[str] = field(default_factory=list)
    era: int = 0


@dataclass(frozen=True, slots=True)
class Unhashed:
    """A file as residents can have it before it has a manifest. Its tag is never given to other bytes."""

    found: Found
    content_type: str
    tag: str
    era: int


@dataclass(slots=True, eq=False)
class LibraryFile:
    found: Found
    manifest: Manifest | None = None
    verified: int = 0  # the segments that have been read from this very drive, and were right
    seen_s: float = 0
    progress: Progress | None = None
    unhashed: Unhashed | None = None

    @property
    def ends(self) -> int:
        """The first and last segments."""
        count = segment_count(self.found.size_bytes)
        return 1 | 1 << count - 1 if count else 0

    @property
    def is_confirmed(self) -> bool:
        """Two drives can agree in names, sizes and dates, so a manifest on record must be seen to fit."""
        return self.manifest is not None and not self.ends & ~self.verified

    def doubt(self) -> None:
        """The drive may be another."""
        self.verified, self.seen_s, self.unhashed = 0, 0, None
