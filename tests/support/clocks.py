"""A wrong date for a process, by faketime. Its monotonic clocks stay true, as when someone sets the date."""

import json
import time
from pathlib import Path

from tests.support.http import until

DAY_S = 86400


def faked(**variables):
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))
    return {"LD_PRELOAD": str(library), "DONT_FAKE_MONOTONIC": "1", **variables}


class CoordinatorClock:
    def __init__(self, fleet):
        self._fleet, self._file = fleet, fleet.testbed.folder / "days wrong"

    def restart(self, days_wrong):
        with self._fleet.stopped(
            "coordinator", env=faked(FAKETIME_TIMESTAMP_FILE=str(self._file), FAKETIME_NO_CACHE="1")
        ):
            self._write(days_wrong)
        self._until_it_shows(days_wrong)

    def step(self, days_wrong):
        """While it runs, after a `restart`."""
        self._write(days_wrong)
        self._until_it_shows(days_wrong)

    def _write(self, days_wrong):
        (new := self._file.with_suffix(".new")).write_text(f"{days_wrong:+}d\n")
        new.replace(self._file)

    def _until_it_shows(self, days_wrong):
        def shows():
            done = self._fleet.command("status", "--json")
            return (
                not done.returncode and abs(json.loads(done.stdout)["unix_s"] - time.time() - days_wrong * DAY_S) < 600
            )

        until(shows)
