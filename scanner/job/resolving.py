"""Turning a job's tables into a `Job`, or into an error that says what to change."""

import logging
import math
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from scanner import limits
from scanner.equations import Expression, as_expression, in_dependency_order, needed_names
from scanner.errors import InputError, shorten, suggest, unknown
from scanner.job.axes import Axis, read_axis
from scanner.job.job import Job
from scanner.job.ranges import check_values
from scanner.measures import MEASURES
from scanner.measures.base import Context, Measure
from scanner.measures.basins import is_basin_scan
from scanner.models.control import ControlledModel
from scanner.models.equation_model import EquationModel
from scanner.models.loading import find_model
from scanner.models.model import Model
from scanner.text.names import canonical_name
from scanner.text.tables import as_choice, as_texts

log = logging.getLogger(__name__)

PRECISIONS = ("float64", "float32")


def resolve(
    tables: Mapping[str, Any], folder: Path, overridden: Collection[str], fewest_axes: int
) -> Job:
    """`overridden` names the parameters that were set from outside the job itself."""
    precision = as_choice(tables.get("precision", "float64"), "precision", PRECISIONS)
    overridden = [canonical_name(name, "[parameters]") for name in overridden]
    model = _model(tables, folder)
    if "control" in tables:
        model = ControlledModel(model, tables["control"])
    axes = _axes(tables["axes"], fewest_axes)
    definitions = _definitions(model, tables, [axis.name for axis in axes], overridden)
    moving = needed_names(model.parameters, definitions)
    swept = tuple(axis.name for axis in axes if axis.name in moving and len(axis) > 1)
    context = Context(model, precision, tables, axes, (*tables["axes"], *definitions), swept)
    job = Job(model, axes, definitions, _measures(context), precision)
    for name in (name for field in job.fields for name in (field.name, field.index)):
        if name in tables["axes"]:
            raise InputError(f"axis '{name}' has the name of a result field. Rename it.")
    check_values(job)
    return job


def _model(tables: Mapping[str, Any], folder: Path) -> Model:
    given = tables.get("model")
    supplied = [*tables["axes"], *tables["parameters"]]
    if isinstance(given, Model):
        return given
    if isinstance(given, str):
        return find_model(given, folder, tables["parameters"], supplied)
    if isinstance(given, Mapping):
        # The job's own values come later, like those for any other model.
        return EquationModel({"model": given}, "custom map", supplied)
    if given is None:
        raise InputError(
            'the job has no model. Put model = "NAME" above its first table, add '
            "[model.equations], or use --model. 'scanner models' lists the built-in maps."
        )
    raise InputError(
        f"model must be a name, a table of equations or a scanner.Model, not {shorten(given)}."
    )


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
    model: Model, tables: Mapping[str, Any], axes: list[str], overridden: Collection[str]
) -> dict[str, Expression]:
    given = dict(tables["parameters"])
    start = dict(tables["start"])
    for name in start:
        if name not in model.variables:
            raise unknown("state variable", name, model.variables, "[start]")
    for name in [name for name in given if name in model.variables]:
        if name not in overridden:
            raise InputError(f"'{name}' is a state variable. Move it from [parameters] to [start].")
        start[name] = given.pop(name)

    definitions = {n: value for n, value in (model._parameters | model._start).items() if value}
    for where, values in (("[parameters]", given), ("[start]", start)):
        definitions |= {n: as_expression(value, f"{where} {n}") for n, value in values.items()}
    for name in axes:
        definitions.pop(name, None)

    declared = model.parameters + model.variables
    settable = [name for name in declared if name not in model._targets]
    known = dict.fromkeys([*axes, *definitions])
    needed = needed_names(declared, definitions)
    for name in declared:
        if name not in known:
            table = "[start]" if name in model.variables else "[parameters]"
            raise InputError(f"'{name}' has no value. Give it one under {table}, or an axis.")
    for expression in definitions.values():
        expression.require_names(known, "A new name needs an axis or a value under [parameters].")
    for name in [*axes, *given]:
        if name in needed:
            continue
        # A job that holds its own map declares its own parameters, used or not.
        if isinstance(tables["model"], Mapping) and name in given and name not in overridden:
            log.warning("parameter '%s' is not used by any equation.", name)
            continue
        raise InputError(
            f"unknown {'axis' if name in axes else 'parameter'} '{name}': the model has no such "
            f"name and no expression uses it. {suggest(name, settable)}"
        )
    _warn_of_idle_axes(model, axes, definitions)
    return in_dependency_order(definitions)


def _warn_of_idle_axes(model: Model, axes: list[str], definitions: dict[str, Expression]) -> None:
    if isinstance(model, EquationModel):
        effective = needed_names([*model.used_names(), *model.variables], definitions)
        for name in axes:
            if name not in effective and name in model.parameters:
                log.warning("axis '%s' has no effect: no equation depends on it.", name)


def _measures(context: Context) -> tuple[Measure, ...]:
    names = as_texts(context.tables.get("measure", "orbit"), "measure")
    if not names:
        raise InputError(f"measure is empty. Choose from: {', '.join(MEASURES)}.")
    for name in list(names):
        names += MEASURES[as_choice(name, "measure", MEASURES)].needs
    if context.model._targets:
        names.append("equilibrium")
    if "orbit" in names and is_basin_scan(context):
        names.append("basins")
    for name, measure in MEASURES.items():
        if name not in names and context.tables.get(name):
            measure(context)  # a mistake in an unused table is still a mistake
    return tuple(measure(context) for name, measure in MEASURES.items() if name in names)
