"""Requests for an origin's URLs."""

import asyncio
from dataclasses import replace

from onboard.clock import moment, now_s
from onboard.fetch.documents import LARGEST_BYTES
from onboard.fetch.failures import OriginFailed, Unavailable, VersionGone
from onboard.fetch.gatherer import Gatherer
from onboard.fetch.need import Need
from onboard.fetch.origin import SILENCE_TIMEOUT_S, Origin, OriginReply
from onboard.fetch.puller import Found, Puller
from onboard.fetch.reader import PIECE_BYTES, Reader
from onboard.fetch.stream import Pull
from onboard.fetch.supply import Supply
from onboard.mesh.demand import DemandBook
from onboard.rules.fields import preferred_wait_s, without
from onboard.rules.freshness import time_left_s
from onboard.rules.reply import StoredReply
from onboard.serve import public
from onboard.serve.content import select, with_content
from onboard.serve.heads import Heads, localised
from onboard.serve.messages import Again, Refusal, Request, Response, head_of, plain
from onboard.serve.waiting import RETRY_AFTER_S, WaitingRoom
from onboard.store.copy import Copy
from skycache.runtime.daemon import Tasks

_MEASURING_S = 10
# How long a browser looks at nothing before it is told to wait. A stale copy stands in sooner.
_BLANK_S, _BLANK_IF_DOUBTED_S = 6, 1
_LOOK_AGAIN_S = 5
_SAFE_METHODS = ("GET", "HEAD", "OPTIONS")


class _StillComing(OriginFailed):
    def __init__(self) -> None:
        super().__init__("The origin has not answered yet. The node is still asking.", 503, _LOOK_AGAIN_S)


class _Relayed:
    def __init__(self, reply: OriginReply) -> None:
        self._reply = reply

    async def next(self) -> bytes | None:
        return await self._reply.read(PIECE_BYTES) or None

    def close(self) -> None:
        self._reply.close()


