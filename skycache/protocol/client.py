"""Calling another member's `/v1/` routes: the other half of `guard`."""

import asyncio
import contextlib
import itertools
import json
import math
import secrets
import time
from collections.abc import AsyncIterator, Callable
from functools import partial
from urllib.parse import quote

import aiohttp
from yarl import URL

from skycache.protocol.cards import CARD_FIELD, DIGEST_FIELD, SCHEME, SIGNATURE_FIELD, decode_card, encode_card
from skycache.protocol.envelopes import MAX_MESSAGE_BYTES, Envelope, Member
from skycache.protocol.keys import Identity, is_sealed_by, is_signed
from skycache.protocol.packing import ENCODING, READS_FIELD, Unpacker, pack
from skycache.protocol.segments import digest

CONNECT_TIMEOUT_S = 1.0
SILENCE_S = 3.0
_SLOWEST_BYTES_PER_S = 32 << 10
_UPLOAD_PIECE_BYTES = 256 << 10
_PACKED_FROM_BYTES = 400


class Unreachable(Exception):
    """No answer came that could be trusted. The message says why."""


class Silent(Unreachable):
    """It may have gone, or the link may only be busy."""


class Mistrusted(Unreachable):
    """It answers, but one of us does not accept the other's key."""


class Declined(Exception):
    def __init__(self, status: int, body: bytes) -> None:
        try:
            detail = json.loads(body)["detail"]
            super().__init__(detail if isinstance(detail, str) else "; ".join(problem["msg"] for problem in detail))
        except (ValueError, KeyError, TypeError):
            super().__init__(f"the answer was {status}")
        self.status = status


def new_session(connect_timeout_s: float = CONNECT_TIMEOUT_S) -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=60),
        cookie_jar=aiohttp.DummyCookieJar(),
        timeout=aiohttp.ClientTimeout(connect=connect_timeout_s),
        skip_auto_headers=("accept", "accept-encoding", "user-agent", "content-type"),
        auto_decompress=False,
    )


