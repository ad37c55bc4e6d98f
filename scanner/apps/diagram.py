"""The `diagram` function."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from matplotlib.axes import Axes

from scanner.analysis.bifurcation import along_ranges, if_any
from scanner.analysis.bifurcation.request import Cycling
from scanner.apps.chart import plot
from scanner.common.errors import InputError
from scanner.common.files import PathLike, check_data, prepare_output, write_csv
from scanner.common.tables import Table
from scanner.graphics.saving import check_picture
from scanner.graphics.style import Size, Style, check_looks
from scanner.job.reading import JobSource, read_job
from scanner.run.scan import scan
from scanner.store.result import Result


def diagram(
    job: JobSource = None,
    output: PathLike | None = None,
    *,
    data: PathLike | None = None,
    bifurcations: bool = True,
    unstable: bool = False,
    periods: Iterable[int] | None = None,
    title: str | None = None,
    dpi: int = 300,
    device: str = "auto",
    backend: str = "auto",
    overwrite: bool = False,
    intervals: bool = False,
    mean: bool = True,
    ax: Axes | Sequence[Axes] | None = None,
    style: Style = None,
    size: Size = None,
    math: bool = False,
    **tables: Any,
) -> Result:
    """Draw the bifurcation diagram of a job with one axis.

    >>> axes = {"r": {"from": 2.8, "to": 4, "points": 200}}
    >>> diagram(output="cascade.png", model="logistic", axes=axes)["trajectory_x"].shape
    (200, 2000)

    Args:
        job: A job file's path, or a dict of its tables.
        output: A .png, .pdf or .svg file to write.
        data: A .csv file for the points, or a .h5 result, which `plot` can draw again.
        bifurcations: Whether to find and mark the equilibria's bifurcations.
        unstable: Whether to add the unstable branches, dashed.
        periods: Of the cycles whose bifurcations and unstable branches are drawn. By default the
            equilibria, and with `unstable` their first two doublings.
        title: Shown as plain text. The default names the model.
        dpi: The resolution of the written file.
        device: "auto", "cpu" or "gpu".
        backend: "auto", "native", "opencl" or "xla".
        overwrite: Allow replacing a .h5 file that holds something else.
        intervals: Draw the times between a flow's samples, and not its variables.
        mean: Whether to draw the line of the mean.
        ax: An Axes for the first panel alone, or one for each panel.
        style: A Matplotlib style, as for `plot`.
        size: The width in inches, or the width and the height.
        math: Whether to typeset what stands between dollar signs in the title.
        **tables: Any key of a job file, merged over the job's own.

    Returns:
        The `Result`, with each variable's points as the field `trajectory_NAME`.
    """
    check_picture(output, dpi)
    check_looks(style, size, title, math=math)
    given, is_drawn = read_job(job, tables), output is not None or ax is not None
    if intervals and not given.model.flow:
        raise InputError("only a flow has intervals between its samples. Leave that option out.")
    ranges = [axis for axis in given.axes if len(axis) > 1]
    if len(ranges) != 1:
        hint = "Give one, as in --axis r=1:2:1000"
        if ranges:
            hint = f"Hold the others, as in --set {ranges[-1].name}={ranges[-1].at(0.5):g}"
        raise InputError(
            f"a diagram needs one axis with a range, and this job has {len(ranges)}. {hint}."
        )
    suffix = check_data(data, (".csv", ".h5"))
    if output is not None:
        prepare_output(output)
    cycling = Cycling(periods, unstable=unstable) if unstable or periods is not None else None
    # Before the scan, since this may be refused.
    found = (
        _marked(along_ranges(job, tables, cycling), bifurcations) if cycling and is_drawn else []
    )
    measures = ["trajectory", *["spectrum"] * given.has("spectrum")]
    stored = data if suffix == ".h5" else None
    tables["measure"] = measures
    result = scan(job, stored, device=device, backend=backend, overwrite=overwrite, **tables)
    if data is not None and suffix == ".csv":
        columns = tuple(dict.fromkeys([*given.model.fielded, *["interval"] * intervals]))
        names = [ranges[0].name, "regime", "period", "lyapunov", *columns]
        write_csv(data, names, _rows(result, ranges[0].name, columns))
    if is_drawn:
        if cycling is None and bifurcations and not given.model.never_repeats:
            found = if_any(lambda: along_ranges(job, tables))
        field = "intervals" if intervals else "diagram"
        if isinstance(ax, Axes):
            field = f"trajectory_{'interval' if intervals else given.model.fielded[0]}"
        looks: Table = {"title": title, "dpi": dpi, "style": style, "size": size, "math": math}
        plot(result, output, field=field, ax=ax, overlay=found, all_curves=True, mean=mean, **looks)
    return result


def _marked(found: list[Table], bifurcations: bool) -> list[Table]:
    """The branches, and the bifurcations that change what the diagram shows."""
    return [one for one in found if "points" in one or (bifurcations and one["edge"])]


def _rows(result: Result, axis: str, variables: tuple[str, ...]) -> Iterator[list[Any]]:
    """A row for each point; a cycle's points are listed once."""
    places = result[axis].tolist()
    states = [result[f"trajectory_{v}"].reshape(len(places), -1) for v in variables]
    columns = (result[name].ravel().tolist() for name in ("regime", "period", "lyapunov"))
    for cell, (place, code, period, exponent) in enumerate(zip(places, *columns, strict=True)):
        regime = result.classes("regime")[code]
        count = 1 if regime == "divergent" else period or None
        for state in zip(*(values[cell, :count].tolist() for values in states), strict=True):
            yield [place, regime, period, exponent, *state]
