"""The [orbit] table, the regimes, and the tolerances that go with each precision."""

import logging
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from scanner.common import limits
from scanner.common.errors import InputError, suggest
from scanner.common.tables import Table, as_boolean, as_choice, as_integer, canonical_name
from scanner.measures.base import Context
from scanner.model.expression import as_number
from scanner.model.fractional import HORIZON
from scanner.model.map import STEP

log = logging.getLogger(__name__)


class Regime(IntEnum):
    UNDECIDED = 0
    PERIODIC = 1
    LONG_PERIOD = 2
    QUASIPERIODIC = 3
    CHAOTIC = 4
    DIVERGENT = 5
    NEUTRAL = 6
    ENTRAINED = 7
    STEADY = 8


class Cause(IntEnum):
    """Why a flow's orbit has no more samples. One that stopped crossing may have others."""

    NONE = 0
    BLEW_UP = 1
    STOPPED_CROSSING = 2
    CHATTER = 3
    TOO_STIFF = 4
    COARSE_HISTORY = 5  # of a delay equation alone


@dataclass(frozen=True)
class Settings:
    transient: int
    samples: int
    max_period: int
    retries: int
    escape: float
    statistics: bool
    populations: tuple[range, ...]  # the rows of each; the model's, and no key of the table

    def longer(self, factor: int) -> Self:
        """For orbits that go on from where they ended, in case they are still in transit."""
        return replace(self, transient=factor * max(self.transient, self.samples))


class Tolerances(NamedTuple):
    """Distances, relative to each variable's own size.

    `near` is about the root of `rounding` with a margin: so close to a cycle, the map's curvature
    is negligible. `returned` is a tenth of it, so that an orbit sent to Newton's method is usually
    near. `solved` lets a cycle next to a bifurcation amplify rounding some million times (800 in
    float32). `vanished` is 450 roundings (8), and `least_size` leaves room above underflow. At a
    fold, a cycle and so its multiplier are known only to the root of `rounding`, which sets
    `neutral`.
    """

    rounding: float
    returned: float  # a return this close sends an orbit to Newton's method during the transient
    near: float  # an orbit further than this from a cycle has not reached it
    solved: float  # Newton's last step must be smaller
    vanished: float  # a variable this far below its past peak may be nothing but rounding error
    neutral: float  # the most by which a multiplier on the unit circle can seem to miss it
    least_size: float  # stands in for the size of a variable that has always been 0


TOLERANCES = {
    np.dtype("float64"): Tolerances(2.0**-52, 1e-7, 1e-6, 1e-9, 1e-13, 1e-7, 1e-290),
    np.dtype("float32"): Tolerances(2.0**-23, 1e-4, 1e-3, 1e-4, 1e-6, 1e-4, 1e-30),
}
KEYS = ("transient", "samples", "max_period", "retries", "escape", "statistics")
_MOST_COUNTED = {"float64": 2**31, "float32": 2**23}  # by the generator, and by a float
_DIRECTIONS = ("forwards", "backwards")
_DEFAULT_ESCAPE = {"float64": 1e100, "float32": 1e30}


class _Stepping(Protocol):
    """A `Program`, or a kernel's `BlockMap`."""

    @property
    def dtype(self) -> np.dtype[Any]: ...

    @property
    def noise(self) -> float: ...


def tolerances_of(step: _Stepping) -> Tolerances:
    """A flow's step is as noisy as its integrator's tolerance. It gets what a precision with that
    rounding would, on the straight line through the logarithms of the two above."""
    own = TOLERANCES[step.dtype]
    if step.noise == own.rounding:
        return own
    fine, coarse = np.log(list(TOLERANCES.values()))
    share = (np.log(step.noise) - fine[0]) / (coarse[0] - fine[0])
    found = Tolerances(*np.exp(fine + share * (coarse - fine)).tolist())
    return found._replace(least_size=own.least_size)


def read_table(context: Context) -> Table:
    return context.table("orbit", (*KEYS, "follow", "direction", "basins"))


def read_following(context: Context) -> dict[str, str]:
    """The axis along which each cell starts where the last one ended, if there is one."""
    table = read_table(context)
    direction = as_choice(table.get("direction", "forwards"), "direction", _DIRECTIONS)
    if "follow" not in table:
        if "direction" in table:
            raise InputError('[orbit] direction needs an axis to follow, as in follow = "r".')
        return {}
    axis = canonical_name(table["follow"], "[orbit] follow")
    if axis in context.names and axis not in context.ranged:
        log.warning("[orbit] follow has no effect, because '%s' has only one value.", axis)
        return {}
    if axis not in context.swept:
        raise InputError(
            f"[orbit] follow must name an axis that changes a parameter, not '{axis}'. "
            + suggest(axis, context.swept)
        )
    return {"follow": axis, "direction": direction}


def read_settings(context: Context) -> Settings:
    table, precision = read_table(context), context.precision

    def integer(key: str, default: int, least: int, most: int) -> int:
        return as_integer(table.get(key, default), f"[orbit] {key}", least, most)

    escape = as_number(table.get("escape", _DEFAULT_ESCAPE[precision]), "[orbit] escape")
    largest = float(np.finfo(precision).max)
    if not 0 < escape <= largest:
        raise InputError(
            f"[orbit] escape is the size at which an orbit has diverged; in {precision} it must "
            f"be above 0 and at most {largest:.1e}, not {escape:g}."
        )
    # A forced cycle lasts a whole number of the forcing's periods.
    longest = min(
        max(64, 8 * context.model.forcing * (STEP in context.model.clocks)), limits.PERIOD
    )
    kind = context.model.kind
    settings = Settings(
        transient=integer("transient", kind.transient, 0, limits.STEPS),
        samples=integer("samples", kind.samples, 1, limits.STEPS),
        max_period=integer("max_period", longest, 1, limits.PERIOD),
        retries=integer("retries", 2, 0, limits.RETRIES),
        escape=escape,
        statistics=as_boolean(table.get("statistics", True), "[orbit] statistics"),
        populations=context.model.population_ranges,
    )
    steps = settings.transient + (settings.samples << settings.retries + 1)
    if context.model.never_repeats and steps > _MOST_COUNTED[precision]:
        raise InputError(
            f"in {precision} the clock can count {_MOST_COUNTED[precision]:,} steps, and this job "
            f"may take {steps:,}. Lower samples or retries under [orbit]"
            + (", or use float64." if precision == "float32" else ".")
        )
    if context.model.orders and settings.transient + settings.samples > HORIZON:
        raise InputError(
            f"a fractional map's memory is exact for {HORIZON:,} steps. Lower transient and "
            "samples under [orbit], so that they add up to no more."
        )
    return settings
