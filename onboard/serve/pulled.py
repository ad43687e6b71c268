"""Requests for an origin's URLs."""

from onboard.clock import moment, now_s
from onboard.fetch.failures import OriginFailed, Unavailable, VersionGone
from onboard.fetch.need import Need
from onboard.fetch.origin import SILENCE_TIMEOUT_S, Origin, OriginReply
from onboard.fetch.puller import Found, Puller
from onboard.fetch.reader import PIECE_BYTES, Reader
from onboard.fetch.stream import Pull
from onboard.fetch.supply import Supply
from onboard.mesh.demand import DemandBook
from onboard.rules.fields import without
from onboard.rules.freshness import time_left_s
from onboard.rules.reply import StoredReply
from onboard.serve.content import select, with_content
from onboard.serve.heads import Heads, localised
from onboard.serve.messages import Again, Request, Response, head_of, plain
from onboard.serve.waiting import RETRY_AFTER_S, WaitingRoom
from onboard.store.copy import Copy

_MEASURING_S = 10
_SAFE_METHODS = ("GET", "HEAD", "OPTIONS")


class _Relayed:
    def __init__(self, reply: OriginReply) -> None:
        self._reply = reply

    async def next(self) -> bytes | None:
        return await self._reply.read(PIECE_BYTES) or None

    def close(self) -> None:
        self._reply.close()


class Pulled:
    def __init__(self, puller: Puller, supply: Supply, room: WaitingRoom, demand: DemandBook) -> None:
        self._puller, self._supply, self._room, self._demand = puller, supply, room, demand
        self._heads = Heads()

    async def answer(self, request: Request, origin: Origin, url: str) -> Response:
        pull = Pull(origin, url, request.fields, request.client)
        self._demand.seen(request.client, now_s())
        try:
            if request.method not in ("GET", "HEAD") or request.body:
                return await self._pass(request, pull)
            if self._supply.peers.all:
                return await self._get_in_a_fleet(request, pull)
            return await self._get(request, pull)
        except Unavailable as error:
            status, retry_s = (error.status, error.retry_after_s) if isinstance(error, OriginFailed) else (502, None)
            headers = (
                ("retry-after", f"{retry_s or RETRY_AFTER_S:.0f}"),
                ("cache-status", "skycache; fwd=miss"),
            )
            response = plain(status, str(error), *headers)
            response.source = "none"
            return response

    async def _get_in_a_fleet(self, request: Request, pull: Pull) -> Response:
        """A miss waits for a ferry that is due before it spends any uplink. What cannot be had becomes a want."""
        wait, versions = self._room.enter(request), self._puller.versions
        is_shareable = request.method == "GET" and "authorization" not in request.fields
        is_cut_off = pull.origin.uplink.left_bytes() <= 0 and not versions.relays()
        while is_shareable and wait.ferry_is_due and not await versions.at_hand(pull):
            if is_cut_off:
                self._room.want(pull.as_want, request, wait)
            await wait.for_a_ferry()
        try:
            return await self._get(request, pull, wait.saw_a_ferry)
        except Unavailable:
            is_wanted = is_shareable and self._room.want(pull.as_want, request)
            if is_wanted and (is_cut_off or self._room.delivery_in_s(pull.url) is not None):
                return self._room.not_yet(pull.url)
            raise

    async def _get(self, request: Request, pull: Pull, by_ferry: bool = False) -> Response:
        try:
            return await self._present(request, pull, await self._puller.get(pull, request.method), by_ferry)
        except VersionGone:  # nothing has been sent, so the new version can still be given
            return await self._present(request, pull, await self._puller.get(pull, request.method), by_ferry)

    async def _present(self, request: Request, pull: Pull, found: Found | OriginReply, by_ferry: bool) -> Response:
        if isinstance(found, OriginReply):
            return self._relay(pull, found, "miss")
        copy, reply, supply = found.copy, found.reply, self._supply
        try:
            if copy.size_bytes is None and "range" in request.fields:
                await found.measure(_MEASURING_S)
            selection = select(request, self._heads.pulled(reply, pull.origin), copy.size_bytes)
            source = "origin" if found.is_new else supply.source_of(copy, selection.segments)
            if found.failure:
                self._room.want(pull.as_want, request)  # so that a newer one is brought
            if source == "origin" and found.failure:
                raise found.failure
        except BaseException:
            supply.store.release(copy)
            raise
        supply.store.requested(copy, local=True)
        response = await with_content(selection, supply, copy, Need(request.client, pull, not found.failure))
        now = moment()
        if found.forwarded:
            status, own_lines = found.forwarded, head_of(found.own_headers)
        else:
            left_s = time_left_s(reply, now, pull.origin.settings)
            status, own_lines = f"{'hit' if source == 'local' else 'fwd=partial'}; ttl={left_s // 1:.0f}", b""
        response.source = "ferry" if by_ferry and source != "origin" else source
        lines = f"age: {int(reply.age_at_s(now))}\r\ncache-status: skycache; {status}; detail={response.source}\r\n"
        response.head += own_lines + lines.encode()
        if response.source == "local" and not found.forwarded and left_s > 1:
            response.again = self._again(copy, reply, now.monotonic_s + 1 - reply.age_at_s(now) % 1)
        return response

    def _again(self, copy: Copy, reply: StoredReply, until_s: float) -> Again:
        store = self._supply.store

        def count(client: str, now: float) -> bool:
            if is_current := copy.record is reply and not copy.gone:
                self._demand.seen(client, now)
                store.requested(copy, local=True)
            return is_current

        varies = (name for name, _ in reply.varies)
        return Again(until_s, varies, count, lambda: Reader(self._supply, store.acquire(reply), [], Need()))

    async def _pass(self, request: Request, pull: Pull) -> Response:
        origin = pull.origin
        # The client's own deadline covers the upload; the origin's begins to matter only after it.
        timeout_s = 20 * SILENCE_TIMEOUT_S if request.body else SILENCE_TIMEOUT_S
        changes = request.method not in _SAFE_METHODS
        reply = await origin.ask(request.method, pull.url, request.fields, request.client, request.body, timeout_s)
        if changes and reply.status < 400:
            self._puller.versions.invalidate(pull.url)
            for name in ("location", "content-location"):
                if name in reply.fields and (path := origin.local_path(pull.url, reply.fields[name])):
                    self._puller.versions.invalidate(origin.base_url + path[len(origin.settings.prefix) :])
        return self._relay(pull, reply, "method")

    def _relay(self, pull: Pull, reply: OriginReply, why: str) -> Response:
        headers = localised(without(reply.headers, ["content-length"]), pull.origin, pull.url)
        status = ("cache-status", f"skycache; fwd={why}; fwd-status={reply.status}; detail=origin")
        return Response(reply.status, head_of((*headers, status)), reply.length_bytes, None, _Relayed(reply), "origin")
