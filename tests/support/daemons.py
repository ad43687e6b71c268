"""The real commands, as real processes."""

import subprocess

from sitl.processes import SKYCACHE, Ports, Process, stop_all
from tests.support.http import fetch, metric, until


def skycache(*arguments, timeout=120, program=SKYCACHE, **options):
    done = subprocess.run([*program, *map(str, arguments)], capture_output=True, text=True, timeout=timeout, **options)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def refusal(*arguments, **options):
    """The one line that a command says as it refuses."""
    done = skycache(*arguments, **options)
    assert done.returncode != 0
    [line] = done.stderr.splitlines()
    return line


class Node:
    def __init__(self, folder, ports, flags, settings, prefix):
        folder.mkdir(parents=True, exist_ok=True)
        self.data, self.config = folder / "data", folder / "node.toml"
        self.config.write_text(settings)
        listen, fleet = f"127.0.0.1:{ports.tcp()}", f"127.0.0.1:{ports.tcp()}"
        self.url, self.fleet_url = f"http://{listen}", f"http://{fleet}"
        own = "--config", self.config, "--listen", listen, "--fleet-listen", fleet, "--data", self.data
        self.process = Process("node", [*prefix, *SKYCACHE, "node", *own, *flags], folder / "node.log")
        self.wait()

    def wait(self):
        until(lambda: self.process.require_running() or fetch(f"{self.fleet_url}/healthz").status == 200, 60)

    def start(self):
        self.process.start()
        self.wait()

    def get(self, path, *arguments, **options):
        return fetch(self.url + path, *arguments, **options)

    def metric(self, name, **labels):
        return metric(self.fleet_url, f"skycache_{name}", **labels)

    def segment_files(self):
        return sorted(path for path in (self.data / "objects").iterdir() if len(path.suffix) == 65)


class Nodes:
    """Starts standalone nodes, and at the end checks that none of them logged a crash."""

    def __init__(self, folder):
        self.folder, self.ports, self.started = folder, Ports(), []

    def __call__(self, *flags, settings="", prefix=()):
        self.started.append(Node(self.folder / f"node{len(self.started)}", self.ports, flags, settings, prefix))
        return self.started[-1]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        stop_all([node.process for node in self.started])
        self.ports.close()
        for node in self.started:
            assert "Traceback" not in (log := node.process.log.read_text()), log
