"""An independent judge of periods on the reference plane: a long plain run and a recurrence test.

It shares no code with the scanner, and uses XLA's own exp.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

STEPS = 64_000
LONGER = 100  # next to a bifurcation the plain run has not settled either
NUDGES = 512  # starts that differ by rounding; enough to find an attractor that wins 1% of them


@jax.jit
def _periods(r, b, x, steps):
    def step(_, state):
        x, y = state
        attacks = b * 100 * x * y / (1 + 0.03 * x + b * x * x)
        return x * jnp.exp(r * (1 - x / 5) - attacks), -x * jnp.expm1(-attacks)

    def look(lag, carry):
        state, period = carry
        x, y = state = step(lag, state)
        returned = (jnp.abs(x - x0) <= 1e-8 * x0) & (jnp.abs(y - y0) <= 1e-8 * y0)
        return state, jnp.where(returned & (period == 0), lag, period)

    x0, y0 = jax.lax.fori_loop(0, steps, step, (x, jnp.ones_like(x)))
    return jax.lax.fori_loop(1, 65, look, ((x0, y0), jnp.zeros(x.shape, int)))[1]


def plain_periods(r, b, steps=STEPS, x=2.5):
    with jax.enable_x64(True):
        return np.array(_periods(r, b, x * np.ones_like(r), steps))


@dataclass
class Score:
    cells: int
    periodic: int  # by the reference
    wrong: int  # periodic cells given another period, or none
    false: int  # cells given a period that the reference does not find


def judge(r, b, periods):
    """Scores against the plain run; after disputes are rerun longer; and with cells set apart
    in which rounding alone makes the reference itself find the reported period."""

    def score(truth, counted):
        differs = counted & (periods != truth)
        wrong, false = differs & (truth > 0), differs & (periods > 0)
        return Score(r.size, int((truth > 0).sum()), int(wrong.sum()), int(false.sum()))

    counted = np.ones(r.size, bool)
    truth = plain_periods(r, b)
    scores = {f"{STEPS:,} steps": score(truth, counted)}

    disputed = periods != truth
    truth[disputed] = plain_periods(r[disputed], b[disputed], STEPS * LONGER)
    scores[f"disputes rerun {LONGER} times longer"] = score(truth, counted)

    suspects = np.flatnonzero((periods != truth) & (periods > 0))
    starts = np.tile(2.5 * (1 + 1e-14 * np.arange(1, NUDGES + 1)), suspects.size)
    nudged = plain_periods(r[suspects].repeat(NUDGES), b[suspects].repeat(NUDGES), x=starts)
    by_rounding = (nudged.reshape(-1, NUDGES) == periods[suspects, None]).any(axis=1)
    counted[suspects[by_rounding]] = False
    scores["and cells that rounding decides set apart"] = score(truth, counted)
    return scores
