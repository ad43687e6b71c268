"""Hands a request to an ASGI app. It is for the portal's small pages, so both bodies are held whole."""

from urllib.parse import unquote

from starlette.types import ASGIApp, Message

from onboard.serve.messages import Handler, Request, Response, date_line, plain

MAX_FORM_BYTES = 16 << 10


def bridge(app: ASGIApp) -> Handler:
    async def handle(request: Request) -> Response:
        body = b""
        try:
            while request.body and (chunk := await anext(request.body, b"")):
                body += chunk
                if len(body) > MAX_FORM_BYTES:
                    return plain(413, f"A form may be {MAX_FORM_BYTES >> 10} KiB.")
        except ConnectionError:
            return plain(400, "The request's body was cut short.")
        path, query = request.path, request.query
        scope = {
            "type": "http",
            "asgi": {"version": "3.0", "spec_version": "2.4"},
            "http_version": "1.1",
            "method": "GET" if request.method == "HEAD" else request.method,
            "scheme": "http",
            "path": unquote(path),
            "raw_path": path.encode(),
            "query_string": query.encode(),
            "headers": [(name.encode("latin-1"), value.encode("latin-1")) for name, value in request.fields.items()],
            "state": {"request": request},
        }
        sent: list[Message] = []

        async def receive() -> Message:
            return {"type": "http.request", "body": body}

        async def send(message: Message) -> None:
            sent.append(message)

        await app(scope, receive, send)
        content = b"".join(message.get("body", b"") for message in sent[1:])
        head = b"".join(
            b"%s: %s\r\n" % (name, value) for name, value in sent[0]["headers"] if name != b"content-length"
        )
        return Response(sent[0]["status"], date_line() + head, len(content), content)

    return handle
