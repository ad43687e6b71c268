"""Many nodes reporting to one coordinator every 5 s: `python -m tests.benchmarks.reporting [NODES [DATABASE_URL]]`.

Each keeps a connection waiting for news, as a real node does, and sends a signed status and one page of demand.
"""

import asyncio
import gc
import random
import sqlite3
import statistics
import sys
import tempfile
import time
from pathlib import Path

import uvloop

from coordinator.mission.provision import make_keys, write_table
from sitl.processes import SKYCACHE, Ports, Process
from skycache.protocol.archive import Archive
from skycache.protocol.client import FleetClient, new_session
from skycache.protocol.envelopes import Hello, Welcome
from skycache.protocol.keys import Identity
from skycache.protocol.mailbag import Mailbag
from skycache.protocol.reconcile import Parcel, Span, answer
from skycache.protocol.reports import Demand, NodeTime, Status
from skycache.protocol.segments import key_id
from skycache.protocol.topics import topic_of
from skycache.runtime.daemon import allow_many_files
from tests.support.http import fetch, metric, until
from tests.support.usage import cpu_s, resident_mib

PERIOD_S, WARM_UP_S, MEASURED_S = 5, 30, 40


async def report(client, identity, began_s, delays_s):
    chance, hello = random.Random(identity.name), Hello(topics_mark=0)
    archive = Archive(sqlite3.connect(":memory:"), Mailbag(identity, 0))

    async def exchange(*envelopes):
        nonlocal hello
        body = hello.model_copy(update={"envelopes": envelopes}).model_dump_json().encode()
        welcome = Welcome.model_validate_json(await client.call("POST", "/v1/exchange", body, patience_s=60))
        wants = tuple(welcome.offers.keys() & {f"plan/{identity.name}"})
        hello = Hello(cursor=welcome.cursor, wants=wants, topics_mark=welcome.topics_mark)

    async def level(parcel):
        return Parcel.model_validate_json(
            await client.call("POST", "/v1/reconcile", parcel.model_dump_json().encode(), patience_s=60)
        )

    async def push(page):
        """The topic is offered, and then whatever the coordinator wants of it is given."""
        archive.keep(page, 0)
        summary = archive.summaries[topic := topic_of(page)]
        parcel = Parcel(offered=(Span(topic=topic, high=summary.last + 1, held=summary[:2], is_whole=True),))
        while parcel.offered or parcel.envelopes:
            parcel = answer(archive, await level(parcel), 0)

    async def listen():
        while True:
            if await client.call("POST", "/v1/listen", hello.model_dump_json().encode(), patience_s=60) == b"true":
                await exchange()
                await asyncio.sleep(0.2)

    due_s, listening = began_s + chance.uniform(0, PERIOD_S), None
    for number in range(1, (WARM_UP_S + MEASURED_S) // PERIOD_S + 1):
        await asyncio.sleep(due_s - time.monotonic())
        status = Status(time=NodeTime(boot="b", monotonic_s=due_s), capacity_bytes=8 << 30, users=number)
        demand = Demand(requests={key_id(str(chance.randrange(5000))): number for _ in range(30)})
        await exchange(identity.seal("status", identity.name, number, status.model_dump_json()))
        await push(identity.seal("demand", f"{identity.name}/{number % 64}", number, demand.model_dump_json()))
        if due_s > began_s + WARM_UP_S:
            delays_s.append(time.monotonic() - due_s)  # from when it was due, so that a queue counts
        due_s, listening = due_s + PERIOD_S, listening or asyncio.create_task(listen())
    return listening


async def fleet(url, identities, pid):
    began_s, delays_s = time.monotonic(), []
    async with new_session(60) as session:
        reports = asyncio.gather(
            *(report(FleetClient(session, url, each), each, began_s, delays_s) for each in identities)
        )
        await asyncio.sleep(WARM_UP_S)
        before_s = cpu_s(pid)
        for listening in await reports:
            listening.cancel()
    return delays_s, (cpu_s(pid) - before_s) / (time.monotonic() - began_s - WARM_UP_S)


def main(folder, count, database=None):
    names, port = [f"node{number}" for number in range(count)], (ports := Ports()).tcp()
    make_keys(folder / "coordinator.key", folder, (), dict.fromkeys(names, "anchor"))
    settings = {"key": "coordinator.key", "data": "data", "listen": f"127.0.0.1:{port}"}
    config = write_table(folder / "settings.toml", settings | ({"database": database} if database else {}))
    coordinator = Process("coordinator", [*SKYCACHE, "coordinator", "--config", config], folder / "log")
    identities, url = [Identity.load(folder / name / "node.key") for name in names], f"http://127.0.0.1:{port}"
    try:
        until(lambda: fetch(f"{url}/healthz").status == 200)
        gc.disable()  # the clients' own pauses would count against the coordinator
        delays_s, busy = uvloop.run(fleet(url, identities, coordinator.pid))
        assert metric(url, "skycache_rejected_envelopes") == 0 and metric(url, "skycache_node_users") == 14 * count
        cuts_ms = [1000 * cut for cut in statistics.quantiles(delays_s, n=100)]
        used = f"{busy:.0%} of a core, {resident_mib(coordinator.pid):.0f} MiB"
        print(f"{count} nodes, {len(delays_s)} reports: p50 {cuts_ms[49]:.0f} ms, p99 {cuts_ms[98]:.0f} ms; {used}")
    finally:
        coordinator.stop()
        ports.close()


if __name__ == "__main__":
    allow_many_files()
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 1000, *sys.argv[2:])
