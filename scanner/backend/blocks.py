"""What a kernel is written in: the state of a block of cells, and the map that steps it.

A state is a tuple of groups, each of shape (variables, cells). A small map has one group for each
variable, which gives XLA the simplest loops. A large one has a single group, so that the number of
loops to compile does not grow with its dimension.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend.compiler import Program
from scanner.backend.compiler.flow import FlowProgram
from scanner.backend.compiler.program import Prepared
from scanner.backend.compiler.stacking import Stacks, stacked
from scanner.common.arrays import Values, short_way

State = tuple[Array, ...]

MOST_SEPARATE_VARIABLES = 4
Carry = TypeVar("Carry")

_SHORT_RUN = 8


def split(array: Array) -> State:
    """The groups of an array whose last two axes are variables and cells."""
    dimension = array.shape[-2]
    if dimension > MOST_SEPARATE_VARIABLES:
        return (array,)
    return tuple(array[..., i : i + 1, :] for i in range(dimension))


def join(state: State) -> Array:
    return jnp.concatenate(state, axis=-2)


def each(function: Callable[..., Array], *states: State) -> State:
    return tuple(function(*groups) for groups in zip(*states, strict=True))


def largest(state: State) -> Array:
    """Each cell's greatest magnitude, over the variables and any leading axes."""
    rows = [jnp.abs(group).reshape(-1, group.shape[-1]) for group in state]
    if sum(map(len, rows)) > MOST_SEPARATE_VARIABLES:
        return reduce(jnp.maximum, rows).max(axis=0)
    # `jnp.maximum` takes several instructions. The zero term brings back the NaN that this drops.
    magnitudes = [row for group in rows for row in group]
    return reduce(lambda a, b: lax.select(b > a, b, a + 0 * b), magnitudes)


def squared_length(state: State) -> Array:
    return reduce(jnp.add, map(jnp.square, state)).sum(axis=0)


def widen(low: State, high: State, state: State) -> tuple[State, State]:
    """Unlike `jnp.minimum` this ignores NaN, and so is one instruction."""
    return (
        each(lambda a, b: lax.select(b < a, b, a), low, state),
        each(lambda a, b: lax.select(b > a, b, a), high, state),
    )


def where(cells: Array, then: Any, otherwise: Any) -> Any:
    """Choose, cell by cell, between two like structures of arrays."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(cells, a, b), then, otherwise)


def first_of(*cases: tuple[Array | bool, Any], otherwise: Any) -> Array:
    """In each cell, the value of the first case whose condition holds."""
    for condition, value in reversed(cases):
        otherwise = jnp.where(condition, value, otherwise)
    return otherwise


def identity_like(like: Array) -> Array:
    size, cells = like.shape
    return jnp.broadcast_to(jnp.eye(size, dtype=like.dtype)[..., None], (size, size, cells))


def descending(keys: Sequence[Array], *values: Array) -> list[Array]:
    """The rows of `values`, sorted in each cell by the first key and then the next. Ties keep
    their order. Counting each row's betters needs no sort, which cannot be translated."""
    row = jnp.arange(len(keys[0]))
    precedes = (row[:, None] < row)[..., None]
    for key in reversed(keys):
        key = jnp.where(jnp.isnan(key), -jnp.inf, key)
        precedes = (key[:, None] > key) | ((key[:, None] == key) & precedes)
    is_at = precedes.sum(axis=0, dtype=jnp.int32) == row[:, None, None]
    return [jnp.where(is_at, rows, 0).sum(axis=1) for rows in values]


