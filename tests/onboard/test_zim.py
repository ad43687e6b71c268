"""The reader of Kiwix archives, on real ones, on our own, and on broken ones."""

import asyncio
import contextlib
import lzma
import random
import struct
import subprocess
import tracemalloc

import pytest
import zstandard

from onboard.clock import now_s
from onboard.zim import Damaged, Extent, Memory, Stream, Zim, search
from onboard.zim.memory import BUDGET_BYTES
from onboard.zim.unpacker import Unpacker
from skycache.protocol.zim_header import check_header, parse_header
from tests.support.http import MIB, noise
from tests.support.needs import need
from tests.support.zims import ICON, Item, Redirect, write_zim

FILM = noise(100_000)
TITLES = ["Water", "Waterborne disease", "Drinking water", "Backwaters", "Água potável", "Lesson 10", "Lesson 2"]
TITLES += ["Children's health", "Battle of Hastings", "HIV", "饮用水"]
LAYOUTS = pytest.mark.parametrize("layout", ["old", "new"])


class Missing(Exception):
    pass


class Archive(Zim):
    def __init__(self, data, memory=None, name="a", missing=range(0)):
        self.data, self.missing, self.reads = data, missing, []
        super().__init__(memory or Memory(), name, len(data), self.read)

    async def read(self, offset, length):
        assert 0 <= offset < offset + length <= len(self.data) and length <= MIB
        self.reads.append((offset, length))
        await asyncio.sleep(0)
        if offset < self.missing.stop and self.missing.start < offset + length:
            raise Missing
        return self.data[offset : offset + length]

    async def get(self, path):
        entry = await self.find(path)
        content = entry and await self.content(entry)
        if isinstance(content, Extent):
            assert content.offset + content.length <= len(self.data)
            return self.data[content.offset :][: content.length]
        return await content.read(0, content.length) if isinstance(content, Stream) else content

    async def titles(self, query, start=0, count=20):
        return [entry.title for entry in await self.search(query, start, count)]


def site(layout):
    pages, media = ("A/", "I/") if layout == "old" else ("", "")
    return [
        *(
            Item(pages + title.replace(" ", "_"), f"<html><title>{title}</title>{title}</html>".encode(), title)
            for title in TITLES
        ),
        Redirect(pages + "H2O", pages + "Water", "H2O"),
        Redirect(pages + "Waters", pages + "Water", "Waters"),
        Redirect(pages + "Water_film", media + "water.webm", "Water film"),
        Item(pages + "water.css", b"p {}", "Water style", "text/css"),
        Item(media + "water.webm", FILM, "", "video/webm"),
    ]


@pytest.fixture
def written(tmp_path):
    return lambda entries, **options: write_zim(tmp_path / "a.zim", entries, **options).read_bytes()


def patched(data, offset, replacement):
    return data[:offset] + replacement + data[offset + len(replacement) :]


