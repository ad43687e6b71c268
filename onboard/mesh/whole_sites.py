"""What this node lacks of a site, which is asked for and shown as a whole."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

from onboard.clock import now_s
from onboard.mesh.directory import Directory
from onboard.mesh.names import Names, Row
from onboard.store.holdings import Holdings
from skycache.protocol.content_types import content_type_of
from skycache.protocol.reports import Want
from skycache.protocol.segments import manifest_bytes, mask_of, on_disk_bytes
from skycache.protocol.sites import WHOLE_SHARE, carrying_order

FEW_FILES = 2000  # a ferry fetches such a site on a want alone; a larger one waits for the plan
_LACKING = 256
_SINGLE_WANTS = 24
_REMEMBERED = 256
_REST_S_PER_FILE = 0.001  # so that a map of 100,000 tiles is not counted for every visitor
_LONGEST_REST_S = 60


@dataclass(slots=True)
class Survey:
    lacking: list[Row]  # the first few
    is_too_large: bool  # for this node to keep whole
    files: int
    until_s: float


def is_for_a_site(want: Want) -> bool:
    return not want.pulled and want.name.endswith("/")


def _parts(site: str, after: str, count: int, names: Names) -> list[Row]:
    return list(islice(names.parts_of(site, after), count))


class WholeSites:
    def __init__(self, directory: Directory, holdings: Holdings) -> None:
        self._directory, self._holdings = directory, holdings
        self._surveys: dict[str, Survey] = {}

    async def file_by_file(self, wants: Iterable[Want]) -> list[Want]:
        """With the files of each site in its place, as far as they are few."""
        files: list[Want] = []
        for want in wants:
            if not is_for_a_site(want):
                files.append(want)
            elif len(files) < FEW_FILES:
                rows = await self._directory.ask(partial(_parts, want.name, "", FEW_FILES + 1))
                names = (row.name for row in rows if len(rows) <= FEW_FILES)
                in_order = sorted(names, key=lambda name: carrying_order(name, content_type_of(name)))
                files += (Want(name=name, askers=want.askers) for name in in_order)
        return files

    async def wants_for(self, name: str, away: Sequence[str]) -> list[Want]:
        """What to ask for when a file has been opened, and these files that it needs are not at hand."""
        site = await self._directory.ask(partial(Names.site_of, name=name))
        survey = await self.survey(site) if site else None
        wanted = list(away)
        if site and survey and survey.lacking and not survey.is_too_large:
            wanted = [site, *(each for each in away if survey.files > FEW_FILES or not each.startswith(site))]
        return [Want(name=each) for each in wanted[:_SINGLE_WANTS]]

    async def survey(self, site: str) -> Survey:
        if (known := self._surveys.get(site)) and now_s() < known.until_s:
            return known
        lacking, room_bytes, after, files = list[Row](), 0, "", 0
        while rows := await self._directory.ask(partial(_parts, site, after, FEW_FILES)):
            lacking += islice((row for row in rows if self._lacks(row)), _LACKING - len(lacking))
            room_bytes += sum(on_disk_bytes(row.size_bytes) + manifest_bytes(row.size_bytes) for row in rows)
            after, files = rows[-1].place, files + len(rows)
        is_too_large = room_bytes > WHOLE_SHARE * self._holdings.store.ledger.capacity_bytes
        if len(self._surveys) >= _REMEMBERED:
            self._surveys.clear()
        rest_s = min(_LONGEST_REST_S, files * _REST_S_PER_FILE)
        survey = self._surveys[site] = Survey(lacking, is_too_large, files, now_s() + rest_s)
        return survey

    def _lacks(self, row: Row) -> bool:
        return self._holdings.mask(row.id or "") != mask_of(0, row.size_bytes)
