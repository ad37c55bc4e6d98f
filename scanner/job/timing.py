"""What a job's values make of its map's clock: the period of the forcing, and saying so."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np

from scanner.common.arrays import Values, short_way
from scanner.common.errors import InputError
from scanner.common.tables import Table
from scanner.job.axes import Axis
from scanner.model.expression import Expression, evaluate_all
from scanner.model.lowering import ARRAYS
from scanner.model.map import PERIOD, STEP, Map
from scanner.model.names import STEP_NAMES
from scanner.model.sites import stepped

log = logging.getLogger(__name__)

_SAMPLED_CELLS = 2**16
_TRIED_STEPS = (0, 1, 2, 3, 5, 8, 13, 34, 233)
SAME = 1e-6  # so that a frequency typed to seven digits still fits its period


def periods(definitions: Mapping[str, Expression], axes: tuple[Axis, ...]) -> Values:
    """Those that the forcing has on a fine sample of the grid, with 0 for none."""
    return np.unique(sampled_values(definitions, axes)[PERIOD]).astype(int)


def sampled_values(definitions: Mapping[str, Expression], axes: tuple[Axis, ...]) -> Table:
    most = int(_SAMPLED_CELLS ** (1 / max(len(axes), 1)))
    lines = np.ix_(*(axis.values[axis.thinned(most)] for axis in axes))
    return evaluate_all(definitions, {a.name: line for a, line in zip(axes, lines, strict=True)})


def with_forcing(model: Map, definitions: Mapping[str, Expression], axes: tuple[Axis, ...]) -> Map:
    values = sampled_values(definitions, axes)
    found = np.unique(values[PERIOD]).astype(int)
    if "forcing_period" in model.given.describe()["model"] and found.any():
        _check_declared(model, values)
    if message := describe_clock(model, found):
        log.warning("%s", message)
    return replace(model, forcing=int(found.max()))


def describe_clock(model: Map, found: Values) -> str:
    """A parameter that was forgotten could be called n or t, so this is never left unsaid."""
    names = [name for name in model.clocks if name != STEP]
    own = {*model.given.parameters, *(model.equations or ())}
    taken = [name for name in STEP_NAMES if name in (model.used_names or ()) and name not in own]
    if not names + taken and (model.is_noisy or found.any()):
        return ""
    whole = found[found > 0]
    if not whole.size:
        forcing = "never repeats" + (
            "; if it does, give forcing_period" if not model.is_noisy else ""
        )
    else:
        forcing = (
            f"has period {whole[0]}"
            if whole.size == 1
            else f"has periods from {whole[0]} to {whole[-1]}"
        )
        if whole.size < found.size:
            forcing += ", and never repeats in other cells"
    if not names + taken:
        return f"the forcing is taken as one that {forcing}."
    listed = " and ".join(f"'{name}'" for name in names + taken)
    advice = " If it is a parameter, give it a value." if taken else ""
    return f"{listed} is taken as the clock, which counts steps. The forcing {forcing}.{advice}"


def _check_declared(model: Map, values: Table) -> None:
    """The clock goes back by the period, which must then change no step."""
    names = (*model.parameters, *model.variables)
    rows = dict(zip(names, np.broadcast_arrays(*(values[name] for name in names)), strict=True))
    given = {name: float(row.flat[rows[PERIOD].argmax()]) for name, row in rows.items()}
    period, circles = given[PERIOD], np.array([model.circles.get(n, 0) for n in model.variables])
    is_free = np.isin(model.variables, model.clocks, invert=True)

    def image(step: float) -> Values:
        # Off the start, which may be an equilibrium whatever the forcing.
        state = np.array([given[name] for name in model.variables])
        state = np.where(is_free, 1.1 * state + 0.01, state + step)
        with arrays_for(model) as extra, np.errstate(all="ignore"):
            return np.concatenate(stepped(model, state, given | extra), dtype=float)

    for step in _TRIED_STEPS:
        now, later = image(step), image(step + period)
        with np.errstate(invalid="ignore"):
            gaps = np.abs(short_way(later - now, circles))
        if (is_free & (gaps > SAME * (np.abs(now) + circles))).any():
            raise InputError(
                f"[model] forcing_period makes the map repeat after {period:g} steps, but step "
                f"{step + period:g} differs from step {step}. Correct it, or leave it out."
            )


@contextmanager
def arrays_for(model: Map) -> Iterator[Table]:
    """Typed equations need no JAX."""
    with ExitStack() as stack:
        if not model.equations:
            import jax

            from scanner.backend.xla import runtime

            stack.enter_context(jax.enable_x64(True))
            stack.enter_context(jax.default_device(runtime.cpu()))
        yield {ARRAYS: np} if model.equations else {}
