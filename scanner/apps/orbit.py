"""The `orbit` function."""

import logging
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from scanner.common import limits
from scanner.common.errors import InputError, unknown
from scanner.common.files import PathLike, check_data, prepare_output, write_csv
from scanner.common.tables import Table, as_integer, as_texts, canonical_name
from scanner.common.wording import plain, symbol
from scanner.graphics import paths, portrait, space_time
from scanner.graphics.fitting import fit
from scanner.graphics.legends import add_keys
from scanner.graphics.saving import check_picture, save_picture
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
from scanner.measures.basins.attractors import attractor_name
from scanner.measures.rotation import can_rotate
from scanner.model.map import at_site, without_site

if TYPE_CHECKING:
    from scanner.apps.point import Point

log = logging.getLogger(__name__)

_MOST_SPECTRUM = 16  # variables; beyond that it is slow, and the job must ask for it
_MOST_TITLED = 4
_MOST_NUMBERS = 2**22  # of the attractor's points


def orbit(
    job: JobSource = None,
    output: PathLike | None = None,
    *,
    data: PathLike | None = None,
    steps: int = 100,
    variables: Sequence[str] | None = None,
    nullclines: bool = True,
    ax: Axes | None = None,
    title: str | None = None,
    legend: bool = True,
    dpi: int = 300,
    style: Style = None,
    size: Size = None,
    math: bool = False,
    **tables: Any,
) -> Table:
    """Classify one orbit, and draw its phase portrait and time series.

    A model with sites gets a space-time picture instead, which has a colour for each site and step.

    >>> orbit(model="logistic", parameters={"r": 3.2})["period"]
    2

    Args:
        job: A job file's path, or a dict of its tables. It needs no axes; any that it has are
            held at their middles.
        output: A .png, .pdf or .svg file to write.
        data: A .csv file for the first steps and the attractor's points.
        steps: How many of the first steps to keep, and to show in a space-time picture.
        variables: The one, two or three to draw; by default the first two. One gives a cobweb, or
            the space-time picture of an array.
        nullclines: Whether to draw the curves on which a step leaves a variable unchanged.
        ax: An Axes to draw the portrait on, without the time series. Three need a 3-D one.
        title: Shown as plain text. The default is the classification.
        legend: Whether to add the legend.
        dpi: The resolution of the written file.
        style: A Matplotlib style, as for `plot`.
        size: The width in inches, or the width and the height.
        math: Whether to typeset what stands between dollar signs in the title.
        **tables: Any key of a job file, merged over the job's own.

    Returns:
        A dict of `parameters`, `start`, `regime`, `period`, `pieces`, `lyapunov`,
        `lyapunov_error`, `spectrum`, `spectrum_resolved`, `rotation`, `locked` ([p, q]) and
        `equilibria`, with None where there is no value; `virtual_equilibria`, the fixed points of a
        switching map's pieces that lie outside them; `quantities`, the fields of that table; and
        `series` and `attractor`, an array
        for each variable. A flow also has `return_time`, `cause` and `paths`. The last holds, for
        `series` and for `attractor`, the continuous path's `time` and `state`, and the places of
        the `samples` in them. Of an array, those hold its first site. `sites` then has the whole
        arrays for `series` and for `attractor`, with the steps first.
    """
    check_picture(output, dpi)
    steps = as_integer(steps, "steps", 1, limits.TRAJECTORY_POINTS)
    check_looks(style, size, title, math=math)
    resolved = _at_one_point(job, tables)
    names = drawn_variables(resolved, variables)
    if ax is not None and (ax.name == "3d") != (len(names) == 3):
        raise InputError('three variables need an Axes with projection="3d", and two a flat one.')
    check_data(data, (".csv",))
    if output is not None:
        prepare_output(output)

    from scanner.apps.point import Point

    point = Point(resolved)
    found = point.describe(steps)
    if data is not None:
        write_csv(
            data,
            *(_path_table if "paths" in found and "sites" not in found else _step_table)(found),
        )
    if output is None and ax is None:
        return found

    heading = None if title is None else users_text(title, math=math)
    with styled(style, size):
        if any(name in resolved.model.arrays for name in names):
            drawn = _draw_sites(ax, resolved, found, names, heading, legend=legend, size=size)
        else:
            drawn, keys = _draw_portrait(ax, point, found, names, nullclines=nullclines, size=size)
            drawn.set_title(
                classification(found) if heading is None else heading, size=title_size()
            )
            if ax is None and title is None:
                drawn.figure.suptitle(name_and_place(resolved, found), fontsize=title_size())
            if legend:
                add_keys([drawn], keys)
        if ax is None:
            figure = cast(Figure, drawn.figure)
            fit(
                figure,
                [x for x in figure.axes if x.get_subplotspec()],
                may_grow=read_size(size)[1] is None,
            )
        save_picture(drawn, output, dpi)
    return found


def _draw_sites(
    ax: Axes | None,
    job: Job,
    found: Table,
    names: list[str],
    title: str | None,
    *,
    legend: bool,
    size: Size,
) -> Axes:
    arrays, heading = [name for name in names if name in job.model.arrays], classification(found)
    if ax is not None:
        space_time.draw(ax, found, job.describe(), arrays[0], legend=legend)
        ax.set_title(heading if title is None else title, fontsize=title_size())
        return ax
    figure = space_time.new_figure(found, job.describe(), arrays, size)
    usual = f"{name_and_place(job, found)}: {heading}"
    figure.suptitle(usual if title is None else title, fontsize=title_size())
    return figure.axes[0]


