"""What a search is asked for, checked before anything is compiled."""

import os
from collections.abc import Callable, Iterable
from typing import NamedTuple

from scanner.analysis.bifurcation.charted import Charted
from scanner.common import limits
from scanner.common.errors import InputError
from scanner.common.tables import Table, as_integer, as_named
from scanner.job.job import Job
from scanner.job.reading import JobSource, read_job
from scanner.measures import MEASURES
from scanner.measures.orbit.settings import KEYS
from scanner.measures.steady import require_steady_states
from scanner.model.expression import as_number
from scanner.store.result import Result, is_result, source_of
from scanner.store.sources import Source

_READ = {"equilibrium", "steady", "coexistence"}  # of the measures' tables


class Cycling(NamedTuple):
    """What a search for cycles has, beyond one for equilibria."""

    periods: Iterable[int] | None  # in the map's own steps; by default, those that suit the chart
    chart: Charted | None = None  # by default, of a quick scan
    unstable: bool = False  # along one axis, whether to add the unstable branches
    edges_only: bool = False  # nothing but the edges of stable regions will be used
    # Over two axes it is shown the finished periods' curves before each next one, and may raise.
    watch: Callable[[list[Table]], None] = lambda found: None


def read_request(
    given: JobSource | Result,
    tables: Table,
    periods: Iterable[int] | None,
    *,
    turning: bool,
    bands: bool = False,
) -> tuple[Job, Cycling | None]:
    source = None
    if isinstance(given, Result) or (isinstance(given, str | os.PathLike) and is_result(given)):
        source = source_of(given)
        periods = periods_of(source) if periods is None else periods
        given = stored_job(source, tables, _single_values(source))
    has_cycles = periods is not None or source is not None
    measures = ["paradox" if turning else "equilibrium", "orbit", *["bands"] * bands]
    measures += ["coexistence"] if source and "coexistence" in source.header.job["measure"] else []
    job = read_job(given, tables | {"measure": measures, "precision": "float64"})
    _check_axes(job, turning=turning)
    if not has_cycles:
        return job, None
    return job, Cycling(read_periods(periods, job), _chart(source, job, tables) if source else None)


def periods_of(source: Source) -> list[int] | None:
    """A scan of steady states alone asks for no cycles."""
    measures = source.header.job["measure"]
    return [0] if "steady" in measures and "orbit" not in measures else None


def stored_job(source: Source, overrides: Table, held: dict[str, float]) -> Table:
    """A result's job, with these axes held and with only the tables that a search reads."""
    header = source.header
    stored: Table = header.job | ({"model": source.model} if source.model else {})
    if not (source.model or "equations" in stored["model"] or "model" in overrides):
        raise InputError(
            "this result's model is Python code, which opening a result never runs. Find the "
            "curves with the model named, by bifurcations(result, model=...) or by 'scanner "
            "bifurcations RESULT --model FILE.py:NAME -o CURVES.json', and overlay them."
        )
    job = {k: table for k, table in stored.items() if k not in MEASURES.keys() - _READ}
    job["orbit"] = {key: value for key, value in stored.get("orbit", {}).items() if key in KEYS}
    job["axes"] = {name: table for name, table in stored["axes"].items() if name not in held}
    if stored.get("orbit", {}).get("follow") in job["axes"]:
        job["orbit"] |= {key: stored["orbit"][key] for key in ("follow", "direction")}
    if stored.get("paradox", {}).get("dose") in job["axes"]:
        job["paradox"] = stored["paradox"]
    for name, value in held.items():
        table = "start" if name in header.variables else "parameters"
        job[table] = job[table] | {name: value}
    return job


def _single_values(source: Source) -> dict[str, float]:
    return {axis.name: float(axis.values[0]) for axis in source.header.axes if len(axis) == 1}


def _chart(source: Source, job: Job, overrides: Table) -> Charted | None:
    """The result's own, unless the overrides do more than to hold its axes."""
    changed = {key for key, table in overrides.items() if table} - {"model", "parameters", "start"}
    values = as_named(overrides.get("parameters", {}) | overrides.get("start", {}), "the overrides")
    has_periods = any(field.name == "period" for field in source.header.fields)
    if changed or not has_periods or values.keys() - source.header.job["axes"].keys():
        return None
    try:
        held = {name: as_number(value, name) for name, value in values.items()}
    except InputError:  # it follows another axis
        return None
    return Charted.stored(source, job, _single_values(source) | held)


def _check_axes(job: Job, *, turning: bool) -> None:
    names = [axis.name for axis in job.axes]
    if len(names) > 2:
        raise InputError(
            f"bifurcations are found along one axis or over two. "
            f"Hold one, as in --set {names[2]}=0."
        )
    for axis in job.axes:
        if len(axis) < 2 or axis.name in job.model.variables:
            raise InputError(
                f"axis '{axis.name}' must be a range of a parameter, not a start or a single "
                f"value. Hold it, as in --set {axis.name}={axis.values[0]:g}."
            )
    if turning and (dose := job.settings("paradox")["dose"]) not in names:
        raise InputError(
            f"turning points are found along the dose, '{dose}', which is not an axis. "
            "Make it one, or name another dose under [paradox]."
        )


def whole_periods(given: Iterable[int]) -> list[int]:
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if periods := sorted({as_integer(one, "a period", 0, limits.PERIOD) for one in listed}):
        return periods
    raise InputError("periods is empty. Give some, such as [1, 2, 4], or leave it out.")


def read_periods(given: Iterable[int] | None, job: Job) -> list[int] | None:
    if given is None:
        return None
    periods = whole_periods(given)
    if periods[0] == 0:
        require_steady_states(job.model, "Its equilibria are period 1.")
    if periods[-1] > (longest := job.settings("orbit")["max_period"]):
        raise InputError(
            f"period {periods[-1]} is above the job's max_period of {longest}. Raise that, as in "
            f"--set orbit.max_period={periods[-1]}."
        )
    return periods
