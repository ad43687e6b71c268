"""What an operator can do to the catalogue. The signed API and the console both offer these routes."""

import asyncio
import contextlib
import unicodedata
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException

from coordinator.messages import Changed, Publication, Published, Revision, Terms, Withdrawal
from coordinator.service.leader import Coordinator, now_s
from coordinator.service.library import Garbled, Overtaken
from coordinator.service.operations import save
from coordinator.service.state.snapshot import has_lapsed
from skycache.protocol.client import Declined, FleetClient, Unreachable, new_session
from skycache.protocol.manifest import Manifest
from skycache.protocol.plans import Listing
from skycache.protocol.transfers import Under, Unlisted

DRAFT_FILES = 2_000_000  # in all the drafts together
_DRAFT_S = 600
_ASKING_S = 60
_LEARNING_S = 15


@dataclass
class _Draft:
    touched_s: float
    parts: list[tuple[Manifest, ...]] = field(default_factory=list)


def _has_terms(listing: Listing) -> bool:
    return bool(listing.urgent or listing.pinned or listing.all_areas or listing.valid_until_unix_s)


def _plain(name: str) -> str:
    return "".join(
        letter for letter in unicodedata.normalize("NFKD", name).casefold() if not unicodedata.combining(letter)
    )


def understood(coordinator: Coordinator, terms: Terms) -> Terms:
    """With each area's proper name, however it was typed."""
    known = {area.name for area in coordinator.settings.area}
    known |= set(filter(None, map(coordinator.dispatch.area_of, coordinator.stations())))
    areas = []
    for typed in terms.all_areas:
        alike = [typed] if typed in known else sorted(name for name in known if _plain(name) == _plain(typed))
        if len(alike) != 1:
            problem = f"{typed} could be {' or '.join(alike)}" if alike else f"there is no area {typed}"
            raise HTTPException(404, f"{problem}; the areas are {', '.join(sorted(known)) or 'none'}")
        areas += alike
    return terms.model_copy(update={"area": None, "areas": tuple(dict.fromkeys(areas))})


async def publish(
    coordinator: Coordinator, who: str, manifests: list[Manifest], terms: Terms | None, after: int | None
) -> list[str]:
    await coordinator.upkeep.notice_the_clock()
    try:
        names = await coordinator.librarian.publish(manifests, terms, after)
    except Overtaken as error:
        raise HTTPException(409, f"{error} was changed by someone else meanwhile; publish it again") from None
    except Garbled as error:
        raise HTTPException(422, str(error)) from None
    if names:
        coordinator.audit.add(who, "", "published", names[0] + (f" and {len(names) - 1} more" if names[1:] else ""))
    await save(coordinator)
    return names


async def _require_whole_catalogue(coordinator: Coordinator) -> None:
    """Or only part of a folder would be changed, and a file would lose terms that it was to keep."""
    patient_until_s = now_s() + _LEARNING_S
    while coordinator.post.may_be_learning:
        if now_s() > patient_until_s:
            raise HTTPException(425, "the coordinator is still learning its catalogue from the fleet; try again soon")
        await asyncio.sleep(0.1)


async def _unlisted(coordinator: Coordinator, name: str) -> tuple[dict[str, str], int, list[str]]:
    """What the ground nodes hold under a name with no listing, what it takes to free that, and who could not say."""
    names: dict[str, str] = {}
    after, silent, latest = 0, [], await coordinator.librarian.latest()
    async with new_session() as session:
        for station in list(coordinator.stations()):
            if station.role == "ground" and (status := coordinator.fleet[station.name].status) and status.protocol > 1:
                ground, last_id = FleetClient(session, status.fleet_url, coordinator.mailbag.identity), ""
                silent.append(station.name)
                with contextlib.suppress(Unreachable, Declined, ValueError):
                    while station.name in silent:
                        body = Under(name=name, after_id=last_id, latest=latest).model_dump_json().encode()
                        page = Unlisted.model_validate_json(
                            await ground.call("POST", "/v1/unlisted", body, patience_s=_ASKING_S)
                        )
                        names |= {each: own for each, own in page.names.items() if f"{own}/".startswith(f"{name}/")}
                        after = max(after, min(page.after, 1 << 46))
                        if page.last_id <= last_id:
                            silent.pop()
                        last_id = page.last_id
    return names, after, silent