def _draw_portrait(
    ax: Axes | None, point: "Point", found: Table, names: list[str], *, nullclines: bool, size: Size
) -> tuple[Axes, list[Line2D]]:
    """Returns the portrait's Axes, and its keys. A new figure has the time series too."""
    described = point.job.describe()
    if ax is None:
        ax, series = portrait.new_figure(len(found["series"]), size, is_solid=len(names) == 3)
        (paths if "paths" in found else portrait).draw_series(series, found, described, names)
    if "paths" in found:
        return ax, paths.draw_portrait(ax, found, described, names)
    if len(names) == 3:
        return ax, portrait.draw_cloud(ax, found, described, names)
    moves = point.step_field(found, names)
    return ax, portrait.draw_portrait(ax, found, described, moves, nullclines=nullclines)


def _step_table(found: Table) -> tuple[list[str], Iterator[list[Any]]]:
    def columns(part: str) -> Table:
        arrays, each = found.get("sites", {}).get(part, {}), dict[str, Any]()
        for name in (
            name for name in found[part] if name in arrays or without_site(name) not in arrays
        ):
            values = arrays.get(name, found[part][name])
            sites = np.ndindex(values.shape[1:])
            each |= {at_site(name, np.add(x, 1)) if x else name: values[:, *x] for x in sites}
        return each

    rows = (
        [part, step, *state]
        for part in ("series", "attractor")
        for step, state in enumerate(
            zip(*(x.tolist() for x in columns(part).values()), strict=False)
        )
    )
    return ["part", "step", *columns("series")], rows


def _path_table(found: Table) -> tuple[list[str], Iterator[list[Any]]]:
    def rows() -> Iterator[list[Any]]:
        for part, path in found["paths"].items():
            is_sample = np.isin(range(len(path["time"])), path["samples"]).astype(int)
            columns = (path["time"], is_sample, *path["state"].values())
            yield from ([part, *row] for row in zip(*(x.tolist() for x in columns), strict=True))

    return ["part", "time", "sample", *found["series"]], rows()


def held_at_middles(job: Job, *, warns: bool = True) -> dict[str, list[float]]:
    held = {axis.name: [float(axis.values[len(axis) // 2])] for axis in job.axes}
    for axis in job.axes:
        if warns and len(axis) > 1:
            log.warning(
                "axis '%s' is held at its middle, %g. Choose a value with --set %s=VALUE.",
                *(axis.name, held[axis.name][0], axis.name),
            )
    return held


def _at_one_point(job: JobSource, tables: Table) -> Job:
    given = read_job(job, tables, fewest_axes=0)
    held = held_at_middles(given)
    measures = [
        "trajectory",
        *(["rotation"] if can_rotate(given.model) and not given.model.arrays else []),
    ]
    if len(given.model.variables) <= _MOST_SPECTRUM or given.has("spectrum"):
        measures.append("spectrum")
    usual = min(given.model.kind.portrait_points, _MOST_NUMBERS // len(given.model.variables))
    points = given.settings("trajectory").get("points", usual)
    trajectory = {"points": points} | dict(tables.get("trajectory", {}))
    changed = {"measure": measures, "axes": held, "trajectory": trajectory}
    held_only = read_job(job, tables | {"measure": "orbit", "axes": held}, fewest_axes=0)
    if not (held_only.model.never_repeats or held_only.model.sites):
        measures.append("equilibrium")
    return read_job(job, tables | changed, fewest_axes=0)


def drawn_variables(job: Job, given: Sequence[str] | None) -> list[str]:
    known = job.model.drawn
    names = [
        n if n in known else canonical_name(n, "variables")
        for n in as_texts(given or known[:2], "variables")
    ]
    for name in names:
        if name not in known:
            raise unknown("state variable", name, known)
    least = 1 if names[0] in job.model.arrays else min(len(known), 2)
    if not least <= len(names) <= 3:
        count = f"{least} or 3" if len(known) > 2 else str(least)
        raise InputError(f"a portrait of this model needs {count} of its variables.")
    return names


def name_and_place(job: Job, found: Table) -> str:
    """The model's name, and the parameters that the job has moved from their defaults."""
    defaults, given = job.model.given.describe()["parameters"], job.describe()["parameters"]
    moved = [
        f"{symbol(name, job.describe())} = {value:.6g}"
        for name, value in found["parameters"].items()
        if defaults.get(name) not in (value, given.get(name, value))
    ]
    more = ["…"] if len(moved) > _MOST_TITLED else []
    return ", ".join([plain(job.model.name), *moved[:_MOST_TITLED], *more])


def classification(found: Table, *, brief: bool = False) -> str:
    if found["regime"] == "divergent":
        return "divergent"
    if found.get("cause", "none") != "none" and found["regime"] == "undecided":
        return found["cause"].replace("_", " ")
    parts = [attractor_name(found | {"kind": found["regime"]}, of_flow="cause" in found)]
    if found["rotation"] is not None and not brief:
        locked, number = found["locked"], found["rotation"]
        parts.append("rotation " + ("{}/{}".format(*locked) if locked else f"{number:.6f}"))
    exponent = 0.0 if found["regime"] == "quasiperiodic" else found["lyapunov"]
    if exponent is None:
        return ", ".join([*parts, "λ undefined"])
    error = found["lyapunov_error"]
    doubt = f" ± {error:.1g}" if exponent and error > 0.03 * abs(exponent) else ""
    return ", ".join([*parts, f"λ = {exponent:.{2 if doubt else 3}g}{doubt}".replace("-", "−")])
