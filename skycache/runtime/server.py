"""FastAPI on uvicorn, on a socket that is already bound."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import Iterator
from typing import Any

import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

SHUTDOWN_GRACE_S = 2
KEEP_ALIVE_S = 75
HEAD_TIMEOUT_S = 10
MAX_HEAD_BYTES = 64 << 10
MAX_CONNECTIONS = 4096
_UNACKNOWLEDGED_MS = 30_000


def api(title: str, registry: CollectorRegistry) -> FastAPI:
    """An API with `/metrics` and `/healthz`. The Swagger pages are off: they need the internet."""
    app = FastAPI(title=title, version="1", docs_url=None, redoc_url=None)

    @app.exception_handler(RequestValidationError)
    async def refuse(_: Request, error: RequestValidationError) -> Response:
        # FastAPI's own reply echoes the input, which may be huge or not even encodable.
        problems = [{key: problem[key] for key in ("loc", "msg", "type")} for problem in error.errors()[:5]]
        return JSONResponse({"detail": problems}, 422)

    @app.get("/healthz")
    async def healthz() -> dict[str, str]:
        return {"status": "ok"}

    @app.get("/metrics", response_class=Response)
    async def metrics() -> Response:
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    return app


class _Wary(HttpToolsProtocol):
    """uvicorn's protocol sets no limit on a request's head, and strangers can reach these ports."""

    _deadline: asyncio.TimerHandle | None = None
    _head_bytes = 0

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._expect_head()
        if len(self.connections) > MAX_CONNECTIONS:
            transport.abort()

    def _expect_head(self) -> None:
        self._deadline = self._deadline or self.loop.call_later(HEAD_TIMEOUT_S, self.transport.abort)

    def _head_ended(self) -> None:
        if self._deadline:
            self._deadline.cancel()
        self._deadline, self._head_bytes = None, 0

    def data_received(self, data: bytes) -> None:
        if self.cycle is None or self.cycle.response_complete:
            self._expect_head()
        super().data_received(data)
        self._head_bytes += len(data) if self._deadline else 0
        if self._head_bytes > MAX_HEAD_BYTES:
            self.transport.abort()

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self._expect_head()

    def on_headers_complete(self) -> None:
        self._head_ended()
        super().on_headers_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        self._head_ended()
        super().connection_lost(exc)


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # one process may run several servers, so `stop_event` owns the signals


async def serve(app: FastAPI, listener: socket.socket, stop: asyncio.Event, protocol: Any = _Wary) -> None:
    config = uvicorn.Config(
        app,
        http=protocol,
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        date_header=False,
        timeout_keep_alive=KEEP_ALIVE_S,
        timeout_graceful_shutdown=SHUTDOWN_GRACE_S,
    )
    # uvicorn would log a stranger's every bad request, and each wait that a clean stop cuts short.
    logging.getLogger("uvicorn.error").addFilter(_is_a_fault)
    if protocol is _Wary and hasattr(socket, "TCP_USER_TIMEOUT"):  # a peer that flies off closes nothing
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _UNACKNOWLEDGED_MS)
    server = _Server(config)
    stopping = asyncio.create_task(stop.wait())
    stopping.add_done_callback(lambda _: setattr(server, "should_exit", True))
    try:
        await server.serve([listener])
    finally:
        stopping.cancel()


def _is_a_fault(record: logging.LogRecord) -> bool:
    return bool(record.exc_info) and not isinstance((record.exc_info or (None, None))[1], asyncio.CancelledError)
