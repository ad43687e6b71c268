"""Sending a file's master copy to a ground node. What the node already has is not sent again."""

import asyncio
import os
from collections.abc import Callable, Sequence
from pathlib import Path

from pydantic import TypeAdapter

from coordinator.messages import NodeRow
from skycache.errors import UserError
from skycache.protocol.client import Declined, FleetClient, Unreachable
from skycache.protocol.envelopes import Lacking
from skycache.protocol.manifest import Manifest
from skycache.protocol.segments import SEGMENT_BYTES, indices, mask_bytes

_MANIFEST = TypeAdapter(Manifest)
_PATIENCE_S = 60  # an SD card can take many seconds over a sync
_ATTEMPTS = 4


def ground_node(nodes: Sequence[NodeRow], name: str | None = None) -> NodeRow:
    grounds = [node for node in nodes if node.role == "ground" and name in (None, node.name)]
    if not grounds:
        raise UserError(
            f"this fleet has no ground node{f' {name}' if name else ''} to keep the files; add one to the mission file"
        )
    if not (heard := [node for node in grounds if node.fleet_url]):
        raise UserError(f"the ground node {grounds[0].name} has not reported yet; start it, and try again")
    return max(heard, key=lambda node: (node.direct, node.capacity_bytes))


def _read(path: str, index: int) -> bytes:
    with Path(path).open("rb") as file:
        return os.pread(file.fileno(), SEGMENT_BYTES, index * SEGMENT_BYTES)


async def _put(
    ground: FleetClient, path: str, body: bytes, *, json_body: bool, patience_s: float = _PATIENCE_S
) -> bytes:
    for attempt in range(1, _ATTEMPTS + 1):
        try:
            return await ground.call("PUT", path, body, patience_s=patience_s, json_body=json_body)
        except Unreachable as error:
            why = error
            await asyncio.sleep(attempt * (attempt < _ATTEMPTS))
    raise UserError(f"cannot reach the ground node at {ground.url}: {why}; run this again, and it will go on from here")


async def upload(ground: FleetClient, path: str, manifest: Manifest, advance: Callable[[int], object]) -> int:
    """Gives the bytes that had to be sent."""
    try:
        # The node may first copy most of an earlier version.
        patience_s = _PATIENCE_S + manifest.size_bytes / 2e6
        answer = await _put(
            ground, f"/v1/objects/{manifest.id}", _MANIFEST.dump_json(manifest), json_body=True, patience_s=patience_s
        )
        lacking = Lacking.model_validate_json(answer).segments & manifest.all_segments
        advance(manifest.size_bytes - mask_bytes(manifest.size_bytes, lacking))
        for index in indices(lacking):
            data = await asyncio.to_thread(_read, path, index)
            await _put(ground, f"/v1/segments/{manifest.id}/{index}", data, json_body=False)
            advance(len(data))
    except Declined as error:
        raise UserError(f"{manifest.name} was not published: {error}") from None
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}; check it, and run this again") from None
    return mask_bytes(manifest.size_bytes, lacking)
