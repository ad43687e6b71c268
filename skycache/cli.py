"""The `skycache` command. Each subcommand is a module, found by entry point and loaded when called.

Such a module has a docstring, `add_arguments(parser)` and `run(arguments) -> int`.
"""

import argparse
import contextlib
import gc
import io
import logging
import os
import re
import sys
from collections.abc import Callable, Sequence
from importlib.metadata import entry_points, version
from typing import Any, NoReturn, TypeVar

from skycache.config.text import printable
from skycache.errors import UserError
from skycache.runtime.logs import log_handler

T = TypeVar("T")
N = TypeVar("N", int, float)


class _Parser(argparse.ArgumentParser):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that a place south of the equator is not a flag

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"skycache: {message}; see `{self.prog} --help`\n")


def flag(parse: Callable[[str], T]) -> Callable[[str], T]:
    """Make an argparse type that shows `parse`'s own message, which argparse would otherwise drop."""

    def convert(text: str) -> T:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def number_in(kind: Callable[[str], N], least: N, most: N) -> Callable[[str], N]:
    def parse(text: str) -> N:
        with contextlib.suppress(ValueError):
            if least <= (number := kind(text)) <= most:
                return number
        raise ValueError(f"{text!r} is not a {'whole ' * (kind is int)}number from {least} to {most}")

    return parse


def _parser(argv: Sequence[str]) -> argparse.ArgumentParser:
    parser = _Parser(prog="skycache", description="A content network carried by drones.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"skycache {version('skycache')}")
    subparsers = parser.add_subparsers(metavar="COMMAND")
    commands = {entry.name: entry for entry in entry_points(group="skycache.commands")}
    for name in [argv[0]] if argv and argv[0] in commands else sorted(commands):
        module = commands[name].load()
        command = subparsers.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name in any script, on a terminal in any locale
        sys.stdout.reconfigure(errors="backslashreplace")
    logging.basicConfig(level=logging.WARNING, handlers=[log_handler()])
    for package in ("skycache", "onboard", "coordinator", "sitl"):
        logging.getLogger(package).setLevel(logging.INFO)
    try:
        gc.disable()  # imports leave no garbage, and looking for it is a fifth of the time to start
        parser = _parser(argv)
        gc.freeze()
        gc.enable()
        arguments = parser.parse_args(argv)
        if "run" not in arguments:
            parser.print_help()
            return 2
        status: int = arguments.run(arguments)
        sys.stdout.flush()
    except UserError as error:
        print("skycache:", printable(" ".join(str(error).splitlines())), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # as in `skycache status | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return status
