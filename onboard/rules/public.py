"""Asking as nobody in particular, which is how a public origin is asked."""

from onboard.rules.fields import Fields, members

# Every node asks alike, so an origin has nothing to vary its reply by.
_ANYONE = {"user-agent": "skycache", "accept": "*/*", "accept-encoding": "gzip"}
_ABOUT_THE_CONTENT = ("range", "if-range", "content-type", "content-length", "content-encoding")
_OUR_CONDITIONS = ("if-none-match", "if-modified-since")


def anonymous(request: Fields) -> Fields:
    """What counts of a resident's request. Its conditions are left out, since a 304 would bring no copy."""
    kept = {name: request[name] for name in _ABOUT_THE_CONTENT if name in request}
    if control := [each for each in members(request.get("cache-control", "").lower()) if each != "no-store"]:
        kept["cache-control"] = ", ".join(control)
    return _ANYONE | kept


def sent_up(request: Fields) -> Fields:
    """All that the origin is told."""
    return _ANYONE | {name: request[name] for name in (*_ABOUT_THE_CONTENT, *_OUR_CONDITIONS) if name in request}
