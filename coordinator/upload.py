"""Sending master copies to a ground node. What the node already has is not sent again."""

import asyncio
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from pydantic import TypeAdapter

from coordinator.messages import NodeRow
from skycache.errors import UserError
from skycache.protocol.client import Declined, FleetClient, Unreachable
from skycache.protocol.manifest import Manifest
from skycache.protocol.segments import SEGMENT_BYTES, indices, mask_bytes
from skycache.protocol.transfers import Lacking, Lacks, Upload, in_groups

_MANIFEST = TypeAdapter(Manifest)
_PATIENCE_S = 60  # an SD card can take many seconds over a sync
_READ_BYTES_PER_S = 2e6  # at the least, as the node checks what it has, or copies from an earlier version
_ATTEMPTS = 4


class Source(NamedTuple):
    path: str
    manifest: Manifest


def ground_node(nodes: Sequence[NodeRow], name: str | None = None) -> NodeRow:
    grounds = [node for node in nodes if node.role == "ground" and name in (None, node.name)]
    if not grounds:
        raise UserError(
            f"this fleet has no ground node{f' {name}' if name else ''} to keep the files; add one to the mission file"
        )
    if not (heard := [node for node in grounds if node.fleet_url]):
        raise UserError(f"the ground node {grounds[0].name} has not reported yet; start it, and try again")
    return max(heard, key=lambda node: (node.direct, node.capacity_bytes))


def _read(source: Source, index: int = 0) -> bytes:
    try:
        with Path(source.path).open("rb", buffering=0) as file:
            size_bytes = min(SEGMENT_BYTES, source.manifest.size_bytes)
            data = os.pread(file.fileno(), size_bytes, index * SEGMENT_BYTES)
    except OSError as error:
        raise UserError(f"cannot read {source.path}: {error.strerror}; check it, and run this again") from None
    if len(data) != mask_bytes(source.manifest.size_bytes, 1 << index):
        raise UserError(f"{source.path} changed while it was being sent; run this again when it is ready")
    return data


class Uploader:
    def __init__(self, ground: FleetClient, advance: Callable[[int], object] = lambda _: None) -> None:
        """`advance` is told of bytes that the node now has, whether or not they had to be sent."""
        self.after: int | None = None  # from the coordinator, before each round of sending
        self.sent_bytes = 0
        self.takes_batches = True  # the first release does not
        self.advance, self._ground = advance, ground

    async def _call(self, method: str, path: str, body: bytes, read_bytes: int = 0, *, json_body: bool = True) -> bytes:
        patience_s = _PATIENCE_S + read_bytes / _READ_BYTES_PER_S
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                return await self._ground.call(method, path, body, patience_s=patience_s, json_body=json_body)
            except Unreachable as error:
                why = error
                await asyncio.sleep(attempt * (attempt < _ATTEMPTS))
        raise UserError(
            f"cannot reach the ground node at {self._ground.url}: {why}; run this again, and it will go on from here"
        )

    def _upload(self, sources: Sequence[Source]) -> bytes:
        manifests = tuple(source.manifest for source in sources)
        return (
            Upload.model_construct(manifests=manifests, after=self.after)
            .model_dump_json(exclude_defaults=True)
            .encode()
        )

    async def send(self, sources: Sequence[Source]) -> None:
        """A thousand files at most. When this returns, the node has a sound master copy of each."""
        try:
            lacks = await self._lacks(sources)
            lacking = [source for source in sources if lacks is None or source.manifest.id in lacks]
            self.advance(
                sum(each.manifest.size_bytes for each in sources) - sum(each.manifest.size_bytes for each in lacking)
            )
            small = [each for each in lacking if lacks is not None and len(each.manifest.hashes) == 1]
            for group in in_groups(small, lambda each: each.manifest.size_bytes, SEGMENT_BYTES, len(small)):
                data = await asyncio.to_thread(lambda: b"".join(map(_read, group)))  # noqa: B023
                await self._call("PUT", "/v1/uploads", b"%s\n%s" % (self._upload(group), data), json_body=False)
                self._count(len(data))
            for source in (each for each in lacking if lacks is None or len(each.manifest.hashes) > 1):
                await self._send_singly(source)
        except Declined as error:
            what = sources[0].manifest.name + (f" and {len(sources) - 1} more" if sources[1:] else "")
            raise UserError(f"{what} could not be published: {error}") from None

    async def _lacks(self, sources: Sequence[Source]) -> dict[str, int] | None:
        try:
            if self.takes_batches:
                size_bytes = sum(source.manifest.size_bytes for source in sources)
                return Lacks.model_validate_json(
                    await self._call("POST", "/v1/uploads", self._upload(sources), size_bytes)
                ).segments
        except Declined as error:
            if error.status != 404:
                raise
            self.takes_batches = False
        return None

    async def _send_singly(self, source: Source) -> None:
        manifest, query = source.manifest, "" if self.after is None else f"?after={self.after}"
        answer = await self._call(
            "PUT", f"/v1/objects/{manifest.id}{query}", _MANIFEST.dump_json(manifest), manifest.size_bytes
        )
        lacking = Lacking.model_validate_json(answer).segments & manifest.all_segments
        self.advance(manifest.size_bytes - mask_bytes(manifest.size_bytes, lacking))
        for index in indices(lacking):
            data = await asyncio.to_thread(_read, source, index)
            await self._call("PUT", f"/v1/segments/{manifest.id}/{index}", data, json_body=False)
            self._count(len(data))

    def _count(self, size_bytes: int) -> None:
        self.sent_bytes += size_bytes
        self.advance(size_bytes)
