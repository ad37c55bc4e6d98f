"""From a job file, a dict and overrides to a `Job`, or to an error that says what to change.

The tables are merged, the model is found, every name is given a definition, each measure reads its
own table, and the values are checked against the model's ranges. JAX is not loaded unless the model
is a Python file.
"""

import logging
import math
import os
from collections import Counter
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scanner.common import limits
from scanner.common.errors import InputError, shorten, suggest, unknown
from scanner.common.tables import (
    Table,
    as_choice,
    as_integer,
    as_named,
    as_table,
    canonical_name,
)
from scanner.common.text import read_toml
from scanner.common.wording import describe_range
from scanner.job import flow_timing, timing
from scanner.job.axes import Axis, read_axis
from scanner.job.job import Job
from scanner.job.loading import (
    Named,
    check_file_keys,
    find_model,
    from_scipys,
    refuse_changes,
    with_changes,
)
from scanner.measures import MEASURES
from scanner.measures.base import Context, Measure
from scanner.measures.observed import observed_parameters
from scanner.model import data_tables
from scanner.model.complex_numbers import Complex, parts
from scanner.model.control import controlled
from scanner.model.expression import (
    Expression,
    as_expression,
    evaluate_all,
    in_dependency_order,
    needed_names,
)
from scanner.model.flow import SAMPLING_KEYS, with_integrator
from scanner.model.indexed import typed_model
from scanner.model.lowering import ARRAYS, seeded, with_complex_parameters
from scanner.model.map import Map, start_of
from scanner.model.memory import check_memory
from scanner.model.model import Model, as_map
from scanner.model.names import IMAGINARY_NAMES, Scope, WholeAxis
from scanner.model.scipy_style import as_scipys
from scanner.model.sites import sites_first

JobSource = str | os.PathLike[str] | Mapping[str, Any] | None

_VALUE_TABLES = ("parameters", "start")
_SETTING_TABLES = ("control", "flow", "tables", *MEASURES)
JOB_KEYS = ("model", "measure", "precision", "seed", "axes", *_VALUE_TABLES, *_SETTING_TABLES)
log = logging.getLogger(__name__)

PRECISIONS = ("float64", "float32")
_SAMPLES_PER_AXIS = 17
_ROUNDING = 1e-12  # "1 - 0.3 - 0.7" means 0


def read_job(source: JobSource, overrides: Mapping[str, Any], fewest_axes: int = 1) -> Job:
    """A path in the job is relative to the job file; one in `overrides`, to the current folder."""
    folder = Path()
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        tables = check_file_keys(read_toml(path), JOB_KEYS, str(path))
        if "tables" in tables:
            tables["tables"] = data_tables.located(tables["tables"], path.parent)
        if "model" not in overrides or _only_changes(overrides["model"]):
            folder = path.parent
    elif source is None or isinstance(source, Mapping):
        tables = check_file_keys(source or {}, JOB_KEYS, "the job")
    else:
        raise InputError(
            f"a job is a file's path or a dict of its tables, not {shorten(source)}. "
            "Pass a Model as model=..."
        )
    overrides = as_table(overrides, "the job's overrides", JOB_KEYS)
    merged = merge_tables(tables, overrides)
    # Parameters that come with a map of their own declare it; they override nothing.
    holds_map = _holds_equations(overrides.get("model"))
    overridden = [] if holds_map else list(overrides.get("parameters", ()))
    return resolve(merged, folder, overridden, fewest_axes)


def _holds_equations(model: object) -> bool:
    return isinstance(model, Mapping) and "equations" in model


def _only_changes(model: object) -> bool:
    return isinstance(model, Mapping) and not model.keys() & {"equations", "base"}


