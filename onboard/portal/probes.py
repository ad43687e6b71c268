"""The checks by which a phone finds out that a network has a portal.

Until its owner taps Continue, a client is redirected, which opens the sign-in window. From then on it is
told that all is well, so that it stays on this Wi-Fi instead of turning to mobile data.
"""

from collections.abc import Callable

from onboard.clock import now_s
from onboard.fetch.recent import Recent
from onboard.portal.vendors import PORTAL_PAGE, expected_by
from onboard.serve.messages import Request, Response, date_line, head_of, plain

WELCOME_S = 12 * 3600
_HEADERS = ("cache-control", "no-store"), ("x-networkmanager-status", "online")


class Probes:
    def __init__(self, home_url: Callable[[Request], str]) -> None:
        self._home_url = home_url
        self._probed, self._continued = Recent(), Recent()

    def answer(self, request: Request, path: str, *, only_known_hosts: bool) -> Response | None:
        """None if this is no probe. `only_known_hosts` says that an origin is mounted, which may have such a file."""
        host, user_agent = request.fields.get("host", ""), request.fields.get("user-agent", "")
        if not (expected := expected_by(host, path, user_agent, has_origin=only_known_hosts)):
            return None
        if expected is not PORTAL_PAGE and not self.is_captive(request):
            head = date_line() + head_of([("content-type", expected.content_type), *_HEADERS])
            return Response(expected.status, head, len(expected.content), expected.content)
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
