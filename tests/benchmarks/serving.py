"""Server CPU for a cache hit: Skycache beside nginx and Varnish, in front of one origin, under wrk.

Run as `python -m tests.benchmarks.serving`. It needs Debian's nginx, varnish and wrk.
"""

import argparse
import os
import re
import statistics
import subprocess
import tempfile
from pathlib import Path

from sitl.processes import Ports, Process, stop_all
from tests.support.daemons import Nodes
from tests.support.http import MIB, fetch, noise, until
from tests.support.origin import Origin
from tests.support.usage import cpu_s

SIZES = {"16 KiB": 16 << 10, "1 MiB": MIB, "64 MiB": 64 * MIB}
NGINX = """
daemon off; worker_processes 1; pid {folder}/nginx.pid; error_log stderr;
events {{ worker_connections 4096; }}
http {{
    access_log off; sendfile on; tcp_nopush on; keepalive_requests 1000000;
    client_body_temp_path {folder}/t1; proxy_temp_path {folder}/t2;
    fastcgi_temp_path {folder}/t3; uwsgi_temp_path {folder}/t4; scgi_temp_path {folder}/t5;
    proxy_cache_path {folder}/cache keys_zone=cache:10m max_size=1g use_temp_path=off;
    server {{
        listen 127.0.0.1:{port};
        location / {{
            slice 4m; proxy_cache cache; proxy_cache_key $uri$slice_range; proxy_cache_valid 200 206 1h;
            proxy_set_header Range $slice_range; proxy_http_version 1.1; proxy_pass {origin};
        }}
    }}
}}
"""


def cpu_per_hit_s(pid, url, size, seconds):
    before = cpu_s(pid)
    script = Path(tempfile.gettempdir(), f"wrk-{os.getpid()}.lua")
    script.write_text('done = function(s) print("total", s.requests, s.bytes, s.errors.status + s.errors.read) end')
    report = subprocess.check_output(
        ["wrk", "-t1", "-c32", f"-d{seconds}s", "--timeout=60s", "-s", script, url], text=True
    )
    script.unlink()
    requests, received, errors = map(float, re.search(r"total\s+(\S+)\s+(\S+)\s+(\S+)", report).groups())
    assert not errors, report
    # wrk stops in the middle of large replies, so those are counted by their bytes.
    return (cpu_s(pid) - before) / (requests if size < MIB else received / size)


def start_rivals(folder, ports, origin):
    folder.chmod(0o777)  # their workers drop privileges
    nginx, varnish = ports.tcp(), ports.tcp()
    (folder / "nginx.conf").write_text(NGINX.format(folder=folder, port=nginx, origin=origin.url))
    backend = origin.url.removeprefix("http://")
    commands = {
        ("nginx", nginx): ["nginx", "-e", "stderr", "-c", folder / "nginx.conf"],
        ("Varnish", varnish): [
            "varnishd",
            "-F",
            "-T",
            "none",
            "-a",
            f"127.0.0.1:{varnish}",
            "-b",
            backend,
            "-n",
            folder / "v",
            "-s",
            "malloc,512m",
        ],
    }
    return {
        name: (Process(name, command, folder / f"{name}.log"), f"http://127.0.0.1:{port}")
        for (name, port), command in commands.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=5)
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    origin = Origin()
    with tempfile.TemporaryDirectory() as scratch, Nodes(Path(scratch)) as nodes:
        library = Path(scratch, "library")
        library.mkdir()
        for size in SIZES.values():
            (library / str(size)).write_bytes(origin.add(noise(size), path=f"/{size}")[1].body)
        node, rivals = nodes("--origin", origin.url, "--library", library), start_rivals(Path(scratch), Ports(), origin)
        servers = rivals | {
            "Skycache, pulled": (node.process, node.url),
            "Skycache, published": (node.process, f"{node.url}/library"),
        }
        try:
            for label, size in SIZES.items():
                for _, url in servers.values():
                    until(lambda url=url, size=size: fetch(f"{url}/{size}").body == noise(size))
                asked = len(origin.paths)
                rounds = [
                    {
                        name: cpu_per_hit_s(process.pid, f"{url}/{size}", size, arguments.seconds)
                        for name, (process, url) in servers.items()
                    }
                    for _ in range(arguments.rounds)
                ]
                assert len(origin.paths) == asked, "something was not a hit"
                for name in servers:
                    cost_s = statistics.median(each[name] for each in rounds)
                    ratios = [each[name] / each["nginx"] for each in rounds]
                    cost = (
                        f"{cost_s * 1e6:.0f} µs a request" if size < MIB else f"{cost_s * (1 << 30) / size:.3f} s a GiB"
                    )
                    spread = f"{statistics.median(ratios):.2f} × nginx ({min(ratios):.2f} to {max(ratios):.2f})"
                    print(f"{label:7} {name:20} {cost:18} {spread}", flush=True)
        finally:
            stop_all([process for process, _ in rivals.values()])


if __name__ == "__main__":
    main()
