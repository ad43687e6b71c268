"""The parameters that the node adds to a published file's address, apart from the site's own. No I/O."""

from urllib.parse import parse_qs, urlencode

from onboard.rules.site_files import Root, is_folder

_OURS = _SITE, _BASE, ANYWAY, RAW, START, ICON = "_site", "_base", "_anyway", "_raw", "_start", "_icon"


def parameter(query: str, name: str) -> str | None:
    return parse_qs(query, keep_blank_values=True).get(name, [None])[0] if name in query else None


def with_query(path: str, *queries: str) -> str:
    return f"{path}?{query}" if (query := "&".join(filter(None, queries))) else path


def theirs(query: str) -> str:
    return "&".join(each for each in query.split("&") if each.partition("=")[0] not in _OURS)


def naming(root: Root) -> str:
    return urlencode({_SITE: root.folder} | ({_BASE: root.base} if root.base != "/" else {}), safe="/")


def root_named_in(query: str) -> Root | None:
    folder = parameter(query, _SITE)
    return Root(folder, parameter(query, _BASE) or "/") if folder is not None and is_folder(folder) else None
