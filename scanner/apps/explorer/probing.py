"""What is computed on request: the orbit and manifolds at a point, the diagram, and the curves."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from scanner.analysis.bifurcation.charted import Charted
from scanner.analysis.bifurcation.plain_map import PlainMap
from scanner.analysis.bifurcation.request import Cycling, read_request
from scanner.analysis.bifurcation.skeleton import find_skeleton
from scanner.analysis.manifolds import Request, find_manifolds
from scanner.apps.explorer.frames import Frame
from scanner.apps.explorer.painting import packed
from scanner.apps.explorer.scene import Scene, Span
from scanner.apps.explorer.tasks import Task
from scanner.apps.explorer.workshop import Workshop
from scanner.apps.manifolds import at_one_place
from scanner.apps.orbit import classification
from scanner.apps.point import Point
from scanner.backend.engine import Engine
from scanner.backend.host import Host
from scanner.common.arrays import Values
from scanner.common.errors import InputError
from scanner.common.palette import INK
from scanner.common.tables import Table
from scanner.graphics.numbers import shades, state_range
from scanner.graphics.overlays import near_windows, only_edges
from scanner.graphics.view import View
from scanner.measures.orbit.settings import KEYS

Place = tuple[float, float]

_STEPS, _RETURNS = 100, 16
_MANIFOLD_GAP = 5e-3  # about a pixel of the portrait
DIAGRAM_ROWS, _DIAGRAM_COLUMNS, _DIAGRAM_POINTS = 133, 700, 1024
_CURVE_CELLS = 512  # along an axis of the chart that seeds them; finer ones add only slivers


class Probe(NamedTuple):
    """One orbit. Each dict has an array for each variable."""

    place: Place
    verdict: str
    times: Values
    series: dict[str, Values]
    attractor: dict[str, Values]  # of a flow, its path
    samples: dict[str, Values]  # of a flow, on that path
    period: int
    multipliers: Values
    multipliers_of: str
    windows: list[Span]  # round the attractor, for its basin

    @property
    def is_flow(self) -> bool:
        return bool(self.samples)


def probe(workshop: Workshop, scene: Scene, place: Place, task: Task) -> Probe:
    axes = {name: {"values": [value]} for name, value in zip(scene.names, place, strict=True)}
    model = scene.job(axes, measure="orbit").model
    measures = [
        "trajectory",
        *(["equilibrium"] if not (model.never_repeats or model.flow or model.sites) else []),
    ]
    points = {"points": model.kind.explorer_points}
    job = scene.job(axes, measure=measures, trajectory=points)
    point = Point(job, Engine(workshop.program(job), Host(), task.cancelled))
    found = point.describe(_STEPS, _RETURNS)
    series, attractor, samples = found["series"], found["attractor"], {}
    times = np.arange(len(next(iter(series.values()))))
    if paths := found.get("paths"):
        times, series = paths["series"]["time"], paths["series"]["state"]
        attractor = paths["attractor"]["state"]
        samples = {name: row[paths["attractor"]["samples"]] for name, row in attractor.items()}
    windows = []
    for name in scene.variables[:2]:
        low, high = point.window(found, point.variables.index(name), np.nan)
        reach = 0 if name in model.circles else (high - low) / 2
        windows.append(Span(name, 0, 1).between(low - reach, high + reach, scene.bounds(name)))
    drawn = (times, series, attractor, samples, found["period"])
    return Probe(place, classification(found), *drawn, *_multipliers(point, found), windows)


def manifolds_at(workshop: Workshop, scene: Scene, place: Place, task: Task) -> Table:
    axes = {name: {"values": [value]} for name, value in zip(scene.names, place, strict=True)}
    job = replace(at_one_place(scene.job(axes, measure="orbit")), precision="float64")
    plain = PlainMap(job, Engine(workshop.program(job), Host(), task.cancelled))
    return find_manifolds(plain, Request(gap=_MANIFOLD_GAP, images=0))


def _multipliers(point: Point, found: Table) -> tuple[Values, str]:
    """An orbit that is no cycle has none, but the fixed points that it surrounds do."""
    if point.job.model.orders:
        return np.zeros(0), ""
    if found["period"]:
        is_fixed = found["period"] == 1 and not point.job.model.flow
        return point.cycle_multipliers(), "the fixed point" if is_fixed else "the cycle"
    centre = {name: row.mean() for name, row in found["attractor"].items() if row.size}
    centre = centre or found["start"]

    def distance(equilibrium: Table) -> float:
        return sum(abs(x - centre[name]) for name, x in equilibrium["state"].items())

    if nearest := min(found["equilibria"], key=distance, default=None):
        values = np.array([complex(*pair) for pair in nearest["multipliers"]])
        return values, f"the nearest fixed point, a {nearest['stability']}"
    return np.zeros(0), ""


def basins_at(scene: Scene, found: Probe) -> Scene:
    """A lone variable's start is drawn against the first axis."""
    held = scene.with_values(dict(zip(scene.names, found.place, strict=True)))
    others = [span for span in scene.spans if span.name not in scene.variables]
    return held.with_spans(*(found.windows if found.windows[1:] else [others[0], *found.windows]))


