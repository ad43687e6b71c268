"""A Kiwix archive of 100,000 articles: Skycache beside Debian's kiwix-serve, on loopback.

Run as `python -m tests.benchmarks.zim`. It needs Debian's zim-tools and kiwix-tools. The archive is written by
zimwriterfs, with the title index that kiwix-serve searches; `--archive FILE` keeps it for the next run.
"""

import argparse
import http.client
import itertools
import os
import random
import statistics
import subprocess
import tempfile
import time
from pathlib import Path
from urllib.parse import quote

from sitl.processes import Ports, Process
from tests.support.daemons import Nodes
from tests.support.http import fetch, until
from tests.support.usage import cpu_s, resident_mib
from tests.support.zims import ICON

SYLLABLES = [start + vowel + end for start in "bcdfghlmnprstv" for vowel in "aeioué" for end in ("", "n", "r", "s")]
POPULAR = 100
PAGE = """<!DOCTYPE html><html><head><meta charset="utf-8"><title>{title}</title>
<link rel="stylesheet" href="style.css"></head><body class="mediawiki"><h1 class="section-heading">{title}</h1>
{sections}</body></html>"""
SECTION = '<section><h2 class="section-heading">{}</h2><p>{} <a href="{}" class="mw-link">{}</a> {}.</p></section>\n'


class Encyclopedia:
    """The same articles every time, with words as unevenly common as a language's."""

    def __init__(self, articles):
        dice = random.Random(1)
        words = list(dict.fromkeys("".join(dice.choices(SYLLABLES, k=dice.randint(1, 3))) for _ in range(60_000)))
        weights = list(itertools.accumulate(1 / rank for rank in range(3, len(words) + 3)))
        self.text = dice.choices(words, cum_weights=weights, k=2_000_000)
        titles = {}
        while len(titles) < articles:
            title = " ".join(dice.choices(words, cum_weights=weights, k=dice.randint(1, 4)))
            titles[dice.choice([str.capitalize, str.title])(title) + dice.choice(["", "", "", " (1984)"])] = None
        self.titles = list(titles)

    def path(self, number):
        return self.titles[number].replace(" ", "_") + ".html"

    def page(self, number):
        dice = random.Random(number)

        def words(count):
            start = dice.randrange(len(self.text) - count)
            return " ".join(self.text[start : start + count])

        links = dice.sample(range(len(self.titles)), dice.randint(3, 12))
        sections = (SECTION.format(words(2), words(50), self.path(to), self.titles[to], words(40)) for to in links)
        return PAGE.format(title=self.titles[number], sections="".join(sections)).encode()

    def write(self, archive):
        with tempfile.TemporaryDirectory() as folder:
            for number in range(len(self.titles)):
                Path(folder, self.path(number)).write_bytes(self.page(number))
            Path(folder, "icon.png").write_bytes(ICON)
            flags = ["-w", self.path(0), "-I", "icon.png", "-l", "eng", "-t", "Encyclopedia", "-d", "Made up"]
            flags += ["-c", "Skycache", "-p", "Skycache", "--withoutFTIndex", "--threads=2"]
            subprocess.run(["zimwriterfs", *flags, folder, archive], check=True)

    def queries(self, count):
        """Each with a title that it must find: whole titles, their beginnings, and their words in another order."""
        long_titles = [title for title in self.titles if title.count(" ") >= 3 and "(" not in title]
        ways = itertools.cycle([str.lower, lambda title: title[:-2], lambda title: " ".join(title.split()[::-1])])
        return [(next(ways)(title), title) for title in random.Random(2).sample(long_titles, count)]


def timed(label, pid, url, requests):
    """Each request is a target and a test of the reply's body. They go one at a time, on one connection."""
    connection = http.client.HTTPConnection(url.removeprefix("http://"), timeout=60)
    before_s, times_ms, wrong = cpu_s(pid), [], 0
    for target, is_right in requests:
        began = time.perf_counter()
        connection.request("GET", target)
        body = connection.getresponse().read()
        times_ms.append((time.perf_counter() - began) * 1000)
        wrong += not is_right(body)
    cpu_ms = (cpu_s(pid) - before_s) * 1000 / len(times_ms)
    connection.close()
    slow_ms = sorted(times_ms)[len(times_ms) * 99 // 100]
    print(
        f"  {label:19} median {statistics.median(times_ms):7.2f} ms, 99th percentile {slow_ms:7.2f} ms, "
        f"CPU {cpu_ms:7.2f} ms, {wrong} of {len(times_ms)} wrong",
        flush=True,
    )


def measure(name, pid, url, root, search, book, count):
    def articles(numbers):
        return [(root + quote(book.path(number)), book.page(number).__eq__) for number in numbers]

    def searches(queries):
        return [(search + quote(query), lambda body, title=title: title.encode() in body) for query, title in queries]

    dice, numbers = random.Random(3), range(len(book.titles))
    popular = dice.sample(numbers, POPULAR)
    print(f"{name}: {resident_mib(pid):.0f} MiB at rest")
    timed("first article", pid, url, articles([1]))
    timed("random articles", pid, url, articles(dice.choices(numbers, k=count)))
    timed("popular, first time", pid, url, articles(popular))
    timed("popular articles", pid, url, articles(dice.choices(popular, k=count)))
    first, *rest = searches(book.queries(count // 10 + 1))
    timed("first search", pid, url, [first])
    timed("searches", pid, url, rest)
    timed("common words", pid, url, searches((word, word.title()) for word in book.text[:1] * 20))
    print(f"  peak memory {resident_mib(pid, peak=True):.0f} MiB", flush=True)


def measure_kiwix(archive, folder, book, count):
    port = Ports().tcp()
    url = f"http://127.0.0.1:{port}"
    command = ["kiwix-serve", "--address=127.0.0.1", f"--port={port}", "--nosearchbar", archive]
    server = Process("kiwix-serve", command, folder / "kiwix.log")
    try:
        until(lambda: fetch(url + "/").status == 200)
        # Under /raw it neither parses nor rewrites a page.
        measure("kiwix-serve", server.pid, url, "/raw/book/content/", "/suggest?content=book&term=", book, count)
    finally:
        server.stop()


def measure_skycache(archive, folder, book, count):
    with Nodes(folder) as nodes:
        node = nodes("--library", archive.parent)
        until(lambda: node.get("/library/book.zim", Range="bytes=0-3").status < 400)
        measure(
            "Skycache", node.process.pid, node.url, "/library/book.zim/", "/_sky/search?in=book.zim&q=", book, count
        )


def main():
    servers = {"kiwix": measure_kiwix, "skycache": measure_skycache}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--archive", type=Path, help="written if it is not there, and kept")
    parser.add_argument("--articles", type=int, default=100_000)
    parser.add_argument("--requests", type=int, default=2000)
    parser.add_argument("--servers", nargs="*", choices=servers, default=list(servers))
    arguments = parser.parse_args()
    book = Encyclopedia(arguments.articles)
    with tempfile.TemporaryDirectory(dir=arguments.archive and arguments.archive.parent) as scratch:
        archive = Path(scratch, "library", "book.zim")
        archive.parent.mkdir()
        kept = arguments.archive or Path(scratch, "kept.zim")
        if not kept.exists():
            book.write(kept)
        os.link(kept, archive)
        print(f"{arguments.articles:,} articles in {archive.stat().st_size / 1e6:.0f} MB")
        for name in arguments.servers:
            servers[name](archive, Path(scratch), book, arguments.requests)


if __name__ == "__main__":
    main()
