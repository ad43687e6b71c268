"""Settings: a TOML file, overridden by `SKYCACHE_*` variables, then by flags."""

import difflib
import functools
import os
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    model_validator,
)
from pydantic_core import ErrorDetails

from skycache.config.address import Address
from skycache.config.text import read_text
from skycache.config.units import parse_duration_s, parse_size_bytes
from skycache.errors import UserError

FORMAT = 1


def _typed(parse: Callable[[str], object]) -> BeforeValidator:
    return BeforeValidator(lambda value: parse(str(value)))


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    return Path((info.context or {}).get("folder", "")) / os.path.expanduser(path)  # noqa: PTH111


def parse_http_url(text: str) -> str:
    try:
        url = urlsplit(text.strip())
        sound = url.scheme in ("http", "https") and bool(url.hostname) and url.port != 0
        (url.hostname or "").encode("idna")
    except ValueError:
        sound = False
    if not sound or url.query or url.fragment or url.username or re.search(r"\s", url.geturl()):
        raise ValueError(f"{text!r} is not a usable address; write it like http://HOST:PORT, with no query or login")
    return url.geturl().rstrip("/")


Size = Annotated[int, _typed(parse_size_bytes)]
Duration = Annotated[float, _typed(parse_duration_s)]
HttpUrl = Annotated[str, _typed(parse_http_url)]
Listen = Annotated[Address, PlainValidator(lambda value: Address.parse(str(value)))]
LocalPath = Annotated[Path, AfterValidator(_beside_the_file)]


def _key(text: str) -> str:
    return text.strip().lower().replace("-", "_")


class Section(BaseModel):
    """A table of settings. Users type `capacity = "8GiB"`; code reads `capacity_bytes`."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        alias_generator=lambda name: re.sub(r"(_bytes|(?<!_m)_s)$", "", name),
    )

    @model_validator(mode="before")
    @classmethod
    def _any_letter_case(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        words = {key for key, annotation in keys_of(cls).items() if _is_a_choice(annotation)}
        return {
            key: value.strip().lower() if key in words and isinstance(value, str) else value
            for key, value in _tidy(table).items()
        }


class SettingsFile(Section):
    format: int = Field(FORMAT, ge=1)

    @model_validator(mode="before")
    @classmethod
    def _not_from_the_future(cls, table: Any) -> Any:
        if isinstance(table, dict) and isinstance(table.get("format"), int) and table["format"] > FORMAT:
            raise ValueError(f"it was written for a newer Skycache (format {table['format']}); upgrade this one")
        return table


S = TypeVar("S", bound=BaseModel)


def _tidy(table: dict[str, Any]) -> dict[str, Any]:
    tidy = {_key(key): value for key, value in table.items()}
    if len(tidy) < len(table):
        raise ValueError("a setting is given twice, in two spellings; keep one")
    return tidy


def _is_a_choice(annotation: Any) -> bool:
    return get_origin(annotation) is Literal or any(get_origin(part) is Literal for part in get_args(annotation))


@functools.cache
def keys_of(annotation: Any) -> dict[str, Any]:
    """The keys of the table that an annotation holds, however it is wrapped."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return {field.alias or name: field.annotation for name, field in annotation.model_fields.items()}
    return next(filter(None, map(keys_of, get_args(annotation))), {})


def _from_environment(model: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], str, str]]:
    for key, annotation in keys_of(model).items():
        variable = "SKYCACHE_" + "__".join((*path, key)).upper()
        if os.environ.get(variable):
            yield (*path, key), os.environ[variable], variable
        yield from _from_environment(annotation, (*path, key))


def read_table(path: Path) -> dict[str, Any]:
    try:
        return _tidy(tomllib.loads(read_text(path)))
    except ValueError as error:
        raise UserError(f'{path} is not valid TOML: {error}; settings look like name = "value"') from None
    except RecursionError:
        raise UserError(f"{path} is nested too deeply; settings need three levels at most") from None


