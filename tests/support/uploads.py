"""Catching `publish` in the middle, however quick it is: its way to the ground node falls silent at a chosen byte."""

import contextlib
import math
import signal
import subprocess
import time

from sitl.processes import SKYCACHE
from sitl.radio import Radio
from tests.support.fleet import files_in
from tests.support.http import MIB, until

HELD_AT_BYTES = 20 * MIB  # more than a publish has under way at once, so some of it is stored by then


def films_in(folder, version=1):
    """Enough for an upload to be held. They sort after the pages."""
    return files_in(folder, 10, 3 * MIB, version, "video")


class Cable:
    def __init__(self, fleet):
        self._fleet, self._left_bytes, self._passed_s = fleet, math.inf, 0
        self.radio = Radio(lambda *_: self._left_bytes > 0, 1e9)
        self.radio.tamper = self._count

    def _count(self, sender, receiver, piece):
        self._left_bytes -= len(piece)
        self._passed_s = time.monotonic()
        return piece

    @contextlib.contextmanager
    def held_publish(self, files):
        """The command, stuck in mid-upload. After the block it may go on, and is waited for."""
        folder, config = self._fleet.folder_of(files), self._fleet.testbed.configs["operator"]
        self._left_bytes = HELD_AT_BYTES
        with (folder.parent / "output").open("w+") as output:
            process = subprocess.Popen(
                [*SKYCACHE, "publish", folder, "--config", config],
                stdout=output,
                stderr=output,
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
            )
            try:
                until(lambda: self._left_bytes <= 0 or process.poll() is not None, 120)
                assert process.poll() is None, (folder.parent / "output").read_text()
                yield process
                self._left_bytes = math.inf
                process.wait(120)
            finally:
                self._left_bytes = math.inf
                process.kill()
                process.wait()
        assert "Traceback" not in (said := (folder.parent / "output").read_text()), said

    def interrupt_publish(self, files, number=signal.SIGINT):
        with self.held_publish(files) as process:
            process.send_signal(number)
            assert process.wait(60) != 0
        self._passed_s = time.monotonic()
        until(lambda: time.monotonic() - self._passed_s > 1.2)  # what was already on its way still arrives


@contextlib.contextmanager
def cable_to_the_ground(fleet):
    """The ground node gives the cable as its address, so every command goes through it."""
    cable, testbed = Cable(fleet), fleet.testbed
    ground = next(node for node in testbed.mission.node if node.name == "base")
    url = fleet.run(cable.radio.link("operator", "base", ground.fleet_address))
    try:
        with fleet.stopped("base"):
            testbed.configure("base", {"fleet_url": url})
        until(lambda: fleet.view()["base"].fleet_url == url)
        yield cable
    finally:
        fleet.run(cable.radio.close())
