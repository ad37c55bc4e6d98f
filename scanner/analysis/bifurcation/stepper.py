"""A job's map and its exact derivatives, compiled, in the coordinates of the continuation.

Each axis has a place from 0 to 1. There are always two places; with one axis, the second is idle.
A variable x is held as asinh(x/scale), which is linear near 0 and lets a branch that runs off to
infinity do so in few steps; one on a circle is held in turns. One step of a forced map is a whole
period of its forcing.
"""

from collections.abc import Callable
from functools import partial
from itertools import accumulate
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.analysis.bifurcation.keeping import identity_of
from scanner.analysis.bifurcation.sharing import Cores
from scanner.analysis.bifurcation.spectra import (
    Multipliers,
    Spectra,
)
from scanner.backend.compiler import Program
from scanner.backend.compiler.pieces import Pieces, Stepped
from scanner.backend.rowwise import Rowwise
from scanner.common.arrays import Values, short_way
from scanner.common.tables import Table
from scanner.job.job import Job
from scanner.model.expression import evaluate_all

PLACES = 2
# Stand-ins for a population of 0. In the slope of f/x, terms of order 1/x cancel.
_ALMOST_ZERO, _SAFE_TO_DIFFERENTIATE = 1e-40, 1e-6


class Site(NamedTuple):
    """Where the map is taken. Many sites have leading axes, over which the parts broadcast."""

    held: Any
    places: Any
    alive: Any  # the populations that must stay above 0
    sides: Any  # the piece of the map; NaN for the true one


class Local(NamedTuple):
    """The map at each site. Slopes are by the held state, and then by the places."""

    images: Values
    slopes: Values
    jacobians: Values  # as the slopes by the state, but for an equilibrium's own equations
    margins: Values  # to each border of the piece
    margin_slopes: Values
    sides: Values


