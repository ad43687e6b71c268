"""One client's connection. uvicorn runs this in place of its own protocol, which cannot use sendfile."""

import asyncio
import http
import logging
from typing import TYPE_CHECKING, Any, cast

from onboard.clock import now_s
from onboard.fetch.failures import Unavailable
from onboard.serve.messages import Body, Response, plain
from onboard.serve.parser import Parsed, Parser
from onboard.serve.wire import Wire
from onboard.store.open_files import FileSpan
from skycache.config.address import Address

if TYPE_CHECKING:
    from onboard.serve.clients import Clients

log = logging.getLogger(__name__)

_STATUS_LINES = {status.value: b"HTTP/1.1 %d %s\r\n" % (status, status.phrase.encode()) for status in http.HTTPStatus}
_LINGER_S = 2


class Connection(asyncio.Protocol):
    def __init__(self, clients: "Clients", server_state: Any, **_: Any) -> None:
        self._clients, self._server_state = clients, server_state
        self._loop = asyncio.get_running_loop()
        self._arrival: asyncio.Future[None] | None = None
        self._paused = self._closed = self._stopping = self._continue_due = False
        self._unsent: tuple[bytes, FileSpan | None, Body] | None = None
        self.client = ""
        self.busy = False
        self.waiting_since_s: float | None = now_s()  # for the client to send; None while it is our turn

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.client = (transport.get_extra_info("peername") or ("",))[0]
        self.parser = Parser(self.client, str(Address(*transport.get_extra_info("sockname")[:2])), self._want_more)
        try:
            self.wire = Wire(transport.get_extra_info("socket").fileno())
        except OSError:  # out of descriptors
            self._closed = True
            return self._transport.abort()
        self._server_state.connections.add(self)
        if refusal := self._clients.admit(self):
            self.parser.ready.append(refusal)
            self.parser.end()
        task = self._loop.create_task(self._serve())
        self._server_state.tasks.add(task)
        return task.add_done_callback(self._server_state.tasks.discard)

    def data_received(self, data: bytes) -> None:
        parser = self.parser
        was_in_head = parser.in_head
        parser.feed(data)
        if len(parser.ready) == 1 and not self.busy and not parser.in_head and self._take_a_shortcut():
            return
        if parser.upload or (parser.in_head and not was_in_head and not self.busy):
            self.waiting_since_s = now_s() if parser.in_head else None
        if parser.ready:
            self._wake()
        is_ahead = len(parser.ready) > (not self.busy) or (parser.upload and parser.upload.is_full)
        if is_ahead and not parser.finished:
            self._paused = True
            self._transport.pause_reading()

    def _take_a_shortcut(self) -> bool:
        parsed, shortcuts, now = self.parser.ready[0], self._clients.shortcuts, now_s()
        if not isinstance(parsed, Parsed) or not parsed.keep_alive or parsed.upload or parsed.version != "1.1":
            return False
        if not (shortcut := shortcuts.take(parsed.request, now)):
            return False
        self.parser.ready.clear()
        self.waiting_since_s, sent_before = now, self.wire.sent_bytes
        try:
            data, span = self.wire.send_now(shortcut.data, shortcut.rest)
        except OSError:
            self._transport.abort()
            return True
        shortcuts.sent(self.wire.sent_bytes - sent_before)
        if data or span:
            self._unsent, self.busy = (data, span, shortcut.again.hold()), True
            self._wake()
        return True

    async def _finish_the_shortcut(self, data: bytes, span: FileSpan | None, hold: Body) -> None:
        sent_before, self._unsent, self.waiting_since_s = self.wire.sent_bytes, None, None
        try:
            await self.wire.send(data, span)
        finally:
            self._clients.shortcuts.sent(self.wire.sent_bytes - sent_before)
            self.busy = False
            hold.close()

    def eof_received(self) -> bool:
        self.parser.end()
        self._wake()
        return True  # a client may finish sending, and still wait for its answers

    def connection_lost(self, exc: Exception | None) -> None:
        if not self._closed:
            self._closed = True
            self.parser.close()
            self.wire.close()
            self._wake()
            self._clients.leave(self)
            self._server_state.connections.discard(self)

    def shutdown(self) -> None:
        """uvicorn calls this when the node stops."""
        self._stopping = True
        if not self.busy:
            self._transport.close()

    def drop(self) -> None:
        self.wire.reset_on_close()
        self._transport.abort()

    def _wake(self) -> None:
        if self._arrival and not self._arrival.done():
            self._arrival.set_result(None)

    def _want_more(self) -> None:
        self.waiting_since_s = now_s()
        if self._continue_due:
            self._continue_due = False
            self._transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        if self._paused and not self._closed:
            self._paused = False
            self._transport.resume_reading()

    async def _serve(self) -> None:
        ready = self.parser.ready
        try:
            while self._unsent or (not self._closed and (ready or not self.parser.finished)):
                if self._unsent:
                    await self._finish_the_shortcut(*self._unsent)
                    continue
                if not ready:
                    self._want_more()
                    self._arrival = self._loop.create_future()
                    await self._arrival
                    continue
                self.busy, self.waiting_since_s = True, None
                keep_alive = await self._answer(ready.popleft())
                self.busy = False
                if not keep_alive or self._stopping:
                    break
                if ready:
                    await asyncio.sleep(0)  # a client that pipelines must not keep the loop to itself
        except (OSError, Unavailable):
            self._transport.abort()
        finally:
            self._transport.close()

    async def _answer(self, parsed: Parsed | Response) -> bool:
        if isinstance(parsed, Response):
            await self._send(parsed, "GET", "1.1", keep_alive=False)
            return await self._linger()
        request, upload = parsed.request, parsed.upload
        if upload:
            self._continue_due = request.fields.get("expect", "").lower() == "100-continue"
        began_s = now_s()
        try:
            response = await self._clients.handler(request)
        except Exception:
            log.exception("a request failed")
            response = plain(500, "The node failed to answer this request; its log says why.")
        self.waiting_since_s = None
        if response.source:
            self._clients.metrics.traffic[response.source].answered(now_s() - began_s)
            self._clients.shortcuts.offer(request, response)
        if upload and not upload.complete:
            self._continue_due = False
            refusal = self.parser.ready[0] if upload.broken and self.parser.ready else None
            if isinstance(refusal, Response) and not response.rest:
                response = refusal
            await self._send(response, request.method, parsed.version, keep_alive=False)
            return await self._linger()
        return await self._send(response, request.method, parsed.version, keep_alive=parsed.keep_alive)

    async def _linger(self) -> bool:
        """Closing on unread bytes would reset the connection, and could destroy the answer on its way."""
        self.parser.end()
        self.wire.finish()
        self._want_more()
        self._arrival = self._loop.create_future()
        self.parser.ready.clear()
        await asyncio.wait([self._arrival], timeout=_LINGER_S)
        return False

    async def _send(self, response: Response, method: str, version: str, *, keep_alive: bool) -> bool:
        """Whether the connection can be used again."""
        status, length_bytes, rest, wire = response.status, response.length_bytes, response.rest, self.wire
        has_content = method != "HEAD" and status not in (204, 304)
        chunked = has_content and length_bytes is None and version == "1.1"
        until_close = has_content and length_bytes is None and not chunked
        keep_alive = keep_alive and not until_close
        head = (_STATUS_LINES.get(status) or b"HTTP/1.1 %d \r\n" % status) + response.head
        if chunked:
            head += b"transfer-encoding: chunked\r\n"
        elif length_bytes is not None and status != 204:
            head += b"content-length: %d\r\n" % length_bytes
        if not keep_alive or version == "1.0":
            head += b"connection: keep-alive\r\n" if keep_alive else b"connection: close\r\n"
        before, piece, sent_before = head + b"\r\n", response.first if has_content else None, wire.sent_bytes
        response.first = None  # it may hold a file open
        try:
            while True:
                if piece and chunked:
                    await wire.send(
                        before + b"%x\r\n" % (len(piece) if isinstance(piece, bytes) else piece.length), piece
                    )
                    before = b"\r\n"
                else:
                    await wire.send(before, piece)
                    before = b""
                if not (has_content and rest and (piece := await rest.next())):
                    break
            if chunked:
                await wire.send(before + b"0\r\n\r\n", None)
        except Unavailable as error:
            log.info("a reply was cut short: %s", error)
            self._clients.metrics.broken_replies.inc()
            if until_close:  # only a reset tells this client that the end is not the end
                self.drop()
            return False
        finally:
            if response.source:
                self._clients.metrics.traffic[response.source].sent_bytes += wire.sent_bytes - sent_before
            if rest:
                rest.close()
        return keep_alive
