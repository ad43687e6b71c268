"""One segment's bytes as they come from peers, unchecked. What has come outlives a cut contact and a restart."""

from onboard.clock import now_s
from onboard.store.begun import Begun

_SAVED_S = 3  # a link that brings a segment sooner costs the card no second write
_WORTH_SAVING_BYTES = 16 << 10


class Arrival:
    def __init__(self, begun: Begun, name: str, data: memoryview, length: int) -> None:
        self.data, self.length = data, length
        self._begun, self._name, self._saved, self._saved_s = begun, name, length, now_s()

    @classmethod
    async def begin(cls, begun: Begun, object_id: str, index: int, into: memoryview) -> "Arrival":
        name = f"{object_id}.{index}"
        return cls(begun, name, into, await begun.read(name, into))

    def take(self, at: int, piece: bytes) -> int:
        """Gives where the next piece goes."""
        self.data[at : at + len(piece)] = piece
        self.length = max(self.length, at + len(piece))
        if now_s() - self._saved_s > _SAVED_S:
            self.save()
        return at + len(piece)

    def save(self) -> None:
        if self.length - self._saved >= _WORTH_SAVING_BYTES:
            self._begun.extend(self._name, self._saved, bytes(self.data[self._saved : self.length]))
            self._saved, self._saved_s = self.length, now_s()

    def forget(self) -> None:
        self.length = self._saved = 0
        self._begun.forget(self._name)
