"""Which answers may take a good copy's place, for an origin that is `public` or has `serve_stale = "always"`."""

from enum import Enum

from skycache.node_settings import Overrides

REDIRECTS = (301, 302, 303, 307, 308)
DOUBTED_S = 300


class Trust(Enum):
    BELIEVED = "believed"
    DOUBTED = "doubted"  # it may be the site's own word, or a passing fault
    REFUSED = "refused"


def keeps_copies(overrides: Overrides) -> bool:
    return overrides.serve_stale == "always" or (overrides.public and overrides.serve_stale != "never")


def trust_in(status: int, overrides: Overrides, *, leads_home: bool) -> Trust:
    """`leads_home` says that a redirect's target is on this node. A carrier's or a captive portal's is not."""
    if status in REDIRECTS:
        return Trust.REFUSED if not leads_home else Trust.BELIEVED if status in (301, 308) else Trust.DOUBTED
    if status == 404:
        return Trust.DOUBTED if overrides.public else Trust.BELIEVED
    return Trust.BELIEVED if status < 300 or status in (304, 410) else Trust.REFUSED


def has_lasted(since_s: float, site_worked_s: float, now_s: float) -> bool:
    """A doubted answer is believed once it has lasted, and the rest of the site has been seen to work meanwhile."""
    return now_s - since_s > DOUBTED_S and site_worked_s > since_s
