"""The campaign's faults around what an operator publishes, and the promises about it that the ground must keep."""

import contextlib
import signal
import time

from tests.support.clocks import CoordinatorClock
from tests.support.fleet import files_in
from tests.support.http import until
from tests.support.stores import BOUND_BY_MODES, StoreFiles
from tests.support.uploads import films_in

BROKEN = ("masters_lost", "unpublished_served", "mixed_versions_served", "valid_notice_refused", "pinned_not_spread")
_PAGES = 20


class PublishingFaults:
    """Each fault has a folder of its own, so that one broken promise does not bring on others."""

    def __init__(self, fleet, cable, chance, counts):
        self.fleet, self.cable, self.chance, self.counts = fleet, cable, chance, counts
        self.store, self.clock = StoreFiles(fleet), CoordinatorClock(fleet)
        self.published, self.unpublished, self.notice, self.version = {}, {}, None, 0
        self.spoilt = set()
        self.all = [
            self.withdraw_and_publish_again,
            self.interrupt_publish,
            self.lose_index_before_older_listings,
            self.make_masters_unreadable,
            self.delete_master,
            self.step_clock_under_notice,
        ]

    def _happens(self, condition):
        """Links are mended meanwhile, since an earlier fault may still be waiting to cut one."""
        with contextlib.suppress(AssertionError):
            return until(lambda: self.fleet.mend_links() or condition(), 30, 0.2)
        return False

    def _next_version(self, folder, count=_PAGES):
        self.version += 1
        return files_in(folder, count, version=self.version)

    def _publish(self, files, *flags):
        self.fleet.publish_all(files, *flags)
        self.published |= files
        self._happens(lambda: not self.fleet.not_served("base", files))
        return files

    def _withdraw(self, folder):
        self.fleet.json("withdraw", folder)
        self.published = {name: data for name, data in self.published.items() if not name.startswith(f"{folder}/")}

    def withdraw_and_publish_again(self):
        """The ground hears of the withdrawal in mid-upload."""
        fleet, pages = self.fleet, self._publish(self._next_version("again"))
        fleet.cut_off("base")
        self._withdraw("again")
        with self.cable.held_publish(site := pages | films_in("again", self.version)) as publishing:
            self._happens(lambda: all(fleet.is_gone("base", name) for name in pages))
        assert publishing.returncode == 0
        self._happens(lambda: self.store.lost_masters(site) or not fleet.not_served("base", site))
        self.counts["masters_lost"] += len(self.store.lost_masters(site))
        self._withdraw("again")  # or the films would be planned for the anchors

    def interrupt_publish(self):
        earlier = self._publish(self._next_version("site", 650))  # too many to pass for one batch
        films = films_in("site", self.version)
        later = self._next_version("site", len(earlier)) | films
        self.cable.interrupt_publish(later, self.chance.choice([signal.SIGINT, signal.SIGKILL]))
        self.counts["mixed_versions_served"] += sum(
            self.fleet.get("base", name).body == later[name] for name in earlier
        )
        self.unpublished |= films
        self.fleet.testbed.kill("base")
        self.fleet.start("base")
        self.inspect()
        self._withdraw("site")

    def lose_index_before_older_listings(self):
        fleet = self.fleet
        fleet.ferry_to("base")
        older = self._publish(self._next_version("manual"))
        self._happens(lambda: fleet.ferry_to("base") or self._ferry_has(older))
        fleet.ferry_to(None)
        self._publish(self._next_version("manual"))
        with fleet.stopped("base"):
            fleet.cut_off("base")
            self.store.damage_index()
        fleet.link("ferry", "base")
        with contextlib.suppress(AssertionError):
            until(lambda: fleet.metric("base", "peers_in_reach"), 10)
        time.sleep(2)  # with nobody else to listen to
        self._happens(lambda: fleet.holds("base", "pinned"))

    def _ferry_has(self, files):
        return all(self.fleet.get("ferry", name).body == data for name, data in files.items())

    def make_masters_unreadable(self):
        files = self._publish(self._next_version("restored"))
        with self.fleet.stopped("base", program=BOUND_BY_MODES):
            self.fleet.cut_off("base")  # so that no neighbour's copy hides a loss
            give_back = self.store.give_away(files)
        for name in files:
            self.fleet.get("base", name)
        time.sleep(2)
        give_back()
        self._count_lost_masters()

    def delete_master(self):
        files = self._publish(self._next_version("shared", 2), "--pin")
        has_spread = self._happens(lambda: not self.fleet.not_served("near", files))
        self.counts["pinned_not_spread"] += not has_spread
        if has_spread:
            with self.fleet.stopped("base"):
                self.store.delete(files)
            self.counts["masters deleted"] += len(files)
            self._happens(lambda: not self.store.lost_masters(files))

    def step_clock_under_notice(self):
        self.notice = None
        self.clock.restart(days_wrong=-3)
        [name] = self._publish(self._next_version("notice", 1), "--urgent", "--valid-for", "2d")
        self.chance.choice([self.clock.step, self.clock.restart])(days_wrong=0)
        self._publish(self._next_version("since", 1))  # so the ground has heard the new date
        self.notice = name

    def _count_lost_masters(self):
        for name in self.store.lost_masters(self.published):
            self.counts["masters_lost"] += 1
            del self.published[name]
            self.spoilt.add(name.partition("/")[0])

    def withdraw_what_was_lost(self):
        """It has been counted, and no plan that names it could be met."""
        for folder in sorted(self.spoilt):
            self.fleet.command("withdraw", folder)

    def inspect(self):
        """Whatever is found wrong is counted once."""
        self._count_lost_masters()
        for name, data in list(self.unpublished.items()):
            if self.fleet.get("base", name).body == data:
                self.counts["unpublished_served"] += 1
                del self.unpublished[name]
        if self.notice and self.fleet.get("base", self.notice).status == 410:
            self.counts["valid_notice_refused"] += 1
            self.notice = None
