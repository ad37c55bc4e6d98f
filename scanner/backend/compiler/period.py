"""A forced map over one period of its forcing, which is a map of the state alone.

Its fixed points are the cycles that follow the forcing, seen at the phase of the start (Kuznetsov
2004, doi:10.1007/978-1-4757-3978-7, ch. 1). Equilibria and bifurcations use it unchanged. For a
flow they use its return map, without the row that holds the time.
"""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from scanner.backend.compiler.flow import FlowProgram
from scanner.backend.compiler.fractional import FractionalProgram
from scanner.backend.compiler.program import Clocks, Program, traced_once
from scanner.backend.compiler.stepping import OF_FLOWS
from scanner.backend.compiler.variables import on_circles, with_rows, without_rows

_AT_REST = 1e-3  # of its size: the most that such a state would move in a return
_TYPICAL_PERIOD = 16  # for a device that sizes its launches by the operations of a step


@lru_cache(maxsize=8)
def over_period(program: Program) -> Program:
    if isinstance(program, FractionalProgram):
        return program.ordinary
    if isinstance(program, FlowProgram):
        return _TimelessProgram(program)
    return _PeriodProgram(program) if program.clocks.rows else program


class _PeriodProgram(Program):
    """NaN where the forcing never repeats."""

    def __init__(self, inner: Program) -> None:
        self._inner = inner
        free = (x for row, x in enumerate(inner.circles) if row not in inner.clocks.rows)
        super().__init__(
            tuple(free), inner.dtype, f"{inner.digest} period", inner.is_opaque, Clocks()
        )
        self.operations, self.can_jump = inner.operations * _TYPICAL_PERIOD, inner.can_jump

    def prepare(self, parameters: Sequence[Array]) -> Any:
        clocks = self._inner.clocks
        starts = jnp.stack([parameters[row] for row in clocks.starts])
        return parameters[clocks.period], starts, self._inner.prepare(parameters)

    def step(self, state: Array, prepared: Any, *, polynomials: bool) -> Array:
        inner, (period, starts, own) = self._inner, prepared
        step = traced_once(partial(inner.step, polynomials=polynomials), inner.has_subroutine)

        def take_step(_: Array, whole: Array) -> Array:
            return on_circles(
                lambda x, n: x - n * jnp.floor(x / n), step(whole, own), inner.circles
            )

        first = with_rows(state, inner.clocks.rows, starts)
        last = lax.fori_loop(jnp.int32(0), period.astype(jnp.int32), take_step, first)
        return jnp.where(period > 0, without_rows(last, inner.clocks.rows), jnp.nan)


class _TimelessProgram(Program):
    """NaN where the orbit ends. So it is at an equilibrium on a section, which is no cycle."""

    def __init__(self, inner: FlowProgram) -> None:
        given = (inner.dtype, f"{inner.digest} timeless", inner.is_opaque, Clocks())
        super().__init__(inner.circles[:-1], *given)
        self._inner, self.flow, self.operations = inner, inner.flow, inner.operations
        self.kind = inner.kind

    @property
    def noise(self) -> float:
        return self._inner.noise

    def prepare(self, parameters: Sequence[Array]) -> Any:
        return self._inner.prepare(parameters)

    def step(self, state: Array, prepared: Any, *, polynomials: bool) -> Array:
        found = self._inner.step(OF_FLOWS.sampled(state, 1), prepared, polynomials=polynomials)
        point, time, is_sound = found[:-1], OF_FLOWS.elapsed(found), OF_FLOWS.is_sample(found)
        if self._inner.flow.has_section:
            way = time * jnp.abs(self._inner.equations(prepared, polynomials).rates(point, time))
            is_sound &= (way > _AT_REST * jnp.maximum(jnp.abs(point), prepared.reach)).any()
        return jnp.where(is_sound, point, jnp.nan)
