"""What a window of samples says about an orbit that has reached no cycle."""

import numpy as np

from scanner.engine.engine import Engine
from scanner.measures.columns import Values
from scanner.measures.orbit.orbits import Orbits
from scanner.measures.orbit.sampling import Samples
from scanner.measures.orbit.settings import TOLERANCES, Regime

# A signed exponent must stretch or shrink a tangent by this many e-folds over the window, which
# neither shear nor a slow passage does, and must stand this many errors from zero.
_E_FOLDS = 8
_ERRORS = 3
# A fainter contraction counts too if it holds this steady, as it does on a long cycle.
_SURE_ERRORS = 30
# A zero exponent changes a tangent by less than this many e-folds over the window. Its error
# may be larger, since the estimate is pessimistic on a torus.
_FLAT_E_FOLDS = 0.2
_FLAT_ERROR_E_FOLDS = 0.5
_LARGEST_ZERO = 3e-4
# The two halves of a window on a torus span the same range, to this share of it.
_SAME_RANGE = 0.2


def judge(engine: Engine, orbits: Orbits, samples: Samples, steps: int, age: int | None) -> Values:
    """Each orbit's regime after a window of `steps`.

    In the last round `age` is the tangent's age at the window's middle. Shear makes a tangent on
    a torus grow like its age, so an exponent of about 1/age then counts as zero too.
    """
    exponent, error = samples.exponent, samples.error
    significant = least_signed(error, steps)
    zero, small = (
        min(e_folds / steps if age is None else 1.5 / age, _LARGEST_ZERO)
        for e_folds in (_FLAT_E_FOLDS, _FLAT_ERROR_E_FOLDS)
    )
    # An orbit that leaves a saddle, or escapes, has a positive exponent that its own range shows.
    widths = samples.high - samples.low
    spreading = np.log(widths[1] / widths[0])
    spreading = np.where(np.isfinite(spreading), spreading, 0).max(axis=0, initial=0) * 2 / steps
    is_stationary = _is_stationary(engine, orbits, samples)
    faint_but_sure = np.maximum(_SURE_ERRORS * error, 2 / steps)
    regime = np.select(
        [
            _is_on_a_cycle(engine, orbits, samples) | ~samples.is_smooth,
            (exponent > significant) & (exponent > 2 * spreading),
            (exponent < -significant) | (is_stationary & (exponent < -faint_but_sure)),
            (np.abs(exponent) < zero) & (error < small) & is_stationary,
        ],
        [Regime.UNDECIDED, Regime.CHAOTIC, Regime.LONG_PERIOD, Regime.QUASIPERIODIC],
        Regime.UNDECIDED,
    )
    return regime.astype(np.int8)


def least_signed(error: Values, steps: int) -> Values:
    """The least magnitude at which an exponent's sign can be trusted."""
    return np.maximum(_ERRORS * error, _E_FOLDS / steps)


def could_be_zero(samples: Samples, steps: int) -> Values:
    return np.abs(samples.exponent) + samples.error < _E_FOLDS / steps


def is_lingering(orbits: Orbits, samples: Samples, steps: int) -> Values:
    """Whether the orbit creeps so slowly past a cycle that the window cannot show a torus."""
    return orbits.gap * steps < _width(orbits, samples)


def is_running_away(orbits: Orbits, samples: Samples, start: Values) -> Values:
    """Still growing fast, and already far beyond anything that its start suggests."""
    earlier, later = samples.magnitudes
    far = 1e12 * np.maximum(1, np.abs(start).max(axis=0))
    return ((later > 10 * earlier) & (later > far) & (orbits.magnitude >= later)).any(axis=0)


def population_trends(engine: Engine, orbits: Orbits, samples: Samples) -> tuple[Values, Values]:
    """For each variable: whether it has died out, and whether it may be about to."""
    earlier, later = samples.magnitudes
    is_falling = (later <= earlier / 2) & (orbits.magnitude <= later)
    has_died = is_falling & (later <= TOLERANCES[engine.dtype].solved * orbits.peak)
    return has_died, is_falling & ~has_died & (later <= earlier / 10)


def _width(orbits: Orbits, samples: Samples) -> Values:
    return ((samples.high[1] - samples.low[1]) / orbits.size).max(axis=0)


def _is_on_a_cycle(engine: Engine, orbits: Orbits, samples: Samples) -> Values:
    """Whether the orbit repeats, and is not merely lying low between outbreaks."""
    tolerances = TOLERANCES[engine.dtype]
    repeats = orbits.gap <= tolerances.solved * np.maximum(_width(orbits, samples), tolerances.near)
    hidden = (samples.magnitudes[1] - orbits.magnitude) / orbits.peak
    return repeats & ~(hidden > _SAME_RANGE).any(axis=0)


def _is_stationary(engine: Engine, orbits: Orbits, samples: Samples) -> Values:
    (low, later_low), (high, later_high) = samples.low, samples.high
    shift = np.maximum(np.abs(later_low - low), np.abs(later_high - high))
    allowed = _SAME_RANGE * (later_high - later_low) + TOLERANCES[engine.dtype].near * orbits.peak
    return (shift <= allowed).all(axis=0)
