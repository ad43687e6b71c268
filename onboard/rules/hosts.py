"""Telling a resident who typed some address of the internet from one who named this node. No I/O."""

import re
from collections.abc import Iterable

_LOCAL = re.compile(r"[\d.]*|\[.*|[^.]*|.*\.(?:local|localhost|localdomain|lan|home|internal|home\.arpa)")


def bare_host(authority: str) -> str:
    return re.sub(r":\d*$", "", authority.lower()).rstrip(".").removeprefix("www.")


def is_foreign(authority: str, own: Iterable[str]) -> bool:
    return not _LOCAL.fullmatch(host := bare_host(authority)) and host not in map(bare_host, own)