class Diagram(NamedTuple):
    span: Span
    variable: str
    pixels: Values
    edges: list[tuple[float, float]]


def diagrams(
    workshop: Workshop, scene: Scene, place: Place, along: int, task: Task
) -> Iterator[Diagram]:
    """Of the first variable, on the line through the place, from coarse to fine."""
    span, variable = scene.spans[along], scene.variables[0]
    axes = {name: {"values": [value]} for name, value in zip(scene.names, place, strict=True)}
    axes[span.name] = span.table(_DIAGRAM_COLUMNS)
    tables: Table = {"measure": "trajectory", "trajectory": {"points": _DIAGRAM_POINTS}}
    for stage in workshop.scanned(lambda: scene.job(axes, **tables), task):
        if stage.frame:
            view = View(stage.frame, {}, dimensions=1)
            states = view.read(f"trajectory_{variable}").filled(np.nan)
            low, high = state_range(states)
            edges, shade = shades(view, states, low, high)
            # A row for each pixel, or else the browser would drop parts of the cycles' thin lines.
            rows = np.linspace(0, shade.shape[1], DIAGRAM_ROWS, endpoint=False).astype(int)
            shade = np.maximum.reduceat(shade, rows, axis=1)
            columns = shade[view.on_page(np.array([_DIAGRAM_COLUMNS]))[1]]
            ink = np.full(columns.shape, packed([INK])[0]).view(np.uint8).reshape(*columns.shape, 4)
            ink[..., 3] = 255 * columns
            pixels = np.ascontiguousarray(ink.view(np.uint32)[..., 0].T)
            yield Diagram(span, variable, pixels, [(edges[0], edges[-1]), (low, high)])


class Stroke(NamedTuple):
    """A curve that bounds a window. Most have legs far thinner than a cell, and not `is_seen`."""

    curve: Table
    line: Values  # a row for each axis
    is_seen: Values


def find_curves(
    scene: Scene, frame: Frame, task: Task, show: Callable[[list[Stroke]], None]
) -> list[Stroke]:
    """The edges of the frame's windows. `show` gets those so far, after each period."""
    if set(scene.names) & set(scene.variables):
        raise InputError("bifurcation curves need two parameters as the axes. Change an axis.")
    axes = frame.header.job["axes"]
    scene.job(axes)  # raises if there is no model
    tables = scene.job_tables(axes)
    tables["orbit"] = {key: value for key, value in tables["orbit"].items() if key in KEYS}
    job, _ = read_request(tables, {}, [1], turning=False)
    chart = None
    if any(field.name == "period" for field in frame.header.fields):
        places, periods, _ = Charted.stored(frame, job, {})
        across, up = (slice(None, None, -(-line.size // _CURVE_CELLS)) for line in places)
        chart = Charted([places[0][across], places[1][up]], periods[across, up])
    windows, shown = cache(partial(near_windows, View(frame, {}))), 0

    def strokes(found: list[Table]) -> Iterator[Stroke]:
        for curve in only_edges(found):
            line = np.array([[p["parameters"][n] for p in curve["points"]] for n in scene.names])
            is_plain = chart is None or curve["period"] <= 1
            is_seen = np.ones(line.shape[1], bool) if is_plain else windows(curve["period"])(line)
            yield Stroke(curve, line, is_seen)

    def watch(found: list[Table]) -> None:
        nonlocal shown
        task.pause()
        if len(found) > shown:
            shown = len(found)
            show(list(strokes(found)))

    return list(strokes(find_skeleton(job, Cycling(None, chart, watch=watch))))
