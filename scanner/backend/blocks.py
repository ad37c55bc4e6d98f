"""What a kernel is written in: the state of a block of cells, and the map that steps it.

A state has the shape (variables, cells).
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend.compiler import Program
from scanner.backend.compiler.deep import is_short
from scanner.backend.compiler.flow import FlowProgram, Survey
from scanner.backend.compiler.flow.ranges import Peaks
from scanner.backend.compiler.program import traced_once
from scanner.backend.compiler.variables import on_circles, with_rows, without_rows
from scanner.common.arrays import Values, short_way

Carry = TypeVar("Carry")

_SHORT_RUN = 8
_MASKED_RUN = 12  # a longer one waits less for the host, but wastes more turns on short cycles
_MOST_SIDE_BY_SIDE = 1200  # tangents times the operations of a step


def largest(state: Array) -> Array:
    """Each cell's greatest magnitude, over the variables and any leading axes."""

    def larger(a: Array, b: Array) -> Array:
        # `jnp.maximum` takes several instructions. The zero term brings back a NaN that is dropped.
        return lax.select(b > a, b, a + 0 * b)

    magnitudes = jnp.abs(state).reshape(-1, state.shape[-1])
    return magnitudes.max(axis=0) if len(magnitudes) > 4 else reduce(larger, magnitudes)


def squared_length(state: Array) -> Array:
    return jnp.square(state).sum(axis=0)


def widen(low: Array, high: Array, state: Array) -> tuple[Array, Array]:
    """Unlike `jnp.minimum` this ignores NaN, and so is one instruction."""
    return lax.select(state < low, state, low), lax.select(state > high, state, high)


def for_each(function: Callable[[Array], tuple[Array, Array]], rows: Array) -> tuple[Array, Array]:
    """Applies a function to each row, in a loop. Returns its first result for the last row, and
    all of its second results."""

    def take(index: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        common, own = function(lax.dynamic_index_in_dim(rows, index, keepdims=False))
        return common, lax.dynamic_update_index_in_dim(so_far[1], own, index, 0)

    return lax.fori_loop(0, len(rows), take, (rows[0], jnp.zeros_like(rows)))


def where(cells: Array, then: Any, otherwise: Any) -> Any:
    """Choose, cell by cell, between two like structures of arrays."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(cells, a, b), then, otherwise)


def first_of(*cases: tuple[Array | Values | bool, Any], otherwise: Any) -> Array:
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
    is_xla: bool = False


def _for_flow_cells(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Within JAX's loops the cells come first. They do so everywhere here, or JAX would trace the
    rates once for each order."""

    def of_cells(arrays: Any, prepared: Any) -> Any:
        arrays = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), arrays)
        return jax.vmap(function, out_axes=-1)(arrays, prepared)

    return of_cells


@lru_cache(maxsize=8)
def _vectorised(program: Program, polynomials: bool) -> Callable[..., Any]:
    """The map and its derivative are traced once for all kernels."""
    step = partial(program.step, polynomials=polynomials)
    if program.flow:
        return jax.jit(_for_flow_cells(step))
    return traced_once(jax.vmap(step, in_axes=(-1, 0), out_axes=-1), program.has_subroutine)


@lru_cache(maxsize=32)
def _of_flow(
    program: FlowProgram, method: Callable[..., Any], polynomials: bool
) -> Callable[..., Any]:
    def of_cell(arrays: tuple[Array, ...], terms: Any) -> Any:
        return method(program, program.equations(terms, polynomials), *arrays)

    return jax.jit(_for_flow_cells(of_cell))


