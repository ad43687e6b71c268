"""A Kiwix archive of 100,000 articles: Skycache beside Debian's kiwix-serve, on loopback.

Run as `python -m tests.benchmarks.zim`. It needs Debian's zim-tools, kiwix-tools and wrk. zimwriterfs takes about ten
minutes to write the archive, with the title index that kiwix-serve searches; `--archive FILE` keeps it for next time.
"""

import argparse
import contextlib
import http.client
import itertools
import os
import random
import re
import statistics
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from sitl.processes import SKYCACHE, Ports, Process
from tests.support.http import fetch, until
from tests.support.usage import cpu_s, resident_mib
from tests.support.zims import ICON

SYLLABLES = [start + vowel + end for start in "bcdfghlmnprstv" for vowel in "aeioué" for end in ("", "n", "r", "s")]
POPULAR = 100
PAGE = """<!DOCTYPE html><html><head><meta charset="utf-8"><title>{title}</title>
<link rel="stylesheet" href="style.css"></head><body class="mediawiki"><h1 class="section-heading">{title}</h1>
{sections}</body></html>"""
SECTION = '<section><h2 class="section-heading">{}</h2><p>{} <a href="{}" class="mw-link">{}</a> {}.</p></section>\n'
WRK = """
local targets = {{}}
for line in io.lines("{targets}") do targets[#targets + 1] = line end
request = function() return wrk.format("GET", targets[math.random(#targets)]) end
done = function(s) print("total", s.requests, s.duration, s.errors.status + s.errors.read + s.errors.timeout) end
"""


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


def crowded(label, url, targets, folder, seconds):
    """Eight connections, each asking as fast as it can."""
    (listing := folder / "targets.txt").write_text("\n".join(targets))
    (script := folder / "wrk.lua").write_text(WRK.format(targets=listing))
    report = subprocess.check_output(["wrk", "-t1", "-c8", f"-d{seconds}s", "-s", script, url], text=True)
    requests, duration_us, errors = map(float, re.search(r"total\s+(\S+)\s+(\S+)\s+(\S+)", report).groups())
    print(f"  {label:19} {requests / duration_us * 1e6:.0f} a second on 8 connections, {errors:.0f} errors", flush=True)


def anonymous_mib(pid):
    """kiwix-serve maps the archive, so its resident memory includes page cache that the kernel can take back."""
    return int(Path(f"/proc/{pid}/status").read_text().split("RssAnon:")[1].split()[0]) / 1024


class Server(NamedTuple):
    command: list
    root: str
    search: str


def kiwix(archive, port, _ports):
    # Under /raw it does not rewrite a page, which is its quickest way, and the only one that gives the same bytes.
    command = ["kiwix-serve", "--address=127.0.0.1", f"--port={port}", archive]
    return Server(command, "/raw/book/content/", "/suggest?content=book&term=")


def skycache(archive, port, ports):
    flags = ["--listen", f"127.0.0.1:{port}", "--fleet-listen", f"127.0.0.1:{ports.tcp()}"]
    flags += ["--data", archive.parents[1] / "data", "--library", archive.parent]
    return Server([*SKYCACHE, "node", *flags], "/library/book.zim/", "/_sky/search?in=book.zim&q=")


@contextlib.contextmanager
def started(label, server, url, folder, book):
    began, target, page = time.perf_counter(), url + server.root + quote(book.path(0)), book.page(0)
    process = Process("server", server.command, folder / "server.log")
    try:
        until(lambda: process.require_running() or fetch(target).body == page, 120, 0.01)
        print(
            f"  {label:19} {time.perf_counter() - began:.2f} s to the first page, {resident_mib(process.pid):.0f} MiB"
        )
        yield process.pid
    finally:
        process.stop()


def measure(server, url, folder, book, count, seconds):
    def targets(numbers):
        return [server.root + quote(book.path(number)) for number in numbers]

    def articles(numbers):
        return [(target, book.page(number).__eq__) for target, number in zip(targets(numbers), numbers, strict=True)]

    def searches(queries):
        return [(server.search + quote(query), lambda body, t=title: t.encode() in body) for query, title in queries]

    dice, numbers = random.Random(3), range(len(book.titles))
    popular = dice.sample(numbers, POPULAR)
    with started("first start", server, url, folder, book):
        time.sleep(3)  # for a node to hash the file and note that
    with started("restart", server, url, folder, book) as pid:
        timed("random articles", pid, url, articles(dice.choices(numbers, k=count)))
        timed("popular, first time", pid, url, articles(popular))
        timed("popular articles", pid, url, articles(dice.choices(popular, k=count)))
        first, *rest = searches(book.queries(count // 10 + 1))
        timed("first search", pid, url, [first])
        timed("searches", pid, url, rest)
        crowded("random articles", url, targets(numbers), folder, seconds)
        crowded("popular articles", url, targets(popular), folder, seconds)
        print(
            f"  peak memory {resident_mib(pid, peak=True):.0f} MiB; anonymous at the end {anonymous_mib(pid):.0f} MiB"
        )


def main():
    servers = {"kiwix": kiwix, "skycache": skycache}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--archive", type=Path, help="written if it is not there, and kept")
    parser.add_argument("--articles", type=int, default=100_000)
    parser.add_argument("--requests", type=int, default=1000, help="of each kind, one at a time")
    parser.add_argument("--seconds", type=int, default=8, help="of each run of wrk")
    parser.add_argument("--servers", nargs="*", choices=servers, default=list(servers))
    arguments = parser.parse_args()
    book = Encyclopedia(arguments.articles)
    with (
        tempfile.TemporaryDirectory(dir=arguments.archive and arguments.archive.resolve().parent) as scratch,
        contextlib.closing(Ports()) as ports,
    ):
        archive = Path(scratch, "library", "book.zim")
        archive.parent.mkdir()
        kept = arguments.archive or Path(scratch, "kept.zim")
        if not kept.exists():
            book.write(kept)
        os.link(kept, archive)
        archive.read_bytes()  # into the page cache, or whoever is first would pay for both
        print(f"{arguments.articles:,} articles in {archive.stat().st_size / 1e6:.0f} MB")
        for name in arguments.servers:
            print(name)
            server = servers[name](archive, port := ports.tcp(), ports)
            measure(server, f"http://127.0.0.1:{port}", Path(scratch), book, arguments.requests, arguments.seconds)


if __name__ == "__main__":
    main()
