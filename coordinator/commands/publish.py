"""Publish files and folders. Run it again to resume, or to send only what has changed."""

import argparse
import asyncio
import logging
import os
import shlex
from collections.abc import Iterator
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn, TransferSpeedColumn

from coordinator.commands.operator import Operator, add_common_arguments, run_with_operator, show
from coordinator.commands.publisher import Publisher
from coordinator.messages import FleetView, Publication, Published, Terms
from coordinator.upload import Uploader, ground_node
from skycache.cli import flag
from skycache.config.text import printable
from skycache.config.units import format_duration, format_size, parse_duration_s
from skycache.errors import UserError
from skycache.protocol.envelopes import check_area_name
from skycache.protocol.folder import Found, look_at, require_content, walk
from skycache.protocol.manifest import canonical_name

log = logging.getLogger(__name__)

_BRIEF_S = 600  # less than any ferry takes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", nargs="+", type=Path, metavar="PATH", help="a file or a folder; each keeps its name")
    parser.add_argument(
        "--as", dest="name", metavar="NAME", help="another name for the one PATH; / puts a folder's files at the top"
    )
    parser.add_argument(
        "--area", action="append", default=[], type=flag(check_area_name), help="only for this community; repeatable"
    )
    parser.add_argument("--urgent", action="store_true", help="carry it before all else, and show it first")
    parser.add_argument("--pin", action="store_true", help="keep it on every anchor, whatever the demand")
    parser.add_argument(
        "--valid-for", type=flag(parse_duration_s), metavar="TIME", help="stop showing it after this, like 6h or 2d"
    )
    parser.add_argument("--node", help="the ground node that is to keep it, if there are several")
    add_common_arguments(parser)


def _files(path: Path, name: str | None, skipped: list[str]) -> Iterator[Found]:
    own = Path(os.path.abspath(path)).name  # noqa: PTH100 - a link keeps its own name
    try:
        if not path.is_dir():
            yield look_at((f"{name}{own}" if name.endswith("/") else name).strip("/") if name else own, str(path))
            return
        require_content(path)
        prefix = (own if name is None else name).strip("/")
        for found in walk(path, skipped.append):
            yield found._replace(name=canonical_name(f"{prefix}/{found.name}".lstrip("/")))
    except (OSError, ValueError) as error:
        raise UserError(
            f"cannot publish {path}: {getattr(error, 'strerror', None) or error}; check the path and the name"
        ) from None


def _gather(arguments: argparse.Namespace, skipped: list[str]) -> list[Found]:
    if arguments.name and len(arguments.paths) > 1:
        raise UserError("--as names one file or folder; publish the others separately")
    if arguments.valid_for == 0:
        raise UserError("--valid-for is 0, so it would never be shown; give a time like 6h")
    files: dict[str, Found] = {}
    for found in (found for path in arguments.paths for found in _files(path, arguments.name, skipped)):
        if files.setdefault(found.name, found).path != found.path:
            raise UserError(
                f"{found.path} and {files[found.name].path} would both be {found.name}; rename one with --as"
            )
    return list(files.values())


async def _terms(operator: Operator, arguments: argparse.Namespace) -> Terms | None:
    """As the coordinator understands them. A wrong area is refused before anything is sent."""
    first, *others = dict.fromkeys(arguments.area or [None])
    terms = Terms(
        area=first, areas=others, urgent=arguments.urgent, pinned=arguments.pin, valid_for_s=arguments.valid_for
    )
    answer = await operator.ask(Published, "publish", Publication(manifests=(), terms=terms))
    if others and answer.after is None:
        raise UserError("the coordinator runs the first release, which takes one area; upgrade it, or leave --area out")
    if answer.areas:
        terms = terms.model_copy(update={"area": answer.areas[0], "areas": answer.areas[1:]})
    return terms if terms != Terms() else None


def _in_words(terms: Terms) -> str:
    areas = f"for {' and '.join(terms.all_areas) or 'all communities'}"
    validity = f"valid for {format_duration(terms.valid_for_s)}" if terms.valid_for_s else "with no end"
    marks = "not " * (not terms.urgent) + "urgent", "not " * (not terms.pinned) + "pinned"
    return printable(", ".join((*marks, areas, validity)))


@run_with_operator
async def run(operator: Operator, arguments: argparse.Namespace) -> int:
    skipped: list[str] = []
    files, terms = _gather(arguments, skipped), await _terms(operator, arguments)
    ground = operator.client(ground_node((await operator.ask(FleetView, "status")).nodes, arguments.node).fleet_url)
    for problem in skipped:
        log.warning("%s", problem)
    if (arguments.valid_for or _BRIEF_S) < _BRIEF_S:
        brief = format_duration(arguments.valid_for)
        log.warning(
            "it is valid for only %s, and may be gone before a ferry brings it; write 2h for hours, 2d for days", brief
        )
    columns = (
        "{task.description}",
        BarColumn(),
        DownloadColumn(binary_units=True),
        TransferSpeedColumn(),
        TimeRemainingColumn(),
    )
    try:
        with Progress(*columns, console=Console(stderr=True)) as progress:
            task = progress.add_task("Sending", total=sum(found.size_bytes for found in files) or None)
            uploader = Uploader(ground, lambda size_bytes: progress.advance(task, size_bytes))
            await (publisher := Publisher(operator, uploader, terms)).upload(files)
            progress.update(task, description="Checking and listing")
            published = await publisher.commit()
            progress.update(task, description="Published")
    except asyncio.CancelledError:
        top = shlex.quote(files[0].name.partition("/")[0])
        log.warning("stopped; run this again to go on, or free its room: skycache withdraw %s --unfinished", top)
        raise
    unchanged, sent = len(files) - len(published), format_size(uploader.sent_bytes)
    summary = {
        "published": sorted(published),
        "unchanged": unchanged,
        "skipped": skipped,
        "sent_bytes": uploader.sent_bytes,
    }
    text = f"{len(published)} published, {unchanged} unchanged, {len(skipped)} skipped; sent {sent}"
    if uploader.sent_bytes and not published:
        text += "\nThe ground node lacked some of it, and now has it again."
    if terms:
        summary["terms"] = terms.model_dump(exclude={"area"}) | {"areas": terms.all_areas}
        text += f"\n{_in_words(terms)}"
    if publisher.kept_terms:
        text += f"\n{publisher.kept_terms} of {len(files)} keep earlier terms; `skycache status --library` shows them"
    if 0 < publisher.kept_terms < len(files):
        text += "\nThe others have none. To give them all the same, run this again with --area, --urgent or --pin."
    if publisher.cautions:
        summary["cautions"] = publisher.cautions
    for caution in publisher.cautions:
        log.warning("%s", printable(caution))
    if publisher.lapsed:
        log.warning("%d of them stay out of date, and are not shown; give --valid-for to renew", publisher.lapsed)
    show(arguments, summary, text)
    return 0
