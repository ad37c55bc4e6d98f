"""Bifurcation curves over two axes, each traced once however many points lead to it."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from scanner.analysis.bifurcation.branches import Bifurcation, edge_test, is_edge
from scanner.analysis.bifurcation.conditions import TOO_THIN, Critical, Spine, generic
from scanner.analysis.bifurcation.continuation import (
    LostCurveError,
    Node,
    Path,
    follow,
    follow_on,
    stacked,
    zeros,
)
from scanner.analysis.bifurcation.keeping import kept
from scanner.analysis.bifurcation.normal_forms import coefficient
from scanner.analysis.bifurcation.special import Special, special_points
from scanner.common.arrays import Values, stretches

_ASIDE = 1e-4  # a step off a point at which a curve ends


@dataclass(frozen=True)
class Curve:
    kind: str
    path: Path
    coefficients: Values  # the middle of a thin tongue has none
    special: list[Special]
    edges: list[slice]  # the stretches of nodes that bound a region in which a cycle is stable

    @classmethod
    def along(cls, kind: str, path: Path) -> "Curve":
        cycles, points = stacked(path.nodes)
        values = coefficient(kind, cycles, points, cycles.multipliers(points))
        values = np.where(
            [isinstance(node.condition, Spine) for node in path.nodes], np.nan, values
        )
        edges = stretches(is_edge(kind, cycles, points))
        return cls(kind, path, values, special_points(kind, path, values), edges)

    @property
    def period(self) -> int:
        return self.path.cycles.period

    @property
    def middles(self) -> list[Node]:
        """Lists one node of each of those stretches."""
        return [self.path.nodes[(part.start + part.stop) // 2] for part in self.edges]


class Atlas:
    """The curves by their period. With `marks_edges`, a node is put where each edge ends."""

    def __init__(self, *, marks_edges: bool) -> None:
        self.curves: dict[int, list[Curve]] = defaultdict(list)
        self._marks_edges = marks_edges

    def trace(self, seed: Bifurcation) -> Curve | None:
        """Returns the curve through a point, if it is not yet in the atlas."""
        try:
            if self._contains(seed.kind, seed) or self._contains(seed.kind, start := _start(seed)):
                return None
        except LostCurveError:
            return None
        return kept(
            f"{seed.kind} {self._marks_edges}", start, partial(self._from, seed.kind, start)
        )

    def _from(self, kind: str, start: Node) -> Curve | None:
        path = _to_tips(follow(start))
        if len(path.nodes) < 2:
            return None
        return Curve.along(kind, _with_ends_of_edges(kind, path) if self._marks_edges else path)

    def _contains(self, kind: str, at: Bifurcation | Node) -> bool:
        signature, known = at.cycles.signature(at.point), self.curves[at.cycles.period]
        return any(one.kind == kind and one.path.contains(at.point, signature) for one in known)


def _start(seed: Bifurcation) -> Node:
    node = seed.condition.correct(seed.point, generic(seed.point.size))
    if isinstance(node.condition, Critical) and not node.condition.is_clear(node):
        raise LostCurveError
    # A seed may be the very end of its curve, as a 1:1 resonance is of a Neimark-Sacker curve.
    for way in (node, node.reversed()):
        start = node.condition.correct(node.point + _ASIDE * way.tangent, way.tangent)
        if start.is_inside:
            return start
    raise LostCurveError


def _to_tips(path: Path) -> Path:
    """Where a tongue's edges can no longer be told apart, each goes on along its middle."""
    if TOO_THIN not in path.ends:
        return path
    before, first = _spine_from(path.nodes[0].reversed(), path.ends[0])
    after, last = _spine_from(path.nodes[-1], path.ends[1])
    return Path([*(node.reversed() for node in before[::-1]), *path.nodes, *after], (first, last))


def _spine_from(end: Node, reason: str) -> tuple[list[Node], str]:
    if reason == TOO_THIN and isinstance(fold := end.condition, Critical):
        with suppress(LostCurveError):
            spine = Spine(end.cycles, fold.left, fold.right, end.point)
            return follow_on(spine.correct(end.point, end.tangent))
    return [], reason


def _with_ends_of_edges(kind: str, path: Path) -> Path:
    def test(some: Sequence[Node]) -> Values:
        return edge_test(kind, *stacked(some))

    nodes = list(path.nodes)
    for i, node in reversed(zeros(path.nodes, test, 0)):
        nodes.insert(i + 1, node)
    return Path(nodes, path.ends)
