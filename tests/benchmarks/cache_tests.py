"""Runs http-tests/cache-tests against a node, and prints the score as JSON.

Run as root: `python -m tests.benchmarks.cache_tests FOLDER`, where FOLDER is the npm package or a clone with
its dependencies installed. The suite's origin listens on every address, so all of it runs in a network
namespace that has only loopback.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from sitl.processes import Process
from tests.support.daemons import Nodes
from tests.support.http import fetch, until
from tests.support.namespaces import isolate

ORIGIN_PORT = 8000


def main(suite):
    isolate()
    engine = suite / "test-engine" if (suite / "test-engine").is_dir() else suite
    with tempfile.TemporaryDirectory() as scratch, Nodes(Path(scratch)) as nodes:
        config = {"protocol": "http", "port": str(ORIGIN_PORT), "pidfile": f"{scratch}/pid", "id": ""}
        env = {f"npm_package_config_{name}": value for name, value in config.items()}
        origin = Process("origin", ["node", engine / "server/server.mjs"], Path(scratch, "origin.log"), env, suite)
        until(lambda: fetch(f"http://127.0.0.1:{ORIGIN_PORT}/"))
        env["npm_config_base"] = nodes("--origin", f"http://127.0.0.1:{ORIGIN_PORT}").url
        results = Path(scratch, "results.json")
        with results.open("w") as output:
            subprocess.run(
                ["node", "--no-warnings", engine / "cli.mjs"],
                env=os.environ | env,
                stdout=output,
                check=True,
                timeout=500,
            )
        origin.stop()
        subprocess.run(
            ["node", Path(__file__).parents[1] / "support/score_cache_tests.mjs", suite, results], check=True
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
