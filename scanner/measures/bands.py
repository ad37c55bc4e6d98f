"""The bands measure: how many separate pieces a chaotic attractor has.

An orbit visits the m bands of its attractor in turn, so it comes back to a band only after a
multiple of m steps. Within a band it mixes, and every large multiple occurs. So m is the greatest
common divisor of the times at which the orbit returns closest to where it was. This needs no
picture of the bands, and works in any dimension. It is the cyclic part of Smale's spectral
decomposition (Smale 1967, doi:10.1090/S0002-9904-1967-11798-1), read off one orbit.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from scanner.common.palette import OTHERS, PERIOD_COLOURS, Swatch
from scanner.common.tables import Table, as_integer
from scanner.measures import chart
from scanner.measures.base import Context, Field, Fields, Known, Measure, Summary
from scanner.measures.cells import Cells
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.settings import TOLERANCES, Regime

if TYPE_CHECKING:
    from jax import Array

    from scanner.backend.blocks import BlockMap
    from scanner.backend.engine import Engine

_WATCHING = 1  # the one stage
_WINDOWS = 24  # each gives one time, and all are even multiples by chance in one cell of 2^24
_LONGEST_WINDOW = 2**16  # steps
_LEAST_VISITS = 8  # to each band in a window; with fewer, the nearest point may be another band's
_SAME_POINT = 256  # roundings: what a cycle with a multiplier of 0.99 makes of a step's noise
_SURE_REPEATS = 3  # in float32, a narrow band gives one by chance in about a hundred windows
_HASH = 1_640_531_527  # 2^32 times the golden ratio's complement, which scatters successive counts


class BandsMeasure(Measure):
    name = "bands"
    title = "Chaotic bands"
    needs = ("orbit",)
    summaries = (Summary("bands", "bands", is_zero_absent=True),)

    def __init__(self, context: Context) -> None:
        context.require_repeating("bands")
        given = context.table("bands", ("window",)).get("window", context.model.kind.bands_window)
        self._window = as_integer(given, "[bands] window", _LEAST_VISITS, _LONGEST_WINDOW)
        self.settings, self.steps = {"window": self._window}, _WINDOWS * self._window
        self.fields = (Field("bands", "int16", "bands of the chaotic attractor (0: none)"),)

    def compute(self, engine: "Engine", cells: Cells, known: Known) -> Fields:
        fates = known[Fates]
        batch = engine.start(begin_watch, fates.parameters, (fates,))
        for first in range(0, self.steps, self._window):
            batch.run(_WATCHING, watch_window, first, self._window, steps=self._window)
        bands, repeats = engine.fetch((batch.record.divisor, batch.record.repeats))
        # A chaotic transient that has ended on a cycle would give the cycle's period.
        is_sure = (bands * _LEAST_VISITS <= self._window) & (repeats < _SURE_REPEATS)
        return {"bands": np.where(is_sure, bands, 0).astype(np.int16)}

    @staticmethod
    def method(job: Table) -> str:
        return (
            "The bands of a chaotic attractor were counted as the greatest common divisor of its "
            f"closest return times in {_WINDOWS} windows of length {job['bands']['window']}."
        )

    @staticmethod
    def charts(shown: chart.Shown) -> chart.Charts:
        return {"bands": chart.Classes("bands", "Bands", classify=_counts)}

    @staticmethod
    def default_chart(shown: chart.Shown) -> chart.Choice:
        return chart.Choice(chart.Interest.CLASS, "bands")


class Watch(NamedTuple):
    stage: "Array"
    state: "Array"
    width: "Array"  # of the attractor in each variable, which is the unit of distance
    divisor: "Array"  # of the return times so far
    repeats: "Array"  # windows in a row in which the orbit was back after just `divisor` steps


class _Closest(NamedTuple):
    state: "Array"
    gap: "Array"
    time: "Array"
    lap_gap: "Array"  # after `divisor` steps


def begin_watch(step: "BlockMap", fates: Fates) -> Watch:
    is_chaotic = fates.regime == Regime.CHAOTIC
    nothing = is_chaotic.astype(fates.point.dtype) * 0
    return Watch(is_chaotic.astype("int8") * _WATCHING, fates.point, fates.extent, nothing, nothing)


def watch_window(step: "BlockMap", watch: Watch, first: "Array", window: "Array") -> Watch:
    """Run on for a window, and take in the time of the closest return to its first state.

    Rounding alone would close a chaotic orbit, in float32 within a few thousand steps, and every
    return would then take as long. So each step is shrunk by up to three roundings, irregularly.
    """
    import jax.numpy as jnp

    from scanner.backend.blocks import common_divisor, where
    from scanner.backend.engine import DONE
    from scanner.measures.orbit.returns import distance

    anchor, per_width, dtype = watch.state, 1 / watch.width, watch.state.dtype
    rounding = TOLERANCES[dtype].rounding
    shares = jnp.asarray(rounding * ~step.is_clock, dtype)

    def look(index: "Array", seen: _Closest) -> _Closest:
        roundings = ((first + index) ** 2 * _HASH >> 30) & 3
        state = step(seen.state) * (1 - shares * roundings.astype(dtype))
        gap, time = distance(step, state, anchor, per_width), (index + 1).astype(dtype)
        lap_gap = jnp.where(time == watch.divisor, gap, seen.lap_gap)
        gap, time = where(gap < seen.gap, (gap, time), (seen.gap, seen.time))
        return _Closest(state, gap, time, lap_gap)

    far = jnp.full_like(watch.divisor, jnp.inf)
    seen = step.loop(jnp.int32(0), window, look, _Closest(anchor, far, jnp.zeros_like(far), far))
    state = seen.state
    is_bounded = jnp.isfinite(state).all(axis=0)
    divisor = jnp.where(is_bounded, common_divisor(watch.divisor, seen.time), 0)
    is_back = seen.lap_gap <= _SAME_POINT * step.noise * (jnp.abs(state) / watch.width).max(axis=0)
    stage = jnp.where(divisor > 1, watch.stage, DONE)
    repeats = jnp.where(is_back, watch.repeats + 1, 0)
    return Watch(stage, state, watch.width, divisor, repeats)


def _counts(shown: chart.Shown) -> chart.Classified:
    bands, coloured = shown.read("bands").data, len(PERIOD_COLOURS)
    swatches = [Swatch(colour, str(n), str(n)) for n, colour in enumerate(PERIOD_COLOURS, 1)]
    swatches += [
        Swatch(OTHERS, f"over {coloured}"),
        Swatch("#a6a6a6", "not counted", ink="0.15"),
        Swatch("#f0f0f0", "not chaotic", ink="0.15"),
        Swatch(*chart.DIVERGENT[:2], "D"),
    ]
    regime = shown.read("regime").data
    kinds = [regime == Regime.CHAOTIC, regime == Regime.DIVERGENT]
    without = coloured + np.select(kinds, [1, 3], 2)
    return chart.Classified(np.where(bands > 0, np.minimum(bands - 1, coloured), without), swatches)


MEASURE = BandsMeasure
