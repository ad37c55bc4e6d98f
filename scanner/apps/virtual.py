"""The virtual equilibria of a switching map: fixed points of one piece that lie in another.

No orbit can rest on one, but orbits on that piece head for it, which is what keeps them switching
(di Bernardo, Budd, Champneys and Kowalczyk 2008, doi:10.1007/978-1-84628-708-4).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from scanner.backend.compiler import Program
from scanner.backend.compiler.pieces import Pieces
from scanner.backend.xla import runtime
from scanner.common.arrays import Values

_MOST_PIECES, _SEEDS = 8, 4  # the pieces are those that the orbit visits most
_MOST_VARIABLES = 16


class Virtual(NamedTuple):
    state: Values
    multipliers: Values


def virtual_equilibria(program: Program, parameters: Values, states: Values) -> list[Virtual]:
    """`states` has a row for each point of the orbit. They also seed Newton's method."""
    pieces, states = Pieces(program), states[np.isfinite(states).all(axis=1)]
    is_plain = not (program.flow or program.clocks.rows or any(program.circles))
    if not (pieces.count and is_plain and len(states) and states.shape[1] <= _MOST_VARIABLES):
        return []
    from scipy.optimize import root

    with jax.enable_x64(program.dtype == np.float64), jax.default_device(runtime.cpu()):
        prepared = program.prepare(list(jnp.asarray(parameters)))

        @jax.jit
        def linearised(state: jax.Array, sides: jax.Array) -> tuple[jax.Array, ...]:
            image, margins, taken = pieces.step(state, prepared, sides)
            return (
                image,
                jax.jacfwd(lambda x: pieces.step(x, prepared, sides).image)(state),
                margins,
                taken,
            )

        def at(state: Values, sides: Values) -> list[Values]:
            return [np.asarray(x, float) for x in linearised(state.astype(program.dtype), sides)]

        def residual(state: Values, sides: Values) -> tuple[Values, Values]:
            image, jacobian, *_ = at(state, sides)
            return image - state, jacobian - np.eye(len(state))

        unknown, size = (
            np.full(pieces.count, np.nan, program.dtype),
            np.abs(states).max(axis=0) + 1e-300,
        )
        taken = np.array([at(state, unknown)[3] for state in states], program.dtype)
        distinct, places, counts = np.unique(taken, axis=0, return_inverse=True, return_counts=True)
        found: list[Virtual] = []
        tolerance = program.noise**0.5
        for piece in np.argsort(-counts, kind="stable")[:_MOST_PIECES]:
            own, sides = states[places.ravel() == piece], distinct[piece]
            for seed in own[:: -(-len(own) // _SEEDS)]:
                point = root(residual, seed, (sides,), jac=True, tol=1e-13).x
                image, jacobian, margins, _ = at(point, sides)
                is_fixed = (np.abs(image - point) <= tolerance * size).all()
                is_outside = margins.min() < -tolerance * size.max()
                is_new = all(
                    (np.abs(point - x.state) > 100 * tolerance * size).any() for x in found
                )
                if is_fixed and is_outside and is_new and np.isfinite(jacobian).all():
                    found.append(Virtual(point, np.linalg.eigvals(jacobian)))
    return found
