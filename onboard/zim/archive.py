"""A Kiwix archive as a site: what it is, what is at a path, and which articles have a title."""

import re
from typing import NamedTuple

from onboard.zim import search
from onboard.zim.blocks import Blocks, Read
from onboard.zim.clusters import MAX_WHOLE_BYTES, Cluster, Extent, Stream
from onboard.zim.directory import Directory
from onboard.zim.memory import Memory
from onboard.zim.records import MAX_RECORD_BYTES, Record, one_line
from onboard.zim.titles import MAX_TITLE_LETTERS

_MAX_METADATA_LETTERS = {b"Title": 120, b"Description": 400, b"Language": 100, b"Counter": 4000}
_OLD_NAMESPACES = (b"A", b"I", b"J", b"-")
_ICONS = (
    (b"M", b"Illustration_48x48@1"),
    (b"-", b"favicon"),
    (b"-", b"favicon.png"),
    (b"I", b"favicon.png"),
    (b"I", b"favicon"),
)
_PAGES_COUNTED = re.compile(r"(?:^|;)text/html(?:; ?[\w-]+=[a-zA-Z][\w-]*)*=([0-9]{1,10})")


class Entry(NamedTuple):
    path: str  # as it follows the archive's name in an address, before quoting
    title: str
    content_type: str
    cluster: int
    blob: int


class About(NamedTuple):
    """A text that the archive does not give is empty."""

    title: str
    description: str
    language: str  # ISO 639-3, with commas between several
    articles: int | None
    icon: Entry | None

    @property
    def has_icon(self) -> bool:
        return self.icon is not None


def _entry(directory: Directory, record: Record) -> Entry:
    is_bare = directory.header.is_new_layout and record.namespace == b"C"
    path = record.path if is_bare else record.namespace + b"/" + record.path
    title = one_line(record.title, MAX_TITLE_LETTERS)
    return Entry(path.decode(errors="replace"), title, directory.types[record.kind], record.target, record.blob)


def _meanings(path: bytes, *, is_new_layout: bool) -> list[tuple[bytes, bytes]]:
    """The namespaces and paths that an address may stand for. Links outlive layouts, so each takes the other's too."""
    named = [(path[:1], path[2:])] if path[1:2] == b"/" else []
    if not is_new_layout:
        return named + [(namespace, path) for namespace in _OLD_NAMESPACES]
    return [(b"C", path)] + [(b"M" if namespace == b"M" else b"C", rest) for namespace, rest in named]


async def _metadata(directory: Directory, name: bytes) -> str:
    if not (record := await directory.find(b"M", name)):
        return ""
    blob, letters = await (await Cluster.open(directory, record.target)).blob(record.blob), _MAX_METADATA_LETTERS[name]
    return one_line(await blob.read(0, 4 * letters), letters)


async def _icon(directory: Directory) -> Entry | None:
    for namespace, path in _ICONS:
        if (record := await directory.find(namespace, path)) and directory.types[record.kind].startswith("image/"):
            return _entry(directory, record)
    return None


async def _main_page(directory: Directory) -> Record | None:
    named = await directory.find(b"W", b"mainPage")
    if not named and directory.header.main_page is not None:
        named = await directory.resolve(directory.header.main_page)
    return named or next(iter(await (await search.TitleOrder.open(directory)).search("", 0, 1)), None)


class Zim:
    """Cheap to make for each request. Any method may raise Damaged, or whatever `read` raises."""

    def __init__(self, memory: Memory, archive_id: str, size_bytes: int, read: Read) -> None:
        self._answers, self._id = memory.answers, archive_id
        self._blocks = Blocks(memory, archive_id, size_bytes, read)

    async def about(self) -> About:
        directory = await Directory.open(self._blocks)
        title, description, language, counter = [await _metadata(directory, name) for name in _MAX_METADATA_LETTERS]
        articles = sum(map(int, _PAGES_COUNTED.findall(counter))) or None
        return About(title, description, language, articles, await _icon(directory))

    async def main_path(self) -> str | None:
        """The first article's, if it names no main page."""
        directory = await Directory.open(self._blocks)
        main = await _main_page(directory)
        return _entry(directory, main).path if main else None

    async def find(self, path: str) -> Entry | None:
        """Redirects are followed, so the entry's path may be another."""
        key = (self._id, "entry", path)
        entry: Entry | None = self._answers.get(key)
        if entry or len(path) > MAX_RECORD_BYTES:
            return entry
        directory = await Directory.open(self._blocks)
        for meaning in _meanings(path.encode(errors="surrogatepass"), is_new_layout=directory.header.is_new_layout):
            if record := await directory.find(*meaning):
                entry = _entry(directory, record)
                self._answers.put(key, entry, 4 * (len(path) + len(entry.path) + len(entry.title)))
                return entry
        return None

    async def content(self, entry: Entry) -> bytes | Extent | Stream:
        """An Extent if it is not compressed, and a Stream if it is and has more than MAX_WHOLE_BYTES."""
        key = (self._id, "content", entry.cluster, entry.blob)
        content: bytes | Extent | None = self._answers.get(key)
        if content is not None:
            return content
        cluster = await Cluster.open(await Directory.open(self._blocks), entry.cluster)
        blob = await cluster.blob(entry.blob)
        if not cluster.compression:
            self._answers.put(key, extent := Extent(cluster.offset + blob.start, blob.length), 0)
            return extent
        if blob.length > MAX_WHOLE_BYTES:
            return blob
        content = await blob.read(0, blob.length)
        self._answers.put(key, content, blob.length)  # popular pages lie in more clusters than could be kept
        return content

    async def search(self, query: str, start: int, count: int) -> list[Entry]:
        """Articles by their own titles and their redirects', the best first. An empty query lists them in order."""
        directory = await Directory.open(self._blocks)
        return [_entry(directory, record) for record in await search.search(directory, query, start, count)]
