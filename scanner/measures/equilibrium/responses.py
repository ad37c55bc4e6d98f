"""How an equilibrium responds to a nudge of the state or of a parameter.

Every derivative is automatic, and so exact but for rounding. A multiplier counts as on the unit
circle within about the step at which Newton's method stops, which is rounding to the power 0.6.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from scanner.backend.blocks import BlockMap, descending, first_of, identity_like
from scanner.backend.compiler.stepping import OF_FLOWS
from scanner.backend.device import Column
from scanner.backend.engine import Engine
from scanner.backend.matrices import eigenvalues, orthogonal_part, solve
from scanner.measures.cells import Cells
from scanner.measures.equilibrium import Stability
from scanner.model.expression import Expression
from scanner.model.map import PERIOD

# A multiplier this close to the unit circle is on it.
_ON_THE_CIRCLE = {"float64": 1e-9, "float32": 1e-5}


class Linearisation(NamedTuple):
    stability: Array
    radius: Array
    real: Array  # parts of the multipliers
    imaginary: Array


class Slopes(NamedTuple):
    """By a parameter."""

    push: Array  # of the step
    shift: Array  # of the equilibrium


def jacobian(step: BlockMap, point: Array) -> Array:
    found = step.with_jacobian(step, point, jnp.ones_like(point))[1]
    return jnp.where(jnp.isnan(point[0]), jnp.nan, found)


def with_jacobian(step: BlockMap, state: Array) -> tuple[Array, Array]:
    return step(state), jacobian(step, state)


def linearise(step: BlockMap, point: Array) -> Linearisation:
    real, imaginary, moduli = (
        x[: step.directions or 1] for x in eigenvalues(jacobian(step, point))
    )
    on_circle = max(_ON_THE_CIRCLE[point.dtype.name], 100 * step.noise * bool(step.flow))
    is_on_circle = jnp.abs(moduli - 1) <= on_circle
    stability = first_of(
        (jnp.isnan(moduli).any(axis=0), Stability.NONE),
        (is_on_circle.any(axis=0), Stability.NONHYPERBOLIC),
        (moduli[0] < 1, Stability.SINK),
        (moduli[-1] > 1, Stability.SOURCE),
        otherwise=Stability.SADDLE,
    )
    return Linearisation(stability.astype(jnp.int8), moduli[0], real, imaginary)


def linearise_field(step: BlockMap, point: Array) -> Linearisation:
    """Its `radius` is the greatest real part, by which the eigenvalues descend."""
    real, imaginary, moduli = eigenvalues(jacobian(step, point))
    is_on_axis = (
        jnp.abs(real) <= _ON_THE_CIRCLE[point.dtype.name] * moduli + 8 * step.noise * moduli[0]
    )
    is_unknown = jnp.isnan(moduli).any(axis=0)
    real, imaginary = descending([real, imaginary], real, imaginary)
    stability = first_of(
        (is_unknown, Stability.NONE),
        (is_on_axis.any(axis=0), Stability.NONHYPERBOLIC),
        (real[0] < 0, Stability.SINK),
        (real[-1] > 0, Stability.SOURCE),
        otherwise=Stability.SADDLE,
    )
    return Linearisation(stability.astype(jnp.int8), real[0], real, imaginary)


def return_time(step: BlockMap, point: Array) -> Array:
    """Of a flow's sample that lacks the row of the time."""
    return OF_FLOWS.elapsed(step(OF_FLOWS.sampled(point, 1)))


def parameter_slopes(engine: Engine, cells: Cells, point: Column, name: str) -> Slopes:
    """By any name of the job. Parameters that are expressions of the name move with it."""
    cells = cells.neutral()
    changing, followers = {name}, []
    for other, expression in cells.definitions.items():
        if other not in (name, PERIOD, *cells.model.neutral) and changing.intersection(
            expression.names
        ):
            changing.add(other)
            followers.append((other, expression))
    used = (
        n
        for _, expression in followers
        for n in expression.names
        if cells.defines(n) and n not in changing
    )
    names, rows = tuple(dict.fromkeys([name, *used])), cells.model.parameters
    given = (point, cells.load(engine, names))
    return engine.compute(
        slopes, cells.load(engine, rows), given, names=names, rows=rows, followers=tuple(followers)
    )


