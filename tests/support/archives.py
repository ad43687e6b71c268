"""A small fleet's keys, and archives and a librarian that live in memory."""

import sqlite3

from coordinator.service.library import Librarian
from skycache.protocol.archive import Archive
from skycache.protocol.keys import Identity
from skycache.protocol.mailbag import Mailbag
from skycache.protocol.manifest import Manifest
from skycache.protocol.segments import digest

AUTHORITY = Identity.new_authority()
FERRY, FAR = AUTHORITY.admit("ferry", "ferry"), AUTHORITY.admit("far", "anchor")
BASE = AUTHORITY.admit("base", "ground")


def mailbag(identity=FERRY, room=1 << 20):
    bag = Mailbag(identity, room)
    for member in (AUTHORITY, FERRY, FAR, BASE):
        bag.receive(member.card, 0)
    return bag


def archive_of(bag=None, database=None):
    return Archive(database or sqlite3.connect(":memory:"), bag or mailbag())


def contents(archive):
    return {held.envelope.slot: held.envelope.body for held in archive.under("")}


def small_file(name, data):
    return Manifest.of(name, len(data), [digest(data)])


class Desk:
    """The coordinator's librarian, with every envelope that it has issued."""

    def __init__(self):
        self.archive, self.issued, self.trouble = archive_of(mailbag(AUTHORITY)), [], None
        self.librarian = Librarian(self.archive, self._issue)

    async def _issue(self, envelopes):
        if self.trouble:
            raise self.trouble
        self.issued += envelopes
        for envelope in envelopes:
            self.archive.keep(envelope, 0)

    def listed(self):
        return {listing.name: manifest for listing, manifest in self.librarian.catalogue}

    async def withdraw(self, name):
        return await self.librarian.withdraw(name, {}, 0, only_unlisted=False)
