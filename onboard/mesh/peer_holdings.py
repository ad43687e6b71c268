"""What this node knows of a peer's holdings: all of a small store, and of a large one what it has asked. No I/O."""

from collections.abc import Iterable, Mapping

from skycache.protocol.envelopes import Inventory
from skycache.protocol.segments import key_id_of

_MOST_KEYS = 8192


class PeerHoldings:
    def __init__(self) -> None:
        self.is_whole = False
        self.fresh_starts = 0
        self._masks: dict[str, int] = {}
        self._versions: dict[str, tuple[str, ...]] = {}  # empty for a name that it is known not to hold

    def mask(self, object_id: str) -> int:
        return self._masks.get(object_id, 0)

    def versions(self, key_id: str) -> tuple[str, ...]:
        return self._versions.get(key_id, ())

    def take(self, inventory: Inventory, *, can_ask: bool) -> None:
        """The changes that come with each exchange keep what is known true."""
        if inventory.whole:
            self._masks, self._versions, self.is_whole = {}, {}, not inventory.withheld
            self.fresh_starts += 1
        for object_id, mask in inventory.holdings.items():
            if self.is_whole or key_id_of(object_id) in self._versions:
                self.note(object_id, mask)
        if can_ask:
            self._trim()

    def begin_asking(self, keys: Iterable[str]) -> list[str]:
        """Those that are not known. From now on they are, so that a change that overtakes the answer is kept."""
        if self.is_whole:
            return []
        self._trim()
        unknown = [key for key in dict.fromkeys(keys) if key not in self._versions]
        self._versions |= dict.fromkeys(unknown, ())
        return unknown

    def answered(self, asked: Iterable[str], holdings: Mapping[str, int] | None) -> None:
        if holdings is None:
            self._forget(asked)
        for object_id, mask in (holdings or {}).items():
            self.note(object_id, mask | self.mask(object_id))

    def note(self, object_id: str, mask: int | None) -> None:
        key_id = key_id_of(object_id)
        versions = tuple(other for other in self.versions(key_id) if other != object_id)
        self._masks.pop(object_id, None)
        if mask is not None:
            self._masks[object_id] = mask
            versions += (object_id,)
        self._versions[key_id] = versions
        if self.is_whole and not versions:
            del self._versions[key_id]

    def _trim(self) -> None:
        if len(self._versions) > _MOST_KEYS:
            self.is_whole = False
            self._forget(list(self._versions)[: -_MOST_KEYS // 2])

    def _forget(self, keys: Iterable[str]) -> None:
        for key in keys:
            for object_id in self._versions.pop(key, ()):
                del self._masks[object_id]