class FleetClient:
    def __init__(
        self,
        session: aiohttp.ClientSession,
        url: str,
        identity: Identity,
        is_current: Callable[[Envelope], bool] = lambda _: True,
    ) -> None:
        """`is_current` says whether a card has not been revoked or replaced."""
        self.url = url
        self.card: Envelope | None = None
        self.member: Member | None = None
        self._session, self._identity, self._is_current = session, identity, is_current
        self._nonce = ""
        self._introduced = self._reads_packed = False
        self._heard_s = -math.inf
        self._calls: set[asyncio.Timeout] = set()
        self._session_id = secrets.token_urlsafe(9)
        self._counts = itertools.count(1)

    @property
    def silent_s(self) -> float:
        """Since the last byte of any answer."""
        return time.monotonic() - self._heard_s

    def abandon(self) -> None:
        """End every call that is under way, as if it had timed out."""
        while self._calls:
            self._calls.pop().reschedule(0)

    async def call(
        self,
        method: str,
        path: str,
        body: bytes = b"",
        *,
        patience_s: float = SILENCE_S,
        json_body: bool = True,
    ) -> bytes:
        """Raises Unreachable or Declined."""
        async with self._request(method, path, body, patience_s, json_body=json_body) as (
            response,
            is_genuine,
        ):
            return await self._read(response, patience_s, is_genuine)

    @contextlib.asynccontextmanager
    async def stream(
        self, path: str, patience_s: float = SILENCE_S, body: bytes = b""
    ) -> AsyncIterator[tuple[str, AsyncIterator[bytes]]]:
        """A large answer and its signed digest, which the caller must check the bytes against."""
        async with self._request("POST" if body else "GET", path, body, patience_s) as (response, is_genuine):
            stated = response.headers.get(DIGEST_FIELD, "")
            if response.status != 200 or not is_genuine(stated):
                await self._read(response, SILENCE_S, is_genuine)
                raise Unreachable("its answer has no signed digest")
            yield stated, self._pieces(response, SILENCE_S)

    async def _pieces(self, response: aiohttp.ClientResponse, silence_s: float) -> AsyncIterator[bytes]:
        unpacker = Unpacker() if response.headers.get("content-encoding") == ENCODING else None
        while True:
            async with asyncio.timeout(silence_s):
                data = await response.content.readany()
            self._heard_s = time.monotonic()
            if not data:
                return
            try:
                for piece in unpacker.feed(data) if unpacker else (data,):
                    yield piece
            except ValueError as error:
                raise Unreachable(f"its answer cannot be read: {error}") from None

    async def _read(
        self, response: aiohttp.ClientResponse, patience_s: float, is_genuine: Callable[[str], bool]
    ) -> bytes:
        data = bytearray()
        async for piece in self._pieces(response, patience_s):
            data += piece
            if len(data) > MAX_MESSAGE_BYTES:
                raise Unreachable("its answer is too large")
        if not is_genuine(digest(data)):
            raise Unreachable(f"its answer ({response.status}) is not signed by a member of this fleet")
        if response.status >= 300:
            raise Declined(response.status, bytes(data))
        return bytes(data)

    @contextlib.asynccontextmanager
    async def _request(
        self, method: str, path: str, body: bytes, patience_s: float, *, json_body: bool = True
    ) -> AsyncIterator[tuple[aiohttp.ClientResponse, Callable[[str], bool]]]:
        try:
            async with asyncio.timeout(None) as call:
                self._calls.add(call)
                try:
                    response, is_genuine = await self._answered(method, path, body, patience_s, json_body=json_body)
                    async with response:
                        yield response, is_genuine
                finally:
                    self._calls.discard(call)
        except TimeoutError:
            raise Silent("it does not answer") from None
        except (aiohttp.ClientError, aiohttp.http.HttpProcessingError, OSError) as error:
            refused = isinstance(error, aiohttp.ClientConnectorError)
            raise Unreachable("nothing answers there" if refused else "the connection broke") from error

    async def _answered(
        self, method: str, path: str, body: bytes, patience_s: float, *, json_body: bool
    ) -> tuple[aiohttp.ClientResponse, Callable[[str], bool]]:
        """The head of the answer, and what says whether a digest is the one that it signed."""
        for _ in range(3):
            card, member = self.card, self.member
            if card and not self._is_current(card):
                card = None  # meet again; `self.card` stays, since it also says who this was
            headers = self._headers(card, method, path, body, json_body=json_body) if card else {}
            data = body if card else b""
            if self._reads_packed and len(data) >= _PACKED_FROM_BYTES:
                data, headers["content-encoding"] = pack(data), ENCODING
            async with asyncio.timeout(patience_s + len(data) / _SLOWEST_BYTES_PER_S):
                response = await self._session.request(
                    method,
                    URL(self.url + path, encoded=True),
                    headers=headers | ({"content-length": str(len(data))} if data else {}),
                    data=_in_pieces(data) if len(data) > _UPLOAD_PIECE_BYTES else data or None,
                    allow_redirects=False,
                )
            if response.status != 401 and member and card:
                self._introduced, self._heard_s = True, time.monotonic()
                signature = response.headers.get(SIGNATURE_FIELD, "")
                parts = signature, "answer", headers["authorization"], response.status
                return response, partial(is_signed, member.public_key, *parts)
            async with response:
                self._meet(response)
        raise Mistrusted(f"it refuses the key of {self._identity.name}, which may have been revoked")

    def _headers(self, card: Envelope, method: str, path: str, body: bytes, *, json_body: bool) -> dict[str, str]:
        count, body_digest = next(self._counts), digest(body) if body else ""
        target = URL(self.url).raw_path.rstrip("/") + path
        signature = self._identity.sign(
            "request", card.key, self._nonce, self._session_id, count, method, target, body_digest
        )
        headers = {"authorization": f"{SCHEME} {quote(self._identity.name)} {self._session_id} {count} {signature}"}
        headers[READS_FIELD] = ENCODING
        if body:
            content_type = "application/json" if json_body else "application/octet-stream"
            headers |= {DIGEST_FIELD: body_digest, "content-type": content_type}
        return headers if self._introduced else headers | {CARD_FIELD: encode_card(self._identity.card)}

    def _meet(self, response: aiohttp.ClientResponse) -> None:
        try:
            card = decode_card(response.headers[CARD_FIELD])
        except (KeyError, ValueError):
            if response.status == 503:
                raise Unreachable("it is starting, or standing by") from None
            raise Unreachable(f"it is not a member of a fleet (it answered {response.status})") from None
        if not is_sealed_by(self._identity.authority, card):
            raise Mistrusted("it belongs to another fleet; both need keys from the same `skycache init`")
        member = Member.model_validate_json(card.body)
        if member.revoked or not self._is_current(card):
            raise Mistrusted(f"the key of {card.key} has been revoked")
        self.card, self.member, self._introduced = card, member, False
        self._reads_packed = response.headers.get(READS_FIELD) == ENCODING
        self._nonce = response.headers.get("www-authenticate", "").removeprefix(f"{SCHEME} ")


async def _in_pieces(body: bytes) -> AsyncIterator[bytes]:
    for start in range(0, len(body), _UPLOAD_PIECE_BYTES):
        yield body[start : start + _UPLOAD_PIECE_BYTES]
