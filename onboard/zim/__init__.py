"""Kiwix archives, read in place through a callback, since a published one lies in segments and maybe on peers."""

from onboard.zim.archive import About, Entry, Zim
from onboard.zim.blocks import Read
from onboard.zim.clusters import Extent, Stream
from onboard.zim.memory import Memory
from skycache.protocol.zim_header import Damaged

__all__ = ["About", "Damaged", "Entry", "Extent", "Memory", "Read", "Stream", "Zim"]
