"""The first scene of a job, of a result or of a built-in model."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from scanner.apps.explorer.scene import Scene, Span
from scanner.apps.explorer.stored import Stored
from scanner.common.errors import InputError, unknown
from scanner.common.tables import Table
from scanner.job.axes import Axis
from scanner.job.job import Job
from scanner.job.reading import JobSource, read_job
from scanner.model import catalogue
from scanner.model.indexed import typed_model
from scanner.store.result import Result, is_result, source_of

_PLANES = {
    "budmoth-holling": (Span("r", 50, 600), Span("b", 0, 1)),
    "budmoth-ivlev": (Span("r", 50, 600), Span("b", 0, 1)),
    "budmoth-multispray": (Span("r", 1.5, 6), Span("q", 0, 0.9)),
    "budmoth-spray": (Span("r", 1.5, 6), Span("q", 0, 0.9)),
    "circle": (Span("omega", 0, 1), Span("K", 0, 2.5)),
    "duffing": (Span("omega", 0.6, 1.6), Span("gamma", 0.2, 0.7)),
    "henon": (Span("a", 0, 2), Span("b", -0.5, 0.5)),
    "hindmarsh-rose": (Span("b", 2.5, 3.3), Span("I", 1.2, 4.6)),
    "host-parasitoid": (Span("r", 1, 2), Span("b", 0.0025, 0.01)),
    "logistic": (Span("r", 2.8, 4), Span("x", 0, 1)),
    "lorenz": (Span("r", 10, 250), Span("sigma", 2, 30)),
    "pest-predator": (Span("q", 0, 0.95), Span("T", 1, 12)),
    "rossler": (Span("a", 0.15, 0.25), Span("c", 5, 17)),
    "seasonal-sir": (Span("R0", 4, 30), Span("beta1", 0, 0.35)),
}
_UNCHARTED = ("trajectory", "basins")  # the first is no plane's, and the second comes unasked


class Opening(NamedTuple):
    scene: Scene | None  # None leaves the choice to the page
    stored: Stored | None = None
    spans: tuple[Span, ...] = ()  # of the job's own axes, of which there may be three


def open_any(given: JobSource | Result, overrides: Table) -> Opening:
    overrides = {key: table for key, table in overrides.items() if table not in ({}, None)}
    if isinstance(given, Result) or (isinstance(given, str | os.PathLike) and is_result(given)):
        return _of_result(given, overrides)
    if given is None and not overrides:
        return Opening(None)
    return of_job(read_job(given, overrides, fewest_axes=0))


def built_in(name: str) -> Opening:
    """The name comes from a browser, so it is never taken for a path."""
    if name not in catalogue.names():
        raise unknown("model", name, catalogue.names())
    return of_job(read_job({"model": name}, {}, fewest_axes=0))


def as_value(text: str) -> float | str:
    """A number if the text is one; or else the text, as an expression."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text.strip()


def of_job(job: Job) -> Opening:
    origin = job.model.origin
    scene = _scene(job.describe(), job.axes, job.model.given)
    helpers = frozenset(scene.tables["parameters"]) - {
        *job.model.parameters,
        *job.model.given.parameters,
    }
    python_file = origin.reference(origin.file) if origin else ""
    return Opening(replace(scene, helpers=helpers, python_file=python_file), None, _spans(job.axes))


def _of_result(given: Result | str | os.PathLike[str], overrides: Table) -> Opening:
    source = source_of(given)
    header = source.header
    if overrides.keys() - {"model"}:
        raise InputError("a result is opened as it is. Change its values in the page.")
    if overrides or "equations" in header.job["model"]:
        job = read_job(header.job, overrides)
        if overrides and job.fingerprint != header.fingerprint:
            raise InputError("that is not the model of this result. Name the one that made it.")
        opening = of_job(job)
    else:
        opening = Opening(_scene(header.job, header.axes, None), None, _spans(header.axes))
    assert opening.scene
    return opening._replace(stored=Stored(source, opening.scene))


def _spans(axes: Sequence[Axis]) -> tuple[Span, ...]:
    return tuple(Span.of(axis) for axis in axes if len(axis) > 1)


def _scene(described: Table, axes: Sequence[Axis], python_model: object) -> Scene:
    about = described["model"]
    model = _shortest_form(described) if "equations" in about else python_model
    measures = [name for name in described["measure"] if name not in _UNCHARTED]
    tables = {key: table for key, table in described.items() if key not in ("axes", *_UNCHARTED)}
    tables |= {"model": model, "measure": list(dict.fromkeys([*measures, "orbit"]))}
    blank = Span("", 0, 1)
    middles = {axis.name: float(axis.values[len(axis) // 2]) for axis in axes}
    scene = Scene(tables, (blank, blank), about).with_values(middles)
    # An axis goes back to the model's own value, if the job spans that.
    defaults = catalogue.tables(model, {}).get("parameters", {}) if isinstance(model, str) else {}
    spans = list(_spans(axes))[:2]
    for span in spans:
        value = defaults.get(span.name)
        is_inside = isinstance(value, int | float) and span.low <= value <= span.high
        scene = scene.with_values(
            {span.name: value if is_inside and not span.listed else span.middle}
        )

    usual = _PLANES.get(model, ()) if isinstance(model, str) else ()
    # A name that follows others is the last to be cut loose from them.
    free = sorted(scene.choices, key=lambda name: isinstance(scene.values.get(name), str))
    for span in (*usual, *map(scene.around, free)):
        if len(spans) < 2 and all(span.name != other.name for other in spans):
            spans.append(span)
    if len(spans) < 2:
        raise InputError("a plane needs two parameters or variables. Give this map a parameter.")
    return scene.with_spans(*spans)


def _shortest_form(described: Table) -> str | Table:
    """The name of a built-in model, or else its table."""
    about = described["model"]
    if (name := about["name"]) in catalogue.names():
        own = typed_model(catalogue.tables(name, described["parameters"]), name)
        if own.describe()["model"] == about:
            return str(name)
    return dict(about)
