"""What was found, as plain data. docs/reference/bifurcations.md lists the keys."""

import logging
from collections.abc import Collection, Iterator
from operator import or_

import numpy as np

from scanner.analysis.bifurcation import normal_forms as forms
from scanner.analysis.bifurcation.borders import collisions
from scanner.analysis.bifurcation.branches import Branch, Sweep, is_edge
from scanner.analysis.bifurcation.continuation import STALLS, TOO_LONG, TOO_UNSTABLE, stacked
from scanner.analysis.bifurcation.curves import Curve
from scanner.analysis.bifurcation.cycles import Cycles
from scanner.analysis.bifurcation.seeds import Seeds
from scanner.analysis.bifurcation.special import Special
from scanner.analysis.bifurcation.spectra import (
    BORDER,
    FLIP,
    NEIMARK_SACKER,
)
from scanner.analysis.bifurcation.stepper import Stepper
from scanner.common.arrays import Values, stretches
from scanner.common.tables import Table

log = logging.getLogger(__name__)

_CHANGES = (forms.GENERALIZED_FLIP, forms.CHENCINER)


def describe_points(sweep: Sweep, periods: Collection[int], *, borders: bool) -> list[Table]:
    found = []
    for one in sweep.in_order():
        if one.cycles.period in periods and (borders or one.kind != BORDER):
            found += _points(one.kind, one.cycles, one.point[None])
            if one.kind == FLIP:
                found[-1]["feigenbaum"] = sweep.feigenbaum_ratio(one)
    _warn_of_stalls([branch for period in periods for branch in sweep.branches[period]])
    return found


def warn_of_unexplained(stepper: Stepper, places: list[Values]) -> None:
    if places:
        at = ", ".join(f"{name} = {x:.4g}" for name, x in stepper.coordinates(places[0]).items())
        log.warning(
            "stability is lost near %s, where no bifurcation is listed. The cause is most likely a "
            "symmetry, by which %s cross several at once. A slight asymmetry would part them.",
            at,
            stepper.spectra.name,
        )


def _warn_of_stalls(branches: list[Branch]) -> None:
    ends = [(path, end) for path, _ in branches for end in (0, -1)]
    if stalled := [
        (path, end) for path, end in ends if path.ends[end] in (STALLS, TOO_LONG, TOO_UNSTABLE)
    ]:
        (path, end), stepper = stalled[0], stalled[0][0].cycles.stepper
        ((name, value),) = stepper.coordinates(path.cycles.places(path.points[end])).items()
        log.warning(
            "a branch of period %d ends at %s = %.8g: %s.%s Bifurcations beyond may be missing.",
            *(path.cycles.period * stepper.steps, name, value, path.ends[end]),
            f" There are {len(stalled)} such ends." if len(stalled) > 1 else "",
        )


def describe_curve(curve: Curve, *, is_complete: bool, with_forms: bool) -> Table:
    """Unless `is_complete`, a resonance is listed on its Neimark-Sacker curve alone. A chart needs
    no normal forms, some of which take long to compile."""
    kind, has_resonances = curve.kind, is_complete or curve.kind == NEIMARK_SACKER
    points = _points(kind, *stacked(curve.path.nodes), curve.coefficients)
    return {
        "kind": kind,
        "points": points,
        "special": [
            _special(kind, x, with_forms)
            for x in curve.special
            if has_resonances or ":" not in x.name
        ],
        "period": points[0]["period"],
        "ends": list(curve.path.ends),
    }


def _special(kind: str, special: Special, with_form: bool) -> Table:
    name, node = special
    label = "criticality" if name in _CHANGES else name
    if not with_form:
        return {
            "label": label,
            **_points(kind, node.cycles, node.point[None], np.full(1, np.nan))[0],
        }
    form = forms.form_of(name, node.cycles)
    coefficients = form.coefficients(node.cycles, node.point)
    given = np.zeros(1) if name in (*_CHANGES, forms.BAUTIN, forms.CUSP) else None
    if name == "1:3":  # the usual formula is singular, and this is its limit
        given = np.array([form.decider(**coefficients)])
    return {
        "label": label,
        **_points(kind, node.cycles, node.point[None], given)[0],
        "name": name,
        "normal_form": {key: _if_finite(value) for key, value in coefficients.items()},
        "meaning": form.explain(coefficients),
    }


