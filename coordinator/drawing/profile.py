"""A flight seen from the side: the ground, the band that it must keep to, its track and its stops."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jinja2
import numpy as np

from coordinator.drawing.marks import format_length, round_step, shortened, track_in_words, width_px
from skycache.geo.places import FlatMap, Position
from skycache.geo.terrain import Floats, Terrain

_SAMPLES = 600
_SHORTEST_M = 50  # a climb on the spot still gets ground on each side
_LEFT, _RIGHT = 15, 99  # of the plot, in percent of the width. Only the lines stretch, so text stays legible on a phone
_NARROWEST_PX, _PLOT_PX, _ROW_PX, _MOST_ROWS = 270, 160, 15, 4
_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")), autoescape=True, trim_blocks=True
)


class Band(NamedTuple):
    clearance_m: float
    ceiling_above_ground_m: float


class Call(NamedTuple):
    """A stop that has a name."""

    name: str
    waypoint: int  # its place in the track
    ground_amsl_m: float | None = None  # drawn where there is no terrain


class Profile(NamedTuple):
    svg: str  # a whole document, as wide as whatever holds it
    height_px: int
    summary: str  # the same in words


class _Section(NamedTuple):
    """Distances are along the track."""

    waypoints_m: Floats
    altitudes_amsl_m: Floats
    samples_m: Floats
    ground_amsl_m: Floats  # under each sample; NaN where it is not known


def _section(track: Sequence[Position], terrain: Terrain | None) -> _Section:
    flat = FlatMap(track[0].place)
    points = np.array([flat.point(each.place) for each in track])
    waypoints_m = np.concatenate([[0], np.hypot(*np.diff(points, axis=0).T).cumsum()])
    beyond_m = max(waypoints_m[-1] / 50, (_SHORTEST_M - waypoints_m[-1]) / 2)
    samples_m = np.union1d(np.linspace(-beyond_m, waypoints_m[-1] + beyond_m, _SAMPLES), waypoints_m)
    places = flat.degrees(*(np.interp(samples_m, waypoints_m, axis) for axis in points.T))
    ground_amsl_m = terrain.surface_amsl_m(*places) if terrain else np.full_like(samples_m, np.nan)
    return _Section(waypoints_m, np.array([each.altitude_amsl_m for each in track]), samples_m, ground_amsl_m)


def _summary(section: _Section, has_terrain: bool) -> str:
    altitudes_amsl_m = section.altitudes_amsl_m
    words = f"{track_in_words(section.waypoints_m[-1], altitudes_amsl_m[0], altitudes_amsl_m.max()).capitalize()}."
    if not has_terrain:
        return f"{words} The ground on the way is not known."
    return f"{words} Some of the ground has no data." if np.isnan(section.ground_amsl_m).any() else words


def _points(xs: Floats, ys: Floats) -> str:
    return " ".join(f"{x:.2f},{y:.1f}" for x, y in zip(xs, ys, strict=True))


def _between(xs: Floats, lower: Floats, upper: Floats) -> list[str]:
    """A polygon for each stretch that has data."""
    known = np.flatnonzero(~np.isnan(upper))
    runs = np.split(known, np.flatnonzero(np.diff(known) > 1) + 1)
    return [f"{_points(xs[run], upper[run])} {_points(xs[run[::-1]], lower[run[::-1]])}" for run in runs if run.size]


def _rows(names: Sequence[str], xs: Sequence[float]) -> list[int | None]:
    """For each name, the first row that has room for it on the narrowest screen."""
    ends_px, rows = [-math.inf] * _MOST_ROWS, []
    for name, x in zip(names, xs, strict=True):
        start_px = x / 100 * _NARROWEST_PX - width_px(name) * {"start": 0, "middle": 0.5, "end": 1}[_anchor(x)]
        rows.append(row := next((row for row, end_px in enumerate(ends_px) if end_px < start_px), None))
        if row is not None:
            ends_px[row] = start_px + width_px(name) + 6
    return rows


def _anchor(x: float) -> str:
    return "start" if x < 30 else "end" if x > 70 else "middle"


def height_profile(track: Sequence[Position], calls: Sequence[Call], terrain: Terrain | None, band: Band) -> Profile:
    """The track runs from the pad's ground round to it again, and the calls are in its order."""
    section = _section(track, terrain)
    waypoints_m, altitudes_amsl_m, samples_m, ground_amsl_m = section
    spots = [] if terrain else [Call("", at, altitudes_amsl_m[at]) for at in (0, -1)] + list(calls)
    spots_amsl_m = [(call.waypoint, call.ground_amsl_m) for call in spots if call.ground_amsl_m is not None]
    shown = [
        *altitudes_amsl_m,
        *ground_amsl_m,
        *ground_amsl_m + band.ceiling_above_ground_m,
        *(amsl_m for _, amsl_m in spots_amsl_m),
    ]
    room_m = max(5, (np.nanmax(shown) - np.nanmin(shown)) / 16)
    low_amsl_m, high_amsl_m = np.nanmin(shown) - room_m, np.nanmax(shown) + room_m

    def x(along_m: Floats | float) -> Floats:
        return np.asarray(np.interp(along_m, samples_m[[0, -1]], (_LEFT, _RIGHT))).round(2)

    def y(amsl_m: Floats | float) -> Floats:
        return np.asarray((high_amsl_m - amsl_m) / (high_amsl_m - low_amsl_m) * _PLOT_PX).round(1)

    names, calls_x = [shortened(call.name) for call in calls], [float(x(waypoints_m[c.waypoint])) for c in calls]
    rows = _rows(names, calls_x)
    top_px = 6 + _ROW_PX * (1 + max((row for row in rows if row is not None), default=0))
    up_m, along_m = round_step((high_amsl_m - low_amsl_m) / 5), round_step((samples_m[-1] - samples_m[0]) / 6)
    xs, height_px, summary = x(samples_m), top_px + _PLOT_PX + 20, _summary(section, terrain is not None)
    svg = _TEMPLATES.get_template("profile.svg").render(
        summary=summary,
        height_px=height_px,
        top_px=top_px,
        plot_px=_PLOT_PX,
        left=_LEFT,
        right=_RIGHT,
        ground=_between(xs, np.full_like(xs, _PLOT_PX), y(ground_amsl_m)),
        band=_between(xs, y(ground_amsl_m + band.clearance_m), y(ground_amsl_m + band.ceiling_above_ground_m)),
        track=_points(x(waypoints_m), y(altitudes_amsl_m)),
        spots=[(x(waypoints_m[at]), y(amsl_m)) for at, amsl_m in spots_amsl_m],
        calls=[
            (name, at_x, y(altitudes_amsl_m[call.waypoint]), None if row is None else -6 - row * _ROW_PX, _anchor(at_x))
            for call, name, at_x, row in zip(calls, names, calls_x, rows, strict=True)
        ],
        levels=[(y(m), f"{m + 0:.0f} m") for m in np.arange(math.ceil(low_amsl_m / up_m) * up_m, high_amsl_m, up_m)],
        distances=[(x(m), format_length(m)) for m in np.arange(0, waypoints_m[-1] + 1, along_m) if x(m) < 93],
    )
    return Profile(svg, height_px, summary)
