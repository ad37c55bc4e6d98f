"""Whether a delay equation's history has enough points. See `model/delays.py`.

On a moving orbit, the sections' polynomials must join smoothly. At a steady state they always do,
so the test is another: the feedback through the delays must be passed on faithfully at every
frequency where it is strong enough to make a root unstable. By the small-gain theorem, that is
where its gain reaches 1 (Desoer and Vidyasagar 2009, doi:10.1137/1.9780898719055).
"""

import logging
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend.blocks import BlockMap, identity_like, where
from scanner.backend.compiler.flow import FlowProgram
from scanner.backend.compiler.stepping import OF_FLOWS
from scanner.backend.engine import Engine
from scanner.common.arrays import Values
from scanner.common.warning import once_a_scan
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.settings import Cause, Regime
from scanner.model.delays import NODES, line_error, misfits
from scanner.model.map import Map

log = logging.getLogger(__name__)

MOST_ERROR = 1e-2
_LOOKS = 8  # at an orbit's history, each part of the way through another return
_DECAY, _DECAY_AT_REST = 1.5, 3  # e-folds in the time across a section, that are still exact
_GOLDEN = (5**0.5 - 1) / 2
_PHASES = np.geomspace(3, 18, 12)  # of a wave across a section: from exact to lost

Lines = tuple[tuple[int, int, int], ...]  # each one's first row, its end, and its variable's row


def _lines(model: Map) -> Lines:
    rows = model.rows
    return tuple((rows[n].start, rows[n].stop, rows[x].start) for n, x in model.lines.items())


def _crossing_times(model: Map, parameters: Values) -> tuple[Values, int]:
    """Returns the time across one section of each line, and the number of sections."""
    sections = model.sites[next(iter(model.lines))][0]
    return parameters[[model.parameters.index(x) for x in model.delays]].T / sections, sections


def root_errors(model: Map, parameters: Values, roots: Values) -> Values:
    """Says how far off exp(-root tau) is, for roots of shape (cell, root)."""
    times, sections = _crossing_times(model, parameters)
    return line_error(roots * times.max(axis=1, keepdims=True), sections)


def least_exponent(model: Map, fates: Fates) -> Values:
    """Below this, the decay of a line's own modes may hide the model's. Takes NumPy arrays."""
    longest = _crossing_times(model, fates.parameters)[0].max(axis=1)
    return -np.where(fates.regime == Regime.STEADY, _DECAY_AT_REST, _DECAY) / longest


def own_slopes(field: BlockMap, point: Array, *, own: int, lines: Lines) -> Array:
    """Returns those of the model's rates, by its variables and then by its delayed values."""
    axes = identity_like(point)
    directions = jnp.stack([axes[row] for row in (*range(own), *(line[0] for line in lines))])
    return field.slopes(field, point, directions)[1][:, :own]


def steady_errors(engine: Engine, model: Map, parameters: Values, points: Values) -> Values:
    """Returns the greatest error in the gain of the feedback, wherever that gain reaches 1."""
    own, lines = len(model.shown), _lines(model)
    slopes = engine.field().run(own_slopes, parameters, (points,), own=own, lines=lines).T
    slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
    present, delayed = slopes[..., :own], slopes[..., own:]
    times, sections = _crossing_times(model, parameters)
    resonances = np.abs(np.linalg.eigvals(present).imag) * (1 + 1e-9)
    tried = np.hstack([*(phase / times for phase in _PHASES), resonances])
    found = np.zeros(len(times))
    for frequency in np.maximum(tried, 1 / times.max(axis=1, keepdims=True)).T:
        waves = 1j * frequency[:, None]
        responses = np.linalg.solve(waves[..., None] * np.eye(own) - present, delayed)
        loop = np.abs(responses[:, [line[2] for line in lines]])
        gain = _radius(loop)
        error = _radius(loop * (1 + line_error(waves * times, sections)[:, None])) - gain
        found = np.fmax(found, np.where(gain >= 1, error, 0))
    return found


def _radius(matrices: Values) -> Values:
    is_scalar = matrices.shape[-1] == 1
    return matrices[:, 0, 0] if is_scalar else np.abs(np.linalg.eigvals(matrices)).max(axis=1)


def orbit_misfit(step: BlockMap, start: Array, *, lines: Lines) -> Array:
    """Every other turn takes a whole return. Those between stop after a share of its steps, which
    are short where the orbit is sharp."""
    assert step.flow
    most = jnp.full_like(start[0], step.flow.max_steps)

    def look(turn: Array, so_far: tuple[Array, Array, Array, Array]) -> tuple[Array, ...]:
        state, taken, worst, size = so_far
        is_whole, share = turn % 2 == 0, (turn // 2 + 1).astype(most.dtype) * _GOLDEN % 1
        trials = jnp.where(is_whole, most, jnp.ceil(share * taken))
        point, time, trials = step.of_flow(FlowProgram.part_way, state, trials, most * jnp.inf)
        each = [
            misfits(point[first:end].reshape(-1, NODES, len(most)), point[row], jnp).max(axis=0)
            for first, end, row in lines
        ]
        sizes = jnp.stack([jnp.abs(point[first:end]).max(axis=0) for first, end, _ in lines])
        state = where(is_whole & (time > 0), step.wrap(OF_FLOWS.sampled(point, time)), state)
        return state, trials, jnp.fmax(worst, jnp.stack(each)), jnp.fmax(size, sizes)

    zeros = jnp.zeros_like(start[: len(lines)])
    *_, worst, size = lax.fori_loop(0, 2 * _LOOKS, look, (start, most, zeros, zeros))
    return (worst / jnp.where(size > 0, size, 1)).max(axis=0)


def checked(engine: Engine, model: Map, fates: Fates) -> tuple[Fates, Values]:
    """Returns each cell's error too. A cell whose history is too coarse loses its verdict."""
    misfit = engine.compute(
        orbit_misfit, fates.parameters, (fates.point,), steps=2 * _LOOKS, lines=_lines(model)
    )
    misfit, found = engine.fetch((misfit, fates))
    errors = np.where(found.is_bounded, misfit, np.nan)
    if (is_steady := found.regime == Regime.STEADY).any():
        given = found.parameters[:, is_steady], found.point[:-1, is_steady]
        errors[is_steady] = steady_errors(engine, model, *given)
    is_coarse = warned(model, errors > MOST_ERROR)
    changed = {
        name: engine.device.upload(np.where(cells, new, old).astype(old.dtype))
        for name, cells, new in (
            ("regime", is_coarse, Regime.UNDECIDED),
            ("period", is_coarse, 0),
            ("cause", is_coarse, Cause.COARSE_HISTORY),
            ("error", is_coarse | (found.exponent < least_exponent(model, found)), np.inf),
        )
        for old in [getattr(found, name)]
    }
    return replace(fates, **changed), errors


def warned(model: Map, is_coarse: Values) -> Values:
    assert model.flow
    if is_coarse.any():
        _warn(model.name, model.flow.history)
    return is_coarse


@once_a_scan
def _warn(name: str, points: int) -> None:
    log.warning(
        "%d points are too few for the history of %s in some cells, which lack results. Set "
        "history = %d under [flow].",
        *(points, name, 2 * points),
    )
