"""The codimension-2 points of a curve.

At most of them a second multiplier reaches the unit circle, so the tests are the usual ones, taken
of the multipliers that are not critical already. At the rest, the normal form's coefficient is 0,
or the pair's angle is a strong resonance.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from scanner.analysis.bifurcation import normal_forms as forms
from scanner.analysis.bifurcation.conditions import Critical, turns_real
from scanner.analysis.bifurcation.continuation import (
    Condition,
    Node,
    Path,
    sign_changes,
    stacked,
    zeros,
)
from scanner.analysis.bifurcation.cycles import Cycles
from scanner.analysis.bifurcation.spectra import (
    FLIP,
    FOLD,
    HOPF,
    NEIMARK_SACKER,
    NOISE,
    PAIRS,
)
from scanner.common.arrays import Values

# By the kind of the curve, and then by that of the curve which it meets.
_OF_CYCLES = {
    FOLD: {FOLD: "1:1", FLIP: forms.FOLD_FLIP, NEIMARK_SACKER: forms.FOLD_NS},
    FLIP: {FOLD: forms.FOLD_FLIP, FLIP: "1:2", NEIMARK_SACKER: forms.FLIP_NS},
    NEIMARK_SACKER: {FOLD: forms.FOLD_NS, FLIP: forms.FLIP_NS, NEIMARK_SACKER: forms.NS_NS},
}
_OF_STEADY_STATES = {
    FOLD: {FOLD: forms.BOGDANOV_TAKENS, HOPF: forms.FOLD_HOPF},
    HOPF: {FOLD: forms.FOLD_HOPF, HOPF: forms.HOPF_HOPF},
}
_CHANGES = {FLIP: forms.GENERALIZED_FLIP, NEIMARK_SACKER: forms.CHENCINER, HOPF: forms.BAUTIN}
_INNER_RESONANCES = {"1:3": -0.5, "1:4": 0.0}  # the cosine of the multipliers' angle
_ZERO = 1e-6


class Special(NamedTuple):
    name: str
    node: Node


def meetings(kind: str, cycles: Cycles) -> dict[str, str]:
    return (_OF_STEADY_STATES if cycles.is_steady else _OF_CYCLES).get(kind, {})


def special_points(kind: str, path: Path, coefficients: Values) -> list[Special]:
    if not meetings(kind, path.cycles):
        return []
    found = list(_resonances(path)) if kind in PAIRS else []
    found += _cusps(path.nodes) if kind == FOLD else _changes(kind, path.nodes, coefficients)
    for met, name in meetings(kind, path.cycles).items():
        found += (Special(name, node) for node in _meetings(kind, met, path.nodes))
    return found


def _rest(kind: str, nodes: Sequence[Node]) -> Values:
    cycles, points = stacked(nodes)
    return cycles.spectra.others(kind, cycles.multipliers(points), points)


def _meetings(kind: str, met: str, nodes: list[Node]) -> Iterator[Node]:
    spectra = nodes[0].cycles.spectra

    def test(some: Sequence[Node]) -> Values:
        return spectra.test(met, _rest(kind, some))

    for _, node in zeros(nodes, test, NOISE):
        is_saddle = met in PAIRS and spectra.rotation(spectra.unknown(_rest(kind, [node]))) < _ZERO
        if abs(test([node])[0]) < _ZERO and not is_saddle:
            yield node


def _resonances(path: Path) -> Iterator[Special]:
    is_steady = path.cycles.is_steady
    for end in (0, -1):
        if path.ends[end] == turns_real(path.cycles):
            name = "1:1" if path.nodes[end].point[-1] > 0 else "1:2"
            yield Special(forms.BOGDANOV_TAKENS if is_steady else name, path.nodes[end])
    for name, value in () if is_steady else _INNER_RESONANCES.items():
        yield from (Special(name, node) for node in at_cosine(path, value))


def at_cosine(path: Path, value: float) -> list[Node]:
    """Where the pair of a Neimark-Sacker curve has this angle."""
    return [node for _, node in zeros(path.nodes, lambda some: stacked(some)[1][:, -1] - value)]


def _cusps(nodes: list[Node]) -> Iterator[Special]:
    def curvature(condition: Condition) -> float:
        return condition.curvature if isinstance(condition, Critical) else 0

    def exact(node: Node) -> float:
        found = node.condition.equations(node.point, node.cycles.evaluate(node.point))
        return curvature(found.renewed)

    def test(some: Sequence[Node]) -> Values:
        """A node's own value is from before Newton's last step, so it serves only far from 0."""
        values = np.array([curvature(node.condition) for node in some], float)
        for i in np.ravel(sign_changes(values, NOISE)) if len(some) > 1 else [0]:
            values[i] = exact(some[i])
        return values

    for _, node in zeros(nodes, test, NOISE):
        # The curvature is also 0 at the tip of a tongue, where every phase gives a cycle.
        is_clear = isinstance(node.condition, Critical) and node.condition.is_clear(node)
        if is_clear and abs(test([node])[0]) < _ZERO:
            yield Special(forms.CUSP, node)


def _changes(kind: str, nodes: list[Node], coefficients: Values) -> Iterator[Special]:
    """Of criticality. The coefficient also changes sign through a pole, where a second multiplier
    is critical. So it is multiplied by those multipliers' tests."""
    spectra = nodes[0].cycles.spectra

    def test(some: Sequence[Node]) -> Values:
        values, rest = (
            coefficients if some is nodes else _coefficients(kind, some),
            _rest(kind, some),
        )
        return values * spectra.test(FOLD, rest) * (spectra.test(FLIP, rest) if kind == FLIP else 1)

    for i, node in zeros(nodes, test, 0):
        if abs(_coefficients(kind, [node])[0]) <= _ZERO * np.nanmax(
            np.abs(coefficients[i : i + 3])
        ):
            yield Special(_CHANGES[kind], node)


def _coefficients(kind: str, nodes: Sequence[Node]) -> Values:
    cycles, points = stacked(nodes)
    return forms.coefficient(kind, cycles, points, cycles.multipliers(points))