def merge_tables(tables: Table, overrides: Table) -> Table:
    """Tables merge key by key. A value given to one of the job's axes pins that axis."""
    merged = tables | overrides
    if "model" in tables and _only_changes(overrides.get("model")):
        own = tables["model"] if isinstance(tables["model"], Mapping) else {"base": tables["model"]}
        merged["model"] = with_changes(own, overrides["model"])
    for key in _SETTING_TABLES:
        if key in merged:
            merged[key] = {}
            for layer in (tables, overrides):
                merged[key] |= as_table(layer.get(key, {}), f"[{key}]")
    base, extra = (
        {key: as_named(layer.get(key, {}), f"[{key}]") for key in ("axes", *_VALUE_TABLES)}
        for layer in (tables, overrides)
    )
    for name in extra["parameters"] | extra["start"]:
        if name in extra["axes"]:
            raise InputError(f"'{name}' is given both an axis and a value. Keep one of them.")
        base["axes"].pop(name, None)
    return merged | {key: base[key] | extra[key] for key in base}


def resolve(
    tables: Mapping[str, Any], folder: Path, overridden: Collection[str], fewest_axes: int
) -> Job:
    """`overridden` names the parameters that were set from outside the job itself."""
    precision = as_choice(tables.get("precision", "float64"), "precision", PRECISIONS)
    overridden = [canonical_name(name, "[parameters]") for name in overridden]
    model = seeded(_model(tables, folder), as_integer(tables.get("seed", 0), "seed", 0, 2**32 - 1))
    if tables.get("tables") and "tables" not in model.tables:
        raise InputError(
            "[tables] is for typed equations with indices. A Python model can hold its own arrays."
        )
    for notice in model.given._notices():  # noqa: SLF001 - the one way in
        log.warning("%s", notice)
    model = with_integrator(model, tables.get("flow", {}), precision)
    if "control" in tables:
        model = controlled(model, tables["control"])
    axes = _axes(tables["axes"], fewest_axes)
    valued = {*tables["axes"], *tables["parameters"], *model.defaults}
    observed = observed_parameters(MEASURES.values(), tables, model, valued)
    definitions = _definitions(model, tables, [axis.name for axis in axes], overridden, observed)
    if model.flow and (timed := flow_timing.with_timing(model, definitions, axes)):
        given = {n: x for n, x in definitions.items() if x is not model.derived.get(n)}
        model = with_integrator(timed, tables.get("flow", {}), precision)
        definitions = in_dependency_order({**model.derived, **given})
    if model.complex:
        model = _with_complex_values(model, definitions, axes)
        definitions = in_dependency_order({**model.derived, **definitions})
    if model.flow:
        flow_timing.check_flow(model, definitions, axes)
    elif model.clocks:
        model = timing.with_forcing(model, definitions, axes)
    moving = needed_names(
        {*model.parameters, *observed} - {*map(start_of, model.names)}, definitions
    )
    ranged = tuple(axis.name for axis in axes if len(axis) > 1)
    swept = tuple(name for name in ranged if name in moving)
    context = Context(model, precision, tables, (*tables["axes"], *definitions), ranged, swept)
    job = Job(model, axes, definitions, _measures(context), precision)
    for name in (name for field in job.fields for name in (field.name, field.index)):
        if name in tables["axes"]:
            raise InputError(f"axis '{name}' has the name of a result field. Rename it.")
    for name, count in Counter(field.name for field in job.fields).items():
        if count > 1:
            raise InputError(
                f"two fields would be called '{name}'. Rename a variable or a quantity."
            )
    _check_values(job)
    return job


def _model(tables: Mapping[str, Any], folder: Path) -> Map:
    given = tables.get("model")
    supplied = {name: _if_whole(name, axis) for name, axis in tables["axes"].items()} | {
        n: v for n, v in tables["parameters"].items() if n not in tables["axes"]
    }
    flow = as_table(tables.get("flow", {}), "[flow]")
    data = as_named(tables.get("tables", {}), "[tables]")
    changes = {key: flow[key] for key in SAMPLING_KEYS if key in flow}
    if isinstance(given, Mapping) and "base" in given:
        changes = {key: value for key, value in given.items() if key != "base"} | changes
        given = given["base"]
    if isinstance(given, Model):
        refuse_changes(changes)
        return as_map(given)
    named = Named(tables["parameters"], supplied, tables["start"], changes, data)
    if isinstance(given, str):
        return find_model(given, folder, named)
    if callable(given) and (function := as_scipys(given)):
        return from_scipys(function, named)
    if isinstance(given, Mapping):
        # The job's own values come later, like those for any other model.
        return as_map(
            typed_model(
                {"model": {**given, **changes}, "tables": data}, "", supplied, tables["start"]
            )
        )
    if given is None:
        raise InputError(
            'the job has no model. Put model = "NAME" above its first table, add '
            "[model.equations], or use --model. 'scanner models' lists the built-in maps."
        )
    raise InputError(
        f"model must be a name, a table of equations or a scanner.Model, not {shorten(given)}."
    )


