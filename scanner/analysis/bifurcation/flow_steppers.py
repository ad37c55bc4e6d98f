"""What a flow changes in the `Stepper`, for its steady states and for its cycles."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from scanner.analysis.bifurcation.spectra import Eigenvalues
from scanner.analysis.bifurcation.stepper import PLACES, Local, Site, Stepper
from scanner.backend.compiler.flow import FlowProgram
from scanner.backend.compiler.period import over_period
from scanner.backend.compiler.pieces import Stepped
from scanner.backend.rowwise import Rowwise
from scanner.common.arrays import Values
from scanner.job.job import Job

SHRINKS_TO_REST = "shrinks onto a steady state"
_SMALLEST_CYCLE = 2e-3  # in held units; ten times what `over_period` takes for rest
_TOLERANCE, _ROUGH_TOLERANCE = 1e-12, 1e-8
_ROWS_A_CALL, _MOST_KNOWN = 32, 2**16


class SteadyStepper(Stepper):
    """For a flow's steady states. Its images are the rates, and it takes no steps."""

    def __init__(self, job: Job, program: FlowProgram, scale: Values) -> None:
        super().__init__(job, program.rates_program, 0, scale)
        self.spectra = Eigenvalues()

    def _map(self, site: Site, *, controlled: bool) -> Callable[[Array], tuple[Array, Stepped]]:
        prepared = self._program.prepare(self._parameters(site, controlled=controlled))

        def rates(state: Array) -> tuple[Array, Stepped]:
            stepped = self._pieces.step(jnp.append(state, 0), prepared, site.sides)
            return stepped.image, stepped._replace(image=())

        return rates

    def _fixed_image(self, site: Site, state: Array, unit: Array) -> Array:
        return self._map(site, controlled=False)(state)[0] / unit


class _Integrating(Stepper):
    """For the return map. An integration is long, and only a few are wanted at a time. So each
    direction of a derivative is a row of its own, and they share a vector of the processor."""

    def __init__(self, job: Job, program: FlowProgram, scale: Values) -> None:
        super().__init__(job, over_period(program), 1, scale)
        self._axes = np.eye(self.dimension + PLACES)

    def bend(self, site: Site, direction: Values, *, is_fixed: bool, of_images: bool) -> Values:
        pair = np.broadcast_arrays(direction[..., None, :], self._axes)
        return self._call(self._second_slope, (), _for_each_axis(site), *pair).mT

    def _run(self, kernel: Rowwise, rows: Values) -> Values:
        def run(first: int) -> Values:
            with self.cores.one():
                return kernel(rows[first : first + _ROWS_A_CALL])

        return np.concatenate(self.cores.overlap(run, range(0, max(len(rows), 1), _ROWS_A_CALL)))

    def _slope(self, site: Site, direction: Array) -> Array:
        images, unknowns = partial(self._images, False, site), jnp.concatenate(site[:2])
        values, slopes, sides = jax.jvp(images, (unknowns,), (direction,), has_aux=True)
        return jnp.stack([values, slopes, jnp.concatenate([site.held, sides])])

    def _second_slope(self, site: Site, first: Array, second: Array) -> Array:
        def slope(unknowns: Array) -> Array:
            moved = site._replace(held=unknowns[:-PLACES], places=unknowns[-PLACES:])
            return self._slope(moved, first)[1, : self.dimension]

        return jax.jvp(slope, (jnp.concatenate(site[:2]),), (second,))[1]


class ReturnStepper(_Integrating):
    """Second derivatives only steer Newton's method and give coefficients, so they come from an
    integrator that takes a third as many steps."""

    has_fixed_form = False
    most_multiplier = 1e6  # it magnifies the integrator's error, until Newton's method only creeps
    shortest_step = 1e-6  # a branch that loses its section would creep up to that for long

    def __init__(
        self,
        job: Job,
        program: FlowProgram,
        scale: Values,
        steady: SteadyStepper | None,
        max_steps: int,
    ) -> None:
        super().__init__(job, program.exact(_TOLERANCE, max_steps), scale)
        self._rough = _Integrating(job, program.exact(_ROUGH_TOLERANCE, max_steps), scale)
        self._rough.cores = self.cores
        self._steady = None if program.flow.has_pulse or program.flow.events else steady
        self._known: dict[bytes, Values] = {}

    def linearise(self, site: Site, *, is_fixed: bool) -> Local:
        size, stack = self.dimension, site.held.shape[:-1]
        axes = np.broadcast_to(self._axes, (*stack, *self._axes.shape))
        found = self._call(self._slope, (), _for_each_axis(site), axes)
        values, slopes, sides = found[..., 0, 0, :], found[..., 1, :].mT, found[..., 0, 2, size:]
        own = values[..., :size], slopes[..., :size, :], slopes[..., :size, :size]
        return Local(*own, values[..., size:], slopes[..., size:, :], sides)

    def bend(self, site: Site, direction: Values, *, is_fixed: bool, of_images: bool) -> Values:
        return self._rough.bend(site, direction, is_fixed=is_fixed, of_images=of_images)

    def series(self, site: Site, curve: Values) -> Values:
        return self._rough.series(site, curve)

    def _run(self, kernel: Rowwise, rows: Values) -> Values:
        """A node's multipliers are asked for by one test after another, so recent rows are kept."""
        if len(self._known) > _MOST_KNOWN:
            self._known = {}
        known, keys = self._known, [row.tobytes() for row in rows]
        if new := [i for i, key in enumerate(keys) if key not in known]:
            known.update(zip((keys[i] for i in new), super()._run(kernel, rows[new]), strict=True))
        return np.array([known[key] for key in keys]) if keys else super()._run(kernel, rows)

    def why_ended(self, site: Site) -> str:
        """Newton's step towards a steady state gives the size of a cycle round it."""
        if self._steady is None or len(site.held) > 1:
            return ""
        steady = self._steady
        held, sides = steady.held(self.state(site.held)), np.full((1, steady.switches), np.nan)
        local = steady.linearise(Site(held, site.places, 0 * site.alive, sides), is_fixed=True)
        if not np.isfinite(local.jacobians).all():
            return ""
        change = np.linalg.lstsq(local.jacobians[0], local.images[0])[0]
        size = np.abs(change * steady.unit(held) / self.unit(site.held)).max()
        return SHRINKS_TO_REST if size < _SMALLEST_CYCLE else ""


def _for_each_axis(site: Site) -> Site:
    return Site(*(part[..., None, :] for part in site))
