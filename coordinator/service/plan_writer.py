"""Working out which envelopes of each node's plan have changed."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from coordinator.planning.pages import paged
from coordinator.planning.plans import gist, in_one_envelope, plans_of
from coordinator.planning.world import Decision, World
from skycache.protocol.archive import Archive
from skycache.protocol.envelopes import Envelope, Summary
from skycache.protocol.plans import Page, Plan
from skycache.protocol.reports import Status


class Change(NamedTuple):
    name: str
    head: str | None  # None if it stands
    gist: int
    pages: dict[int, tuple[Page, str]]


class PlanWriter:
    def __init__(self, archive: Archive) -> None:
        self.cut: dict[str, int] = {}  # by node of the first release: the items that its plan has no room for
        self._archive = archive
        self._gists: dict[str, tuple[int, int]] = {}  # with the number of the head
        self._pages: dict[str, tuple[Summary | None, dict[int, Page]]] = {}

    def recall(self, name: str) -> None:
        """Its pages may be a former coordinator's."""
        summary = self._archive.summaries.get(f"plan/{name}")
        if name not in self._pages or self._pages[name][0] != summary:
            self._pages[name] = summary, {}
            for held in self._archive.under(f"plan/{name}/"):
                with contextlib.suppress(ValueError):
                    self._pages[name][1][int(held.envelope.key.rpartition("/")[2])] = Page.model_validate_json(
                        held.envelope.body
                    )

    def changes(
        self, world: World, decision: Decision, statuses: Mapping[str, Status], heads: Mapping[str, Envelope]
    ) -> Iterator[Change]:
        """Blocks, and does not touch the archive."""
        wants_popularity = {name for name, status in statuses.items() if status.policy.startswith("priority")}
        old_nodes, cut = {name for name, status in statuses.items() if status.protocol == 1}, {}
        for name, whole in plans_of(world, decision, wants_popularity):
            whole, rescues = whole.model_copy(update={"all_upgraded": not old_nodes}), decision.rescues.get(name, ())
            if name in old_nodes:
                plan, cut[name] = in_one_envelope(whole, rescues)
                _, pages = paged(world, name, Plan(), (), self._pages[name][1])
            else:
                plan, pages = paged(world, name, whole, rescues, self._pages[name][1])
            if (old := heads.get(name)) and self._gists.get(name, (0, 0))[0] != old.number:
                self._gists[name] = old.number, gist(Plan.model_validate_json(old.body))
            is_new = not old or self._gists[name][1] != gist(plan)
            if is_new or pages:
                bodies = {number: (page, page.model_dump_json(exclude_defaults=True)) for number, page in pages.items()}
                yield Change(name, plan.model_dump_json(exclude_defaults=True) if is_new else None, gist(plan), bodies)
        self.cut = cut

    def post_pages(self, change: Change, now_s: float) -> None:
        self.recall(change.name)
        for number, (_, body) in change.pages.items():
            self._archive.post("plan", f"{change.name}/{number}", body, now_s)
        pages = self._pages[change.name][1] | {number: page for number, (page, _) in change.pages.items()}
        self._pages[change.name] = self._archive.summaries.get(f"plan/{change.name}"), pages

    def posted_head(self, change: Change, number: int) -> None:
        self._gists[change.name] = number, change.gist
