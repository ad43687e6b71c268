"""Answering a GET or HEAD for an origin's URL: from the store, from a peer, or by asking the origin once."""

import asyncio
import contextlib
import math
from dataclasses import dataclass, replace

from onboard.clock import moment, now_s
from onboard.fetch.failures import OriginFailed, Unavailable, Unreadable
from onboard.fetch.origin import SILENCE_TIMEOUT_S, OriginReply
from onboard.fetch.recent import Recent
from onboard.fetch.stream import Pull, Stream, with_range
from onboard.fetch.supply import Supply
from onboard.fetch.versions import Versions
from onboard.rules import freshness, storing
from onboard.rules.fields import Fields, Headers, directives
from onboard.rules.freshness import Verdict
from onboard.rules.keeping import REDIRECTS, Trust, has_lasted
from onboard.rules.ranges import Span, parse_ranges
from onboard.rules.reply import Moment, StoredReply
from onboard.store.copy import Copy
from skycache.protocol.segments import MAX_OBJECT_BYTES, SEGMENT_BYTES, key_id
from skycache.runtime.daemon import Tasks

STAND_IN_AFTER_S = 4  # how long someone waits for the origin when a stale copy would do
PASS_S = 60  # how long a URL that could not be stored is not waited for by others
_WAITS = 2
_ORIGIN_DOWN = (500, 502, 503, 504)


@dataclass(slots=True)
class Found:
    """A reply to serve from segments. The receiver must release the copy."""

    copy: Copy
    reply: StoredReply
    forwarded: str = ""  # the Cache-Status parameters, if the origin was asked
    own_headers: Headers = ()  # meant for this resident alone
    failure: OriginFailed | None = None  # why it stands in for the origin
    is_new: bool = False

    async def measure(self, longest_s: float) -> None:
        """Wait for the size, which some origins do not tell before the end."""
        until_s = now_s() + longest_s
        while self.copy.size_bytes is None and not self.copy.gone and now_s() < until_s:
            await asyncio.sleep(0.01)


def _first_span(request: Fields) -> Span | None:
    """What to ask for first: the segment where the resident's range begins, or None for everything."""
    ranges = parse_ranges(request.get("range"))
    if not ranges or (len(ranges) == 1 and ranges[0].last is None and (ranges[0].first or 0) < SEGMENT_BYTES):
        return None
    if ranges[0].first is None:
        return Span(0, 1)  # only the size can tell where a suffix begins
    start = ranges[0].first // SEGMENT_BYTES * SEGMENT_BYTES
    return Span(start, start + SEGMENT_BYTES)


def _is_anonymous(request: Fields) -> bool:
    control = directives(request.get("cache-control", ""))
    return "cookie" not in request and "authorization" not in request and "no-store" not in control


def _cookies(answer: OriginReply) -> Headers:
    return tuple(line for line in answer.headers if line[0].startswith("set-cookie"))


def _ends_the_stored(pull: Pull, method: str, answer: OriginReply) -> bool:
    """For an answer that is not stored itself."""
    if not pull.keeps_copies:
        return answer.status in (200, 206, 301, 302, 307, 308, 401, 403, 404, 410)
    if answer.status in (404, 410):
        return True
    is_refused = pull.origin.trust_in(pull.url, answer.status, answer.fields) is Trust.REFUSED
    return method == "GET" and not is_refused and not pull.origin.settings.public  # it has become personal


