"""A configured origin: the only kind of host, beside the fleet, that a node ever contacts."""

import asyncio
import contextlib
import math
import re
import ssl
from collections.abc import AsyncIterable, AsyncIterator
from email.utils import formatdate
from urllib.parse import urljoin

import aiohttp
from yarl import URL

from onboard.clock import now_s
from onboard.fetch.failures import OriginFailed
from onboard.fetch.uplink import REQUEST_BYTES, Uplink
from onboard.rules.fields import Fields, Headers, end_to_end, joined, whole_number, without
from onboard.rules.keeping import Trust, trust_in
from onboard.rules.public import sent_up
from onboard.rules.public_sites import Site, destination
from skycache.errors import UserError
from skycache.node_settings import OriginSettings

CONNECT_TIMEOUT_S = 10
SILENCE_TIMEOUT_S = 30
MAX_CONNECTIONS = 1024
_DOUBTED_S = 30

# Nothing that tells an origin who asked, or that could make it write another host into a shared reply.
_NOT_FORWARDED = re.compile(r"host|expect|forwarded|x-forwarded-.*|x-real-ip|x-(original|rewrite)-url|x-.*method.*")
_SOUND_NAME = re.compile(r"[a-z0-9!#$%&'*+.^_`|~-]+")
_CONTROLS = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")


def _failure(error: Exception) -> OriginFailed:
    if isinstance(error, TimeoutError):
        return OriginFailed("The origin did not answer in time.", 504)
    if isinstance(error, aiohttp.ClientSSLError):
        return OriginFailed("The origin's certificate could not be verified.")
    if isinstance(error, aiohttp.ClientConnectorError):
        return OriginFailed("The origin cannot be reached.")
    return OriginFailed("The origin's reply was broken or cut short.")


class OriginReply:
    """A reply whose body is yet to be read. Whoever holds it must close it."""

    def __init__(self, response: aiohttp.ClientResponse, uplink: Uplink, client: str) -> None:
        self._response, self._uplink, self._client = response, uplink, client
        lines = ((name.decode("latin-1").lower(), value.decode("latin-1")) for name, value in response.raw_headers)
        sent = tuple(
            (name, _CONTROLS.sub(" ", value).strip(" \t")) for name, value in lines if _SOUND_NAME.fullmatch(name)
        )
        framing = joined(sent)
        self.status = response.status
        self.headers: Headers = end_to_end(sent if "date" in framing else (*sent, ("date", formatdate(usegmt=True))))
        self.fields: Fields = joined(self.headers)
        self.length_bytes = None if "transfer-encoding" in framing else whole_number(framing.get("content-length"))
        if self.status == 204:
            self.length_bytes = 0
        # A body that ends when the connection does looks just the same when it is cut short.
        self.ends_visibly = self.length_bytes is not None or framing.get("transfer-encoding", "").lower().endswith(
            "chunked"
        )

    async def read(self, most_bytes: int) -> bytes:
        """Empty at the end."""
        try:
            async with asyncio.timeout(SILENCE_TIMEOUT_S):
                data = await self._response.content.read(most_bytes)
        except (aiohttp.ClientError, aiohttp.http.HttpProcessingError, OSError) as error:
            raise _failure(error) from error
        if data:
            await self._uplink.spend(len(data), self._client)
        return data

    def close(self) -> None:
        self._response.release()  # this closes the connection unless the body has all come


class Origin:
    def __init__(self, settings: OriginSettings, uplink: Uplink) -> None:
        self.settings = settings
        self.base_url = str(URL(settings.url)).rstrip("/") + "/"
        self.uplink = uplink
        self.site = Site(self.base_url, settings.prefix, settings.host)
        self.sites: tuple[Site, ...] = (self.site,)  # then the other public ones, if this is public
        self.worked_s = -math.inf  # when it last gave content
        self._doubted_until_s = 0.0
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=MAX_CONNECTIONS, ssl=self._tls(), keepalive_timeout=4),
            cookie_jar=aiohttp.DummyCookieJar(),
            timeout=aiohttp.ClientTimeout(connect=CONNECT_TIMEOUT_S),
            skip_auto_headers=("accept", "accept-encoding", "content-type", "user-agent"),
            auto_decompress=False,
            read_bufsize=1 << 16,
            max_field_size=32 << 10,
        )

    def _tls(self) -> ssl.SSLContext | bool:
        if self.settings.ca_file is None:
            return True
        try:
            return ssl.create_default_context(cafile=self.settings.ca_file)
        except OSError:
            raise UserError(
                f"cannot read certificates from {self.settings.ca_file}; set ca_file to a PEM file"
            ) from None

    @property
    def is_doubted(self) -> bool:
        """Whether it has just kept us waiting in vain, so that nobody with a stale copy should wait again."""
        return now_s() < self._doubted_until_s

    def local_path(self, url: str, reference: str) -> str | None:
        """Where on this node a reference in the reply to `url` leads; None if it leaves this origin."""
        with contextlib.suppress(ValueError):
            target = urljoin(url, reference)
            if f"{target}/".startswith(self.base_url):
                return self.settings.prefix + target[len(self.base_url) :].lstrip("/\\")
        return None

    def trust_in(self, url: str, status: int, reply: Fields) -> Trust:
        location = reply.get("location")
        if location and self.settings.public:
            return trust_in(status, self.settings, leads_home=bool(destination(url, location, self.sites)))
        return trust_in(status, self.settings, leads_home=bool(location and self.local_path(url, location)))

    async def ask(
        self,
        method: str,
        url: str,
        request: Fields,
        client: str,
        body: AsyncIterable[bytes] | None = None,
        timeout_s: float | None = SILENCE_TIMEOUT_S,
    ) -> OriginReply:
        await self.uplink.spend(REQUEST_BYTES, client)
        lines = end_to_end(tuple((sent_up(request) if self.settings.public else request).items()))
        unwanted = [
            name for name, _ in lines if _NOT_FORWARDED.fullmatch(name) or (name == "content-length" and not body)
        ]
        # aiohttp writes fields as UTF-8, so that is how the resident's bytes are read.
        headers = {name: value.encode("latin-1").decode(errors="replace") for name, value in without(lines, unwanted)}
        if "skycache_" in headers.get("cookie", ""):  # cookies ignore ports, so a console's on this host comes here too
            headers["cookie"] = re.sub(r"(^|;\s*)skycache_\w+=[^;]*", "", headers["cookie"]).lstrip("; ")
        headers["via"] = ", ".join(filter(None, (headers.get("via"), "1.1 skycache")))
        try:
            async with asyncio.timeout(timeout_s):
                response = await self._session.request(
                    method,
                    URL(url, encoded=True),
                    headers=headers,
                    data=body and self._metered(body, client),
                    allow_redirects=False,
                )
        except (aiohttp.ClientError, OSError, ValueError) as error:
            if isinstance(error, TimeoutError):
                self._doubted_until_s = now_s() + _DOUBTED_S
            raise _failure(error) from error
        self._doubted_until_s = 0
        reply = OriginReply(response, self.uplink, client)
        if reply.status < 200:
            reply.close()
            raise OriginFailed("The origin switched to a protocol that was not asked for.")
        if reply.status in (200, 206, 304):
            self.worked_s = now_s()
        return reply

    async def _metered(self, body: AsyncIterable[bytes], client: str) -> AsyncIterator[bytes]:
        async for chunk in body:
            await self.uplink.spend(len(chunk), client)
            yield chunk

    async def close(self) -> None:
        await self._session.close()
