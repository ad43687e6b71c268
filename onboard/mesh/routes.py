"""The fleet port's routes for other nodes: envelopes, inventories and segments."""

import asyncio
import os
from collections.abc import AsyncIterator
from functools import partial
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, HTTPException, Path, Query, Request, Response
from fastapi.responses import StreamingResponse

from onboard.clock import WallClock, moment, now_s
from onboard.fetch.failures import Unavailable
from onboard.fetch.gatherer import Gatherer
from onboard.fetch.keep import hash_of
from onboard.fetch.mounts import Mounts
from onboard.fetch.need import Need
from onboard.fetch.origin import OriginReply
from onboard.fetch.puller import Puller
from onboard.fetch.stream import Pull
from onboard.fetch.supply import Supply
from onboard.fetch.uplink import Uplink
from onboard.mesh.peer import RECORD
from onboard.mesh.post import PostOffice
from onboard.rules.carrying import Standing
from onboard.rules.reply import StoredReply
from onboard.store.copy import Copy
from onboard.store.open_files import OpenFile
from onboard.store.records import Record
from skycache.protocol import exchange, reconcile
from skycache.protocol.cards import DIGEST_FIELD
from skycache.protocol.envelopes import Hello, Welcome
from skycache.protocol.guard import Caller, caller_with
from skycache.protocol.manifest import Manifest
from skycache.protocol.reconcile import Parcel
from skycache.protocol.reports import Want
from skycache.protocol.segments import MAX_SEGMENTS, SEGMENT_BYTES, ObjectId, mask_of, segment_count
from skycache.protocol.transfers import Reach
from skycache.runtime.daemon import listen_for

_PIECE_BYTES = 512 << 10
_GIVE_WAY_S = 1  # for each piece; longer, and the receiver would take the link for lost
_RELAYED_PULLS = 256
_MEASURING_S = 45

Index = Annotated[int, Path(ge=0, lt=MAX_SEGMENTS)]
Node = Annotated[Caller, Depends(caller_with("anchor", "ferry", "reserve", "ground"))]


def _json(record: Record) -> Response:
    record = record.handed_over(moment()) if isinstance(record, StoredReply) else record
    return Response(RECORD.dump_json(record), media_type="application/json")


class GivingWay:
    """Background copying pauses while another node's resident is being sent something."""

    def __init__(self) -> None:
        self.for_residents = 0

    async def wait(self) -> None:
        patient_until_s = now_s() + _GIVE_WAY_S
        while self.for_residents and now_s() < patient_until_s:
            await asyncio.sleep(0.02)


