"""Reading a person's folder: which files are content, and their manifests."""

import os
import re
import stat
import threading
from collections.abc import Callable, Container, Iterator
from pathlib import Path
from typing import NamedTuple

from skycache.config.units import format_size
from skycache.errors import UserError
from skycache.protocol.content_types import content_type_of, described
from skycache.protocol.manifest import Manifest, canonical_name
from skycache.protocol.segments import MAX_OBJECT_BYTES, SEGMENT_BYTES, digest

MAX_DEPTH = 64
MAX_LINKED = 50_000  # names behind linked folders: a few dozen links can make billions
TOO_MANY_LINKED = f"linked folders already give {MAX_LINKED:,} names; copy it in, or remove some links"
TWIN = "another file's name looks the same; rename one"

_LITTER = re.compile(
    r"(\.|~\$).*|RECYCLER|Icon\r|(?i:(eh)?thumbs\.db|desktop\.ini|__macosx|\$recycle\.bin|system volume information"
    r"|lost\+found|lost\.dir|found\.\d{3}|@eadir|network trash folder)",
    re.DOTALL,
)
_TEMPORARY = (".part", ".partial", ".filepart", ".crdownload", ".opdownload", ".crswap", ".!qb", ".!ut", ".tmp")
_PROGRESS_NOTES = (".aria2", ".lftp-pget-status", ".ytdl")  # kept beside a download that has its final name


class Found(NamedTuple):
    name: str
    path: str
    size_bytes: int
    stamp: int
    modified_unix_s: int = 0


class Folder(NamedTuple):
    prefix: str  # as it is spelt on the disk: empty, or with a slash at the end
    route: tuple[str, ...]  # where each folder really is, from the top down to this one

    @property
    def path(self) -> str:
        return f"{self.route[0].rstrip('/')}/{self.prefix}"

    @property
    def is_linked(self) -> bool:
        return self.path.rstrip("/") != self.route[-1].rstrip("/")


class Entry(NamedTuple):
    path: str
    what: Found | Folder | str  # or why it is left out
    is_link: bool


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
    return Found(_checked(name), path, status.st_size, stamp_of(status), int(status.st_mtime))


def _checked(name: str) -> str:
    try:
        return canonical_name(name)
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


def is_within(path: str, folder: str) -> bool:
    return f"{path}/".startswith(f"{folder.rstrip('/')}/")


def is_litter(leaf: str) -> bool:
    return _LITTER.fullmatch(leaf) is not None


def stem_of(path: str) -> str:
    """What a file has in common with every name that can mark it as unfinished."""
    return path.rpartition("/")[2].partition(".")[0]


def _examine(folder: Folder, leaf: str, mode: int, downloads: set[str]) -> Found | Folder:
    path, real = folder.path + leaf, f"{folder.route[-1].rstrip('/')}/{leaf}"
    if stat.S_ISLNK(mode):
        real = os.path.realpath(path)
        if not is_within(real, folder.route[0]):
            raise ValueError("it is a link to outside the folder; copy it in")
        if not os.path.exists(path):  # noqa: PTH110
            raise ValueError("it is a link that leads nowhere; mend or delete it")
        mode = os.stat(path).st_mode  # noqa: PTH116
    if not stat.S_ISDIR(mode):
        found = look_at(folder.prefix + leaf, path)
        if downloads:
            _refuse_download(leaf, found.size_bytes, downloads)
        return found
    if any(is_within(above, real) for above in folder.route):
        raise ValueError("it is a link to a folder that it is in, which would never end; delete it")
    if len(folder.route) > MAX_DEPTH:
        raise ValueError(f"it is more than {MAX_DEPTH} folders deep; move it up")
    if leaf.endswith(".download"):  # Safari's; a file of that name is part of a saved page
        raise ValueError("its name marks it as unfinished; if it is whole, rename it")
    _checked(folder.prefix + leaf)
    return Folder(f"{folder.prefix}{leaf}/", (*folder.route, real))


def entries_of(folder: Folder, stems: Container[str] | None = None) -> Iterator[Entry]:
    """All but hidden files and litter, or only those with these stems. Raises OSError if it cannot be listed."""
    leaves = os.listdir(folder.path)  # noqa: PTH208 - a Path for each of 100,000 files is slow
    leaves = sorted(leaves if stems is None else (leaf for leaf in leaves if stem_of(leaf) in stems))
    downloads = {leaf for leaf in leaves if leaf.lower().endswith(_TEMPORARY + _PROGRESS_NOTES)}
    for leaf in (leaf for leaf in leaves if not is_litter(leaf)):
        path, mode = folder.path + leaf, 0
        try:
            mode = os.lstat(path).st_mode
            what: Found | Folder | str = _examine(folder, leaf, mode, downloads)
        except OSError as error:
            what = str(error.strerror)
        except ValueError as error:
            what = str(error)
        yield Entry(what.path if isinstance(what, Found) else path, what, stat.S_ISLNK(mode))


def walk(folder: Path, skipped: Callable[[str], None]) -> Iterator[Found]:
    """Every file that is content. Hidden files and litter are passed over; `skipped` hears of the rest."""
    names: set[str] = set()
    linked = 0

    def visit(folder: Folder) -> Iterator[Found]:
        nonlocal linked
        is_linked = folder.is_linked
        for path, what, _ in entries_of(folder):
            linked += is_linked
            if isinstance(what, Folder) and what.is_linked and linked >= MAX_LINKED:
                what = TOO_MANY_LINKED
            if isinstance(what, Folder):
                try:
                    yield from visit(what)
                except OSError as error:
                    skipped(f"skipping {path!r}: {error.strerror}")
            elif isinstance(what, Found) and what.name not in names:
                names.add(what.name)
                yield what
            else:
                skipped(f"skipping {path!r}: {what if isinstance(what, str) else TWIN}")

    return visit(Folder("", (os.path.realpath(folder),)))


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
