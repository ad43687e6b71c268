"""The coordinator's HTTP routes. A standby answers them all with 503, except its health and metrics."""

import time
from functools import partial
from typing import Annotated
from urllib.parse import urlsplit

from fastapi import Depends, FastAPI, Request, Response
from fastapi.responses import JSONResponse
from prometheus_client import CollectorRegistry, ProcessCollector
from starlette.middleware.body_limit import RequestBodyLimitMiddleware
from starlette.types import ASGIApp, Receive, Scope, Send

from coordinator.service import operations, publishing
from coordinator.service.leader import Coordinator, now_s
from coordinator.service.leadership import STANDBY, Leadership
from coordinator.service.metrics import FleetCollector
from coordinator.service.state.database import Deposed
from skycache.protocol import exchange, reconcile
from skycache.protocol.envelopes import Hello, Welcome
from skycache.protocol.guard import Caller, Guard, caller_with
from skycache.protocol.mailbag import FROM_AUTHORITY
from skycache.protocol.reconcile import Parcel
from skycache.protocol.topics import owner_of
from skycache.runtime.daemon import listen_for
from skycache.runtime.server import api

_UNSIGNED_BODY_BYTES = 64 << 10

Node = Annotated[Caller, Depends(caller_with("anchor", "ferry", "reserve", "ground"))]


class _Door:
    """A guard for each term of office, since each has a mailbag of its own."""

    def __init__(self, app: ASGIApp, leadership: Leadership) -> None:
        self._app, self._leadership = app, leadership
        self._bounded = RequestBodyLimitMiddleware(app, max_body_size=_UNSIGNED_BODY_BYTES)
        self._guard: tuple[Coordinator, Guard] | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if not scope["path"].startswith(
            "/v1/"
        ):  # an upload is read only once its sender is known; anything else at once
            return await (self._app if scope["path"] == "/console/upload" else self._bounded)(scope, receive, send)
        if not (leader := self._leadership.leader):
            return await JSONResponse({"detail": STANDBY}, 503)(scope, receive, send)
        if not self._guard or self._guard[0] is not leader:
            self._guard = leader, Guard(self._app, leader.mailbag, now_s)
        return await self._guard[1](scope, receive, send)


async def _operator(caller: Annotated[Caller, Depends(caller_with("operator"))]) -> str:
    return caller.name


def make_api(leadership: Leadership) -> FastAPI:
    registry = CollectorRegistry()
    registry.register(FleetCollector(lambda: leadership.leader))
    ProcessCollector(namespace="skycache", registry=registry)
    app = api("Skycache coordinator", registry)
    app.add_middleware(_Door, leadership=leadership)
    Leader = Annotated[Coordinator, Depends(leadership.require_leader)]

    @app.exception_handler(Deposed)
    async def deposed(request: Request, error: Deposed) -> Response:
        return JSONResponse({"detail": STANDBY}, 503)

    @app.post("/v1/exchange", response_model=Welcome)
    async def trade(hello: Hello, caller: Node, coordinator: Leader) -> Response:
        """Give reports, and take plans, orders and listings."""
        coordinator.fleet[caller.name].direct_s = now_s()
        mailbag, suits = coordinator.mailbag, partial(coordinator.post.suits, caller.name)
        welcome, own = exchange.answer(mailbag, hello, now_s(), suits, FROM_AUTHORITY), dict[str, object]()
        if hello.topics_mark is None:
            welcome = exchange.joined(
                welcome, exchange.answer(coordinator.post.archive, hello, now_s(), suits, FROM_AUTHORITY)
            )
            coordinator.post.announce_topics()
        else:
            changed = coordinator.post.topics_for(caller.name, exchange.topics_mark(mailbag.run, hello))
            own = {"topics": changed, "topics_mark": coordinator.post.topics.mark}
        text = welcome.model_copy(update={"unix_s": round(time.time(), 1), **own}).model_dump_json(
            exclude_defaults=True
        )
        return Response(text, media_type="application/json")

    @app.post("/v1/listen")
    async def listen(hello: Hello, caller: Node, coordinator: Leader, request: Request) -> bool:
        """Answers true as soon as an exchange would bring news, and otherwise false after half a minute."""
        node, suits = coordinator.fleet[caller.name], partial(coordinator.post.suits, caller.name)
        cursors, mark = [hello.cursor, hello.cursor], hello.topics_mark

        def has_news() -> bool:
            nonlocal mark
            page, cursors[0] = coordinator.mailbag.since(cursors[0], suits, FROM_AUTHORITY)
            if mark is None:
                archived, cursors[1] = coordinator.post.archive.since(cursors[1], suits, FROM_AUTHORITY)
                return bool(page or archived) or leadership.leader is not coordinator
            topics, mark = coordinator.post.topics_for(caller.name, mark), coordinator.post.topics.mark
            is_ours = any(not owner_of(topic) or topic.startswith("plan/") for topic in topics)
            return bool(page) or is_ours or leadership.leader is not coordinator

        node.direct_s = now_s()
        node.listening += 1
        try:
            return await listen_for(
                has_news, request.receive, coordinator.post.news, coordinator.post.mail[caller.name]
            )
        finally:
            node.listening -= 1

    @app.post("/v1/reconcile", response_model=Parcel, name="reconcile")
    async def level(parcel: Parcel, caller: Node, coordinator: Leader) -> Response:
        """One round of bringing two archives level."""
        answer = reconcile.answer(coordinator.post.archive, parcel, now_s())
        coordinator.post.announce_topics()
        return Response(answer.model_dump_json(exclude_defaults=True), media_type="application/json")

    @app.get("/targets")
    async def targets(coordinator: Leader) -> list[dict[str, object]]:
        """Prometheus HTTP service discovery: the nodes that stay in direct contact."""
        nodes = ((station, coordinator.fleet[station.name]) for station in coordinator.stations())
        return [
            {"targets": [address], "labels": {"node": station.name, "role": station.role}}
            for station, node in nodes
            if node.status
            and station.role != "ferry"
            and node.is_direct(now_s())
            and (address := _address(node.status.fleet_url))
        ]

    for module in (operations, publishing):
        app.include_router(module.router(leadership.require_leader, _operator), prefix="/v1")
    return app


def _address(url: str) -> str:
    try:
        return urlsplit(url).netloc
    except ValueError:
        return ""