def _if_whole(name: str, given: object) -> WholeAxis | None:
    values = read_axis(name, given).values
    is_whole = len(values) <= limits.DELAYS and np.allclose(values, values.round(), 0, 1e-9)
    return WholeAxis(sorted(set(map(round, values)))) if is_whole and values.min() >= 0 else None


def _axes(table: Mapping[str, Any], fewest: int) -> tuple[Axis, ...]:
    if not fewest <= len(table) <= limits.AXES:
        raise InputError(
            f"the job has {len(table)} axes; it needs from 1 to the limit of {limits.AXES}. Give "
            "each under [axes], as r = { from = 1, to = 2, points = 100 }, or as --axis r=1:2:100."
        )
    axes = tuple(read_axis(name, given) for name, given in table.items())
    cells = math.prod(len(axis) for axis in axes)
    if cells > limits.CELLS:
        raise InputError(
            f"the axes give {cells:,} cells; the limit is {limits.CELLS:,}. Use fewer points."
        )
    return axes


def _definitions(
    model: Map,
    tables: Mapping[str, Any],
    axes: list[str],
    overridden: Collection[str],
    observed: list[str],
) -> dict[str, Expression]:
    """`observed` lists the names that the measures' own expressions use."""
    given = dict(tables["parameters"])
    start = dict(tables["start"])
    starts = (*model.complex, *model.fielded)
    for name in start:
        if name not in starts:
            raise unknown("state variable", name, starts, "[start]")
    for name in [name for name in given if name in starts]:
        if name not in overridden:
            raise InputError(f"'{name}' is a state variable. Move it from [parameters] to [start].")
        start[name] = given.pop(name)

    definitions, scope = {**model.derived, **model.defaults}, Scope(complex=model.complex)
    definitions |= {n: as_expression(x, f"[parameters] {n}", scope) for n, x in given.items()}
    read_start = model.given._start_of  # noqa: SLF001 - the one way in
    definitions |= {name: read_start(name, x, scope) for name, x in start.items()}
    for name in axes:
        definitions.pop(name, None)

    declared = (*model.parameters, *model.names, *observed)
    known = dict.fromkeys([*axes, *definitions])
    needed = needed_names(declared, definitions)
    for name in (*declared, *needed.intersection(model.complex)):
        if name not in known:
            table = "[start]" if name in starts else "[parameters]"
            also = " If it only names a term of other equations, move it to [model.let]."
            also *= name in starts and len(starts) > 1 and model.equations is not None
            raise InputError(f"'{name}' has no value. Give it one under {table}, or an axis.{also}")
    known |= dict.fromkeys(IMAGINARY_NAMES if model.complex else ())
    for expression in (x for name, x in definitions.items() if x is not model.derived.get(name)):
        expression.require_names(known, "A new name needs an axis or a value under [parameters].")
        for name in model.sites.keys() & expression.names:
            raise InputError(f"{expression.where} uses '{name}', which has sites. Give a number.")
    for name in [*axes, *given]:
        if name in needed:
            continue
        if name == "seed" and model.is_noisy:
            raise InputError(
                "the seed is no parameter. Put seed = 1 at the job's top, or use --seed."
            )
        # A job that holds its own map declares its own parameters, used or not.
        if _holds_equations(tables["model"]) and name in given and name not in overridden:
            log.warning("parameter '%s' is not used by any equation.", name)
            continue
        raise InputError(
            f"unknown {'axis' if name in axes else 'parameter'} '{name}': the model has no such "
            f"name and no expression uses it. {suggest(name, model.settable + starts)}"
        )
    _warn_of_idle_axes(
        model,
        [name for name in axes if name not in needed_names(observed, definitions)],
        definitions,
    )
    return in_dependency_order(definitions)