class PeerRoutes:
    def __init__(
        self,
        supply: Supply,
        puller: Puller,
        gatherer: Gatherer,
        mounts: Mounts,
        uplink: Uplink,
        post: PostOffice,
        wall: WallClock,
    ) -> None:
        self._supply, self._store, self._holdings = supply, supply.store, supply.holdings
        self._puller, self._mounts, self._uplink, self._post, self._wall = puller, mounts, uplink, post, wall
        self._gatherer = gatherer
        self._pulls: dict[str, Pull] = {}
        self.giving_way = GivingWay()
        self.router = router = APIRouter(prefix="/v1")
        router.post("/exchange", response_model=Welcome)(self.exchange)
        router.post("/listen")(self.listen)
        router.post("/reconcile", response_model=Parcel)(self.reconcile)
        router.get("/objects/{object_id}")(self.record)
        router.get("/segments/{object_id}/{index}")(self.segment)
        router.get("/reach/{object_id}")(self.reach)
        router.post("/pull")(self.pull)

    async def exchange(self, hello: Hello, caller: Node) -> Response:
        """Trade envelopes, and hear what this node holds."""
        post, peers, is_upgraded = self._post, self._supply.peers.all, hello.topics_mark is not None
        for peer in peers:
            if not peer.in_reach and peer.name in (caller.name, peer.client.url):
                peer.was_called(surely=peer.name == caller.name and not peer.metered)
        welcome = exchange.answer(post.mailbag, hello, now_s())
        own: dict[str, object] = {
            "inventory": self._holdings.inventory(hello.inventory_cursor, can_ask=is_upgraded),
            "uplink": bool(self._mounts.origins) and self._uplink.left_bytes() > 0,
            "unix_s": self._wall.fleet_unix_s(),
        }
        if is_upgraded:
            own |= {
                "topics_mark": post.archivist.topics.mark,
                "topics": post.archivist.topics.since(exchange.topics_mark(post.mailbag.run, hello)),
                "calls_back": any(peer.in_reach and peer.name == caller.name for peer in peers),
                "has_coordinator": post.standing().has_coordinator,
            }
        else:
            archived = await post.archivist.run(lambda archive: exchange.answer(archive, hello, post.run_s()))
            welcome = exchange.joined(welcome, archived)
        text = welcome.model_copy(update=own).model_dump_json(exclude_defaults=True)
        return Response(text, media_type="application/json")

    async def listen(self, hello: Hello, caller: Node, request: Request) -> bool:
        """Answers true as soon as an exchange would bring news, and otherwise false after half a minute."""
        archivist = self._post.archivist

        def has_news() -> bool:
            if hello.topics_mark is None:
                is_archived = archivist.mark > hello.cursor.marks.get("archive", 0)
            else:
                is_archived = archivist.topics.mark != hello.topics_mark
            is_stored = self._store.changes.since(hello.inventory_cursor) != set()
            return is_archived or is_stored or bool(self._post.mailbag.since(hello.cursor, lambda _: True)[0])

        return await listen_for(has_news, request.receive, self._post.changed, self._store.changes.changed)

    async def reconcile(self, parcel: Parcel, caller: Node) -> Response:
        """One round of bringing two archives level."""
        post, giver = self._post, Standing(caller.name, caller.role)
        taken = {span.topic for span in parcel.offered if post.takes(giver, span.topic)}
        answer = partial(reconcile.answer, parcel=parcel, now_s=post.run_s(), takes=taken.__contains__)
        text = await post.archivist.run(lambda archive: answer(archive).model_dump_json(exclude_defaults=True))
        return Response(text, media_type="application/json")

    async def record(self, object_id: ObjectId, caller: Node) -> Response:
        """An object's manifest, or the head of the reply that it was pulled with."""
        record = await self._holdings.record(object_id)
        if record is None or record.size_bytes is None:
            raise HTTPException(404, "this node does not hold that")
        return _json(record)

    async def _known(self, object_id: str) -> Record | None:
        listed = await self._post.catalogue.manifests([object_id], remember=True)
        return listed.get(object_id) or await self._holdings.record(object_id)

    async def reach(self, object_id: ObjectId, caller: Node) -> Reach:
        """The segments that this node could relay."""
        record, peers = await self._known(object_id), self._supply.peers
        if record is None:
            return Reach()
        others = [peer for peer in peers.in_reach if peer.name != caller.name]
        await asyncio.gather(*(peer.ask_about([object_id]) for peer in others))
        free, metered = self._holdings.mask(object_id) or 0, 0
        for peer in others:
            free |= 0 if peer.metered else peer.held(object_id)
            metered |= peer.held(object_id) if self._uplink.left_bytes() > 0 else 0
        if object_id in self._pulls:
            metered = mask_of(0, record.size_bytes or 0)
        return Reach(free=free, metered=metered)

    async def pull(self, want: Want, caller: Node) -> Response:
        """Fetch a URL of one of this node's origins, as nobody in particular, and give the head of the reply."""
        if not (pull := self._mounts.pull_for(want, caller.name)):
            raise HTTPException(404, "that is not under any of this node's origins")
        try:
            found = await self._puller.get(pull, "GET")
        except Unavailable as error:
            raise HTTPException(502, str(error)) from None
        if isinstance(found, OriginReply):
            found.close()
            raise HTTPException(409, "the origin does not let its reply be shared")
        try:
            await found.measure(_MEASURING_S)
            if not found.copy.record or found.copy.size_bytes is None:
                raise HTTPException(504, "the origin's reply has not ended")
            await self._store.save(found.copy)
            self._pulls = {**dict(list(self._pulls.items())[-_RELAYED_PULLS:]), found.copy.id: pull}
            self._gatherer.follow(pull, found.reply)  # a ferry that must leave finds the rest here next time
            return _json(found.copy.record)
        finally:
            self._store.release(found.copy)

    async def segment(
        self,
        object_id: ObjectId,
        index: Index,
        caller: Node,
        how: Literal["direct", "background", "relay"] = "direct",
        offset: Annotated[int, Query(ge=0, le=SEGMENT_BYTES)] = 0,
    ) -> Response:
        """A segment's bytes, from an offset. With `relay`, this node fetches it first if need be."""
        record = await self._known(object_id)
        if record is None or index >= segment_count(record.size_bytes or 0):
            raise HTTPException(404, "this node does not hold that")
        copy = self._store.acquire(record)
        try:
            file = await self._holdings.open_segment(copy, index)
            if file is None and how == "relay":
                need = Need(caller.name, self._pulls.get(object_id), metered=True)
                if unstored := await self._supply.whole(copy, index, need):
                    return Response(
                        unstored[offset:],
                        media_type="application/octet-stream",
                        headers={DIGEST_FIELD: await hash_of(unstored)},
                    )
                file = await self._holdings.open_segment(copy, index)
            if file is None:
                raise HTTPException(404, "this node does not hold that segment")
            if index == 0 and how != "background":
                self._store.requested(copy, local=False)
            headers = {DIGEST_FIELD: _hash_of(record, copy, index), "content-length": str(max(0, file.length - offset))}
            return StreamingResponse(
                self._pieces(file, offset, background=how == "background"), 200, headers, "application/octet-stream"
            )
        except Unavailable as error:
            raise HTTPException(502, str(error)) from None
        finally:
            self._store.release(copy)

    async def _pieces(self, file: OpenFile, start: int, *, background: bool) -> AsyncIterator[bytes]:
        self.giving_way.for_residents += not background
        try:
            for offset in range(start, file.length, _PIECE_BYTES):
                if background:
                    await self.giving_way.wait()
                arguments = file.fd, min(_PIECE_BYTES, file.length - offset), file.start + offset
                yield (
                    os.pread(*arguments)
                    if now_s() < file.warm_until_s
                    else await asyncio.to_thread(os.pread, *arguments)
                )
        finally:
            self.giving_way.for_residents -= not background


def _hash_of(record: Record, copy: Copy, index: int) -> str:
    return record.hashes[index] if isinstance(record, Manifest) else copy.hash_of(index)