class BlockMap:
    """The `step` that a kernel receives: calling it takes every cell of the block one step on.

    Its loops suit themselves to the back end, so a kernel uses them in place of JAX's own.
    """

    def __init__(self, program: Program, style: Style, parameters: Sequence[Array]) -> None:
        self._given, self.style, self.parameters = program, style, tuple(parameters)
        if style.is_xla and isinstance(program, FlowProgram):
            program = program.for_xla
        self._program = program
        self.flow, self.dtype, self.noise = program.flow, program.dtype, program.noise
        self.stepping, self.kind, self.is_field = program.stepping, program.kind, program.is_field
        self.circles, self.shallowest = program.circles, program.shallowest
        self.can_jump, self.can_slide, self.sites = (
            program.can_jump,
            program.can_slide,
            program.sites,
        )
        self.clocks, self.directions = program.clocks.rows, program.directions
        self._prepared = jax.vmap(program.prepare)(self.parameters)
        self._step = _vectorised(program, style.polynomials)

    def with_parameters(self, parameters: Sequence[Array]) -> "BlockMap":
        return BlockMap(self._given, self.style, parameters)

    def __call__(self, state: Array) -> Array:
        image = self.unwrapped(state)
        return image if self.is_field else self.wrap(image)

    def unwrapped(self, state: Array) -> Array:
        """The next state as the equations give it, which is the lift of a map on a circle."""
        return self._results(state)[: len(state)]

    def _results(self, state: Array) -> Array:
        found = self._step(state, self._prepared)
        return found if self.style.flushes else _flushed(found)

    def observing(self, state: Array) -> tuple[Array, Array]:
        """Returns the next state, and what `Engine.observing` asked for at this one."""
        if self.flow:
            return self(state), self.of_flow(FlowProgram.observe, state[:-1])
        found = self._results(state)
        return self.wrap(found[: len(state)]), found[len(state) :]

    def slopes(
        self, function: Callable[[Array], Array], point: Array, tangents: Array
    ) -> tuple[Array, Array]:
        """Returns the value of a function that holds the step, and its slope along each tangent.

        Side by side, the tangents share the work on the value, but each adds to the code.
        """

        def along(tangent: Array) -> tuple[Array, Array]:
            return jax.jvp(function, (point,), (tangent,))

        count = len(tangents)
        is_long = count * self._program.operations > _MOST_SIDE_BY_SIDE
        if is_long and (count > 4 or self._program.has_subroutine):
            return for_each(along, tangents)
        return jax.vmap(along, out_axes=(None, 0))(tangents)

    def with_jacobian(
        self, function: Callable[[Array], Array], point: Array, unit: Array
    ) -> tuple[Array, Array]:
        """Returns the value, and the Jacobian for changes of one `unit` in each variable."""
        value, slopes = self.slopes(function, point, identity_like(point) * unit)
        return value, jnp.swapaxes(slopes, 0, 1)

    def push(self, state: Array, tangents: Array) -> tuple[Array, Array]:
        """One step of the state, and of several tangents along their first axis. A flow's tangents
        all take the same steps of the integrator, and so meet one linear map."""
        return self.slopes(self, state, tangents)

    def push_axes(self, state: Array, tangents: Array) -> tuple[Array, Array]:
        """`push`, for a tangent from each axis, where only the leading multiplier is wanted. A flow
        then needs no more code than it has for one tangent."""
        if not self.flow:
            return self.push(state, tangents)
        image, pushed = for_each(partial(self.push_one, state), tangents[:-1])
        pushed = jnp.concatenate([pushed, jnp.zeros_like(pushed[:1])])
        return image, jnp.where(self.stepping.is_sample(image), pushed, jnp.nan)

    def push_one(self, state: Array, tangent: Array) -> tuple[Array, Array]:
        if not self.flow:
            return jax.jvp(self, (state,), (tangent,))
        image, pushed = self.of_flow(FlowProgram.along, state, tangent)
        return self.wrap(image), pushed

    def survey(
        self, state: Array, trials: Array | None = None, peaks: Peaks | None = None
    ) -> Survey:
        """Follows a flow to its next sample, or for so many trial steps."""
        assert self.flow
        most = jnp.full_like(state[0], self.flow.max_steps) if trials is None else trials
        return self.of_flow(FlowProgram.survey, state, most.astype(self.dtype), peaks)

    def of_flow(self, method: Callable[..., Any], *arrays: Any) -> Any:
        """A method of `FlowProgram`, for every cell."""
        return _of_flow(self._program, method, self.style.polynomials)(arrays, self._prepared)

    @property
    def never_repeats(self) -> Array | bool:
        """In each cell, whether the map has a clock that never comes back."""
        has_clock = bool(self.clocks) and not self.flow
        return has_clock and self.parameters[self._program.clocks.period] == 0

    @property
    def is_clock(self) -> Values:
        """A column, with a row for each variable."""
        return np.isin(range(len(self.circles)), self.clocks)[:, None]

    @property
    def lengths(self) -> Values:
        """A column with the length of each variable's circle, or 0."""
        return np.array([[length or 0] for length in self.circles], self.dtype)

    def free(self, array: Array) -> Array:
        """Without the clocks' rows, on the axis before the cells'."""
        return without_rows(array, self.clocks, -2 % array.ndim) if self.clocks else array

    def push_free(self, state: Array, vectors: Array) -> tuple[Array, Array]:
        """`push`, for tangents of shape (vector, variable, cell) that have no rows for clocks."""
        zeros = jnp.zeros((len(vectors), len(self.clocks), state.shape[-1]), state.dtype)
        state, tangents = self.push(state, with_rows(vectors, self.clocks, zeros, axis=1))
        return state, self.free(tangents)

    def iterate(self, state: Array, steps: Array) -> Array:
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
            runs = (turns.max() + (_MASKED_RUN - 1)) // _MASKED_RUN
            return repeat(runs, lambda i, c: _run(i * _MASKED_RUN, _MASKED_RUN, masked, c), carry)
        return repeat(turns.max(), masked if self.style.in_lockstep else body, carry)

    def until_done(
        self, goes_on: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        """A loop of short turns, which change nothing for a cell that no longer goes on."""
        run = min(self.style.run, _SHORT_RUN)
        turns = body if run == 1 else lambda c: lax.fori_loop(0, run, lambda _, c: body(c), c)
        return lax.while_loop(lambda c: goes_on(c).any(), turns, carry)

    def unlocked(self, state: Array) -> Array:
        """Moves each site by a few roundings of its own.

        Sites that have once been rounded to the same number stay equal for ever, even where their
        synchrony is unstable. Whole numbers and other short ones are left alone, since a model may
        test for them.
        """
        if not self.sites:
            return state
        shares = np.zeros((len(state), 1), self.dtype)
        for rows in self.sites:
            shares[rows, 0] = np.random.RandomState(rows.start).permutation(len(rows)) % 7
        return jnp.where(is_short(state), state, state * (1 - shares * jnp.finfo(self.dtype).eps))

    def wrap(self, state: Array) -> Array:
        return on_circles(_onto_circle, state, self.circles)

    def offset(self, point: Array, origin: Array) -> Array:
        """Returns point - origin, the short way round on a circle."""
        return on_circles(short_way, point - origin, self.circles)


def _run(first: Array, turns: int, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    return lax.fori_loop(0, turns, lambda i, c: body(first + jnp.int32(i), c), carry)


@jax.custom_jvp
def _flushed(value: Array) -> Array:
    """A GPU keeps subnormal numbers, among which a dying population would stall for ever."""
    return jnp.where(jnp.abs(value) < jnp.finfo(value.dtype).tiny, 0, value)


_flushed.defjvps(lambda tangent, *_: tangent)


def _onto_circle(value: Array, length: float) -> Array:
    wrapped = value - length * jnp.floor(value * (1 / length))
    # Rounding can leave the result just outside [0, length), which means 0. The slope stays 1.
    outside = (wrapped < 0) | (wrapped >= length)
    return wrapped - jax.lax.stop_gradient(jnp.where(outside, wrapped, 0))
