"""The envelopes that grow with the library are filed by topic, and two parties compare a topic by its summary. No I/O.

The topics are the urgent listings, the withdrawals, the rest of the catalogue, and for each node its plan's pages,
holdings and demand. Each has its own turn, so neither a notice nor a withdrawal waits behind a new library.
"""

from collections.abc import Callable, Iterator

from skycache.protocol.envelopes import Envelope, Summary

LISTINGS = URGENT, WITHDRAWN, CATALOGUE = "urgent", "withdrawn", "catalogue"
VOID = "*void"  # no node can have this name
TOP = (1 << 63) - 1  # above every place
NOTHING = Summary(0, 0, -1)


def is_archived(slot: str) -> bool:
    kind, _, key = slot.partition("/")
    return kind in ("listing", "holdings", "demand") or (kind == "plan" and "/" in key)


def topic_of(envelope: Envelope) -> str:
    if envelope.kind == "listing":  # a name cannot look like this, since its quotes are escaped
        body = envelope.body
        return URGENT if ',"urgent":true' in body else WITHDRAWN if ',"manifest":null' in body else CATALOGUE
    owner = envelope.key.partition("/")[0]
    return WITHDRAWN if owner == VOID else f"{envelope.kind}/{owner}"


def owner_of(topic: str) -> str:
    """The node that it is by or for; empty for the listings."""
    return topic.partition("/")[2]


class Topics:
    """The summary of each topic that a party holds, in the order of their last change."""

    def __init__(self) -> None:
        self.mark = 0
        self.fresh_starts = 0  # rises when what was refused or lost before is worth asking for again
        self._changes: dict[str, tuple[Summary, int]] = {}

    def __getitem__(self, topic: str) -> Summary:
        return self._changes.get(topic, (NOTHING,))[0]

    def __iter__(self) -> Iterator[str]:
        return iter(self._changes)

    def __setitem__(self, topic: str, summary: Summary) -> None:
        self.mark += 1
        self._changes.pop(topic, None)
        self._changes[topic] = summary, self.mark

    def since(self, mark: int, suits: Callable[[str], bool] = lambda _: True) -> dict[str, Summary]:
        changed = {}
        for topic, (summary, at) in reversed(self._changes.items()):
            if at <= mark:
                break
            if suits(topic):
                changed[topic] = summary
        return changed
