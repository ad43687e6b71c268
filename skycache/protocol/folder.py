"""Reading a person's folder: which files are content, and their manifests."""

import os
import stat
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from skycache.config.units import format_size
from skycache.errors import UserError
from skycache.protocol.content_types import content_type_of, described
from skycache.protocol.manifest import Manifest, canonical_name
from skycache.protocol.segments import MAX_OBJECT_BYTES, SEGMENT_BYTES, digest

MAX_DEPTH = 64

_LITTER = {"thumbs.db", "desktop.ini", "__macosx", "$recycle.bin", "system volume information", "lost+found"}
_TEMPORARY = (".part", ".partial", ".filepart", ".crdownload", ".opdownload", ".crswap", ".!qb", ".!ut", ".tmp")
_PROGRESS_NOTES = (".aria2", ".lftp-pget-status", ".ytdl")  # kept beside a download that has its final name


class Found(NamedTuple):
    name: str
    path: str
    size_bytes: int
    stamp: int


def stamp_of(status: os.stat_result) -> int:
    """A number that changes whenever the file does. Tools can put mtime back, but not ctime."""
    return hash((status.st_size, status.st_mtime_ns, status.st_ctime_ns))


def look_at(name: str, path: str) -> Found:
    """Raises ValueError, with the cure, for what cannot be content."""
    status = os.stat(path)  # noqa: PTH116 - a Path for each of 100,000 files is slow
    if not stat.S_ISREG(status.st_mode):
        raise ValueError("it is not a plain file")
    if status.st_size > MAX_OBJECT_BYTES:
        raise ValueError(f"it is over the limit of {format_size(MAX_OBJECT_BYTES)}; split it")
    if not os.access(path, os.R_OK):
        raise ValueError("it may not be read; change its permissions")
    try:
        return Found(canonical_name(name), path, status.st_size, stamp_of(status))
    except ValueError as error:
        raise ValueError(f"{error}; rename it") from None


def _refuse_download(name: str, size_bytes: int, downloads: set[str]) -> None:
    """A paused download is neither open nor changing. Only the temporary names in its folder give it away."""
    if name in downloads:
        raise ValueError("its name marks it as unfinished; if it is whole, rename it")
    for note in (name + suffix for suffix in _PROGRESS_NOTES):
        if note in downloads:
            raise ValueError(f"{note!r} marks it as unfinished; if it is whole, delete that")
    # A browser reserves the final name with an empty file, and may add letters after the stem of the other.
    if not size_bytes and any(other.startswith(name.partition(".")[0] + ".") for other in downloads):
        raise ValueError("it is empty, and a download of that name is unfinished; finish or delete the download")


def walk(folder: Path, skipped: Callable[[str], None]) -> Iterator[Found]:
    """Every file that is content. Hidden files and litter are passed over; `skipped` hears of the rest."""
    root = folder.resolve()
    names = set()

    def visit(path: str, prefix: str) -> Iterator[Found]:
        entries = sorted(os.scandir(path), key=lambda entry: entry.name)
        downloads = {entry.name for entry in entries if entry.name.lower().endswith(_TEMPORARY + _PROGRESS_NOTES)}
        for entry in entries:
            if entry.name.startswith((".", "~$")) or entry.name.lower() in _LITTER:
                continue
            try:
                if entry.is_dir(follow_symlinks=False):
                    if prefix.count("/") >= MAX_DEPTH:
                        raise ValueError(f"it is more than {MAX_DEPTH} folders deep; move it up")
                    if entry.name.endswith(".download"):  # Safari's; a file of that name is part of a saved page
                        raise ValueError("its name marks it as unfinished; if it is whole, rename it")
                    yield from visit(entry.path, f"{prefix}{entry.name}/")
                    continue
                if entry.is_symlink() and not Path(os.path.realpath(entry.path)).is_relative_to(root):
                    raise ValueError("it is a link to outside the folder; copy it in")
                found = look_at(prefix + entry.name, entry.path)
                if downloads:
                    _refuse_download(entry.name, found.size_bytes, downloads)
                if found.name in names:
                    raise ValueError("another file's name looks the same; rename one")
                names.add(found.name)
                yield found
            except (OSError, ValueError) as error:
                skipped(f"skipping {entry.path!r}: {getattr(error, 'strerror', error)}")

    return visit(str(root), "")


def require_content(folder: Path) -> None:
    problems: list[str] = []
    try:
        if next(walk(folder, problems.append), None) is None:
            reason = problems[0] if problems else "hidden files do not count"
            raise UserError(f"the folder {folder} has no files to serve ({reason}); put some in, or name another")
    except OSError as error:
        raise UserError(f"cannot read the folder {folder}: {error.strerror}; check the path") from None


def read_manifest(found: Found, stop: threading.Event | None = None) -> Manifest:
    """Hash a file. Raises OSError if it cannot be read, changes meanwhile, or `stop` is set."""
    hashes: list[str] = []
    content_type = content_type_of(found.name)
    with Path(found.path).open("rb") as file:
        while data := file.read(SEGMENT_BYTES):
            if stop and stop.is_set():
                raise InterruptedError(0, "stopped")
            if not hashes:
                content_type = described(found.name, data, is_all=len(data) == found.size_bytes)
            hashes.append(digest(data))
        if stamp_of(os.fstat(file.fileno())) != found.stamp or file.tell() != found.size_bytes:
            raise OSError(0, "it changed while it was being read")
    return Manifest.of(found.name, found.size_bytes, hashes, content_type)
