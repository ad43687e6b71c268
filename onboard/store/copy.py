"""This node's share of one version of one object."""

from dataclasses import dataclass

from onboard.store.records import Record
from skycache.config.ageing import Timer
from skycache.protocol.segments import SEGMENT_BYTES, mask_bytes, mask_of, on_disk_bytes

Entry = tuple[bool, float, int, "Copy"]  # whether its timer runs, its rank, and when it was queued


@dataclass(slots=True, eq=False)
class Copy:
    id: str
    size_bytes: int | None  # None while a reply of unknown length is still arriving
    timer: Timer
    record: Record | None = None  # read from disk on demand
    record_bytes: int = 0  # 0 until the copy has been given room
    recorded: bool = False  # the record on disk is the one in memory
    held: int = 0
    unreadable: int = 0  # on disk, but not to be given until it has been read
    arriving: int = 0  # has room, and is being written
    hashes: bytes = b""
    verified: int = 0  # hashed since this start...
    verified_mtime_ns: int = 0  # ...unless a file is newer than this
    readers: int = 0
    pin: int | None = None  # see `custody`
    weight: float = 0  # the eviction policy's own
    rank: float = 0
    entry: "Entry | None" = None  # its place in the ledger's queue
    watched: bool = False  # the ledger will notice when its timer runs out
    gone: bool = False  # no new reader finds it, and its files go with the last one

    @property
    def pinned(self) -> bool:
        return self.pin is not None

    @property
    def on_disk(self) -> int:
        return self.held | self.unreadable

    @property
    def taken_bytes(self) -> int:
        return self.record_bytes + self.room_bytes(self.held | self.unreadable | self.arriving)

    def hash_of(self, index: int) -> str:
        return self.hashes[32 * index : 32 * index + 32].hex()

    def set_hash(self, index: int, hash_hex: str) -> None:
        before, after = self.hashes[: 32 * index], self.hashes[32 * index + 32 :]
        self.hashes = before.ljust(32 * index, b"\0") + bytes.fromhex(hash_hex) + after

    def room_bytes(self, mask: int) -> int:
        if self.size_bytes is None:
            return mask.bit_count() * SEGMENT_BYTES
        return on_disk_bytes(mask_bytes(self.size_bytes, mask))

    @property
    def complete(self) -> bool:
        return self.size_bytes is not None and self.held == mask_of(0, self.size_bytes)
