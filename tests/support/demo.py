"""A running demo, and the addresses that it prints."""

import json
import re
import signal
import time
from pathlib import Path

from sitl.processes import SKYCACHE, Process
from tests.support.daemons import skycache
from tests.support.http import until


class Demo:
    def __init__(self, folder, *flags, command=SKYCACHE):
        (scratch := folder / "scratch").mkdir()
        demo = [*command, "demo", "--headless", "--json", *flags]
        self.process = Process("the demo", demo, folder / "demo.log", {"TMPDIR": str(scratch)}, folder)
        said = until(lambda: self.process.require_running() or ("Ctrl-C" in self.said and self.said), 120)
        self.urls = dict(re.findall(r"  (\w+) +(http://\S+)/  ", said))
        self.password, self.config = re.search(r"password (\S+)\)", said)[1], re.search(r"--config (\S+)", said)[1]
        self.folder = Path(self.config).parents[1]

    @property
    def said(self):
        return self.process.log.read_text()

    def json(self, *arguments):
        return json.loads(skycache(*arguments, "--config", self.config, "--json").stdout)

    def interrupt(self):
        """Ctrl-C. Gives the final figures."""
        crashes = [log.read_text() for log in self.folder.glob("*/log.txt") if "Traceback" in log.read_text()]
        self.process.signal(signal.SIGINT)
        self.process.wait_until(time.monotonic() + 30)
        assert (self.process.exit_status, crashes) == (0, []) and "Traceback" not in self.said, self.said
        return json.loads(self.said.splitlines()[-1])