def place_in(file: Path, location: Sequence[str | int]) -> str:
    """The file, and the line that comes nearest to a setting. tomllib keeps no lines, so the text is scanned."""
    table: tuple[str | int, ...] = ()
    counts: dict[tuple[str | int, ...], int] = {}
    best_length, best = 0, str(file)
    for number, line in enumerate(read_text(file).split("\n"), 1):
        if not (match := re.match(r"""\s*(\[{0,2})\s*([\w."' -]+?)\s*[]=]""", line)):
            continue
        path = () if match[1] else table
        for part in match[2].split("."):
            path = (*path, counts[path]) if path in counts else path
            path = (*path, _key(part.strip(""" "'""")))
        if match[1] == "[[":
            counts[path] = counts.get(path, -1) + 1
            path = (*path, counts[path])
        table = path if match[1] else table
        if len(path) > best_length and path == tuple(location[: len(path)]):
            best_length, best = len(path), f"{file}, line {number}"
    return best


def _explain(model: type[BaseModel], problem: ErrorDetails) -> str:
    location = problem["loc"]
    name = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")
    if problem["type"] == "extra_forbidden":
        known = keys_of(model)
        for part in location[:-1]:
            known = keys_of(known.get(part)) if isinstance(part, str) else known
        close = difflib.get_close_matches(str(location[-1]), known, n=1)
        cure = f"did you mean {close[0]}?" if close else f"the settings here are {', '.join(known)}"
        return f"there is no setting {name}; {cure}"
    if problem["type"] == "missing":
        return f"the setting {name} is missing; add it"
    if problem["type"] == "literal_error":
        choices = re.findall("'([^']*)'", str(problem.get("ctx", {}).get("expected")))
        if close := difflib.get_close_matches(str(problem["input"]), choices, n=1):
            return f"{name} cannot be {problem['input']!r:.60}; did you mean {close[0]}?"
    message = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if problem["type"] != "value_error":
        message += f", not {problem['input']!r:.60}"
    return f"{name}: {message}" if name else message


def load_settings(model: type[S], file: Path | None, flags: Mapping[str, object]) -> S:
    """Merge the three sources. A flag that is None was not given."""
    values = read_table(file) if file else {}
    sources: dict[tuple[object, ...], str] = {}
    given = [((key,), value, "--" + key.replace("_", "-")) for key, value in flags.items() if value is not None]
    for path, value, source in (*_from_environment(model), *given):
        table = values
        for key in path[:-1]:
            if not isinstance(table.get(key), dict):
                table[key] = {}
            table = table[key]
        table[path[-1]] = value
        sources[path] = source
    return validated(model, values, file, sources)


def validated(
    model: type[S],
    values: object,
    file: Path | None,
    sources: Mapping[tuple[object, ...], str],
    under: tuple[str | int, ...] = (),
) -> S:
    """`sources` says which settings came from somewhere other than the file, and `under` where in it they stand."""
    try:
        return model.model_validate(values, context={"folder": file.parent if file else ""})
    except ValidationError as error:
        # A misspelt key also shows up as a missing one, and the misspelling is the better clue.
        problem = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        where = (
            sources.get(problem["loc"][:2])
            or sources.get(problem["loc"][:1])
            or (place_in(file, (*under, *problem["loc"])) if file else "settings")
        )
        raise UserError(f"{where}: {_explain(model, problem)}") from None


def _paths(value: object) -> object:
    return [value] if isinstance(value, str | Path) else value


LocalPaths = Annotated[tuple[LocalPath, ...], BeforeValidator(_paths)]  # one, or a list; a path may have spaces


def one_or_more(value: object) -> object:
    """A list may be given as its one item, or as a variable's text with spaces between the items."""
    return value.split() if isinstance(value, str) else [value] if isinstance(value, dict) else value


def merged(table: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    nested = {
        key: merged(table[key], value)
        for key, value in changes.items()
        if isinstance(value, dict) and isinstance(table.get(key), dict)
    }
    return {**table, **changes, **nested}