@contextlib.contextmanager
def allocating_under(limit_bytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < limit_bytes
    finally:
        tracemalloc.stop()


async def assert_same_as_zimdump(path):
    archive = Archive(path.read_bytes())
    listed = subprocess.check_output(["zimdump", "list", "--details", path], text=True)
    blocks = ("\n" + listed).split("\npath: ")[1:]
    assert len(blocks) > 10
    for block in blocks:
        name, *lines = block.splitlines()
        facts = {key: value.strip() for key, _, value in (line.removeprefix("* ").partition(":") for line in lines)}
        entry = await archive.find(name)
        if facts["type"] == "redirect":
            target = blocks[int(facts["redirect index"])].splitlines()[0]
            assert entry == await archive.find(target) and entry.path != name
        else:
            assert (entry.path, entry.content_type) == (name, facts["mime-type"])
            assert await archive.get(name) == subprocess.check_output(
                ["zimdump", "show", f"--idx={facts['idx']}", path]
            )


@pytest.mark.slow
@LAYOUTS
async def test_every_entry_of_a_real_archive_is_what_zimdump_gives(shared, layout):
    need("zimdump")
    await assert_same_as_zimdump(shared / f"zim/wikibooks-{layout}-layout.zim")


@pytest.mark.slow
@pytest.mark.parametrize(("layout", "compression", "extended"), [("old", "xz", False), ("new", "zstd", True)])
async def test_the_archives_that_tests_write_are_sound(tmp_path, layout, compression, extended):
    need("zimdump", "zimcheck")
    entries = site(layout)
    path = write_zim(
        tmp_path / "a.zim", entries, layout=layout, compression=compression, extended=extended, main=entries[0].path
    )
    subprocess.run(["zimcheck", "--checksum", "--integrity", "--main", "--favicon", path], check=True)
    await assert_same_as_zimdump(path)


@LAYOUTS
async def test_a_real_archive_has_a_title_an_icon_and_articles(shared, layout):
    archive = Archive((shared / f"zim/wikibooks-{layout}-layout.zim").read_bytes())
    about = await archive.about()
    assert (about.title, about.language) == ("Wikibooks", "bel")
    assert (await archive.main_path()).removeprefix("A/") == "Першая_старонка.html"
    assert (await archive.get(about.icon.path)).startswith(b"\x89PNG")
    assert (await archive.titles("урок ІТАЛЬЯНСКАЯ"))[:2] == ["Італьянская мова/Урок 1", "Італьянская мова/Урок 2"]


@LAYOUTS
@pytest.mark.parametrize("compression", ["none", "xz", "zstd"])
@pytest.mark.parametrize("extended", [False, True])
async def test_contents_are_byte_for_byte(written, layout, compression, extended):
    items = [*site(layout), Item("A/empty", b""), Item("A/long", noise(300_000) + bytes(300_000))]
    archive = Archive(written(items, layout=layout, compression=compression, extended=extended))
    for item in items:
        if isinstance(item, Item):
            assert await archive.get(item.path) == item.content
    assert isinstance(await archive.content(await archive.find("I/water.webm")), Extent)


@pytest.mark.parametrize(("layout", "path"), [("old", "A/Water"), ("new", "Water")])
async def test_either_layouts_paths_and_redirects_lead_to_the_one_path(written, layout, path):
    archive = Archive(written(site(layout), layout=layout))
    assert {(await archive.find(each)).path for each in ("Water", "A/Water", "H2O", "A/H2O")} == {path}
    for absent in ("", "water", "Wate", "A/", "~/~", "\udcff", "Water\0", "W" * 100_000):
        assert await archive.find(absent) is None


@LAYOUTS
async def test_what_an_archive_says_of_itself_is_bounded_and_may_be_absent(written, layout):
    entries = site(layout)
    archive = Archive(written(entries, layout=layout, main=entries[0].path, title="Two\r\nlines " + "x" * MIB))
    about = await archive.about()
    assert (about.title, about.articles) == ("Two lines " + "x" * 110, len(TITLES))
    assert await archive.main_path() == entries[0].path
    assert await archive.get(about.icon.path) == ICON
    bare = Archive(written(entries, layout=layout, title="", icon=None))
    about = await bare.about()
    assert (about.title, about.has_icon, (await bare.main_path()).removeprefix("A/")) == ("", False, "Backwaters")
    assert await Archive(written([], layout=layout)).main_path() is None


async def test_a_content_type_cannot_add_a_header(written):
    types = {"text/html\r\nSet-Cookie: a=b": "application/octet-stream", "text/html; charset=utf-8": None}
    for given, expected in types.items():
        assert (await Archive(written([Item("a", b"", "", given)])).find("a")).content_type == (expected or given)


TITLE_LISTS = pytest.mark.parametrize(
    ("layout", "title_lists"), [("old", ["header"]), ("new", ["header"]), ("new", ["v0"]), ("new", ["v1"]), ("new", [])]
)


@TITLE_LISTS
async def test_titles_are_found_as_people_type_them(written, layout, title_lists):
    archive = Archive(written(site(layout), layout=layout, title_lists=title_lists))
    found = {
        "WATER": ["Water", "Waterborne disease", "Drinking water", "Backwaters"],
        "potavel  agua": ["Água potável"],
        "childrens": ["Children's health"],
        "h2o": ["Water"],
        "lesson": ["Lesson 2", "Lesson 10"],
        "lesson ١٠": ["Lesson 10"],
        "水": ["饮用水"],
        "water lesson": [],
        "?": [],
        "\udcff" * 10_000: [],
    }
    assert {query: await archive.titles(query) for query in found} == found
    assert await archive.titles("water", 1, 2) == found["WATER"][1:3]
    assert await archive.titles("", 0, 3) == ["Água potável", "Backwaters", "Battle of Hastings"]
    assert sorted(await archive.titles("")) == sorted(TITLES)


@TITLE_LISTS
@pytest.mark.parametrize("limit", ["MAX_INDEXED_ENTRIES", "MAX_INDEX_BYTES", "_MAX_NAMES_BYTES"])
async def test_too_many_titles_are_searched_by_their_beginnings(written, monkeypatch, layout, title_lists, limit):
    monkeypatch.setattr(search, limit, 5)
    archive = Archive(written(site(layout), layout=layout, title_lists=title_lists))
    found = {
        "water": ["Water", "Waterborne disease"],
        "battle OF hast": ["Battle of Hastings"],
        "hiv": ["HIV"],
        "~": [],
    }
    assert {query: await archive.titles(query) for query in found} == found
    assert await archive.titles("water", 1, 5) == ["Waterborne disease"]
    assert sorted(await archive.titles("")) == sorted(TITLES)
    assert await archive.titles("", 1, 1) == ["Battle of Hastings"]


async def test_thousands_of_titles_are_indexed_once_and_in_order(written):
    data, memory = written([Item(f"p{number}", b"", f"Page {number}") for number in range(5000)]), Memory()
    first, second = Archive(data, memory), Archive(data, memory)
    pages = await asyncio.gather(first.titles("", 995, 10), second.titles("page", 995, 10))
    assert pages == [[f"Page {number}" for number in range(995, 1005)]] * 2
    assert len(second.reads) < 10 < len(first.reads)


async def test_archives_whose_indexes_do_not_fit_together_take_turns(written, monkeypatch):
    monkeypatch.setattr("onboard.zim.memory.MAX_INDEX_BYTES", 500)
    data, memory = written(site("new")), Memory()
    first, second = Archive(data, memory, "first"), Archive(data, memory, "second")
    found = [await archive.titles("hastings") for archive in (first, second, first, second)]
    assert [bool(titles) for titles in found] == [True, True, False, True]
    assert await first.titles("battle") == ["Battle of Hastings"]
    monkeypatch.setattr(search, "now_s", lambda: now_s() + search.REINDEX_S)
    assert await first.titles("hastings") == ["Battle of Hastings"]


@pytest.mark.parametrize("limit", [1, 100])
async def test_a_loop_of_redirects_is_refused_and_hides_nothing_else(written, monkeypatch, limit):
    monkeypatch.setattr(search, "MAX_INDEXED_ENTRIES", limit)
    entries = [Redirect("a", "ab"), Redirect("ab", "a"), Redirect("abc", "abc"), Item("abcd", b"")]
    archive = Archive(written(entries, title_lists=["header"]))
    for path in ("a", "abc"):
        with pytest.raises(Damaged, match="loop"):
            await archive.find(path)
    assert await archive.titles("a") == ["abcd"]


@pytest.fixture
def unpackers(monkeypatch):
    begun, begin = [], Unpacker._begin
    monkeypatch.setattr(Unpacker, "_begin", lambda self, packed: begun.append(1) or begin(self, packed))
    return begun


async def test_readers_of_a_cluster_share_one_unpacking(written, unpackers):
    items = [Item(f"p{number:02}", noise(40_000, number)) for number in range(20)]
    data, memory = written(items), Memory()
    assert await asyncio.gather(*(Archive(data, memory).get(item.path) for item in items)) == [i.content for i in items]
    assert len(unpackers) == 1


async def test_a_crowd_in_many_clusters_stays_within_the_budget(written):
    items = [Item(f"p{number}", bytes([number]) * 250_000) for number in range(200)]
    data, memory = written(items), Memory()

    async def is_right(item):
        return await Archive(data, memory).get(item.path) == item.content

    with allocating_under(BUDGET_BYTES):
        assert all(await asyncio.gather(*map(is_right, items)))


async def test_a_missing_segment_is_only_its_own_readers_trouble(written):
    page = noise(900_000)
    data = written([Item("page", page, "Page")])
    for hole in (0, 500_000, parse_header(data, len(data)).path_list_offset):
        memory = Memory()
        unlucky, lucky = Archive(data, memory, missing=range(hole, hole + 1)), Archive(data, memory)
        with pytest.raises(Missing):
            await unlucky.get("page")
        assert (await lucky.get("page"), await lucky.titles("page")) == (page, ["Page"])


async def test_a_reader_that_leaves_spoils_nothing(written):
    page = noise(900_000)
    archive = Archive(written([Item("page", page)]))
    task = asyncio.create_task(archive.get("page"))
    while not any(length > 100_000 for _, length in archive.reads):
        await asyncio.sleep(0)
    task.cancel()
    assert await archive.get("page") == page


@pytest.mark.parametrize("compression", ["xz", "zstd"])
async def test_a_large_compressed_entry_is_streamed(written, unpackers, compression):
    large = b"".join(noise(1000, number) * 100 for number in range(160))
    archive = Archive(written([Item("large", large)], compression=compression))
    stream, offset = await archive.content(await archive.find("large")), 0
    with allocating_under(14 * MIB):
        while piece := await stream.read(offset, 128 << 10):
            assert piece == large[offset : offset + len(piece)]
            offset += len(piece)
    assert (offset, stream.length, len(unpackers)) == (len(large), len(large), 1)
    for start in (7_000_001, 5):
        assert await stream.read(start, 300_000) == large[start : start + 300_000]


def zstd_frame(*blocks, window_log=20):
    return b"\x28\xb5\x2f\xfd\0" + bytes([window_log - 10 << 3]) + b"".join(blocks)


def raw_block(data):
    return (len(data) << 3).to_bytes(3, "little") + data


ZEROS = (128 << 13 | 2).to_bytes(3, "little") + b"\0"


@pytest.mark.parametrize(
    ("compression", "packed", "refusal"),
    [
        (5, zstd_frame(raw_block(struct.pack("<II", 8, 1 << 31)), ZEROS * 20_000), "limit of 64 MiB"),
        (5, zstd_frame(raw_block(struct.pack("<II", 8, 9)), ZEROS, window_log=31), "too much memory"),
        (5, zstd_frame(raw_block(b"a" * 3) * 300_000)[:100], "cut short"),
        (5, zstd_frame(raw_block(b"") * 500_000), "nothing in it"),
        (5, zstandard.compress(struct.pack("<II", 8, 100)), "shorter"),
        (5, zstandard.compress(struct.pack("<II", 8, 4)), "out of order"),
        (4, lzma.compress(struct.pack("<II", 8, 1 << 31) + bytes(16 * MIB), preset=0), "limit of 64 MiB"),
        (1, struct.pack("<II", 8, 1 << 31), "past the end"),
        (3, b"BZh", "bzip2"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_bombs_and_lies_are_refused_in_little_memory(written, compression, packed, refusal):
    archive = Archive(written([Item("bomb", b"")], compression=(compression, lambda _: packed)))
    with (
        pytest.raises(Damaged, match=refusal),
        contextlib.nullcontext() if len(packed) > MIB else allocating_under(8 * MIB),
    ):
        await archive.get("bomb")


async def test_a_name_without_end_is_refused(written):
    with pytest.raises(Damaged, match="longer than 16 KiB"):
        await Archive(written([Item("a", b"", "long " * 10_000)])).find("a")


def test_the_header_gives_away_the_usual_accidents(written):
    data = written(site("new"))
    check_header(data[:80], len(data))
    accidents = {
        "not a ZIM": b"<html>404</html>",
        "cut short within": data[:40],
        r"cut short, at 2,048 of .*\.zimaa": data[:2048],
        "version 7.1": patched(data, 4, b"\7"),
        "list of paths": patched(data, 24, b"\xff" * 4),
        "main page": patched(data, 64, b"\xfe"),
    }
    for refusal, broken in accidents.items():
        with pytest.raises(Damaged, match=refusal):
            check_header(broken[:80], len(broken))
    for size_bytes in range(0, len(data), 997):
        with pytest.raises(Damaged):
            check_header(data[: min(80, size_bytes)], size_bytes)


async def test_a_flipped_bit_in_a_cluster_with_a_checksum_never_reaches_a_reader(written):
    page = noise(400_000)
    data = written([Item("a", page[:1000]), Item("b", page[1000:])], compression="xz")
    at = data.index(page[:20])
    with pytest.raises(Damaged, match="cannot be unpacked"):
        await Archive(patched(data, at, bytes([data[at] ^ 1]))).get("a")


@pytest.mark.parametrize(("layout", "compression"), [("old", "xz"), ("new", "zstd"), ("new", "none")])
async def test_damage_to_any_byte_gives_an_answer_or_a_refusal(written, monkeypatch, layout, compression):
    entries = [Item("A/a", b"first", "One"), Redirect("A/b", "A/a", "Two"), Item("I/c", b"film", "", "video/webm")]
    data = written(entries, layout=layout, compression=compression, main="A/b", icon=b"x", description="", language="")
    dice, memory, refusals = random.Random(1), Memory(), 0
    for offset in range(len(data)):
        monkeypatch.setattr(search, "MAX_INDEXED_ENTRIES", dice.choice([0, 100]))
        damage = dice.choice([b"\0", b"\xff", b"\xff" * 4, bytes([data[offset] ^ 1 << dice.randrange(8)])])
        archive = Archive(patched(data, offset, damage), memory, str(offset))
        asks = [
            (archive.about,),
            (archive.main_path,),
            (archive.get, "A/b"),
            (archive.get, "I/c"),
            (archive.titles, "o"),
        ]
        for ask, *arguments in asks:
            try:
                await ask(*arguments)
            except Damaged:
                refusals += 1
    assert len(data) // 10 < refusals < 3 * len(data)
    assert memory.size_bytes <= BUDGET_BYTES
