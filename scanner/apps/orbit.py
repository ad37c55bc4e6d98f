"""The `orbit` function."""

import logging
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from scanner.common import limits
from scanner.common.errors import InputError, unknown
from scanner.common.files import PathLike, check_data, prepare_output, write_csv
from scanner.common.tables import Table, as_integer, as_texts, canonical_name
from scanner.common.wording import plain, symbol
from scanner.graphics import paths, portrait
from scanner.graphics.overlays import add_keys
from scanner.graphics.saving import check_picture, save_picture
from scanner.job.job import Job
from scanner.job.reading import JobSource, read_job
from scanner.measures.basins.attractors import attractor_name
from scanner.measures.rotation import can_rotate

log = logging.getLogger(__name__)

_MOST_SPECTRUM = 16  # variables; beyond that it is slow, and the job must ask for it
_MOST_TITLED = 4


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
    **tables: Any,
) -> Table:
    """Classify one orbit, and draw its phase portrait and time series.

    >>> orbit(model="logistic", parameters={"r": 3.2})["period"]
    2

    Args:
        job: A job file's path, or a dict of its tables. It needs no axes; any that it has are
            held at their middles.
        output: A .png, .pdf or .svg file to write.
        data: A .csv file for the first steps and the attractor's points.
        steps: How many of the first steps to keep.
        variables: The one or two to draw; by default the first two. One gives a cobweb.
        nullclines: Whether to draw the curves on which a step leaves a variable unchanged.
        ax: An Axes to draw the portrait on, without the time series.
        title: Shown as plain text. The default is the classification.
        legend: Whether to add the legend.
        dpi: The resolution of the written file.
        **tables: Any key of a job file, merged over the job's own.

    Returns:
        A dict of `parameters`, `start`, `regime`, `period`, `pieces`, `lyapunov`,
        `lyapunov_error`, `spectrum`, `spectrum_resolved`, `rotation`, `locked` ([p, q]) and
        `equilibria`, with None where there is no value; and `series` and `attractor`, an array
        for each variable. A flow also has `return_time`, `cause` and `paths`. The last holds, for
        `series` and for `attractor`, the continuous path's `time` and `state`, and the places of
        the `samples` in them.
    """
    check_picture(output, dpi)
    steps = as_integer(steps, "steps", 1, limits.TRAJECTORY_POINTS)
    resolved = _at_one_point(job, tables)
    names = _drawn_variables(resolved, variables)
    check_data(data, (".csv",))
    if output is not None:
        prepare_output(output)

    from scanner.apps.point import Point

    point = Point(resolved)
    found = point.describe(steps)
    if data is not None:
        rows = (
            [part, step, *state]
            for part in ("series", "attractor")
            for step, state in enumerate(np.column_stack(list(found[part].values())).tolist())
        )
        names_in_file = ["part", "step", *found["series"]]
        write_csv(data, *(_path_table(found) if "paths" in found else (names_in_file, rows)))
    if output is None and ax is None:
        return found

    described, heading = resolved.describe(), classification(found)
    if ax is None:
        ax, series = portrait.new_figure(len(found["series"]))
        (paths if "paths" in found else portrait).draw_series(series, found, described, names)
        if title is None:
            ax.figure.suptitle(_place(resolved, found), fontsize="medium")
    if "paths" in found:
        keys = paths.draw_portrait(ax, found, described, names)
    else:
        moves = point.step_field(found, names)
        keys = portrait.draw_portrait(ax, found, described, moves, nullclines=nullclines)
    ax.set_title(heading if title is None else plain(title), fontsize="medium")
    if legend:
        add_keys([ax], keys)
    save_picture(ax, output, dpi)
    return found


def _path_table(found: Table) -> tuple[list[str], Iterator[list[Any]]]:
    def rows() -> Iterator[list[Any]]:
        for part, path in found["paths"].items():
            is_sample = np.isin(range(len(path["time"])), path["samples"]).astype(int)
            columns = (path["time"], is_sample, *path["state"].values())
            yield from ([part, *row] for row in zip(*(x.tolist() for x in columns), strict=True))

    return ["part", "time", "sample", *found["series"]], rows()


def _at_one_point(job: JobSource, tables: Table) -> Job:
    given = read_job(job, tables, fewest_axes=0)
    held = {axis.name: [float(axis.values[len(axis) // 2])] for axis in given.axes}
    for axis in given.axes:
        if len(axis) > 1:
            log.warning(
                "axis '%s' is held at its middle, %g. Choose a value with --set %s=VALUE.",
                *(axis.name, held[axis.name][0], axis.name),
            )
    measures = ["trajectory", *(["rotation"] if can_rotate(given.model) else [])]
    if len(given.model.variables) <= _MOST_SPECTRUM or given.has("spectrum"):
        measures.append("spectrum")
    points = given.settings("trajectory").get("points", given.model.kind.portrait_points)
    trajectory = {"points": points} | dict(tables.get("trajectory", {}))
    changed = {"measure": measures, "axes": held, "trajectory": trajectory}
    held_only = read_job(job, tables | {"measure": "orbit", "axes": held}, fewest_axes=0)
    if not held_only.model.never_repeats:
        measures.append("equilibrium")
    return read_job(job, tables | changed, fewest_axes=0)


def _drawn_variables(job: Job, given: Sequence[str] | None) -> list[str]:
    known = job.model.drawn
    names = [
        n if n in known else canonical_name(n, "variables")
        for n in as_texts(given or known[:2], "variables")
    ]
    for name in names:
        if name not in known:
            raise unknown("state variable", name, known)
    if len(names) != min(len(known), 2):
        raise InputError(f"a portrait of this map needs {min(len(known), 2)} of its variables.")
    return names


def _place(job: Job, found: Table) -> str:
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
