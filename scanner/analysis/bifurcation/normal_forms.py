"""The coefficients of each bifurcation's normal form, and what they mean.

The forms are listed in docs/reference/bifurcations.md, and their analysis is in Kuznetsov and
Meijer (2019, doi:10.1017/9781108585804). Some terms of a normal form depend on the coordinates that
were chosen for it. Only those that do not are reported, or combinations that do not.
"""

import cmath
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scanner.analysis.bifurcation.centre_manifold import Centre, Reduction
from scanner.analysis.bifurcation.cycles import Cycles
from scanner.analysis.bifurcation.spectra import (
    BRANCH,
    FLIP,
    FOLD,
    HOPF,
    NEIMARK_SACKER,
    NEUTRAL,
    PAIRS,
)
from scanner.common.arrays import Values

CUSP, GENERALIZED_FLIP, CHENCINER = "cusp", "generalized flip", "Chenciner"
FOLD_FLIP, FOLD_NS, FLIP_NS, NS_NS = "fold-flip", "fold-ns", "flip-ns", "ns-ns"

BOGDANOV_TAKENS, BAUTIN, FOLD_HOPF, HOPF_HOPF = (
    "Bogdanov-Takens",
    "Bautin",
    "fold-Hopf",
    "Hopf-Hopf",
)

_CANCELLED = 1e-9  # terms that cancel to this share, 100 times the point's error, sum to 0
_ANY, _ANOTHER = cmath.exp(1j), cmath.exp(2**0.5 * 1j)  # in no resonance

Coefficients = dict[str, Values]


def coefficient(kind: str, cycles: Cycles, points: Values, multipliers: Values) -> Values:
    """NaN where a further multiplier is critical, so that this normal form does not apply."""
    if kind not in (FOLD, BRANCH, FLIP, *PAIRS):
        return np.full(len(points), np.nan)
    spectra, typical = cycles.spectra, {FLIP: -1, NEIMARK_SACKER: _ANY, HOPF: 1j}
    centre = _centre((typical.get(kind, spectra.at_fold),), cycles, multipliers)
    if kind in (FOLD, BRANCH):
        values = Reduction(cycles, points, centre, 2).term(0, 0, 0).real
    else:
        form = Reduction(cycles, points, centre, 3)
        cubic = form.term(0, 0, 0, 0) if kind == FLIP else form.relative(0, 0, 0, 1)
        is_cancelled = np.abs(cubic.real) <= _CANCELLED * (np.abs(cubic) + form.curvature**2)
        values = np.where(is_cancelled, 0, cubic.real)
        values /= form.frequency if kind == HOPF else 1
    critical = (np.abs(spectra.growth(multipliers)) < NEUTRAL).sum(axis=1)
    is_double = spectra.rotation(points[:, -1]) < _CANCELLED if kind in PAIRS else False
    return np.where((critical > len(centre.pattern)) | is_double, np.nan, values)


def criticality(kind: str, value: float) -> str | None:
    if kind not in (FLIP, *PAIRS):
        return None
    if not abs(value) > 0:
        return "degenerate"
    return "supercritical" if (value > 0) == (kind == FLIP) else "subcritical"


def _centre(typical: tuple[complex, ...], cycles: Cycles, multipliers: Values) -> Centre:
    """A complex value stands for a pair. Of two pairs, the one that turns more slowly is first."""
    misses = np.where(multipliers.imag > 0, np.abs(cycles.spectra.growth(multipliers)), np.inf)
    nearest = misses.argsort(axis=1)[:, : np.count_nonzero(np.imag(typical))]
    pairs = np.take_along_axis(multipliers, nearest, axis=1)
    if cycles.is_steady:
        critical = iter(1j * np.sort(pairs.imag).T)
    else:
        critical = iter(np.exp(1j * np.sort(np.angle(pairs))).T)
    pattern, columns = [], []
    for value in typical:
        found = next(critical) if value.imag else np.full(len(multipliers), value + 0j)
        pattern += [value, value.conjugate()] if value.imag else [value]
        columns += [found, found.conj()] if value.imag else [found]
    return Centre(tuple(pattern), np.column_stack(columns), cycles.is_steady)


