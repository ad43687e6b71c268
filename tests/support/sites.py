"""A website with the habits that break it behind a cache."""

import base64
import gzip
import hashlib

from tests.support.origin import Resource

PERSONAL = {"cache-control": "private, no-store", "vary": "User-Agent, Cookie, Accept-Encoding", "set-cookie": "id=1"}


def picture(colour):
    circle = f'<circle cx="45" cy="45" r="40" fill="{colour}"/>'
    return f'<svg xmlns="http://www.w3.org/2000/svg" width="90" height="90">{circle}</svg>'


def add(origin, path, content_type, body, **headers):
    """It is compressed for whoever accepts that, and says that it is for one person alone."""
    body = body.encode() if isinstance(body, str) else body
    lines = PERSONAL | {"content-type": content_type} | {name.replace("_", "-"): each for name, each in headers.items()}
    plain = Resource(body, lines, etag=False)
    packed = Resource(gzip.compress(body), lines | {"content-encoding": "gzip"}, etag=False, framing="chunked")
    return origin.add(path=path, script=lambda r: packed if "gzip" in r.headers.get("accept-encoding", "") else plain)[
        1
    ]


def sha256(text):
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()


def add_clinic(origin, other):
    """Its home page redirects, and one picture is on the other site. Gives the paths that the page needs."""
    url = origin.url
    script = f"""import {{ word }} from "/js/word.js";
document.cookie = "consent=1";
fetch("{url}/hours.json").then(r => r.json()).then(hours => {{
  document.querySelector("#hours").textContent = word + hours.open;
  document.querySelector("#more").href = new URL(hours.more);
}});"""
    inline = f'document.documentElement.dataset.home = "{url}/";'
    policy = f"upgrade-insecure-requests; default-src {url} {other.url}; script-src {url} '{sha256(inline)}'"
    page = f"""<!doctype html><html lang="en"><meta charset="utf-8"><title>Clinic</title>
<meta name="viewport" content="width=device-width"><meta name="referrer" content="no-referrer">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<link rel="stylesheet" href="/css/site.css?v=2"><script>{inline}</script>
<script type="module" src="{url}/js/app.js" integrity="{sha256(script)}" crossorigin></script>
<main><h1>Clinic</h1><p id="hours">The script has not run.</p>
<img alt="own" src="{url.removeprefix("http:")}/img/salle d'été.svg"><img alt="other" src="{other.url}/logo.svg">
<img alt="chosen" srcset="../img/small.svg 1x, /img/large.svg 2x">
<video src="/film.mp4" preload="none" width="90"></video><p><a id="more" href="/en/more">More</a></main>"""
    origin.add(b"", PERSONAL | {"location": f"{url}/en/"}, 302, path="/")
    add(origin, "/en/", "text/html", page, content_security_policy=policy, strict_transport_security="max-age=9")
    files = {
        "/css/site.css?v=2": ("text/css", '@import "deep.css"; body { font-family: sans-serif }'),
        "/css/deep.css": (
            "text/css",
            f"h1 {{ color: #050; background: url({url}/img/back.svg) right/contain no-repeat }}",
        ),
        "/js/app.js": ("text/javascript", script),
        "/js/word.js": ("text/javascript", 'export const word = "Open ";'),
        "/hours.json": ("application/json", f'{{"open": "8-17", "more": "{url}/en/more"}}'.replace("/", "\\/")),
        "/img/salle%20d'%C3%A9t%C3%A9.svg": ("image/svg+xml", picture("teal")),
        **{f"/img/{name}.svg": ("image/svg+xml", picture("orange")) for name in ("small", "large", "back")},
    }
    for path, (content_type, body) in files.items():
        add(origin, path, content_type, body)
    add(other, "/logo.svg", "image/svg+xml", picture("purple"))
    return ["/", "/en/", *files]
