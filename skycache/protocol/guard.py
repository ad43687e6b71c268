"""The door to `/v1/`: each request is signed by a member and used once, and each answer is signed in turn.

Nothing here reads a clock. A request names a nonce that this process made, and a count that its session
has not used before. docs/security.md describes the fields.
"""

import contextlib
import secrets
from collections.abc import Callable
from typing import NamedTuple
from urllib.parse import unquote

from fastapi import HTTPException, Request
from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from skycache.protocol.cards import CARD_FIELD, DIGEST_FIELD, SCHEME, SIGNATURE_FIELD, decode_card, encode_card
from skycache.protocol.envelopes import MAX_MESSAGE_BYTES, Role
from skycache.protocol.keys import is_signed
from skycache.protocol.mailbag import Mailbag
from skycache.protocol.packing import ENCODING, READS_FIELD, Unpacker, pack
from skycache.protocol.segments import digest

MAX_SESSIONS = 50_000
_WINDOW = 1024  # how far out of order one session's requests may arrive


class Caller(NamedTuple):
    name: str
    role: Role


def caller_with(*roles: Role) -> Callable[[Request], object]:
    async def caller(request: Request) -> Caller:
        found: Caller = request.state.caller
        if found.role not in roles:
            raise HTTPException(403, f"{found.name} may not do this; it needs the key of one of: {', '.join(roles)}")
        return found

    return caller


class Guard:
    def __init__(self, app: ASGIApp, mailbag: Mailbag | None, clock_s: Callable[[], float]) -> None:
        self._app, self._mailbag, self._clock_s = app, mailbag, clock_s
        self._nonce = secrets.token_urlsafe(12)
        self._sessions: dict[tuple[str, str], tuple[int, int]] = {}  # the highest count, and a bit for each before it

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or not scope["path"].startswith("/v1/"):
            return await self._app(scope, receive, send)
        if self._mailbag is None:
            refusal = JSONResponse({"detail": "this node has no key, so it belongs to no fleet"}, 403)
            return await refusal(scope, receive, send)
        headers = Headers(scope=scope)
        body = None
        if caller := self._identify(self._mailbag, scope, headers):
            body = await _read_body(receive, is_packed=headers.get("content-encoding") == ENCODING)
        if not caller or body is None or (digest(body) if body else "") != headers.get(DIGEST_FIELD, ""):
            challenge = {
                "www-authenticate": f"{SCHEME} {self._nonce}",
                CARD_FIELD: encode_card(self._mailbag.identity.card),
                READS_FIELD: ENCODING,
            }
            return await JSONResponse({"detail": "only members of this fleet may ask"}, 401, challenge)(
                scope, receive, send
            )
        scope.setdefault("state", {})["caller"] = caller
        unread = [{"type": "http.request", "body": body}]

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        send = _packing(send) if headers.get(READS_FIELD) == ENCODING else send
        return await self._app(scope, replay, _signing(send, self._mailbag, headers["authorization"]))

    def _identify(self, mailbag: Mailbag, scope: Scope, headers: Headers) -> Caller | None:
        try:
            scheme, quoted_name, session, count_text, signature = headers.get("authorization", "").split(" ")
            name, count = unquote(quoted_name), int(count_text)
            if CARD_FIELD in headers:
                mailbag.receive(decode_card(headers[CARD_FIELD]), self._clock_s())
        except ValueError:
            return None
        member = mailbag.member(name)
        target = (scope["raw_path"] + (b"?" + scope["query_string"] if scope["query_string"] else b"")).decode(
            "latin-1"
        )
        parts = (
            mailbag.identity.name,
            self._nonce,
            session,
            count,
            scope["method"],
            target,
            headers.get(DIGEST_FIELD, ""),
        )
        if scheme != SCHEME or not member or not is_signed(member.public_key, signature, "request", *parts):
            return None
        return Caller(name, member.role) if len(session) <= 32 and self._is_first_use((name, session), count) else None

    def _is_first_use(self, session: tuple[str, str], count: int) -> bool:
        highest, seen = self._sessions.get(session, (0, 1))
        if count > highest:
            highest, seen = count, (seen << min(count - highest, _WINDOW) | 1) & (1 << _WINDOW) - 1
        elif highest - count >= _WINDOW or seen >> highest - count & 1:
            return False
        else:
            seen |= 1 << highest - count
        self._sessions[session] = highest, seen
        if len(self._sessions) > MAX_SESSIONS:  # a session can be forgotten only along with its nonce
            self._sessions, self._nonce = {}, secrets.token_urlsafe(12)
        return True


async def _read_body(receive: Receive, *, is_packed: bool) -> bytes | None:
    body, unpacker = bytearray(), Unpacker()
    with contextlib.suppress(ValueError):
        while (message := await receive())["type"] == "http.request":
            data = message.get("body", b"")
            for piece in unpacker.feed(data) if is_packed else (data,):
                body += piece
                if len(body) > MAX_MESSAGE_BYTES:
                    return None
            if not message.get("more_body"):
                return bytes(body)
    return None


def _packing(send: Send) -> Send:
    """The head waits for the first piece, so that an answer in one piece can say its length."""
    starts: list[Message] = []

    async def pack_and_send(message: Message) -> None:
        if message["type"] == "http.response.start":
            return starts.append(message)
        body = pack(message.get("body", b""))
        if starts:
            headers = MutableHeaders(scope=starts[0])
            del headers["content-length"]
            if body or message.get("more_body"):
                headers["content-encoding"] = ENCODING
            if not message.get("more_body") and starts[0]["status"] != 204:
                headers["content-length"] = str(len(body))
            await send(starts.pop())
        return await send({**message, "body": body})

    return pack_and_send


def _signing(send: Send, mailbag: Mailbag, authorization: str) -> Send:
    """An answer that states its own digest is streamed. Any other is gathered and hashed here."""
    held: list[Message] = []

    def signed(start: Message, body_digest: str) -> Message:
        signature = mailbag.identity.sign("answer", authorization, start["status"], body_digest)
        MutableHeaders(scope=start)[SIGNATURE_FIELD] = signature
        return start

    async def sign_and_send(message: Message) -> None:
        if message["type"] == "http.response.start" and (stated := Headers(scope=message).get(DIGEST_FIELD)):
            await send(signed(message, stated))
        elif held or message["type"] == "http.response.start":
            held.append(message)
            if message["type"] == "http.response.body" and not message.get("more_body"):
                body = b"".join(part.get("body", b"") for part in held[1:])
                await send(signed(held[0], digest(body)))
                await send({"type": "http.response.body", "body": body})
        else:
            await send(message)

    return sign_and_send
