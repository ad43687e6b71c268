"""Run one store's eviction policy on a request log, from cold."""

import argparse
import json
import logging
import math
from pathlib import Path
from typing import get_args

from coordinator.planning.world import Item
from sitl.simulator.store import SimulatedStore
from sitl.simulator.traces import read_trace
from skycache.cli import flag
from skycache.config.units import parse_size_bytes
from skycache.errors import UserError
from skycache.node_settings import DEFAULT_POLICY, PolicyName
from skycache.protocol.segments import MAX_OBJECT_BYTES, object_id

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "trace",
        type=Path,
        metavar="TRACE",
        help="CSV (time_s,client,object,size_bytes) or an access log, gzipped or not",
    )
    parser.add_argument("--capacity", type=flag(parse_size_bytes), required=True, metavar="SIZE", help="of the store")
    policies = get_args(PolicyName)
    parser.add_argument(
        "--policy",
        type=str.lower,
        choices=policies,
        default=DEFAULT_POLICY,
        metavar="NAME",
        help=f"{', '.join(policies)} (default hits; bytes favours bytes)",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> int:
    store, skipped = SimulatedStore(arguments.capacity, arguments.policy), list[int]()
    requests = hits = asked_bytes = hit_bytes = 0
    now_s = -math.inf
    for time_s, name, size_bytes in read_trace(arguments.trace, skipped):
        now_s = max(now_s, time_s)  # a log is written as replies end, so its times step back a little
        # Another size is another version.
        item = Item(
            object_id(name.encode(errors="surrogateescape").hex(), str(size_bytes)), max(1, size_bytes), size_bytes
        )
        is_hit = store.has(item)
        requests, hits, asked_bytes, hit_bytes = (
            requests + 1,
            hits + is_hit,
            asked_bytes + size_bytes,
            hit_bytes + is_hit * size_bytes,
        )
        if size_bytes <= min(arguments.capacity, MAX_OBJECT_BYTES):
            store.read(item, now_s)
    if not requests:
        raise UserError(f"{arguments.trace} has no requests that a cache could answer; check the file")
    if skipped:
        log.warning("%d lines could not be read, the first of them line %d", len(skipped), skipped[0])
    ratios = {"hit_ratio": round(hits / requests, 5), "byte_hit_ratio": round(hit_bytes / (asked_bytes or 1), 5)}
    if arguments.json:
        print(
            json.dumps(
                {"policy": arguments.policy, "capacity_bytes": arguments.capacity, "requests": requests, **ratios}
            )
        )
    else:
        print(
            f"{requests} requests under {arguments.policy}: hit ratio {ratios['hit_ratio']:.3f}, "
            f"byte hit ratio {ratios['byte_hit_ratio']:.3f}"
        )
    return 0
