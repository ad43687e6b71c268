"""One mission and its requests, simulated and then on real processes: `python -m tests.benchmarks.agreement`."""

import asyncio
import math
import random
import tempfile
import time
from collections import Counter
from pathlib import Path

import aiohttp
import uvloop

from sitl.demo import valley
from sitl.simulator.fleet import Fleet
from sitl.simulator.loading import load_scenario
from sitl.simulator.relief import Residents
from sitl.simulator.scenario import items_of
from sitl.testbed import open_testbed, square
from skycache.protocol.segments import manifest_bytes, on_disk_bytes

DURATION_S, WARM_UP_S, DELAY_S = 480, 180, 20
PLACES = {"North": (0, 170), "East": (190, 0), "Corner": (170, 160)}
DEMAND = {"objects": 200, "median_size": "100 kB", "requests_per_s": 6, "plan_every_s": 5}


def mission(library):
    own = {"capacity": "6 MB", "settings": {"free_floor": 0}}
    places = {name: valley.BASE.moved(*point) for name, point in PLACES.items()}
    fence = [{"polygon": square(valley.BASE, -100, -100, 300, 300)}]
    return {
        "tolerable_delay": DELAY_S,
        "coordinator": {"plan_every": DEMAND["plan_every_s"]},
        "radio": {"range_m": 60, "rate": "12.5 MB"},
        "flight": {
            "authority": "auto",
            "launch": "auto",
            "fence": fence,
            "height_m": 17,
            "speed_m_s": 12,
            "endurance": "3h",
        },
        "community": [{"name": name, "latitude": place[0], "longitude": place[1]} for name, place in places.items()],
        "node": [
            {"name": "base", "role": "ground", "home": list(valley.BASE), "library": str(library)},
            {"name": "ferry", "role": "ferry", "home": list(valley.BASE), "autopilot": True, **own},
            *({"name": name.lower(), "role": "anchor", "community": name, **own} for name in PLACES),
        ],
    }


async def ask(url, phone, sources):
    async with (
        aiohttp.ClientSession(connector=aiohttp.TCPConnector(local_addr=(phone, 0))) as session,
        session.get(url) as response,
    ):
        await response.read()
        sources[response.headers["cache-status"].rpartition("detail=")[2] if response.ok else "none"] += 1


async def main(folder):
    chance = random.Random(1)
    sizes = [chance.lognormvariate(math.log(100_000), 1.2) for _ in range(DEMAND["objects"])]
    items = items_of(sizes, lambda size: on_disk_bytes(size) + manifest_bytes(size))
    (library := folder / "library").mkdir()
    for item in items:
        (library / item.id).write_bytes(chance.randbytes(item.size_bytes))
    async with open_testbed(folder, mission(library)) as testbed:
        await testbed.prepare()
        scenario = load_scenario(str(folder / "mission.toml"), DEMAND | {"duration_s": DURATION_S})
        setting = scenario.setting(0, chance)
        residents = Residents(scenario, setting, items, chance)
        asked = [list(residents.asking(second)) for second in range(DURATION_S + DELAY_S)]
        simulated = Fleet(setting, items, scenario.method("auto", 1), WARM_UP_S)
        simulated.run(len(asked), lambda second: iter(asked[second]), lambda _: None)

        await asyncio.gather(testbed.start(), testbed.set_battery("ferry", 3 * 3600))
        began_s, real, requests = time.monotonic(), Counter(), []
        for second, pairs in enumerate(asked):
            await asyncio.sleep(began_s + second - time.monotonic())
            for area, item in pairs:
                url = f"{testbed.url(area.lower())}/library/{item.id}"
                phone = f"127.2.{chance.randrange(12)}.{chance.randrange(1, 250)}"
                requests.append(asyncio.create_task(ask(url, phone, real if second >= WARM_UP_S else Counter())))
        await asyncio.gather(*requests, return_exceptions=True)
    for name, sources in (("simulated", simulated.tally.sources), ("real", real)):
        print(f"{name}: hit ratio {1 - sources['none'] / sources.total():.3f} of {sources.total()}; {dict(sources)}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        uvloop.run(main(Path(scratch)))
