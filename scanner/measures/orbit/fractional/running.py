"""The kernels that iterate a fractional map. Their `step` is the ordinary map, and they keep the
modes apart from the variables, which spares copying them in every step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from scanner.backend.blocks import BlockMap, repeat, widen
from scanner.backend.compiler.elementary import log
from scanner.measures.orbit.fates import Held
from scanner.measures.orbit.sampling import STRIDE, Piece
from scanner.model.fractional import gains, remembering

RECORDED = 128  # steps in a call

Rows = tuple[int, ...]  # of the parameters, that hold the orders


class State(NamedTuple):
    variables: Held
    modes: Held  # of shape (variable, mode, cell)


def _stepper(step: BlockMap, orders: Rows) -> Callable[[State], State]:
    shares = gains(jnp.stack([step.parameters[row] for row in orders]), jnp)
    return lambda x: State(*remembering(x.variables, step(x.variables), x.modes, shares))


def advance(step: BlockMap, state: State, steps: Array, *, orders: Rows) -> State:
    take_step = _stepper(step, orders)
    return repeat(steps, lambda _, x: take_step(x), state)


def forget(step: BlockMap, state: State, steps: Array, share: Array, *, orders: Rows) -> State:
    """Takes so many steps, and then removes a share of each mode's mean over them."""
    take_step = _stepper(step, orders)

    def add(index: Array, so_far: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        time = (index.astype(step.dtype) + 0.5) / steps.astype(step.dtype)
        state, weight = take_step(so_far[0]), (time * (1 - time)) ** 4
        return state, so_far[1] + weight * state.modes, so_far[2] + weight

    first = (state, jnp.zeros_like(state.modes), jnp.zeros((), step.dtype))
    state, sums, total = repeat(steps, add, first)
    return state._replace(modes=state.modes - share / total * sums)


def record(step: BlockMap, state: State, *, orders: Rows) -> tuple[State, Array]:
    take_step = _stepper(step, orders)
    return lax.scan(lambda x, _: (take_step(x), x.variables), state, length=RECORDED)


class Window(NamedTuple):
    state: State
    tangent: State
    growth: Held  # the logarithm of the tangent's length, since it began
    growths: Held  # summed under each column of weights
    mean: Held
    low: Held  # of shape (half of the window, variable, cell)
    high: Held


def sample(step: BlockMap, window: Window, piece: Piece, *, orders: Rows) -> Window:
    take_step, weights = _stepper(step, orders), piece.weights

    def push(_: Array, so_far: tuple[State, State, Array, Array, Array]) -> tuple:
        state, tangent = jax.jvp(take_step, so_far[:1], so_far[1:2])
        return state, tangent, so_far[2] + state.variables, *widen(*so_far[3:], state.variables)

    def take_chunk(index: Array, old: Window) -> Window:
        here = old.state.variables
        first = (old.state, old.tangent, jnp.zeros_like(here), here, here)
        state, tangent, total, low, high = lax.fori_loop(0, STRIDE, push, first)
        length = jnp.maximum(*(jnp.abs(x).max(axis=range(x.ndim - 1)) for x in tangent))
        growth, weight, shrink = log(length), weights.at(index) * weights.share, 1 / length
        is_own = (jnp.arange(2) == (piece.is_past_middle | (index >= piece.ends[1])))[:, None, None]
        return Window(
            state,
            State(*(x * shrink for x in tangent)),
            old.growth + growth,
            old.growths + weight[:, None] * growth * (1 / STRIDE),
            old.mean + weight[0] * total * (1 / STRIDE),
            jnp.where(is_own & (low < old.low), low, old.low),
            jnp.where(is_own & (high > old.high), high, old.high),
        )

    return repeat(piece.ends[2], take_chunk, window)
