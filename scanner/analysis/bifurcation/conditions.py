"""The conditions that single out a curve of cycles: a line, or a kind of bifurcation.

A critical multiplier makes the cyclic matrix singular. Bordered by one more row and column it is
regular again, and one entry of its solution is a smooth function that is 0 just there (Govaerts
2000, doi:10.1137/1.9780898719543). Each step renews the borders from the last null vectors, which
keeps the matrix far from singular.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np

from scanner.analysis.bifurcation.continuation import (
    NEARLY_SHRUNK,
    Condition,
    Equations,
    Node,
    factorise,
)
from scanner.analysis.bifurcation.cycles import DIES, MEETS_BORDER, SHRINKS, Cycles
from scanner.analysis.bifurcation.cyclic import Bordered
from scanner.analysis.bifurcation.spectra import (
    FLIP,
    FOLD,
    PAIRS,
)
from scanner.analysis.bifurcation.stepper import PLACES, Local
from scanner.common.arrays import Values

LOSES_STABILITY = "loses its stability"
TOO_THIN = "its tongue is too thin to have two edges"
WIDENS = "its tongue widens"

# A tongue's edge is told from its middle by a force on the phase. Below this, rounding decides.
_FAINTEST_FORCE = 1e-7
_CLEAR_FORCE, _TIP = 1e-5, 3e-3
_HASTE = 3  # of a branch that is followed only to find where it loses its stability
_SLIDING = 0.02  # the axis's share of a tangent


def turns_real(cycles: Cycles) -> str:
    return f"its {cycles.spectra.name} become real"


@lru_cache(maxsize=64)
def generic(*shape: int) -> Values:
    """Numbers in no relation to any map, and the same in every run."""
    return np.random.default_rng(0).normal(size=shape)


def along(index: int, size: int) -> Values:
    return (np.arange(size) == index).astype(float)


def unit_vector(vector: Values) -> Values:
    return vector / np.sqrt(vector @ vector)


def _by_unknowns(cycles: Cycles, slopes: Values) -> Values:
    """From slopes at each of the cycle's points, on the last two axes, to slopes by a point."""
    by_state = slopes[..., :-PLACES].reshape(*slopes.shape[:-2], cycles.size)
    return np.concatenate([by_state, slopes[..., -PLACES:].sum(axis=-2)], axis=-1)


@dataclass(frozen=True)
class Line(Condition):
    """A branch of cycles along one axis, with the other held."""

    axis: int
    other: float
    longest_step: float = 0.01
    while_stable: bool = False

    def start(self, point: Values) -> Node:
        """At a fold the axis cannot serve as the normal, so any other direction does."""
        normal = along(self.cycles.size + self.axis, point.size) + 1e-3 * generic(point.size)
        return self.correct(point, normal)

    @property
    def resolution(self) -> float:
        return self.longest_step * (_HASTE if self.while_stable else 1)

    @property
    def shortest_step(self) -> float:
        return super().shortest_step * (_HASTE**4 if self.while_stable else 1)

    @property
    def most_sag(self) -> float:
        return super().most_sag * (_HASTE**2 if self.while_stable else 1)

    def equations(self, point: Values, local: Local) -> Equations:
        index = self.cycles.size + 1 - self.axis
        return Equations(
            point[index : index + 1] - self.other, along(index, point.size)[None], self
        )

    def reach(self, node: Node) -> float:
        """Across a thin tongue, the cycle slides round until each point takes its neighbour's
        place, and passes two folds on the way."""
        is_sliding = abs(node.tangent[self.cycles.size + self.axis]) < _SLIDING
        return self.cycles.spacing(node.point) / 5 if is_sliding else super().reach(node)

    def halt(self, node: Node) -> str:
        if self.while_stable and self.cycles.spectra.stability(node.multipliers[None])[0] < 0:
            return LOSES_STABILITY
        return super().halt(node)


