"""All the titles of an archive as one run of folded text, which `bytes.find` searches at the speed of memory."""

import heapq
import io
import itertools
from array import array
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence

from onboard.rules.words import folded, sort_key
from onboard.zim.records import MAX_REDIRECTS, REDIRECT, Record, is_article

MAX_INDEX_BYTES = 12 << 20
MAX_TITLE_LETTERS = 250
_BYTES_A_TITLE = 12  # in the arrays
_MAX_WORDS = 8
_NOWHERE = -1


def plain(text: str) -> bytes:
    """With a space before every word."""
    return (" " + " ".join(folded(text[:MAX_TITLE_LETTERS]).split())[:MAX_TITLE_LETTERS]).encode(errors="replace")


class Titles:
    def __init__(self, in_order: Iterable[tuple[bytes, int, bool]]) -> None:
        """From each plain title, the number of the article that it leads to, and whether it is that article's own."""
        text = io.BytesIO()
        self._starts, self._targets, self._articles = array("I"), array("I"), array("I")
        for title, target, is_own in in_order:
            self._starts.append(text.tell())
            self._targets.append(target)
            if is_own:
                self._articles.append(target)
            text.write(b"\n" + title)
        self._starts.append(text.tell())
        text.write(b"\n")
        self._text = text.getvalue()
        self.size_bytes = len(self._text) + _BYTES_A_TITLE * len(self._targets)

    def search(self, query: str, start: int, count: int) -> Sequence[int]:
        """The numbers of articles, each once, the best first."""
        if not query.strip():
            return self._articles[start : start + count]
        phrase = plain(query)
        words = sorted(dict.fromkeys(phrase.split()), key=len, reverse=True)[:_MAX_WORDS]
        if not words:
            return []
        lines = itertools.chain(
            self._lines_beginning(phrase + b"\n"),
            self._lines_beginning(phrase),
            self._lines_with([b" " + word for word in words]),
            self._lines_with(words),  # within words too: some scripts have no spaces, and some languages join words
        )
        found: dict[int, None] = {}
        for line in lines:
            found[self._targets[line]] = None
            if len(found) >= start + count:
                break
        return list(found)[start:]

    def _lines_beginning(self, beginning: bytes) -> Iterator[int]:
        at = -1
        while (at := self._text.find(b"\n" + beginning, at + 1)) >= 0:
            yield bisect_right(self._starts, at) - 1

    def _lines_with(self, words: list[bytes]) -> Iterator[int]:
        text, stride = self._text, max(1 << 16, len(self._text) // 16)
        sample = b"".join(text[at : at + 8192] for at in range(0, len(text), stride))
        rarest, *others = sorted(words, key=sample.count)
        end = 0
        while (at := text.find(rarest, end)) >= 0:
            end = text.find(b"\n", at)
            title = text[text.rfind(b"\n", 0, at) : end]
            for word in others:
                if word not in title:
                    break
            else:
                yield bisect_right(self._starts, at) - 1


class TitlesBuilder:
    """Takes a namespace's records in order. Batches are sorted and packed, then merged, which saves memory."""

    def __init__(self, numbers: range, types: list[str], listed: bytearray | None) -> None:
        """`listed` marks, from the namespace's first entry on, those that the archive calls articles."""
        self._numbers, self._listed = numbers, listed
        self._article_kinds = [
            {kind for kind, name in enumerate(types) if is_article(name, is_listed=is_listed)}
            for is_listed in (False, True)
        ]
        self._leads_to = array("i")  # for each place: itself if it is an article, another if it redirects, or nowhere
        self._runs: list[tuple[bytes, array[int]]] = []
        self.size_bytes = 1

    def add(self, records: list[Record]) -> None:
        titles = []
        for place, record in enumerate(records, len(self._leads_to)):
            if record.kind == REDIRECT and record.target in self._numbers:
                target = record.target - self._numbers.start
                self._leads_to.append(_NOWHERE if target == place else target)
            elif record.kind in self._article_kinds[self._listed[place] if self._listed else 0]:
                self._leads_to.append(place)
            else:
                self._leads_to.append(_NOWHERE)
                continue
            titles.append((plain(record.title.decode(errors="replace")), place))
        titles.sort(key=_order)
        text = b"".join(title + b"\n" for title, _ in titles)
        self._runs.append((text, array("I", [place for _, place in titles])))
        self.size_bytes += len(text) + _BYTES_A_TITLE * len(titles)

    def finish(self) -> Titles:
        runs = [zip(io.BytesIO(text), places, strict=True) for text, places in self._runs]
        return Titles(
            (line[:-1], self._numbers.start + article, article == place)
            for line, place in heapq.merge(*runs, key=_order)
            if (article := self._article(place)) != _NOWHERE
            and (not self._listed or self._listed[place] or self._listed[article])
        )

    def _article(self, place: int) -> int:
        for _ in range(MAX_REDIRECTS):
            if (target := self._leads_to[place]) in (place, _NOWHERE):
                return target
            place = target
        return _NOWHERE


def _order(title: tuple[bytes, int]) -> str:
    return sort_key(title[0].decode())
