"""Which requests are a device's check for the internet, and what each expects to hear. No I/O."""

import re
from typing import NamedTuple


class Expected(NamedTuple):
    status: int
    content: bytes = b""
    content_type: str = "text/plain"


PORTAL_PAGE = Expected(302)  # Windows opens this one in a browser, to be shown the portal

_NOTHING = Expected(204)
_OK = Expected(200, b"OK")
_ONLINE = Expected(200, b"NetworkManager is online\n")
_APPLE = Expected(200, b"<HTML><HEAD><TITLE>Success</TITLE></HEAD><BODY>Success</BODY></HTML>\n", "text/html")
_KINDLE = Expected(200, b"<html><body>81ce4465-7167-4dcb-835b-dcc9e44c112a</body></html>\n", "text/html")
_FIREFOX = b'<meta http-equiv="refresh" content="0;url=https://support.mozilla.org/kb/captive-portal"/>'

# Makers of Android phones each ask hosts of their own, too many to list, and some add a random ending.
_ANDROID = re.compile(r"(?:/captiveportal)?/gen(?:erate)?_?204(?:[_-][\w-]*|\.\w+|/)?")
_TELLING_PATHS = {
    "/hotspot-detect.html": _APPLE,
    "/library/test/success.html": _APPLE,
    "/connecttest.txt": Expected(200, b"Microsoft Connect Test"),
    "/ncsi.txt": Expected(200, b"Microsoft NCSI"),
    "/check_network_status.txt": _ONLINE,
    "/kindle-wifi/wifistub.html": _KINDLE,
    "/kindle-wifi/wifistub-eink.html": _KINDLE,
    "/kindle-wifi/wifiredirect.html": PORTAL_PAGE,
}
# Any site might have these.
_COMMON_PATHS = {
    "/success.txt": Expected(200, b"success\n"),
    "/canonical.html": Expected(200, _FIREFOX, "text/html"),
    "/redirect": PORTAL_PAGE,
}
_ASKED_FOR_COMMON_PATHS = (".firefox.com", ".mozilla.net", ".msftconnecttest.com", ".msftncsi.com")
# Whatever the path, since these hosts are there for nothing else.
_HOSTS = {
    **dict.fromkeys(("captive.apple.com", "appleiphonecell.com", "itools.info"), _APPLE),
    **dict.fromkeys(("ibook.info", "airport.us", "thinkdifferent.us"), _APPLE),
    **dict.fromkeys(("connectivity-check.ubuntu.com", "conncheck.opensuse.org", "cp.cloudflare.com"), _NOTHING),
    **dict.fromkeys(("nmcheck.gnome.org", "network-test.debian.org", "ping.archlinux.org"), _ONLINE),
    "networkcheck.kde.org": _OK,
}
_URLS = {("fedoraproject.org", "/static/hotspot.txt"): _OK}


def expected_by(host: str, path: str, user_agent: str, *, has_origin: bool) -> Expected | None:
    """None if this is no probe. A mounted origin keeps its files of these names, when asked by the node's address."""
    if path.startswith("/_sky"):
        return None
    host = host.lower().partition(":")[0].rstrip(".").removeprefix("www.")
    if expected := _NOTHING if _ANDROID.fullmatch(path) else _TELLING_PATHS.get(path):
        is_a_name = "." in host and not host[-1].isdigit()
        return expected if is_a_name or not has_origin else None
    if path in _COMMON_PATHS and (not has_origin or f".{host}".endswith(_ASKED_FOR_COMMON_PATHS)):
        return _COMMON_PATHS[path]
    if user_agent.startswith("CaptiveNetworkSupport"):  # older iPhones ask for a random path
        return _APPLE
    return _HOSTS.get(host) or _URLS.get((host, path))