def router(leader: Callable[[], Awaitable[Coordinator]], operator: Callable[..., Awaitable[str]]) -> APIRouter:
    routes, drafts = APIRouter(dependencies=[Depends(operator)]), dict[tuple[str, str], _Draft]()
    Leader = Annotated[Coordinator, Depends(leader)]
    Operator = Annotated[str, Depends(operator)]

    def gather(key: tuple[str, str], publication: Publication) -> list[Manifest]:
        """Empty until the last part has come."""
        for old in [old for old, draft in drafts.items() if now_s() - draft.touched_s > _DRAFT_S]:
            del drafts[old]
        draft = drafts.pop(key, _Draft(0))
        if publication.part > len(draft.parts):
            raise HTTPException(409, "the coordinator has restarted meanwhile; publish it again")
        draft.parts[publication.part :], draft.touched_s = [publication.manifests], now_s()
        if sum(len(part) for each in (draft, *drafts.values()) for part in each.parts) > DRAFT_FILES:
            raise HTTPException(413, f"that is more than {DRAFT_FILES:,} files at once; publish its folders one by one")
        if not publication.more:
            return [manifest for part in draft.parts for manifest in part]
        drafts[key] = draft
        return []

    @routes.post("/publish", name="publish")
    async def publish_part(publication: Publication, coordinator: Leader, who: Operator) -> Published:
        """List files whose segments a ground node has been sent. A draft's parts are listed together, with the last."""
        librarian, terms = coordinator.librarian, publication.terms and understood(coordinator, publication.terms)
        if terms is None and publication.manifests:
            await _require_whole_catalogue(coordinator)
        names = [listing.name for listing in librarian.news(publication.manifests, terms)]
        old = (librarian.catalogue.named(each.name) for each in publication.manifests if terms is None)
        with_terms = [each for each in old if each and each.manifest and _has_terms(each)]
        kept_terms, lapsed = (
            len(with_terms),
            len({each.name for each in with_terms if has_lapsed(each)}.difference(names)),
        )
        if manifests := gather((who, publication.draft), publication):
            await publish(coordinator, who, manifests, terms, publication.after)
        after, areas = await librarian.latest(), terms.areas if terms else ()
        return Published(names=names, after=after, areas=areas, kept_terms=kept_terms, lapsed=lapsed)

    def nothing_as(name: str) -> HTTPException:
        return HTTPException(404, f"nothing is published as {name!r:.100}; `skycache status --library` lists what is")

    @routes.post("/revise")
    async def revise(revision: Revision, coordinator: Leader, who: Operator) -> Changed:
        """Change an item's areas, urgency or validity."""
        terms = understood(coordinator, revision.terms)
        await _require_whole_catalogue(coordinator)
        await coordinator.upkeep.notice_the_clock()
        try:
            names = await coordinator.librarian.revise(unicodedata.normalize("NFC", revision.name), terms)
        except Garbled as error:
            raise HTTPException(422, str(error)) from None
        if not names:
            raise nothing_as(revision.name)
        coordinator.audit.add(who, "", "revised", revision.name)
        await save(coordinator)
        return Changed(names=names)

    async def take_back(withdrawal: Withdrawal, coordinator: Coordinator, who: str, *, is_partial: bool) -> Changed:
        name = unicodedata.normalize("NFC", withdrawal.name)
        await _require_whole_catalogue(coordinator)
        unlisted, after, silent = await _unlisted(coordinator, name.rstrip("/"))
        if not (names := await coordinator.librarian.withdraw(name, unlisted, after, only_unlisted=is_partial)):
            if silent and is_partial:
                raise HTTPException(504, f"the ground node {silent[0]} does not answer; start it, and try again")
            none = f"no unfinished upload is named {name!r:.100}; `skycache status` lists them"
            raise HTTPException(404, none) if is_partial else nothing_as(name)
        coordinator.audit.add(who, "", "freed the unfinished upload" if is_partial else "withdrew", withdrawal.name)
        await save(coordinator)
        return Changed(names=names)

    @routes.post("/withdraw")
    async def withdraw(withdrawal: Withdrawal, coordinator: Leader, who: Operator) -> Changed:
        """Take an item, or a folder, off every node, and free what an unfinished upload of it left."""
        return await take_back(withdrawal, coordinator, who, is_partial=False)

    # A route of its own, since the first release would pass over a flag, and withdraw everything.
    @routes.post("/free")
    async def free(withdrawal: Withdrawal, coordinator: Leader, who: Operator) -> Changed:
        """Free what an unfinished upload left, and leave what is published."""
        return await take_back(withdrawal, coordinator, who, is_partial=True)

    return routes