def _chenciner(form: Reduction) -> Coefficients:
    cubic, quintic = form.relative(0, 0, 0, 1), form.relative(0, 0, 0, 0, 1, 1)
    return {"c": quintic.real + cubic.imag**2 / 2}


def _one_to_one(form: Reduction) -> Coefficients:
    return {"a": form.term(1, 0, 0), "b": form.term(1, 0, 1) + 2 * form.term(0, 0, 0)}


def _one_to_two(form: Reduction) -> Coefficients:
    return {"c": form.term(1, 0, 0, 0), "d": form.term(1, 0, 0, 1) + 3 * form.term(0, 0, 0, 0)}


def _one_to_three(form: Reduction) -> Coefficients:
    return {"b": np.abs(form.term(0, 1, 1)), "c": form.relative(0, 0, 0, 1)}


def _one_to_four(form: Reduction) -> Coefficients:
    cubic, locking = form.relative(0, 0, 0, 1), np.abs(form.term(0, 1, 1, 1))
    return {"a": cubic.real / locking, "b": cubic.imag / locking, "d": locking}


def _with_fold(form: Reduction, square: tuple[int, int]) -> Coefficients:
    """`square` is the monomial of the other mode's squared amplitude. Two further terms of that
    mode's equation can be traded for a change in d."""
    a, b, e = form.term(0, 0, 0).real, form.term(0, *square).real, form.relative(1, 0, 1)
    f, g = form.relative(1, 0, 0, 1).real + e.imag**2 / 2, form.relative(1, 1, *square).real
    d = form.term(0, 0, *square) + 2 * (b * f - g * (a - e.real)) / e.real
    return {"a": a, "b": b, "c": form.term(0, 0, 0, 0), "d": d, "e": e}


def _two_modes(form: Reduction, first: tuple[int, int], second: tuple[int, int]) -> Coefficients:
    """Each mode is given by the monomial of its squared amplitude."""
    modes = (first, second)
    terms = (form.relative(own[0], *sorted((own[0], *by))) for own in modes for by in modes)
    return dict(zip("abcd", terms, strict=True))


class Form(NamedTuple):
    """Of a codimension-2 point."""

    centre: tuple[complex, ...]
    order: int
    read: Callable[[Reduction], Coefficients]  # whose real parts count
    meaning: str  # which one of the `cases` follows
    decider: Callable[..., float] = lambda **_: -1  # of the coefficients
    cases: tuple[str, str] = ("", "")  # where that is negative, and positive

    def coefficients(self, cycles: Cycles, point: Values) -> dict[str, float]:
        centre = _centre(self.centre, cycles, cycles.multipliers(point[None]))
        found = self.read(Reduction(cycles, point[None], centre, self.order))
        return {name: float(values[0].real) for name, values in found.items()}

    def explain(self, coefficients: dict[str, float]) -> str:
        value = self.decider(**coefficients) if np.isfinite([*coefficients.values()]).all() else 0
        case = self.cases[value > 0] if abs(value) > 0 else "Its normal form is degenerate."
        return f"{self.meaning} {case}".strip()