@dataclass(frozen=True)
class Critical(Condition):
    """A multiplier is 1, or -1, or a pair lies on the unit circle; or an eigenvalue is 0, or a pair
    lies on the imaginary axis.

    A pair has one more unknown, which gives the quadratic equation that it obeys. The multiplier is
    then kept as a symbol μ, and each number as its two parts a + bμ. Unlike complex numbers, these
    stay regular where the pair meets on the real axis.
    """

    kind: str
    left: Values
    right: Values
    curvature: float = 0.0  # along the null vector; a fold's changes sign at a cusp

    @classmethod
    def of(cls, cycles: Cycles, kind: str) -> Self:
        """Near a singular matrix, any borders give good null vectors."""
        return cls(cycles, kind, *generic(2, cycles.size))

    def equations(self, point: Values, local: Local) -> Equations:
        cycles, is_pair = self.cycles, self.kind in PAIRS
        period, size, parts = cycles.period, cycles.size, 1 + is_pair
        factors = factorise(self._matrix(point, local.jacobians))
        last = np.eye(parts * (size + 1), parts, -parts * size)
        right, left = factors.solve(last[:, 0]), factors.solve(last, transposed=True)
        values, right = right[-parts:], right[:-parts].reshape(size, parts)
        left = left[:-parts].reshape(period, -1, parts, parts)

        directions = np.zeros((parts, period, cycles.stepper.dimension + PLACES))
        directions[..., :-PLACES] = right.T.reshape(parts, period, -1)
        site = cycles.site(point)
        bends = cycles.stepper.bend(site, directions, is_fixed=cycles.is_fixed, of_images=False)
        slopes = _by_unknowns(cycles, -np.einsum("kiae,akiz->ekz", left, bends))
        companion, its_slope = cycles.spectra.companion(point[-1])
        real_part = np.array([1, companion[1, 1] / 2][:parts])
        borders = (left[:, :, 0] @ real_part).ravel(), right @ real_part
        new_left, new_right = map(unit_vector, borders)
        renewed = Critical(
            cycles,
            self.kind,
            new_left,
            new_right,
            float(slopes[0, :size] @ new_right) / cycles.spectra.rate,
        )
        if not is_pair:
            return Equations(values, slopes, renewed)
        by_pair = np.einsum("iae,ab,ib->e", left[-1], its_slope, right[: left.shape[1]])
        return Equations(values, np.column_stack([slopes, by_pair]), renewed, np.zeros((size, 1)))

    def _matrix(self, point: Values, jacobians: Values) -> Bordered:
        cycles, column, row = self.cycles, self.left[:, None], np.append(self.right, 0)
        if self.kind not in PAIRS:
            corner = -cycles.corner if self.kind == FLIP else cycles.corner
            return Bordered(jacobians, corner, column, row[None])
        corner = _in_parts(cycles.identity, cycles.spectra.companion(point[-1])[0])
        return Bordered(_in_parts(jacobians), corner, _in_parts(column), _in_parts(row[None]))

    def bounds(self, point: Values, local: Local | None) -> dict[str, Values]:
        found = super().bounds(point, local)
        if self.kind in PAIRS:
            found[turns_real(self.cycles)] = self.cycles.spectra.rotation(point[-1:])
        return found

    def halt(self, node: Node) -> str:
        is_faint = self.kind == FOLD and self._force(node) < _FAINTEST_FORCE
        return self.why_stuck(node) if is_faint else super().halt(node)

    def why_stuck(self, node: Node) -> str:
        is_thin = not self.is_clear(node) and node.gap >= NEARLY_SHRUNK
        return TOO_THIN if is_thin else super().why_stuck(node)

    def is_clear(self, node: Node) -> bool:
        """Whether a curve can safely start here."""
        return self.kind != FOLD or self._force(node) > _CLEAR_FORCE

    def _force(self, node: Node) -> float:
        if self.cycles.is_steady:  # it has no phase
            return np.inf
        return float(1 / np.linalg.norm(node.response[: self.cycles.size]))


def _in_parts(matrix: Values, factor: Values | None = None) -> Values:
    """The Kronecker product with a 2 x 2 factor, by default the identity."""
    product = matrix[..., :, None, :, None] * (np.eye(2) if factor is None else factor)[:, None]
    return product.reshape(*matrix.shape[:-2], 2 * matrix.shape[-2], -1)


@dataclass(frozen=True)
class Spine(Condition):
    """The middle of a tongue whose edges are too close together to be told apart.

    Towards its tip, a tongue of period q narrows as a high power of the distance, and so does the
    force that locks the cycle's phase. Every phase then solves the equations as well as any other.
    This condition just keeps the phase of the step before.
    """

    left: Values
    phase: Values
    anchor: Values
    force: float = 0.0

    def equations(self, point: Values, local: Local) -> Equations:
        cycles, last = self.cycles, along(self.cycles.size, self.cycles.size + 1)
        row = np.append(self.phase, 0)[None]
        factors = factorise(Bordered(local.jacobians, cycles.identity, self.left[:, None], row))
        right, left = factors.solve(last), factors.solve(last, transposed=True)
        renewed = Spine(
            cycles, unit_vector(left[:-1]), unit_vector(right[:-1]), point.copy(), abs(right[-1])
        )
        slopes = np.append(self.phase, np.zeros(PLACES))[None]
        return Equations(slopes @ (point - self.anchor), slopes, renewed)

    def halt(self, node: Node) -> str:
        return SHRINKS if node.gap < _TIP else WIDENS if self.force > _CLEAR_FORCE else ""


