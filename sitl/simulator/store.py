"""A node's store without its disk: the real ledger, with the real policies and timers."""

from collections.abc import Callable

from coordinator.planning.world import Item
from onboard.store.copy import Copy
from onboard.store.ledger import Ledger
from onboard.store.policies import make_policy
from skycache.config.ageing import Ageing, Timer
from skycache.node_settings import PolicyName
from skycache.protocol.segments import mask_bytes


class _ExactCopy(Copy):
    """Takes its bytes and no more, as in the papers and in other simulators."""

    __slots__ = ()

    def room_bytes(self, mask: int) -> int:
        return mask_bytes(self.size_bytes or 0, mask)


class SimulatedStore:
    def __init__(
        self, capacity_bytes: float, policy: PolicyName, *, exact: bool = True, ageing: Ageing | None = None
    ) -> None:
        self.ledger = Ledger(int(capacity_bytes), make_policy(policy, int(capacity_bytes)), ageing or Ageing())
        self._copy: Callable[[str, int, Timer], Copy] = _ExactCopy if exact else Copy
        self._exact = exact

    def held(self, item: str) -> int:
        copy = self.ledger.copies.get(item)
        return copy.held if copy else 0

    def has(self, item: Item) -> bool:
        copy = self.ledger.copies.get(item.id)
        return copy is not None and copy.complete

    def holdings(self) -> dict[str, int]:
        return {item: copy.held for item, copy in self.ledger.copies.items()}

    def _open(self, item: Item, now_s: float) -> Copy:
        if not (copy := self.ledger.copies.get(item.id)):
            copy = self._copy(item.id, item.size_bytes, Timer(now_s + self.ledger.ageing.default_s))
            self.ledger.add(copy)
        return copy

    def read(self, item: Item, now_s: float, *, local: bool = True) -> None:
        """A request that has been served, from here or through here: what is not held is offered to the store."""
        self.ledger.requested(self._open(item, now_s), now_s, local=local)
        self.put(item, item.whole[1], now_s)

    def put(self, item: Item, segments: int, now_s: float) -> bool:
        copy = self._open(item, now_s)
        record_bytes = 0 if self._exact else item.room_bytes - copy.room_bytes(item.whole[1])
        evictions = (
            self.ledger.reserve(copy, segments & ~copy.held, record_bytes, now_s) if segments & ~copy.held else []
        )
        copy.held, copy.arriving = copy.held | copy.arriving, 0
        for eviction in evictions or () if self._exact else ():  # whole objects, as the figures to compare with have
            if not eviction.whole and not self.ledger.planned.get(eviction.copy.id):
                self.ledger.remove(eviction.copy)
        if not copy.held:
            self.ledger.remove(copy)
        return evictions is not None
