"""Why a segment is being fetched, which decides where it may come from."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from onboard.fetch.stream import Pull


@dataclass(slots=True)
class Need:
    client: str = ""  # whose share of the uplink pays
    pull: "Pull | None" = None
    metered: bool = False  # whether it may come over a metered link
    background: bool = False
    bytes_per_s: float = 0