def slopes(
    step: BlockMap,
    point: Array,
    values: Array,
    *,
    names: tuple[str, ...],
    rows: tuple[str, ...],
    followers: tuple[tuple[str, Expression], ...],
) -> Slopes:
    """By the first of `names`. Differentiating x = f(x, a) gives dx/da = (I - J)^-1 df/da.

    `values` has a row for each of `names`. `followers` define what changes with the first, and
    `rows` names the step's parameters.
    """

    def image(chosen: Array) -> Array:
        given, changed = dict(zip(names, values, strict=True)), {names[0]: chosen}
        for name, expression in followers:
            changed[name] = expression.evaluate(given | changed, jnp)
        moved = [changed.get(name, row) for name, row in zip(rows, step.parameters, strict=True)]
        return step.with_parameters(moved)(point)

    push = jax.jvp(image, (values[0],), (jnp.ones_like(values[0]),))[1]
    matrix = jacobian(step, point)
    shift = solve(-matrix if step.is_field else identity_like(point) - matrix, push[:, None])[:, 0]
    # A parameter that only scales a term which vanishes at the equilibrium leaves rounding error.
    # The Jacobian shows how much larger than the step's result its terms are.
    terms = jnp.where(
        point != 0,
        jnp.abs(step(point) if step.is_field else point) + jnp.abs(matrix * point).sum(axis=1),
        0,
    )
    is_noise = jnp.abs(push * values[0]) <= 64 * step.noise * terms
    is_idle = is_noise.all(axis=0) & (values[0] != 0)
    cases = ((jnp.isnan(point[0]), jnp.nan), (is_idle, 0))
    return Slopes(first_of(*cases, otherwise=push), first_of(*cases, otherwise=shift))


def ogy_rank(engine: Engine, cells: Cells, point: Column, name: str) -> Column:
    push = parameter_slopes(engine, cells, point, name).push
    parameters = cells.neutral().load(engine, cells.model.parameters)
    return engine.compute(controllable_rank, parameters, (point, push))


class _Span(NamedTuple):
    basis: Array
    vector: Array  # to try next
    rank: Array


def controllable_rank(step: BlockMap, point: Array, push: Array) -> Array:
    """The rank of [B, AB, A²B, ...], where A is the Jacobian and B the step's slope by a parameter.

    At full rank, small changes of that parameter can hold an orbit on the equilibrium (Ott, Grebogi
    and Yorke 1990, doi:10.1103/PhysRevLett.64.1196). The matrix itself is too ill-conditioned for a
    tolerance to judge. So an orthonormal basis of its columns is built, until A gives nothing new
    (Arnoldi 1951, doi:10.1090/qam/42792): that is, less than the equilibrium's own error.
    """
    unit = jnp.where(point != 0, jnp.abs(point), 1)
    matrix, first = jacobian(step, point) * unit / unit[:, None], push / unit
    least = step.noise**0.6 * jnp.abs(matrix).max(axis=(0, 1))

    def add_vector(index: Array, span: _Span) -> _Span:
        vector = orthogonal_part(span.vector, span.basis)
        length = jnp.sqrt((vector**2).sum(axis=0))
        is_new = (span.rank == index) & (length > jnp.where(index > 0, least, 0))
        basis = lax.dynamic_update_index_in_dim(span.basis, vector / length, index, 0)
        return _Span(basis, (matrix * (vector / length)).sum(axis=1), span.rank + is_new)

    # Only the first vector's direction matters, and its square could underflow.
    greatest = jnp.abs(first).max(axis=0)
    first /= jnp.where(greatest > 0, greatest, 1)
    empty = _Span(jnp.zeros_like(matrix), first, jnp.zeros_like(least))
    is_defined = jnp.isfinite(greatest) & jnp.isfinite(least)
    return jnp.where(is_defined, lax.fori_loop(0, len(point), add_vector, empty).rank, jnp.nan)
