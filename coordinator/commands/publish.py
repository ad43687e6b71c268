"""Publish files and folders. Run it again to resume, or to send only what has changed."""

import argparse
import asyncio
import logging
import os
import threading
from collections.abc import Iterator
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn, TransferSpeedColumn

from coordinator.commands.operator import Operator, add_common_arguments, run_with_operator, show
from coordinator.messages import Changed, FleetView, Publication, Terms
from coordinator.upload import ground_node, upload
from skycache.cli import flag
from skycache.config.units import format_size, parse_duration_s
from skycache.errors import UserError
from skycache.protocol.envelopes import check_area_name
from skycache.protocol.folder import Found, look_at, read_manifest, require_content, walk
from skycache.protocol.manifest import Manifest, canonical_name

log = logging.getLogger(__name__)

_AT_ONCE = 3
_BATCH_FILES, _BATCH_BYTES = 200, 256 << 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", nargs="+", type=Path, metavar="PATH", help="a file or a folder; each keeps its name")
    parser.add_argument(
        "--as", dest="name", metavar="NAME", help="another name for the one PATH; / puts a folder's files at the top"
    )
    parser.add_argument("--area", type=flag(check_area_name), help="only for this community")
    parser.add_argument("--urgent", action="store_true", help="carry it before all else, and show it first")
    parser.add_argument("--pin", action="store_true", help="keep it on every anchor, whatever the demand")
    parser.add_argument(
        "--valid-for", type=flag(parse_duration_s), metavar="TIME", help="stop showing it after this, like 6h"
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


@run_with_operator
async def run(operator: Operator, arguments: argparse.Namespace) -> int:
    skipped: list[str] = []
    files = _gather(arguments, skipped)
    terms = Terms(area=arguments.area, urgent=arguments.urgent, pinned=arguments.pin, valid_for_s=arguments.valid_for)
    publication = Publication(manifests=(), terms=terms if terms != Terms() else None)
    await operator.ask(Changed, "publish", publication)  # a wrong area is refused before anything is sent
    ground = operator.client(ground_node((await operator.ask(FleetView, "status")).nodes, arguments.node).fleet_url)
    for problem in skipped:
        log.warning("%s", problem)
    queue, stop, published, sent_bytes = iter(files), threading.Event(), list[str](), list[int]()
    columns = "Publishing", BarColumn(), DownloadColumn(binary_units=True), TransferSpeedColumn(), TimeRemainingColumn()

    async def work(progress: Progress) -> None:
        batch: list[Manifest] = []
        for found in queue:
            try:
                manifest = await asyncio.to_thread(read_manifest, found, stop)
            except OSError as error:
                raise UserError(
                    f"cannot read {found.path}: {error.strerror}; run this again when it is ready"
                ) from None
            sent_bytes.append(
                await upload(ground, found.path, manifest, lambda size: progress.advance(progress.task_ids[0], size))
            )
            batch.append(manifest)
            if len(batch) >= _BATCH_FILES or sum(each.size_bytes for each in batch) >= _BATCH_BYTES:
                batch = await enter(batch)
        await enter(batch)

    async def enter(batch: list[Manifest]) -> list[Manifest]:
        published.extend(
            (await operator.ask(Changed, "publish", publication.model_copy(update={"manifests": tuple(batch)}))).names
        )
        return []

    with Progress(*columns, console=Console(stderr=True)) as progress:
        progress.add_task("", total=sum(found.size_bytes for found in files) or None)
        workers = [asyncio.create_task(work(progress)) for _ in range(_AT_ONCE)]
        try:
            await asyncio.gather(*workers)
        finally:
            stop.set()
            for worker in workers:
                worker.cancel()
            await asyncio.gather(*workers, return_exceptions=True)
    unchanged = len(files) - len(published)
    summary = {
        "published": sorted(published),
        "unchanged": unchanged,
        "skipped": skipped,
        "sent_bytes": sum(sent_bytes),
    }
    show(
        arguments,
        summary,
        f"{len(published)} published, {unchanged} unchanged, {len(skipped)} skipped; "
        f"sent {format_size(sum(sent_bytes))}",
    )
    return 0
