"""A forced map over one period of its forcing, which is a map of the state alone.

Its fixed points are the cycles that follow the forcing, seen at the phase of the start (Kuznetsov
2004, doi:10.1007/978-1-4757-3978-7, ch. 1). Equilibria and bifurcations use it unchanged. For a
flow they use its return map, without the row that holds the time.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from scanner.backend.compiler.flow import FlowProgram
from scanner.backend.compiler.program import Clocks, Prepared, Program
from scanner.backend.compiler.stepping import OF_FLOWS

_AT_REST = 1e-3  # of its size: the most that such a state would move in a return
_TYPICAL_PERIOD = 16  # for a device that sizes its launches by the operations of a step


@lru_cache(maxsize=8)
def over_period(program: Program) -> Program:
    if isinstance(program, FlowProgram):
        return _TimelessProgram(program)
    return _PeriodProgram(program) if program.clocks.rows else program


class _PeriodProgram(Program):
    """NaN where the forcing never repeats."""

    def __init__(self, inner: Program) -> None:
        self._inner = inner
        self._free = [row for row in range(len(inner.circles)) if row not in inner.clocks.rows]
        circles, digest = tuple(inner.circles[row] for row in self._free), f"{inner.digest} period"
        super().__init__(
            inner.nodes, inner.outputs, circles, inner.dtype, digest, inner.is_opaque, Clocks()
        )
        self.operations *= _TYPICAL_PERIOD

    def prepare(self, parameters: Sequence[Array]) -> Prepared:
        clocks, (terms, reciprocals) = self._inner.clocks, self._inner.prepare(parameters)
        return Prepared(
            [*(parameters[row] for row in (clocks.period, *clocks.starts)), *terms], reciprocals
        )

    def step(
        self, state: Sequence[Array], prepared: Prepared, *, polynomials: bool
    ) -> tuple[Array, ...]:
        inner, count = self._inner, 1 + len(self._inner.clocks.rows)
        period, *starts = map(jnp.asarray, prepared.terms[:count])
        own = prepared._replace(terms=prepared.terms[count:])

        def take_step(_: Array, whole: tuple[Array, ...]) -> tuple[Array, ...]:
            pairs = zip(inner.step(whole, own, polynomials=polynomials), inner.circles, strict=True)
            return tuple(x - length * jnp.floor(x / length) if length else x for x, length in pairs)

        rows = dict(zip([*self._free, *inner.clocks.rows], [*state, *starts], strict=True))
        first = tuple(rows[row] for row in sorted(rows))
        last = lax.fori_loop(jnp.int32(0), period.astype(jnp.int32), take_step, first)
        return tuple(jnp.where(period > 0, last[row], jnp.nan) for row in self._free)


class _TimelessProgram(Program):
    """NaN where the orbit ends. So it is at an equilibrium on a section, which is no cycle."""

    def __init__(self, inner: FlowProgram) -> None:
        given = (inner.dtype, f"{inner.digest} timeless", inner.is_opaque, Clocks())
        super().__init__([], [], inner.circles[:-1], *given)
        self._inner, self.flow, self.operations = inner, inner.flow, inner.operations
        self.kind = inner.kind

    @property
    def noise(self) -> float:
        return self._inner.noise

    @cached_property
    def compact(self) -> Program:
        return _TimelessProgram(self._inner.compact)

    def prepare(self, parameters: Sequence[Array]) -> Prepared:
        return self._inner.prepare(parameters)

    def step_by(
        self, compute: Any, state: Sequence[Array], prepared: Prepared, *, polynomials: bool
    ) -> tuple[Array, ...]:
        sample = OF_FLOWS.sampled(jnp.stack(state), 1)
        found = jnp.stack(self._inner.step(tuple(sample), prepared, polynomials=polynomials))
        point, time, is_sound = found[:-1], OF_FLOWS.elapsed(found), OF_FLOWS.is_sample(found)
        if self._inner.flow.has_section:
            terms: Any = prepared
            travel = time * jnp.abs(self._inner.equations(terms, polynomials).rates(point, time))
            is_sound &= (travel > _AT_REST * jnp.maximum(jnp.abs(point), terms.reach)).any()
        return tuple(jnp.where(is_sound, x, jnp.nan) for x in point)