def _points(kind: str, cycles: Cycles, points: Values, values: Values | None = None) -> list[Table]:
    multipliers = cycles.multipliers(points)
    if values is None:
        values = forms.coefficient(kind, cycles, points, multipliers)
    columns = {
        "coefficient": list(map(_if_finite, values.tolist())),
        "criticality": [forms.criticality(kind, value) for value in values],
        "edge": is_edge(kind, cycles, points).tolist(),
    }
    if kind == BORDER:
        columns["collision"] = collisions(cycles, points).kinds.tolist()
    return list(map(or_, describe_cycles(kind, cycles, points, multipliers), _rows(columns)))


def describe_cycles(
    kind: str, cycles: Cycles, points: Values, multipliers: Values | None = None
) -> list[Table]:
    """Gives the keys that points of every kind have."""
    stepper = cycles.stepper
    multipliers = cycles.multipliers(points) if multipliers is None else multipliers
    multipliers = multipliers[..., : None if cycles.is_steady else stepper.job.model.directions]
    columns = {
        "kind": [kind] * len(points),
        "parameters": _parameters(stepper, cycles.places(points)),
        "state": _states(stepper, stepper.state(cycles.held(points)[:, 0])),
        "multipliers": [[] for _ in points],  # a steady state has none
        cycles.spectra.name: np.stack([multipliers.real, multipliers.imag], axis=-1).tolist(),
        "coefficient": [None] * len(points),
        "criticality": [None] * len(points),
        "period": [cycles.period * stepper.steps] * len(points),
    }
    return _rows(columns)


def _if_finite(value: float) -> float | None:
    return value if np.isfinite(value) else None


def _rows(columns: Table) -> list[Table]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _parameters(stepper: Stepper, places: Values) -> list[Table]:
    return _rows({name: row.tolist() for name, row in stepper.coordinates(places).items()})


def _states(stepper: Stepper, states: Values) -> list[Table]:
    model = stepper.job.model
    rows = zip(model.shown, states.T, strict=False)
    return _rows({n: (x % model.circles[n] if n in model.circles else x).tolist() for n, x in rows})


def unstable_branches(seeds: Seeds, sweep: Sweep, periods: Collection[int]) -> Iterator[Table]:
    """A line for each point of a cycle, along each stretch where it is unstable."""
    stepper = seeds.stepper
    for branch in (branch for period in periods for branch in sweep.branches[period]):
        cycles = branch.path.cycles
        for points in _unstable_stretches(branch):
            places = cycles.places(points)
            parameters = _parameters(stepper, places)
            for held in np.swapaxes(cycles.held(points), 0, 1):
                for states in seeds.every_step(places, stepper.state(held)):
                    rows = _rows({"parameters": parameters, "state": _states(stepper, states)})
                    line = [{"kind": "unstable", **row} for row in rows]
                    yield {
                        "kind": "unstable",
                        "period": cycles.period * stepper.steps,
                        "points": line,
                    }


def _unstable_stretches(branch: Branch) -> Iterator[Values]:
    """Each reaches to the bifurcations at its ends."""
    cycles, points = stacked(branch.path.nodes)
    is_unstable = cycles.stability(points) < 0
    is_drawn = is_unstable.copy()
    for i, one in reversed(branch.found):
        points = np.insert(points, i + 1, cycles.bare(one.point), axis=0)
        is_drawn = np.insert(is_drawn, i + 1, is_unstable[i : i + 2].any())
    return (points[part] for part in stretches(is_drawn) if len(points[part]) > 1)
