"""Who is signed in to the console."""

import asyncio
import secrets
import time
from collections import deque
from typing import NamedTuple

from coordinator import passwords
from skycache.protocol.keys import Identity

SESSION_S = 12 * 3600
ATTEMPTS_A_MINUTE = 10  # from one address
_MOST = 1000


class Session(NamedTuple):
    operator: str
    token: str  # the page sends it with each call, which a page from anywhere else cannot
    password_hash: str
    until_s: float


class TooManyAttempts(Exception):
    pass


class Sessions:
    def __init__(self) -> None:
        self._sessions: dict[str, Session] = {}
        self._attempts: deque[tuple[str, float]] = deque(maxlen=10 * _MOST)
        self._turn = asyncio.Lock()  # a hash takes 16 MiB

    async def sign_in(self, identity: Identity, name: str, password: str, address: str) -> str | None:
        """The cookie's value, if the password is right."""
        now_s = time.monotonic()
        if sum(who == address and now_s - when_s < 60 for who, when_s in self._attempts) >= ATTEMPTS_A_MINUTE:
            raise TooManyAttempts
        self._attempts.append((address, now_s))
        operator, hashed = next(
            (pair for pair in identity.passwords if pair[0].casefold() == name.strip().casefold()), ("", "")
        )
        async with self._turn:
            if not hashed or not await asyncio.to_thread(passwords.matches, password.strip(), hashed):
                return None
        self._attempts.remove((address, now_s))
        cookie = secrets.token_urlsafe(32)
        self._sessions = dict(list(self._sessions.items())[-_MOST:])
        self._sessions[cookie] = Session(operator, secrets.token_urlsafe(32), hashed, now_s + SESSION_S)
        return cookie

    def find(self, identity: Identity, cookie: str) -> Session | None:
        session = self._sessions.get(cookie)
        is_current = (
            session
            and time.monotonic() < session.until_s
            and (session.operator, session.password_hash) in identity.passwords
        )
        return session if is_current else None

    def sign_out(self, cookie: str) -> None:
        self._sessions.pop(cookie, None)