def _with_complex_values(
    model: Map, definitions: dict[str, Expression], axes: tuple[Axis, ...]
) -> Map:
    """Also tries a typed step, so that a complex number out of place shows at once."""
    values = evaluate_all(definitions, {axis.name: axis.values[0] for axis in axes})
    for name in model.names:
        if isinstance(values[name], Complex):
            raise InputError(f"the start of '{name}' is complex. List it under [model] complex.")
    if model.equations and not (model.aims or model.sites):
        with np.errstate(all="ignore"):
            model.step(tuple(values[name] for name in model.variables), values | {ARRAYS: np})
    names = [name for name in model.parameters if isinstance(values[name], Complex)]
    return with_complex_parameters(model, names)


def _warn_of_idle_axes(model: Map, axes: list[str], definitions: dict[str, Expression]) -> None:
    if model.used_names is not None:
        effective = needed_names([*model.used_names, *model.variables], definitions)
        for name in axes:
            if name not in effective and name in model.parameters:
                log.warning("axis '%s' has no effect: no equation depends on it.", name)


def _measures(context: Context) -> tuple[Measure, ...]:
    names = context.measures
    if not names:
        raise InputError(f"measure is empty. Choose from: {', '.join(MEASURES)}.")
    names = [MEASURES[as_choice(name, "measure", MEASURES)].served_by(context) for name in names]
    asked = [MEASURES[name] for name in names]
    replaced = {other: measure.name for measure in asked for other in measure.replaces}
    for name in replaced.keys() & names:
        raise InputError(
            f"the measures {name} and {replaced[name]} share their fields. Scan each by itself."
        )
    needed = (name for measure in asked for name in measure.needed(context) if name not in replaced)
    names += [MEASURES[name].served_by(context) for name in needed]
    names += [name for name, measure in MEASURES.items() if measure.is_implied(context, names)]
    for name, measure in MEASURES.items():
        if name not in names and context.tables.get(name):
            MEASURES[measure.served_by(context)](
                context
            )  # a mistake in an unused table is still a mistake
    return tuple(measure(context) for name, measure in MEASURES.items() if name in names)


def _check_values(job: Job) -> None:
    """Exact for axes and constants. Expressions of axes are tried on a coarse grid."""
    values = job.evaluate(np.meshgrid(*map(_samples, job.axes), indexing="ij", sparse=True))
    job.model.given._check_values(values)  # noqa: SLF001 - the one way in
    check_memory(job.model, values, job.precision)
    for name, expression in job.definitions.items():
        if not np.isfinite(sum(parts(values[name]))).any():
            raise InputError(
                f"{expression.where} = {expression.source!r} never gives a finite number. "
                "Look for a division by zero, or a logarithm or root of a negative number."
            )
    for name, valid in job.model.ranges.items():
        own = sites_first(values[name], len(job.axes))
        value, low, high = np.broadcast_arrays(own, *valid.evaluate(values))
        definition = job.definitions.get(name)
        slack = _ROUNDING if definition and definition.names else 0
        outside = np.isfinite(value) & ((value < low - slack) | (value > high + slack))
        if outside.any():
            bounds = describe_range(job.model.given.describe()["model"]["ranges"][name])
            raise InputError(
                f"{name} reaches {value[outside][0]:g}, outside its valid range {bounds} in "
                f"model '{job.model.name}'. Keep it in range, or widen [model.ranges] in a copy "
                "of the model ('scanner models NAME --toml' prints a built-in one)."
            )


def _samples(axis: Axis) -> NDArray[np.float64]:
    return np.sort(axis.values)[axis.thinned(_SAMPLES_PER_AXIS)]