def common_divisor(one: Array, other: Array) -> Array:
    """The greatest, of whole numbers held as floats. By Lamé's theorem, 25 turns of Euclid's
    algorithm are enough for any two below 75,025."""

    def turn(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return where(pair[1] > 0, (pair[1], lax.rem(*pair)), pair)

    return lax.fori_loop(0, 25, turn, (one, other))[0]


def repeat(count: Array, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    """A loop whose length is not compiled in."""
    return lax.fori_loop(jnp.zeros_like(count), count, body, carry)


class Style(NamedTuple):
    """What a kernel must know of the back end that it is traced for."""

    polynomials: bool  # the map uses the compiler's own elementary functions
    flushes: bool  # the device itself takes subnormal numbers for 0
    in_lockstep: bool  # or else each cell has a thread, which leaves a loop when it is done
    run: int = 1  # turns of a loop between the tests of its count, which XLA leaves to the host
    stacks: bool = False  # a large map is computed on arrays; see `compiler/stacking.py`


@lru_cache(maxsize=8)
def _vectorised(program: Program, polynomials: bool, stacks: Stacks | None) -> Callable[..., Any]:
    """Jitted, so that the map and its derivative are traced once for all kernels."""
    if stacks:
        return jax.jit(
            jax.vmap(partial(stacks.step, polynomials=polynomials), in_axes=-1, out_axes=-1)
        )

    def map_step(state: Sequence[Array], prepared: Prepared) -> tuple[Array, ...]:
        return jax.vmap(partial(program.step, polynomials=polynomials))(state, prepared)

    return jax.jit(map_step)


@lru_cache(maxsize=32)
def _of_flow(
    program: FlowProgram, method: Callable[..., Any], polynomials: bool
) -> Callable[..., Any]:
    def of_cell(terms: Any, arrays: tuple[Array, ...]) -> Any:
        return method(program, program.equations(terms, polynomials), *arrays)

    return jax.jit(jax.vmap(of_cell, in_axes=(0, -1), out_axes=-1))


class BlockMap:
    """The `step` that a kernel receives: calling it takes every cell of the block one step on.

    Its loops suit themselves to the back end, so a kernel uses them in place of JAX's own.
    """

    def __init__(self, program: Program, style: Style, parameters: Sequence[Array]) -> None:
        self._given, program = program, program.compact if style.stacks else program
        self._program, self.style, self.parameters = program, style, tuple(parameters)
        self.flow, self.dtype, self.noise = program.flow, program.dtype, program.noise
        self.stepping, self.kind = program.stepping, program.kind
        self.circles, self.shallowest = program.circles, program.shallowest
        self.can_jump = program.can_jump
        self.clocks, self.directions = program.clocks.rows, program.directions
        stacks = stacked(program) if style.stacks else None
        self._is_stacked = stacks is not None
        prepare: Any = jnp.stack if self._is_stacked else jax.vmap(program.prepare)
        self._prepared = prepare(self.parameters)
        self._step = _vectorised(program, style.polynomials, stacks)

    def with_parameters(self, parameters: Sequence[Array]) -> "BlockMap":
        return BlockMap(self._given, self.style, parameters)

    def __call__(self, state: State) -> State:
        return self.wrap(self.unwrapped(state))

    def unwrapped(self, state: State) -> State:
        """The next state as the equations give it, which is the lift of a map on a circle."""
        if self._is_stacked:
            image: State = (self._step(*state, self._prepared),)
        else:
            image = _group(self._step(_variables(state), self._prepared))
        return image if self.style.flushes else each(_flushed, image)

    def push(self, state: State, tangents: State) -> tuple[State, State]:
        """One step of the state, and of several tangents along their first axis."""
        return jax.vmap(lambda t: jax.jvp(self, (state,), (t,)), out_axes=(None, 0))(tangents)

    def push_one(self, state: State, tangent: State) -> tuple[State, State]:
        if not self.flow:
            return jax.jvp(self, (state,), (tangent,))
        image, pushed = self.of_flow(FlowProgram.along, join(state), join(tangent))
        return self.wrap(split(image)), split(pushed)

    def of_flow(self, method: Callable[..., Any], *arrays: Any) -> Any:
        """A method of `FlowProgram`, for every cell."""
        return _of_flow(self._program, method, self.style.polynomials)(self._prepared, arrays)

    @property
    def can_slide(self) -> bool:
        return isinstance(self._program, FlowProgram) and self._program.can_slide

    @property
    def never_repeats(self) -> Array | bool:
        """In each cell, whether the map has a clock that never comes back."""
        has_clock = bool(self.clocks) and not self.flow
        return has_clock and self.parameters[self._program.clocks.period] == 0

    @property
    def is_clock(self) -> Values:
        """A column, with a row for each variable."""
        return np.isin(range(len(self.circles)), self.clocks)[:, None]

    def free(self, array: Array) -> Array:
        """Without the clocks' rows, on the axis before the cells'."""
        rows = (row for row in range(len(self.circles)) if row not in self.clocks)
        return jnp.stack([array[..., row, :] for row in rows], axis=-2) if self.clocks else array

    def push_free(self, state: State, vectors: Array) -> tuple[State, Array]:
        """`push`, for tangents of shape (vector, variable, cell) that have no rows for clocks."""
        for row in sorted(self.clocks):
            zeros = jnp.zeros_like(vectors[:, :1])
            vectors = jnp.concatenate(
                [p for p in (vectors[:, :row], zeros, vectors[:, row:]) if p.shape[1]], axis=1
            )
        state, tangents = self.push(state, split(vectors))
        return state, self.free(join(tangents))

    def iterate(self, state: State, steps: Array) -> State:
        if self.style.run > 1:  # plain steps are cheap, so their runs are longer
            take_run = partial(_run, turns=_SHORT_RUN, body=lambda _, state: self(state))
            runs, steps = steps // _SHORT_RUN, steps % _SHORT_RUN
            state = self.loop(jnp.int32(0), runs, lambda i, s: take_run(i, carry=s), state)
        return repeat(steps, lambda _, state: self(state), state)

    def loop(
        self, first: Array, last: Array, body: Callable[[Array, Carry], Carry], carry: Carry
    ) -> Carry:
        """A long loop, alike for all cells. Unrolled, a run could take XLA minutes to compile."""
        if (run := self.style.run) > 1:
            runs = (last - first) // run
            carry = repeat(runs, lambda i, c: _run(first + i * run, run, body, c), carry)
            first += runs * run
        return lax.fori_loop(first, last, body, carry)

    def each_for(self, turns: Array, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
        """A loop that each cell takes for its own number of turns."""

        def masked(index: Array, carry: Carry) -> Carry:
            return where(index < turns, body(index, carry), carry)

        if self.style.run > 1:
            runs = (turns.max() + (_SHORT_RUN - 1)) // _SHORT_RUN
            return repeat(runs, lambda i, c: _run(i * _SHORT_RUN, _SHORT_RUN, masked, c), carry)
        return repeat(turns.max(), masked if self.style.in_lockstep else body, carry)

    def until_done(
        self, goes_on: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        """A loop of short turns, which change nothing for a cell that no longer goes on."""
        run = min(self.style.run, _SHORT_RUN)
        turns = body if run == 1 else lambda c: lax.fori_loop(0, run, lambda _, c: body(c), c)
        return lax.while_loop(lambda c: goes_on(c).any(), turns, carry)

    def offset(self, point: Array, origin: Array) -> Array:
        """`displacement`, for whole arrays."""
        return join(self.displacement(split(point), split(origin)))

    def wrap(self, state: State) -> State:
        return self._on_circles(_onto_circle, state)

    def displacement(self, point: State, origin: State) -> State:
        """point - origin, the short way round on a circle."""
        return self._on_circles(short_way, each(jnp.subtract, point, origin))

    def _on_circles(self, function: Callable[[Array, float], Array], state: State) -> State:
        if not any(self.circles):
            return state
        if self._is_stacked:
            (values,) = state
            for length in filter(None, dict.fromkeys(self.circles)):
                is_on = np.array([[own == length] for own in self.circles])
                values = jnp.where(is_on, function(values, length), values)
            return (values,)
        pairs = zip(_variables(state), self.circles, strict=True)
        return _group([function(value, length) if length else value for value, length in pairs])


def _run(first: Array, turns: int, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    return lax.fori_loop(0, turns, lambda i, c: body(first + jnp.int32(i), c), carry)


@jax.custom_jvp
def _flushed(value: Array) -> Array:
    """A GPU keeps subnormal numbers, among which a dying population would stall for ever."""
    return jnp.where(jnp.abs(value) < jnp.finfo(value.dtype).tiny, 0, value)


_flushed.defjvps(lambda tangent, *_: tangent)


def _variables(state: State) -> list[Array]:
    return [variable for group in state for variable in group]


def _group(variables: Sequence[Array]) -> State:
    if len(variables) > MOST_SEPARATE_VARIABLES:
        return (jnp.stack(variables),)
    return tuple(variable[None] for variable in variables)


def _onto_circle(value: Array, length: float) -> Array:
    wrapped = value - length * jnp.floor(value * (1 / length))
    # Rounding can leave the result just outside [0, length), which means 0. The slope stays 1.
    outside = (wrapped < 0) | (wrapped >= length)
    return wrapped - jax.lax.stop_gradient(jnp.where(outside, wrapped, 0))