class Stepper:
    """With `is_fixed`, the images come from equations that suit an equilibrium. They leave out the
    control, which moves none. And for a population they have f/x - 1, which stays regular where its
    branch meets extinction."""

    spectra: Spectra = Multipliers()
    shortest_step = 1e-9  # of the continuation
    most_multiplier: float | None = None  # of a cycle that is followed
    has_fixed_form = True  # for a cycle of one point

    def __init__(self, job: Job, program: Program, steps: int, scale: Values) -> None:
        self.job, self.steps, self.dimension = job, steps, len(scale)
        self._program, self._pieces = program, Pieces(program)
        lengths = np.array([job.model.circles.get(name, 0) for name in job.model.variables])
        self.is_circle = lengths > 0
        self._scale = np.where(self.is_circle, lengths, scale)
        self.switches = max(steps, 1) * self._pieces.count
        self.identity = identity_of(job, program, type(self).__name__, steps, self._scale)
        self.cores = Cores(self, in_threads=bool(program.flow))
        self._kernels: dict[Any, Rowwise] = {}

    def held(self, states: Any, xp: ModuleType = np) -> Any:
        ratio = states / self._scale
        return xp.where(self.is_circle, ratio, xp.arcsinh(ratio))

    def state(self, held: Any, xp: ModuleType = np) -> Any:
        return self._scale * xp.where(self.is_circle, held, xp.sinh(held))

    def unit(self, held: Any, xp: ModuleType = np) -> Any:
        """The slope of the state by its held value."""
        return self._scale * xp.where(self.is_circle, 1, xp.cosh(held))

    def coordinates(self, places: Any, xp: ModuleType = np) -> Table:
        return {axis.name: axis.at(places[..., i], xp) for i, axis in enumerate(self.job.axes)}

    def linearise(self, site: Site, *, is_fixed: bool) -> Local:
        found, size = self._call(self._linearisation, (is_fixed,), site), self.dimension
        own, borders, last = found[..., :size, :], found[..., size:, :], 1 + size + PLACES
        return Local(
            *(own[..., 0], own[..., 1:last], own[..., last:]),
            *(borders[..., 0], borders[..., 1:last], borders[..., -1]),
        )

    def bend(self, site: Site, direction: Values, *, is_fixed: bool, of_images: bool) -> Values:
        """The slopes of: the Jacobian, or else the images' slopes, times a direction."""
        return self._call(self._bend, (is_fixed, is_fixed and of_images), site, direction)

    def series(self, site: Site, curve: Values) -> Values:
        """The Taylor series of the image of a curve through each site. Both have a row for each
        power from the first, and are of the plain state."""
        flat = curve.reshape(*curve.shape[:-2], -1)
        return self._call(self._series, (curve.shape[-2],), site, flat)

    def why_ended(self, site: Site) -> str:
        """Gives any reason of its own why a branch cannot go on from this cycle."""
        return ""

    def _call(
        self,
        function: Callable[..., Array],
        static: tuple[Any, ...],
        site: Site,
        *more: Values,
    ) -> Values:
        """A site's parts, and the others, make one row of a kernel's argument."""
        parts = (*site, *more)
        stack = (more[0] if more else site.held).shape[:-1]
        ends = [*accumulate(part.shape[-1] for part in parts)]
        rows = np.empty((*stack, ends[-1]))
        for part, end in zip(parts, ends, strict=True):
            rows[..., end - part.shape[-1] : end] = part
        rows = rows.reshape(-1, ends[-1])
        if (key := (function.__name__, static)) not in self._kernels:

            def of_row(row: Array) -> Array:
                given = jnp.split(row, ends[:-1])
                return function(*static, Site(*given[: len(site)]), *given[len(site) :])

            identity = self.identity and f"{self.identity} {key}"
            self._kernels.setdefault(key, Rowwise(of_row, self.dimension, identity))
        found = self._run(self._kernels[key], rows)
        return found.reshape(stack + found.shape[1:])

    def _run(self, kernel: Rowwise, rows: Values) -> Values:
        return kernel(rows)

    def _parameters(self, site: Site, *, controlled: bool) -> list[Array]:
        """Exponential control aims at the site's own state."""
        model = self.job.model
        given = dict(zip(model.aims, self.state(site.held, jnp), strict=False))
        given |= self.coordinates(site.places, jnp) | ({} if controlled else dict(model.neutral))
        values = evaluate_all(self.job.definitions, given, jnp)
        return [jnp.float64(values[name]) for name in model.parameters]

    def _map(self, site: Site, *, controlled: bool) -> Callable[[Array], tuple[Array, Stepped]]:
        program, parameters = self._program, self._parameters(site, controlled=controlled)
        prepared, clocks = program.prepare(parameters), program.clocks
        free = [row for row in range(len(program.circles)) if row not in clocks.rows]

        def take_step(state: Array, sides: Array) -> tuple[Array, Stepped]:
            stepped = self._pieces.step(state, prepared, sides)
            return stepped.image, stepped._replace(image=())

        def image(state: Array) -> tuple[Array, Stepped]:
            starts = (parameters[row] for row in clocks.starts)
            rows = dict(zip([*free, *clocks.rows], [*state, *starts], strict=True))
            first = jnp.stack([rows[row] for row in sorted(rows)])
            if self.steps == 1:
                last, stepped = take_step(first, site.sides)
            else:
                last, stepped = lax.scan(take_step, first, site.sides.reshape(self.steps, -1))
            return jnp.stack([last[row] for row in free]), stepped

        return image

    def _images(
        self, is_fixed: bool, site: Site, unknowns: Array, least: float = _SAFE_TO_DIFFERENTIATE
    ) -> tuple[Array, Array]:
        """The images followed by the margins, and the sides."""
        site = site._replace(held=unknowns[:-PLACES], places=unknowns[-PLACES:])
        state, is_alive = self.state(site.held, jnp), site.alive > 0
        image, stepped = self._map(site, controlled=not is_fixed)(state)
        if is_fixed:
            is_tiny = is_alive & (jnp.abs(state) < least * self._scale)
            state += lax.stop_gradient(jnp.where(is_tiny, least * self._scale - state, 0))
            image = self._fixed_image(
                site, state, jnp.where(is_alive, state, self.unit(site.held, jnp))
            )
        else:
            image = self.held(image, jnp)
        return jnp.concatenate([image, stepped.margins.ravel()]), stepped.sides.ravel()

    def _fixed_image(self, site: Site, state: Array, unit: Array) -> Array:
        offset = (self._map(site, controlled=False)(state)[0] - state) / unit
        return site.held + short_way(offset, self.is_circle)

    def _fixed_jacobian(self, site: Site, unknowns: Array, direction: Array) -> Array:
        """Of the map with its control, times a direction."""
        site = site._replace(held=unknowns[:-PLACES], places=unknowns[-PLACES:])
        image, unit = self._map(site, controlled=True), self.unit(site.held, jnp)
        pushed = jax.jvp(image, (self.state(site.held, jnp),), (direction * unit,), has_aux=True)
        return pushed[1] / unit

    def _linearisation(self, is_fixed: bool, site: Site) -> Array:
        unknowns, size = jnp.concatenate([site.held, site.places]), self.dimension
        images = partial(self._images, is_fixed, site)
        values, sides = images(unknowns, _ALMOST_ZERO)
        slopes = jax.jacfwd(images, has_aux=True)(unknowns)[0]
        jacobian = slopes[:size, :size]
        if is_fixed:
            jacobian = jax.vmap(partial(self._fixed_jacobian, site, unknowns))(jnp.eye(size)).T
        rest = jnp.vstack([jacobian, jnp.broadcast_to(sides[:, None], (sides.size, size))])
        return jnp.hstack([values[:, None], slopes, rest])

    def _bend(self, is_fixed: bool, of_images: bool, site: Site, direction: Array) -> Array:
        def pushed(unknowns: Array) -> Array:
            if is_fixed and not of_images:
                return self._fixed_jacobian(site, unknowns, direction[:-PLACES])
            images = partial(self._images, is_fixed, site)
            return jax.jvp(images, (unknowns,), (direction,), has_aux=True)[1][: self.dimension]

        return jax.jacfwd(pushed)(jnp.concatenate([site.held, site.places]))

    def _series(self, order: int, site: Site, curve: Array) -> Array:
        image = self._map(site, controlled=True)
        terms = [self.state(site.held, jnp), *curve.reshape(order, -1)]
        return jnp.stack(_taylor(lambda state: image(state)[0], terms)[1:])


def _taylor(function: Callable[[Array], Array], terms: list[Array]) -> list[Array]:
    """The coefficients of function(terms[0] + terms[1] t + ...).

    Moving t from 0 changes each coefficient of a series by a multiple of the next. So the last
    coefficient is one directional derivative of the one before it.
    """
    *lower, _ = terms
    if not lower:
        return [function(terms[0])]
    drifts = [power * term for power, term in enumerate(terms) if power]
    found, slopes = jax.jvp(partial(_taylor, function), (lower,), (drifts,))
    return [*found, slopes[-1] / len(lower)]
