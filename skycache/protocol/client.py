"""Calling another member's `/v1/` routes: the other half of `guard`."""

import asyncio
import contextlib
import itertools
import json
import secrets
from collections.abc import AsyncIterator, Callable
from urllib.parse import quote

import aiohttp
from yarl import URL

from skycache.protocol.cards import CARD_FIELD, DIGEST_FIELD, SCHEME, SIGNATURE_FIELD, decode_card, encode_card
from skycache.protocol.envelopes import MAX_MESSAGE_BYTES, Envelope, Member
from skycache.protocol.keys import Identity, is_sealed_by, is_signed
from skycache.protocol.segments import digest

CONNECT_TIMEOUT_S = 1.0
SILENCE_S = 3.0
_SLOWEST_BYTES_PER_S = 32 << 10
_UPLOAD_PIECE_BYTES = 256 << 10


class Unreachable(Exception):
    """No answer came that could be trusted. The message says why."""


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
        self._introduced = False
        self._session_id = secrets.token_urlsafe(9)
        self._counts = itertools.count(1)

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
    async def stream(self, path: str, patience_s: float = SILENCE_S) -> AsyncIterator[tuple[str, AsyncIterator[bytes]]]:
        """A large answer and its signed digest, which the caller must check the bytes against."""
        async with self._request("GET", path, b"", patience_s) as (response, is_genuine):
            stated = response.headers.get(DIGEST_FIELD, "")
            if response.status != 200 or not is_genuine(stated):
                await self._read(response, SILENCE_S, is_genuine)
                raise Unreachable("its answer has no signed digest")
            yield stated, _pieces(response, SILENCE_S)

    @staticmethod
    async def _read(response: aiohttp.ClientResponse, patience_s: float, is_genuine: Callable[[str], bool]) -> bytes:
        data = bytearray()
        async for piece in _pieces(response, patience_s):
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
            for _ in range(3):
                card, member = self.card, self.member
                if card and not self._is_current(card):
                    card = None  # meet again; `self.card` stays, since it also says who this was
                headers = self._headers(card, method, path, body, json_body=json_body) if card else {}
                async with asyncio.timeout(patience_s + len(body) / _SLOWEST_BYTES_PER_S):
                    response = await self._session.request(
                        method,
                        URL(self.url + path, encoded=True),
                        headers=headers,
                        data=_in_pieces(body)
                        if card and len(body) > _UPLOAD_PIECE_BYTES
                        else (body if card else None) or None,
                        allow_redirects=False,
                    )
                async with response:
                    if response.status == 401 or not member or not card:
                        self._meet(response)
                        continue
                    self._introduced = True
                    parts = (
                        response.headers.get(SIGNATURE_FIELD, ""),
                        "answer",
                        headers["authorization"],
                        response.status,
                    )
                    yield response, lambda body_digest: is_signed(member.public_key, *parts, body_digest)  # noqa: B023
                    return
            raise Mistrusted(f"it refuses the key of {self._identity.name}, which may have been revoked")
        except TimeoutError:
            raise Unreachable("it does not answer") from None
        except (aiohttp.ClientError, aiohttp.http.HttpProcessingError, OSError) as error:
            refused = isinstance(error, aiohttp.ClientConnectorError)
            raise Unreachable("nothing answers there" if refused else "the connection broke") from error

    def _headers(self, card: Envelope, method: str, path: str, body: bytes, *, json_body: bool) -> dict[str, str]:
        count, body_digest = next(self._counts), digest(body) if body else ""
        target = URL(self.url).raw_path.rstrip("/") + path
        signature = self._identity.sign(
            "request", card.key, self._nonce, self._session_id, count, method, target, body_digest
        )
        headers = {"authorization": f"{SCHEME} {quote(self._identity.name)} {self._session_id} {count} {signature}"}
        if body:
            content_type = "application/json" if json_body else "application/octet-stream"
            headers |= {
                DIGEST_FIELD: body_digest,
                "content-type": content_type,
                "content-length": str(len(body)),
            }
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
        self._nonce = response.headers.get("www-authenticate", "").removeprefix(f"{SCHEME} ")


async def _in_pieces(body: bytes) -> AsyncIterator[bytes]:
    for start in range(0, len(body), _UPLOAD_PIECE_BYTES):
        yield body[start : start + _UPLOAD_PIECE_BYTES]


async def _pieces(response: aiohttp.ClientResponse, silence_s: float) -> AsyncIterator[bytes]:
    while True:
        async with asyncio.timeout(silence_s):
            piece = await response.content.readany()
        if not piece:
            return
        yield piece
