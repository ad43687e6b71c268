"""The checks by which a phone finds out that a network has a portal.

Until its owner taps Continue, a client is redirected, which opens the sign-in window. From then on it is
told that all is well, so that it stays on this Wi-Fi instead of turning to mobile data.
"""

from collections.abc import Callable

from onboard.clock import now_s
from onboard.fetch.recent import Recent
from onboard.serve.messages import Request, Response, date_line, head_of, plain

WELCOME_S = 12 * 3600

_APPLE = 200, "text/html", b"<HTML><HEAD><TITLE>Success</TITLE></HEAD><BODY>Success</BODY></HTML>\n"
_FIREFOX = b'<meta http-equiv="refresh" content="0;url=https://support.mozilla.org/kb/captive-portal"/>'
_ALL_IS_WELL = {
    "/generate_204": (204, "text/plain", b""),
    "/gen_204": (204, "text/plain", b""),
    "/hotspot-detect.html": _APPLE,
    "/library/test/success.html": _APPLE,
    "/connecttest.txt": (200, "text/plain", b"Microsoft Connect Test"),
    "/ncsi.txt": (200, "text/plain", b"Microsoft NCSI"),
    "/success.txt": (200, "text/plain", b"success\n"),
    "/canonical.html": (200, "text/html", _FIREFOX),
    "/redirect": None,  # Windows opens this in a browser, to be shown the portal
}
_PROBED_DOMAINS = (
    *(".gstatic.com", ".google.com", ".googleapis.com", ".android.com", ".miui.com", ".hicloud.com"),
    *(".apple.com", ".msftconnecttest.com", ".msftncsi.com", ".firefox.com"),
)


class Probes:
    def __init__(self, home_url: Callable[[Request], str]) -> None:
        self._home_url = home_url
        self._probed, self._continued = Recent(), Recent()

    def answer(self, request: Request, path: str, *, only_known_hosts: bool) -> Response | None:
        """None if this is no probe. Where an origin is mounted, its own files of these names are left to it."""
        if path not in _ALL_IS_WELL:
            return None
        if only_known_hosts and not request.fields.get("host", "").lower().partition(":")[0].endswith(_PROBED_DOMAINS):
            return None
        if (well := _ALL_IS_WELL[path]) and not self.is_captive(request):
            status, content_type, content = well
            head = date_line() + head_of([("content-type", content_type), ("cache-control", "no-store")])
            return Response(status, head, len(content), content)
        self._probed.note(_who(request), now_s())
        return plain(302, "This network has a portal.", ("location", self._home_url(request)))

    def is_captive(self, request: Request) -> bool:
        return now_s() - self._continued.when_s(_who(request)) > WELCOME_S

    def is_signing_in(self, request: Request) -> bool:
        return self.is_captive(request) and now_s() - self._probed.when_s(_who(request)) < WELCOME_S

    def note_captive(self, request: Request) -> None:
        self._probed.note(_who(request), now_s())

    def let_through(self, request: Request) -> None:
        self._continued.note(_who(request), now_s())


def _who(request: Request) -> str:
    return str(hash(request.client))  # salted afresh at each start