_CIRCLE = tuple(f"The invariant circle born nearby {verb}." for verb in ("attracts", "repels"))
_OF_CYCLES = {
    CUSP: Form(
        (1,),
        3,
        lambda form: {"c": form.term(0, 0, 0, 0)},
        "Two folds meet, with three cycles between them.",
        lambda c: c,
        ("The outer two attract, which gives hysteresis.", "Only the middle one attracts."),
    ),
    GENERALIZED_FLIP: Form(
        (-1,),
        5,
        lambda form: {"c": form.term(0, 0, 0, 0, 0, 0)},
        "The flip turns subcritical, and a fold curve of the doubled cycle starts.",
        lambda c: c,
        ("The larger of its two cycles repels.", "The larger of its two cycles attracts."),
    ),
    CHENCINER: Form(
        (_ANY,),
        5,
        _chenciner,
        "The Neimark-Sacker bifurcation turns subcritical, and two invariant circles coexist.",
        lambda c: c,
        ("The outer one attracts.", "The outer one repels."),
    ),
    "1:1": Form(
        (1, 1),
        2,
        _one_to_one,
        "A Neimark-Sacker curve ends on a fold, as does a homoclinic tangle.",
        lambda a, b: a * (b - 2 * a),
        (_CIRCLE[0], _CIRCLE[1]),
    ),
    "1:2": Form(
        (-1, -1),
        3,
        _one_to_two,
        "A Neimark-Sacker curve ends on a flip.",
        lambda c, d: c,
        ("One of the doubled cycle starts there.", "The doubled cycle is a saddle."),
    ),
    "1:3": Form(
        (cmath.exp(2j * cmath.pi / 3),),
        3,
        _one_to_three,
        "A saddle of three times the period passes through, and breaks up the invariant circle.",
        lambda b, c: c - b**2,
        (_CIRCLE[0], _CIRCLE[1]),
    ),
    "1:4": Form(
        (1j,),
        3,
        _one_to_four,
        "Cycles of four times the period branch off.",
        lambda a, b, d: a**2 + b**2 - 1,
        ("One is a saddle on every side.", "They fill a tongue between two folds."),
    ),
    FOLD_FLIP: Form(
        (1, -1),
        3,
        lambda form: _with_fold(form, (1, 1)),
        "A flip curve touches a fold.",
        lambda b, e, **_: b * e,
        ("A Neimark-Sacker curve of the doubled cycle starts.", "The doubled cycle is a saddle."),
    ),
    FOLD_NS: Form(
        (1, _ANY),
        3,
        lambda form: _with_fold(form, (1, 2)),
        "A Neimark-Sacker curve touches a fold.",
        lambda b, e, **_: b * e,
        ("The invariant circle can give way to a torus.", "The invariant circle is a saddle."),
    ),
    FLIP_NS: Form(
        (-1, _ANY),
        3,
        lambda form: _two_modes(form, (0, 0), (1, 2)),
        "A doubled cycle and an invariant circle are born together, and can join as two circles.",
    ),
    NS_NS: Form(
        (_ANY, _ANOTHER),
        3,
        lambda form: _two_modes(form, (0, 1), (2, 3)),
        "Two invariant circles are born together, and can join as a torus.",
    ),
}
_OF_STEADY_STATES = {
    CUSP: _OF_CYCLES[CUSP]._replace(
        centre=(0,), meaning="Two folds meet, with three steady states between them."
    ),
    BOGDANOV_TAKENS: Form(
        (0, 0),
        2,
        _one_to_one,
        "A Hopf curve ends on a fold, as does a curve of homoclinic orbits.",
        lambda a, b: a * b,
        ("The cycle born nearby attracts.", "The cycle born nearby repels."),
    ),
    BAUTIN: Form(
        (1j,),
        5,
        lambda form: {"c": form.term(0, 0, 0, 0, 1, 1) / form.frequency},
        "The Hopf bifurcation turns subcritical, and a fold curve of cycles starts.",
        lambda c: c,
        ("The outer of its two cycles attracts.", "The outer of its two cycles repels."),
    ),
    FOLD_HOPF: Form(
        (0, 1j),
        2,
        lambda form: {"a": form.term(0, 0, 0), "b": form.term(0, 1, 2), "e": form.term(1, 0, 1)},
        "A Hopf curve touches a fold.",
        lambda b, e, **_: b * e,
        ("The cycle can give way to a torus.", "The cycle is a saddle."),
    ),
    HOPF_HOPF: Form(
        (1j, math.pi * 1j),
        3,
        lambda form: _two_modes(form, (0, 1), (2, 3)),
        "Two cycles are born together, and can join as a torus.",
    ),
}


def form_of(name: str, cycles: Cycles) -> Form:
    return (_OF_STEADY_STATES if cycles.is_steady else _OF_CYCLES)[name]
