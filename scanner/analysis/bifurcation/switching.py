"""The curves that start from a known one, and the points that lead to them."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from scanner.analysis.bifurcation.branches import Bifurcation, Sweep
from scanner.analysis.bifurcation.centre_manifold import eigenvectors
from scanner.analysis.bifurcation.conditions import WIDENS, Critical, Spine, unit_vector
from scanner.analysis.bifurcation.continuation import LostCurveError, Node, follow_on
from scanner.analysis.bifurcation.curves import Curve
from scanner.analysis.bifurcation.normal_forms import BAUTIN, BOGDANOV_TAKENS
from scanner.analysis.bifurcation.special import at_cosine, meetings
from scanner.analysis.bifurcation.spectra import (
    FLIP,
    FOLD,
    PAIRS,
)
from scanner.analysis.bifurcation.stepper import PLACES

_FIRST_RADIUS = 1e-2  # of the invariant circle on which a tongue's cycle is first solved for
_BESIDE = 5  # nodes
_ENDS = {"1:1": (FOLD, 1), "1:2": (FLIP, -1), BOGDANOV_TAKENS: (FOLD, 0)}


def met_by(curve: Curve) -> Iterator[Bifurcation]:
    """A point of each other curve of the same cycle that this one meets."""
    for name, node in curve.special:
        cycles, point = node.cycles, node.cycles.bare(node.point)
        spectra, known = cycles.spectra, meetings(curve.kind, cycles)
        met = next((kind for kind, own in known.items() if own == name), None)
        if name in _ENDS and curve.kind in PAIRS:
            met = _ENDS[name][0]
        elif name in _ENDS:
            met, point = spectra.kinds[-1], np.append(point, _ENDS[name][1])
        elif met in PAIRS:
            rest = spectra.others(curve.kind, node.multipliers[None], node.point[None])
            point = np.append(point, spectra.unknown(rest))
        # Under exponential control only a sweep can tell a fold from a branch point.
        if met and not (met == FOLD and cycles.stepper.job.model.aims):
            yield Bifurcation(met, Critical.of(cycles, met), point)


def beyond_flip(curve: Curve) -> Iterator[Bifurcation]:
    """The edges of the doubled cycle, on a line across each stretch where the flip is an edge."""
    for node in curve.middles:
        found = across(node).double(Bifurcation(FLIP, node.condition, node.point))
        yield from (one for one in found if one.is_edge)


def beside_bautin(curve: Curve) -> Iterator[Node]:
    """Yields nodes of a Hopf curve from which a branch of cycles is likely to reach a fold."""
    nodes, points = curve.path.nodes, curve.path.points
    for node in (node for name, node in curve.special if name == BAUTIN):
        gaps = np.linalg.norm(points - node.cycles.bare(node.point), axis=1)
        beside = np.clip(gaps.argmin() + np.array([-_BESIDE, _BESIDE]), 1, len(nodes) - 2)
        yield from (nodes[i] for i in beside)


def tongue_edges(curve: Curve, laps: int) -> Iterator[Bifurcation]:
    """Of the tongues that start where a Neimark-Sacker curve's angle is a whole number of turns in
    so many laps. Each is followed from its tip until it has two edges."""
    for turns in range(1, (laps + 1) // 2):
        angle = 2 * math.pi * turns / laps
        for tip in at_cosine(curve.path, math.cos(angle)) if math.gcd(turns, laps) == 1 else []:
            with suppress(LostCurveError):
                inside = _into_tongue(tip, angle, laps)
                yield from across(inside).explore(inside.cycles, inside.point)


def _into_tongue(tip: Node, angle: float, laps: int) -> Node:
    points = tip.point[None]
    jacobians = tip.cycles.evaluate(points).jacobians
    vector = eigenvectors(tip.cycles, points, jacobians, np.exp([1j * angle])).ravel()
    wave = np.outer(np.exp(1j * angle * np.arange(laps)), vector / np.abs(vector).max()).ravel()
    cycles, point = tip.cycles.repeated(tip.point, laps)
    outward, phase = np.append(wave.real, np.zeros(PLACES)), unit_vector(wave.imag)
    guess = point + _FIRST_RADIUS * outward
    start = Spine(cycles, phase, phase, guess).correct(guess, outward)
    nodes, reason = follow_on(start) if start.is_inside else ([], "")
    if reason != WIDENS:
        raise LostCurveError
    return nodes[-1]


def across(node: Node) -> Sweep:
    """The line through a node that crosses its curve most squarely."""
    axis = int(np.abs(node.cycles.places(node.tangent)).argmin())
    return Sweep(axis, node.cycles.places(node.point)[1 - axis])
