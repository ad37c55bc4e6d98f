"""The `manifolds` function."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scanner.analysis.bifurcation.plain_map import PlainMap, require_map
from scanner.analysis.bifurcation.request import stored_job, whole_periods
from scanner.analysis.listings import attractors
from scanner.analysis.manifolds import Request, find_manifolds
from scanner.analysis.manifolds.choosing import Basins
from scanner.apps.chart import plot
from scanner.apps.orbit import drawn_variables, held_at_middles, name_and_place
from scanner.common.errors import InputError, shorten, unknown
from scanner.common.files import PathLike, check_data, prepare_output, write_csv
from scanner.common.tables import Table, as_integer
from scanner.common.wording import symbol
from scanner.graphics.fitting import fit
from scanner.graphics.legends import add_keys
from scanner.graphics.manifolds import draw_manifolds
from scanner.graphics.panels import new_panels
from scanner.graphics.saving import check_picture, save_picture
from scanner.graphics.solid import label_solid
from scanner.graphics.style import (
    Size,
    Style,
    check_looks,
    read_size,
    styled,
    title_size,
    users_text,
)
from scanner.job.job import Job
from scanner.job.reading import JobSource, read_job
from scanner.model.expression import as_expression, as_number
from scanner.run.scan import scan
from scanner.store.result import Result, is_result, source_of

log = logging.getLogger(__name__)

_GAP = 2e-3
_MOST_IMAGES = 64


def manifolds(
    job: JobSource | Result = None,
    output: PathLike | None = None,
    *,
    data: PathLike | None = None,
    periods: Iterable[int] | None = None,
    length: float | None = None,
    gap: float | None = None,
    images: int | None = None,
    window: Mapping[str, Sequence[float]] | None = None,
    variables: Sequence[str] | None = None,
    ax: Axes | None = None,
    title: str | None = None,
    legend: bool = True,
    dpi: int = 300,
    style: Style = None,
    size: Size = None,
    math: bool = False,
    **tables: Any,
) -> Table:
    """Find a map's saddle cycles, their manifolds and its critical curves, and draw them.

    >>> [saddle["period"] for saddle in manifolds(model="henon")["saddles"]][:5]
    [1, 1, 2, 4, 6]

    Args:
        job: A job file's path, or a dict of its tables. If its axes are a planar map's two
            variables, the curves go over its basins. It may then be that scan's `Result`, or its
            path. Other axes are held at their middles.
        output: A .png, .pdf or .svg file to write.
        data: A .csv file for the points of all saddles and curves.
        periods: Of the saddles to find and draw. By default those up to 8 are found. Those of
            least period are drawn, or those on the basins' boundary.
        length: Each manifold is grown to at least this length, in widths of the window. By default
            a stable one over basins is grown until it is complete.
        gap: The greatest between a curve's points, as a share of the window; by default 0.002.
        images: The number of critical curves. The default is 4, or none over basins.
        window: The range of any variable, as in {"x": (-2, 2)}.
        variables: The two or three to draw; by default the first two.
        ax: An Axes to draw on. Three variables need a 3-D one.
        title: Shown as plain text. The default names the model.
        legend: Whether to add the legend.
        dpi: The resolution of the written file.
        style: A Matplotlib style, as for `plot`.
        size: The width in inches, or the width and the height.
        math: Whether to typeset what stands between dollar signs in the title.
        **tables: Any key of a job file, merged over the job's own.

    Returns:
        A dict of `parameters`, `window`, `attractor`, `saddles` and `critical_curves`. A saddle is
        a dict of `period`, `points`, `multipliers`, `unstable`, `stable`, `homoclinic`, and the
        reasons for its manifolds' `ends`. Each set of points is a dict with an array for each
        variable, in which NaN parts the pieces of a curve; or None if it was not sought.
    """
    check_picture(output, dpi)
    check_looks(style, size, title, math=math)
    check_data(data, (".csv",))
    if output is not None:
        prepare_output(output)
    result = None
    if isinstance(job, Result) or (isinstance(job, str | os.PathLike) and is_result(job)):
        result = Result(source_of(job))
        job = _job_of(result, tables)
    given = read_job(job, tables | {"measure": "orbit", "precision": "float64"}, fewest_axes=0)
    point, is_over_basins = at_one_place(given), _spans_the_states(given)
    names = [x.name for x in given.axes] if is_over_basins else drawn_variables(point, variables)
    if ax is not None and (ax.name == "3d") != (len(names) == 3):
        raise InputError('three variables need an Axes with projection="3d", and two a flat one.')
    plain = PlainMap(point)
    request = Request(
        _read_periods(periods, plain.steps),
        None if length is None else _within(length, "length", 1e-3, 1e6),
        _GAP if gap is None else _within(gap, "gap", 1e-5, 0.1),
        4 * (not is_over_basins)
        if images is None
        else as_integer(images, "images", 0, _MOST_IMAGES),
        _read_window(window or {}, plain.job),
    )
    if is_over_basins:
        tables["measure"] = "basins"
        result = scan(job, **tables) if result is None else result
        request = _over_basins(request, result, plain.job.model.labels, keeps_gap=gap is not None)
    values = point.cells([]).values
    parameters = {name: float(np.ravel(values[name])[0]) for name in point.model.settable}
    found = {"parameters": parameters} | find_manifolds(plain, request)
    if data is not None:
        write_csv(data, ["part", "number", "period", "piece", *found["window"]], _rows(found))
    if output is None and ax is None:
        return found
    with styled(style, size):
        own = ax or new_panels(1, size, is_stacked=False, is_solid=len(names) == 3)[0]
        _draw(own, found, point, names, result, legend=legend)
        usual = own.get_title() if is_over_basins else name_and_place(point, found)
        heading = usual if title is None else users_text(title, math=math)
        own.set_title(heading, size=title_size())
        if ax is None:
            fit(cast(Figure, own.figure), [own], may_grow=read_size(size)[1] is None)
        save_picture(own, output, dpi)
    return found


def at_one_place(job: Job) -> Job:
    """Returns it without axes, if it has manifolds."""
    require_map(job.model, "manifolds")
    if len(job.model.over_period.variables) < 2:
        raise InputError(
            "a map of one variable has no saddles. See its cobweb with 'scanner orbit', and its "
            "crises with 'scanner bifurcations --global'."
        )
    middles = held_at_middles(job, warns=not _spans_the_states(job))
    held = {name: as_expression(value, name) for name, (value,) in middles.items()}
    return replace(job, axes=(), definitions=held | job.definitions)


def _spans_the_states(job: Job) -> bool:
    ranges = [axis.name for axis in job.axes if len(axis) > 1]
    return len(job.axes) == 2 and sorted(ranges) == sorted(job.model.over_period.labels)


def _job_of(result: Result, tables: Table) -> Table:
    source = source_of(result)
    job = stored_job(source, tables, {})
    if (
        any(table for key, table in tables.items() if key != "model")
        or "attractor" not in result.fields
        or not _spans_the_states(read_job(job, tables))
    ):
        raise InputError(
            "manifolds go over a result only if it charts the basins of a planar map, with nothing "
            "changed. Give a job instead, and choose the point with --set."
        )
    return job


def _within(given: object, name: str, low: float, high: float) -> float:
    if not low <= (value := as_number(given, name)) <= high:
        raise InputError(f"{name} must be from {low:g} to {high:g}, not {value:g}.")
    return value


def _read_periods(given: Iterable[int] | None, steps: int) -> list[int] | None:
    periods = None if given is None else whole_periods(given)
    if periods and not all(0 < period <= 64 * steps and period % steps == 0 for period in periods):
        kind = "a whole number" if steps == 1 else f"a multiple of the forcing's {steps} steps"
        raise InputError(f"a saddle's period is {kind}, from {steps} to {64 * steps}.")
    return periods


def _read_window(given: Mapping[str, Sequence[float]], job: Job) -> dict[int, tuple[float, float]]:
    found, names = {}, job.model.labels
    if not isinstance(given, Mapping):
        raise InputError('the window gives ranges by name, as in {"x": (-2, 2)}.')
    for name, ends in given.items():
        if name not in names:
            raise unknown("state variable", name, names)
        pair = [as_number(end, "the window") for end in np.ravel(ends).tolist()]
        if len(pair) != 2 or not pair[0] < pair[1]:
            raise InputError(
                f"the window of {name} is two numbers, low then high, not {shorten(ends)}."
            )
        found[names.index(name)] = pair[0], pair[1]
    return found


def _over_basins(
    request: Request, result: Result, names: tuple[str, ...], *, keeps_gap: bool
) -> Request:
    labels = result["attractor"] if tuple(result.axes) == names else result["attractor"].T
    values = [np.sort(result.axes[name]) for name in names]
    labels = np.ma.filled(labels, 0)[np.ix_(*(np.argsort(result.axes[name]) for name in names))]
    periods = [x["period"] for x in attractors(result) if x["share"] > 1e-3 and x["period"] <= 64]
    window = {row: (line[0], line[-1]) for row, line in enumerate(values)} | (request.window or {})
    gap = request.gap if keeps_gap else min(request.gap, 1 / min(max(labels.shape), 1024))
    return request._replace(window=window, gap=gap, basins=Basins(values, labels, periods))


def _draw(
    ax: Any, found: Table, job: Job, names: list[str], result: Result | None, *, legend: bool
) -> None:
    if result is not None:
        plot(result, ax=ax, field="attractor", legend=legend)
    keys = draw_manifolds(ax, found, names, is_on_chart=result is not None)
    labels = [symbol(name, job.describe()) for name in names]
    ax.set(
        **{f"{axis}lim": found["window"][name] for axis, name in zip("xyz", names, strict=False)}
    )
    if len(names) == 3:
        label_solid(ax, labels)
    elif result is None:
        ax.set(xlabel=labels[0], ylabel=labels[1])
    if legend and keys:
        add_keys([ax], keys)


def _rows(found: Table) -> Iterator[list[Any]]:
    parts = [
        ("saddle" if part == "points" else part, number, saddle["period"], saddle[part])
        for number, saddle in enumerate(found["saddles"], 1)
        for part in ("points", "unstable", "stable", "homoclinic")
    ]
    parts += [("critical", n, "", curve) for n, curve in enumerate(found["critical_curves"], 1)]
    for *labels, curve in parts:
        states = np.column_stack(list(curve.values())) if curve else np.zeros((0, 1))
        is_break = np.isnan(states).any(axis=1)
        pieces = (1 + np.cumsum(is_break))[~is_break].tolist()
        for piece, state in zip(pieces, states[~is_break].tolist(), strict=True):
            yield [*labels, piece, *state]
