"""Whether a notice is still valid, on a node that may have no date, in a fleet whose clocks may be wrong. No I/O."""

from typing import Literal

from skycache.protocol.plans import PLAUSIBLE_UNIX_S, Listing

Validity = Literal["valid", "doubtful", "lapsed"]

_SKEW_S = 60


def _dated_age_s(listing: Listing, unix_s: float | None) -> float | None:
    """None if either date is not to be believed. One from before the publishing is from a clock since set right."""
    if unix_s is None or listing.published_unix_s < PLAUSIBLE_UNIX_S or unix_s < listing.published_unix_s - _SKEW_S:
        return None
    return unix_s - listing.published_unix_s


def age_s(listing: Listing, counted_s: float, unix_s: float | None, *, count_is_whole: bool) -> float:
    """The carriers' count needs no clock, but misses any time that they spent switched off."""
    return counted_s if count_is_whole else max(counted_s, _dated_age_s(listing, unix_s) or 0)


def validity(listing: Listing, counted_s: float, unix_s: float | None, *, count_is_whole: bool) -> Validity:
    if listing.valid_until_unix_s is None:
        return "valid"
    length_s, dated_s = listing.valid_until_unix_s - listing.published_unix_s, _dated_age_s(listing, unix_s)
    if counted_s > length_s:
        return "lapsed"
    if dated_s is None:
        return "valid" if count_is_whole else "doubtful"
    if dated_s <= length_s:
        return "valid"
    return "doubtful" if count_is_whole else "lapsed"  # a clock has been stepped, or a carrier lies