class Puller:
    def __init__(self, supply: Supply, tasks: Tasks) -> None:
        self.versions = Versions(supply)
        self._supply, self._store, self._tasks = supply, supply.store, tasks
        self._asking: dict[str, asyncio.Future[OriginFailed | None]] = {}
        self._passing = Recent()
        self._doubted = Recent()  # since when the origin has said that a good copy is gone, or is elsewhere for now

    async def get(self, pull: Pull, method: str) -> Found | OriginReply:
        """An OriginReply is for this resident alone, to be relayed as it is. Raises OriginFailed."""
        arrived_s = now_s()
        for waits_left in range(_WAITS, -1, -1):
            stored = await self.versions.local(pull)
            if stored and (found := self._use(pull, stored, arrived_s)):
                return found
            if not waits_left or pull.url not in self._asking or self._is_passing(pull):
                break
            if failure := await asyncio.shield(self._asking[pull.url]):
                return self._stand_in(pull, await self.versions.local(pull), failure)
        asking = self._announce(pull)
        try:
            if self._supply.peers.in_reach:
                stored = await self.versions.from_peers(pull, stored)
                if stored and (found := self._use(pull, stored, arrived_s)):
                    return found
            if "only-if-cached" in directives(pull.request.get("cache-control", "")):
                if pull.keeps_copies and stored and self._may_stand_in(pull, stored):
                    return Found(self._store.acquire(stored), stored)
                raise OriginFailed("This is not stored here.", 504)
            is_cut_off = pull.origin.uplink.left_bytes() <= 0 and "authorization" not in pull.request
            if is_cut_off and (relayed := await self.versions.through_a_relay(pull, stored)):
                return Found(self._store.acquire(relayed), relayed, "fwd=miss", is_new=True)
            try:
                return await self._ask(pull, method, stored)
            except OriginFailed as error:
                asking.set_result(None if stored or not _is_anonymous(pull.request) else error)
                return self._stand_in(pull, stored, error)
        finally:
            self._conclude(pull, asking)

    async def fall_back(self, pull: Pull, error: Unavailable) -> Found | None:
        """An older copy, when a newer one has failed to come whole."""
        spare = await self.versions.spare(pull, error.object_id if isinstance(error, Unreadable) else "")
        if not spare or not self._may_stand_in(pull, spare):
            return None
        return Found(self._store.acquire(spare), spare, failure=OriginFailed(str(error)))

    def _announce(self, pull: Pull) -> "asyncio.Future[OriginFailed | None]":
        asking = asyncio.get_running_loop().create_future()
        self._asking.setdefault(pull.url, asking)
        return asking

    def _conclude(self, pull: Pull, asking: "asyncio.Future[OriginFailed | None]") -> None:
        if self._asking.get(pull.url) is asking:
            del self._asking[pull.url]
        if not asking.done():
            asking.set_result(None)

    def _is_passing(self, pull: Pull) -> bool:
        return now_s() - self._passing.when_s(pull.url) < PASS_S

    def _use(self, pull: Pull, stored: StoredReply, arrived_s: float) -> Found | None:
        now, settings = moment(), pull.origin.settings
        pumps = self._supply.pumps(stored.id)
        just_come = stored.received.monotonic_s >= arrived_s and stored.age_s < now.monotonic_s - arrived_s + 1
        current = just_come or (bool(pumps) and any(pump.is_receiving for pump in pumps))
        verdict = freshness.verdict(stored, pull.request, now, settings, current=current)
        if verdict is Verdict.ASK and not (pull.origin.is_doubted and self._may_stand_in(pull, stored)):
            return None
        if verdict is not Verdict.FRESH and pull.url not in self._asking:
            self._tasks.start(self._refresh(replace(pull, request=pull.plain_request), stored, self._announce(pull)))
        return Found(self._store.acquire(stored), stored)

    async def _refresh(self, pull: Pull, stored: StoredReply, asking: "asyncio.Future[OriginFailed | None]") -> None:
        try:
            with contextlib.suppress(OriginFailed):
                outcome = await self._ask(pull, "GET", stored, patient=True)
                if isinstance(outcome, Found):
                    self._store.release(outcome.copy)
                else:
                    outcome.close()
        finally:
            self._conclude(pull, asking)

    def _may_stand_in(self, pull: Pull, stored: StoredReply) -> bool:
        meant = "authorization" not in pull.request or freshness.is_meant_for(stored, pull.request)
        return meant and freshness.may_stand_in(stored, moment(), pull.origin.settings)

    def _stand_in(self, pull: Pull, stored: StoredReply | None, failure: OriginFailed) -> Found:
        if stored is None:
            raise failure
        if not self._may_stand_in(pull, stored):
            raise OriginFailed(f"{failure} The stored copy is out of date, and may not be shown.", 504)
        return Found(self._store.acquire(stored), stored, failure=failure)

    async def _ask(
        self, pull: Pull, method: str, stored: StoredReply | None, *, patient: bool = False
    ) -> Found | OriginReply:
        ours = freshness.conditions_for(stored) if stored else {}
        has_stand_in = stored is not None and self._may_stand_in(pull, stored)
        if not stored and (method == "HEAD" or (self._is_passing(pull) and "range" in pull.request)):
            return await pull.ask(method, pull.request)
        theirs = {name: pull.request[name] for name in ("if-none-match", "if-modified-since") if name in pull.request}
        span = _first_span(pull.request) if method == "GET" else None
        timeout_s = STAND_IN_AFTER_S if has_stand_in and not patient else SILENCE_TIMEOUT_S
        while True:
            asked = moment()
            sent = with_range({**pull.plain_request, **(ours or theirs)}, span)
            answer = await pull.ask(method, sent, timeout_s=timeout_s)
            stream = Stream.of(answer, span)
            if stored and has_stand_in and self._is_setback(pull, stored, answer, asked):
                answer.close()
                raise OriginFailed(f"The origin answered {answer.status}.")
            if answer.status == 200 and (answer.length_bytes or 0) > pull.most_bytes:
                return answer
            if stored and ours and answer.status == 304:
                answer.close()
                if storing.is_confirmed_by(stored, answer.fields):
                    return self._confirmed(pull, stored, answer, asked)
                ours = {}
            elif span and (stream is None or answer.status == 416):
                answer.close()
                span = None
            elif stream is None:
                answer.close()
                raise OriginFailed("The origin sent a part, though asked for the whole.")
            elif stored and method == "HEAD" and answer.status == 200 and self._is_unchanged(stored, stream):
                answer.close()
                return self._confirmed(pull, stored, answer, asked)
            elif method == "GET" and (found := await self._take_in(pull, stored, stream, asked)):
                return found
            else:
                return await self._relay(pull, method, sent, answer)

    def _is_setback(self, pull: Pull, stored: StoredReply, answer: OriginReply, asked: Moment) -> bool:
        """Whether the stored reply is to be served in place of this answer."""
        status, origin = answer.status, pull.origin
        # Someone who is logging in must be given the origin's own word.
        is_personal = "authorization" in pull.request or (status == 401 and not origin.settings.public)
        if not pull.keeps_copies or is_personal or stored.status >= 400 or status == 416:
            return status in _ORIGIN_DOWN
        trust = origin.trust_in(pull.url, status, answer.fields)
        if trust is Trust.REFUSED:
            return True
        is_as_before = stored.fields.get("location") == answer.fields.get("location")
        is_usual = status in REDIRECTS and (is_as_before or "cookie" in pull.request)
        if trust is Trust.DOUBTED and not is_usual:
            if self._doubted.when_s(pull.url) == -math.inf:
                self._doubted.note(pull.url, now_s())
            if not has_lasted(self._doubted.when_s(pull.url), origin.worked_s, now_s()):
                return True
        if status == 404:  # or a neighbour's copy would take its place
            self._supply.outdated.note(key_id(pull.url), asked.monotonic_s)
        self._doubted.forget(pull.url)
        return False

    @staticmethod
    def _is_unchanged(stored: StoredReply, stream: Stream) -> bool:
        return storing.is_same_version(stored, stream.reply.fields, stream.size_bytes)

    def _confirmed(self, pull: Pull, stored: StoredReply, answer: OriginReply, asked: Moment) -> Found:
        reply = storing.freshened(stored, pull.request, answer.headers, asked, moment())
        copy = self._store.acquire(stored)
        # A refreshed cookie is no reason to drop bytes that everyone was given, but it is not stored.
        if storing.may_store(reply, pull.request, reply.fields, pull.origin.settings):
            if copy.size_bytes == reply.size_bytes:
                self._store.revise(copy, reply)
        elif _is_anonymous(pull.request):
            self._store.discard(copy)
        return Found(copy, reply, f"fwd=stale; fwd-status={answer.status}", _cookies(answer))

    async def _take_in(self, pull: Pull, stored: StoredReply | None, stream: Stream, asked: Moment) -> Found | None:
        answer = stream.reply
        status = 200 if answer.status == 206 else answer.status
        reply = storing.as_stored(pull.url, pull.request, status, answer.headers, stream.size_bytes, asked, moment())
        if (
            not self._is_keepable(pull, stored, reply, stream)
            or self._supply.outdated.when_s(key_id(pull.url)) > asked.monotonic_s
        ):
            return None
        same = self._store.copies.get(reply.id)
        # An origin that ignores If-Modified-Since may not keep its dates honest either.
        if same and (same.gone or (stored and stored.id == reply.id and "etag" not in reply.fields)):
            reply = storing.set_apart(reply)
        copy = self._store.acquire(reply)
        self._store.revise(copy, reply)
        index = stream.position // SEGMENT_BYTES
        is_probe = stream.stop == 1 and stream.size_bytes != 1
        if (
            is_probe
            or copy.held >> index & 1
            or any(pump.is_receiving and index == 0 for pump in self._supply.pumps(copy.id))
        ):
            stream.close()
        else:
            self._supply.take_in(copy, reply, stream)
        self._passing.forget(pull.url)
        await self.versions.supersede(pull, reply)
        forwarded = f"fwd={'stale' if stored else 'uri-miss'}; fwd-status={answer.status}; stored"
        return Found(copy, reply, forwarded, _cookies(answer), is_new=True)

    def _is_keepable(self, pull: Pull, stored: StoredReply | None, reply: StoredReply, stream: Stream) -> bool:
        settings = pull.origin.settings
        if not storing.may_store(reply, pull.request, stream.reply.fields, settings):
            return False
        if pull.keeps_copies and pull.origin.trust_in(pull.url, reply.status, reply.fields) is Trust.REFUSED:
            return False
        if stream.size_bytes is not None and reply.validator:
            return stream.size_bytes <= MAX_OBJECT_BYTES
        # With no validator, this one reply must bring all of it, and the store must be able to take it.
        is_whole = stream.position == 0 and stream.stop == stream.size_bytes
        fits = (stream.size_bytes or 0) < self._store.ledger.capacity_bytes and self._store.fault is None
        # One that may have been cut short is better than none, but not than one that is known to be whole.
        is_the_best_there_is = settings.public and not (stored and freshness.conditions_for(stored))
        return is_whole and fits and (stream.reply.ends_visibly or stream.stop is not None or is_the_best_there_is)

    async def _relay(self, pull: Pull, method: str, sent: Fields, answer: OriginReply) -> OriginReply:
        if _is_anonymous(pull.request) and answer.status not in (304, 412, 429) and answer.status < 500:
            self._passing.note(pull.url, now_s())
            if _ends_the_stored(pull, method, answer):
                await self.versions.supersede(pull, None)
        left_out = {"range", "if-match", "if-unmodified-since"} & (pull.request.keys() - sent.keys())
        if answer.status == 206 or (answer.status == 200 and left_out):
            answer.close()
            return await pull.ask(method, pull.request)
        return answer