@dataclass(frozen=True)
class Crossing(Condition):
    """Two branches cross along an axis, so the cycle's equations have two null vectors there.

    As in Moore's method (1980, Numer. Funct. Anal. Optim. 2), one more unknown unfolds the
    crossing and makes the equations regular. It is 0 at a true crossing.
    """

    axis: int
    left: Values
    rights: Values

    @classmethod
    def near(cls, cycles: Cycles, axis: int, point: Values) -> Condition:
        found: Condition = cls(cycles, axis, generic(cycles.size), generic(2, cycles.size + 1))
        local = cycles.evaluate(point)
        for _ in range(3):
            found = found.equations(point, local).renewed
        return found

    def equations(self, point: Values, local: Local) -> Equations:
        cycles, size = self.cycles, self.cycles.size
        columns = np.column_stack([local.slopes[..., self.axis - PLACES].ravel(), self.left])
        rows = np.pad(self.rights, [(0, 0), (0, 1)])
        factors = factorise(Bordered(local.slopes[..., :-PLACES], cycles.corner, columns, rows))
        last = np.eye(size + 2, 2, -size)
        rights, left = factors.solve(last).T, factors.solve(last[:, 1], transposed=True)[:size]
        directions = np.zeros((2, cycles.period, cycles.stepper.dimension + PLACES))
        directions[..., :-PLACES] = cycles.held(rights)
        directions[..., self.axis - PLACES] = rights[:, size, None]
        site = cycles.site(point)
        bends = cycles.stepper.bend(site, directions, is_fixed=cycles.is_fixed, of_images=True)
        slopes = _by_unknowns(cycles, -np.einsum("ki,akiz->akz", cycles.held(left), bends))
        renewed = replace(self, left=unit_vector(left), rights=np.linalg.qr(rights[:, :-1].T)[0].T)
        return Equations(
            rights[:, -1], np.pad(slopes, [(0, 0), (0, 1)]), renewed, self.left[:, None]
        )

    def bounds(self, point: Values, local: Local | None) -> dict[str, Values]:
        unfolded = {"its branches no longer cross": 1e-8 - np.abs(point[-1:])}
        return super().bounds(point, local) | unfolded


@dataclass(frozen=True)
class Extinction(Condition):
    """A population of an equilibrium is 0."""

    row: int

    def equations(self, point: Values, local: Local) -> Equations:
        return Equations(point[self.row, None], along(self.row, point.size)[None], self)

    def bounds(self, point: Values, local: Local | None) -> dict[str, Values]:
        found = super().bounds(point, local)
        living = point + along(self.row, point.size)
        return found | {DIES: living[: self.cycles.size][self.cycles.alive]}


@dataclass(frozen=True)
class Turning(Condition):
    """Along the dose, one variable of an equilibrium stands still."""

    heading: Values  # of the branch along the dose

    @classmethod
    def of(cls, cycles: Cycles) -> Self:
        return cls(cycles, generic(cycles.size + 1))

    @classmethod
    def test(cls, cycles: Cycles, points: Values) -> Values:
        """The numerator, by Cramer's rule, of the variable's slope."""
        row, dose = cls._indices(cycles)
        slopes = cycles.evaluate(points).slopes[..., 0, :, :]
        matrix = slopes[..., :-PLACES] - cycles.corner
        matrix[..., row] = slopes[..., dose]
        sign, logarithm = np.linalg.slogdet(matrix)
        return sign * np.exp(logarithm.clip(-700, 700))

    @staticmethod
    def _indices(cycles: Cycles) -> tuple[int, int]:
        """Of the variable and the dose, in a point."""
        job = cycles.stepper.job
        settings, names = job.settings("paradox"), [axis.name for axis in job.axes]
        return job.model.variables.index(settings["of"]), cycles.size + names.index(
            settings["dose"]
        )

    def equations(self, point: Values, local: Local) -> Equations:
        cycles, size, (row, dose) = self.cycles, self.cycles.size, self._indices(self.cycles)
        blocks, column = local.slopes[..., :-PLACES], local.slopes[0, :, dose, None]
        factors = factorise(Bordered(blocks, cycles.corner, column, self.heading[None]))
        heading = factors.solve(along(size, size + 1))
        left = factors.solve(along(row, size + 1), transposed=True)[:size]
        direction = np.pad(heading[:size], (0, PLACES)) + heading[-1] * along(dose, point.size)
        bend = cycles.stepper.bend(
            cycles.site(point), direction[None], is_fixed=cycles.is_fixed, of_images=True
        )
        return Equations(heading[row, None], -left @ bend, Turning(cycles, unit_vector(heading)))


@dataclass(frozen=True)
class OnBorder(Condition):
    """One of the cycle's points lies on a border of its piece."""

    which: int
    switch: int

    def equations(self, point: Values, local: Local) -> Equations:
        slopes = np.zeros_like(local.margin_slopes[:, 0])
        slopes[self.which] = local.margin_slopes[self.which, self.switch]
        steepness = np.linalg.norm(slopes)
        values = local.margins[self.which, self.switch, None] / steepness
        return Equations(values, _by_unknowns(self.cycles, slopes[None] / steepness), self)

    def bounds(self, point: Values, local: Local | None) -> dict[str, Values]:
        found = super().bounds(point, local)
        found[MEETS_BORDER].reshape(self.cycles.sides.shape)[self.which, self.switch] = np.inf
        return found