class Pulled:
    def __init__(
        self, puller: Puller, supply: Supply, room: WaitingRoom, demand: DemandBook, gatherer: Gatherer, tasks: Tasks
    ) -> None:
        self._gatherer, self._tasks = gatherer, tasks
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
            response.source, response.refusal = "none", Refusal(str(error), isinstance(error, _StillComing))
            return response

    async def _get_in_a_fleet(self, request: Request, pull: Pull) -> Response:
        """A miss waits for a ferry that is due before it spends any uplink. What cannot be had becomes a want."""
        wait, versions = self._room.enter(request), self._puller.versions
        is_shareable = request.method == "GET" and "authorization" not in pull.request
        is_cut_off = versions.is_cut_off(pull)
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
            try:
                return await self._present(request, pull, await self._find(request, pull), by_ferry)
            except VersionGone:  # nothing has been sent, so the new version can still be given
                return await self._present(request, pull, await self._find(request, pull), by_ferry)
        except Unavailable as error:
            if spare := await self._puller.fall_back(pull, error):
                return await self._present(request, pull, spare, by_ferry)
            raise

    async def _find(self, request: Request, pull: Pull) -> Found | OriginReply:
        """An uplink that has died is only silent. A browser is told so, and the asking goes on for its next try."""
        origin = pull.origin
        is_impatient = request.wants_a_page and preferred_wait_s(request.fields) is None
        if not is_impatient or not (origin.settings.public or origin.is_doubted):
            return await self._puller.get(pull, request.method)
        finding: asyncio.Task[Found | OriginReply | Unavailable] = self._tasks.start(
            self._outcome(pull, request.method)
        )
        try:
            async with asyncio.timeout(_BLANK_IF_DOUBTED_S if origin.is_doubted else _BLANK_S):
                outcome = await asyncio.shield(finding)
        except BaseException as error:
            finding.add_done_callback(lambda _: self._put_by(pull, None if finding.cancelled() else finding.result()))
            raise _StillComing if isinstance(error, TimeoutError) else error from None
        if isinstance(outcome, Unavailable):
            raise outcome
        return outcome

    async def _outcome(self, pull: Pull, method: str) -> Found | OriginReply | Unavailable:
        try:
            return await self._puller.get(pull, method)
        except Unavailable as error:
            return error

    def _put_by(self, pull: Pull, outcome: Found | OriginReply | Unavailable | None) -> None:
        if isinstance(outcome, Found):
            self._gatherer.follow(pull, outcome.reply)
            self._supply.store.release(outcome.copy)
        elif isinstance(outcome, OriginReply):
            outcome.close()

    def _want_a_newer(self, request: Request, pull: Pull) -> None:
        if not pull.origin.settings.public:
            self._room.want(pull.as_want, request)
        elif request.wants_a_page or "referer" not in request.fields:  # a page brings its own files
            # In nobody's name, or reading old pages would use up the wants that a phone has for missing ones.
            self._room.want(pull.as_want, replace(request, client=""))

    async def _present(self, request: Request, pull: Pull, found: Found | OriginReply, by_ferry: bool) -> Response:
        if isinstance(found, OriginReply):
            if pull.origin.settings.public and request.wants_a_page and (found.status == 429 or found.status >= 500):
                found.close()  # its own page would be in its own language, and would not try again
                raise OriginFailed(f"The origin answered {found.status}.")
            return self._relay(request, pull, found, "miss")
        copy, reply, supply = found.copy, found.reply, self._supply
        view = public.view_of(request, pull.origin) if pull.origin.settings.public else None
        need = Need(request.client, pull, not found.failure)
        try:
            if copy.size_bytes is None and "range" in request.fields:
                await found.measure(_MEASURING_S)
            selection = select(request, self._heads.pulled(reply, pull.origin, view), copy.size_bytes)
            source = "origin" if found.is_new else supply.source_of(copy, selection.segments)
            if found.failure:
                self._want_a_newer(request, pull)
            if source == "origin" and found.failure:
                raise found.failure
            supply.store.requested(copy, local=True)
            if pull.keeps_copies and selection.parts and source != "local" and await self._puller.versions.spare(pull):
                await self._gatherer.documents.bring(copy, need, LARGEST_BYTES)  # if it fails, the old one is served
            altered = await public.altered(request, found, view, self._gatherer.documents, need) if view else None
            response = altered or await with_content(selection, supply, supply.store.acquire(reply), need)
            if view and request.method == "GET" and (not found.failure or self._puller.versions.is_cut_off(pull)):
                self._gatherer.follow(pull, reply)
        finally:
            supply.store.release(copy)
        now = moment()
        if found.forwarded:
            status, own_lines = found.forwarded, b"" if view else head_of(found.own_headers)
        else:
            left_s = time_left_s(reply, now, pull.origin.settings)
            status, own_lines = f"{'hit' if source == 'local' else 'fwd=partial'}; ttl={left_s // 1:.0f}", b""
        response.source = "ferry" if by_ferry and source != "origin" else source
        lines = f"age: {int(reply.age_at_s(now))}\r\ncache-status: skycache; {status}; detail={response.source}\r\n"
        response.head += own_lines + lines.encode()
        if response.source == "local" and not found.forwarded and not altered and left_s > 1:
            response.again = self._again(copy, reply, now.monotonic_s + 1 - reply.age_at_s(now) % 1)
        return response

    def _again(self, copy: Copy, reply: StoredReply, until_s: float) -> Again:
        store = self._supply.store

        def count(client: str, now: float) -> bool:
            if is_current := copy.record is reply and not copy.gone:
                self._demand.seen(client, now)
                store.requested(copy, local=True)
            return is_current

        varies = ("accept-encoding", *(name for name, _ in reply.varies))
        return Again(until_s, varies, count, lambda: Reader(self._supply, store.acquire(reply), [], Need()))

    async def _pass(self, request: Request, pull: Pull) -> Response:
        origin = pull.origin
        # The client's own deadline covers the upload; the origin's begins to matter only after it.
        timeout_s = 20 * SILENCE_TIMEOUT_S if request.body else SILENCE_TIMEOUT_S
        changes = request.method not in _SAFE_METHODS
        reply = await origin.ask(request.method, pull.url, pull.request, request.client, request.body, timeout_s)
        if changes and reply.status < 400:
            await self._puller.versions.invalidate(pull.url, keep=pull.keeps_copies)
            for name in ("location", "content-location"):
                if name in reply.fields and (path := origin.local_path(pull.url, reply.fields[name])):
                    url = origin.base_url + path[len(origin.settings.prefix) :]
                    await self._puller.versions.invalidate(url, keep=pull.keeps_copies)
        return self._relay(request, pull, reply, "method")

    def _relay(self, request: Request, pull: Pull, reply: OriginReply, why: str) -> Response:
        if pull.origin.settings.public:
            response = public.relayed(request, reply, _Relayed(reply), pull.url, public.view_of(request, pull.origin))
        else:
            headers = localised(without(reply.headers, ["content-length"]), pull.origin, pull.url)
            response = Response(reply.status, head_of(headers), reply.length_bytes, None, _Relayed(reply))
        response.head += head_of([("cache-status", f"skycache; fwd={why}; fwd-status={reply.status}; detail=origin")])
        response.source = "origin"
        return response
