"""Conditional requests (RFC 9110 §13)."""

from onboard.rules.fields import Fields, date_s, members
from onboard.rules.reply import strong_validator

CONDITIONS = frozenset(("if-match", "if-none-match", "if-modified-since", "if-unmodified-since", "if-range"))


def refusal(request: Fields, reply: Fields) -> int | None:
    """412 or 304, if the request's conditions say not to send the content."""
    etag = reply.get("etag")
    modified_s = date_s(reply.get("last-modified"))
    if "if-match" in request:
        tags = members(request["if-match"])
        if "*" not in tags and (etag not in tags or etag.startswith("W/")):
            return 412
    elif (limit_s := date_s(request.get("if-unmodified-since"))) and modified_s and modified_s > limit_s:
        return 412
    if "if-none-match" in request:
        tags = [tag.removeprefix("W/") for tag in members(request["if-none-match"])]
        return 304 if "*" in tags or (etag and etag.removeprefix("W/") in tags) else None
    since_s = date_s(request.get("if-modified-since"))
    modified_s = modified_s or date_s(reply.get("date"))
    return 304 if since_s and modified_s and modified_s <= since_s else None


def range_applies(request: Fields, reply: Fields) -> bool:
    """If-Range: a resumed download gets a part only of the very version that it began with."""
    if "if-range" not in request:
        return True
    dated = {name: value for name, value in reply.items() if name != "etag"}
    return request["if-range"] in (strong_validator(reply), strong_validator(dated))
