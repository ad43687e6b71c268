"""Drawing a page of the portal for one resident, in their language."""

from typing import TYPE_CHECKING
from urllib.parse import unquote

from starlette.requests import cookie_parser

from onboard.portal.language import Languages
from onboard.rules.queries import START, parameter
from onboard.rules.reading import page_of
from onboard.rules.site_files import LIBRARY
from onboard.serve.messages import Request, Response, date_line, head_of

if TYPE_CHECKING:
    from onboard.portal.portal import Portal

RELOAD_S = 10
POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; img-src 'self' data:; media-src 'self'; form-action 'self'; "
    "base-uri 'none'"
)
_COOKIE = "skycache_language"
_MOST_CHOICES = 4096
_LONGEST_SUBJECT = 120
_KEPT = "retry-after", "cache-status"


class Screens:
    def __init__(self, portal: "Portal") -> None:
        self._portal, self._languages = portal, Languages(portal.settings)
        # The cookie goes only to the portal's own paths, since it would stop an origin's pages being shared.
        self._choices: dict[int, str] = {}

    def language(self, request: Request) -> str:
        if self._languages.settings is not self._portal.settings:  # even if they are equal, the files may have changed
            self._languages = Languages(self._portal.settings)
        offered, accepted = self._languages.offered, request.fields.get("accept-language", "")
        who = hash((request.client, request.fields.get("user-agent"), accepted))
        if request.path.startswith("/_sky"):
            said = _chosen(request), cookie_parser(request.fields.get("cookie", "")).get(_COOKIE, "")
            self._choices.pop(who, None)
            if choice := next((code for code in said if code in offered), None):
                self._choices[who] = choice
            if len(self._choices) > _MOST_CHOICES:
                del self._choices[next(iter(self._choices))]
        known = _chosen(request) if request.path == "/" else "", self._choices.get(who, "")
        return next((code for code in known if code in offered), None) or self._languages.preferred(accepted)

    def draw(self, request: Request, template: str, **values: object) -> tuple[bytes, dict[str, str]]:
        """The page and its headers."""
        language, portal = self.language(request), self._portal
        common = {"title": portal.settings.title, "area": portal.shelf.area, "address": portal.address(request)}
        html = self._languages.templates(language).get_template(template).render({"query": ""} | common | values)
        headers = {
            "content-type": "text/html; charset=utf-8",
            "content-language": language,
            "cache-control": "no-store",
            "content-security-policy": POLICY,
            "x-content-type-options": "nosniff",
            "vary": "Accept-Language",
        }
        if _chosen(request) == language:
            headers["set-cookie"] = f"{_COOKIE}={language}; HttpOnly; Max-Age=31536000; Path=/_sky; SameSite=lax"
        return html.encode(errors="replace"), headers

    def draw_refusal(self, request: Request, refused: Response, subject: str) -> tuple[bytes, dict[str, str]]:
        """If trying again may help, the page does so by itself."""
        is_passing, subject = refused.status in (429, 502, 503, 504), subject.strip("/")[-_LONGEST_SUBJECT:]
        values = {"status": refused.status, "why": refused.refusal, "subject": subject, "is_passing": is_passing}
        page, headers = self.draw(request, "refused.html", **values)
        headers |= {name: value for name in _KEPT if (value := refused.field(name))}
        return page, headers | ({"refresh": str(RELOAD_S)} if is_passing and request.method == "GET" else {})

    def refusal(self, request: Request, refused: Response) -> Response:
        page, headers = self.draw_refusal(request, refused, unquote(request.path.removeprefix(LIBRARY)))
        return Response(refused.status, date_line() + head_of(headers.items()), len(page), page, None, refused.source)

    def text(self, request: Request, name: str, text: str, *, is_doubtful: bool) -> Response:
        start = parameter(request.query, START) or "0"
        shown, following = page_of(text, int(start) if start.isascii() and start.isdigit() and len(start) < 9 else 0)
        values = {"name": name, "text": shown, "following": following, "is_doubtful": is_doubtful}
        page, headers = self.draw(request, "text.html", **values)
        return Response(200, date_line() + head_of(headers.items()), len(page), page)


def _chosen(request: Request) -> str:
    return parameter(request.query, "lang") or ""
