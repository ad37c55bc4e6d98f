"""The peaks measure: how many maxima a variable has in one period, for an isospike chart.

A flow's are counted over its whole path, whatever its section. The cycle is followed for three
laps. The first gives the variable's range, and so the least rise and fall that make a peak. The
second passes its least value, after which the count no longer depends on where it began.
"""

from typing import TYPE_CHECKING

import numpy as np

from scanner.common.errors import InputError
from scanner.common.palette import OTHERS, PERIOD_COLOURS, Swatch
from scanner.common.tables import Table
from scanner.measures import chart
from scanner.measures.base import Context, Field, Fields, Known, Measure
from scanner.measures.cells import Cells
from scanner.measures.orbit import REGIMES
from scanner.measures.orbit.fates import Fates
from scanner.model.expression import as_number

if TYPE_CHECKING:
    from jax import Array

    from scanner.backend.blocks import BlockMap
    from scanner.backend.engine import Engine

_LAPS = 3
_NOISE = 100  # times that of a step; a smaller ripple is no peak
_NO_CYCLE = -1


class PeaksMeasure(Measure):
    name = "peaks"
    title = "Peaks in a period"
    needs = ("orbit",)
    steps = 64

    def __init__(self, context: Context) -> None:
        context.require_repeating("periods")
        table, model = context.table(self.name, ("of", "prominence")), context.model
        lines = [name for name in model.fielded if name not in model.circles] or model.fielded
        name = context.variable(table.get("of", lines[0]), "[peaks] of")
        if name in model.circles:
            raise InputError(f"'{name}' wraps, and so has no peaks. Give another as [peaks] of.")
        self._row = model.row_of(name)
        self._prominence = as_number(table.get("prominence", 1e-6), "[peaks] prominence")
        if not 0 <= self._prominence < 1:
            raise InputError("[peaks] prominence is a share of the range, from 0 to below 1.")
        self.settings = {"of": name, "prominence": self._prominence}
        self.fields = (Field(self.name, "int32", f"peaks of {name} in a period (-1: no cycle)"),)

    def compute(self, engine: "Engine", cells: Cells, known: Known) -> Fields:
        from scanner.backend.kernels import Load

        fates, period = known[Fates], known.fields["period"]
        options: Table = {"steps": _LAPS * int(period.max()) + 1, "load": Load.UNEVEN}
        given, shared = (fates.point, fates.period), (self._prominence,)
        found = engine.compute(
            count_peaks, fates.parameters, given, shared, **options, row=self._row
        )
        return {self.name: np.where(period > 0, engine.fetch(found), _NO_CYCLE).astype(np.int32)}

    @staticmethod
    def method(job: Table) -> str:
        table = job["peaks"]
        return (
            f"We counted the maxima of {table['of']} in one period that rose and fell by at least "
            f"{table['prominence']:g} of its range."
        )

    @staticmethod
    def charts(shown: chart.Shown) -> chart.Charts:
        return {"peaks": chart.Classes("peaks", "Peaks", classify=_counts)}

    @staticmethod
    def default_chart(shown: chart.Shown) -> chart.Choice:
        return chart.Choice(chart.Interest.CLASS, "peaks")


def count_peaks(
    step: "BlockMap", point: "Array", period: "Array", prominence: "Array", *, row: int
) -> "Array":
    import jax.numpy as jnp
    from jax import lax

    from scanner.backend.compiler.flow.ranges import Extent, Peaks

    def take_step(_: "Array", so_far: tuple["Array", Extent]) -> tuple["Array", Extent]:
        state, (low, high, peaks) = so_far
        if not step.flow:
            assert peaks
            return step(state), Extent(low, high, None).including(state[row])._replace(
                peaks=peaks.including(state)
            )
        ahead = step.survey(state, peaks=peaks)
        low, high = jnp.minimum(low, ahead.low[row]), jnp.maximum(high, ahead.high[row])
        return step.wrap(ahead.image), Extent(low, high, ahead.extent.peaks)

    def take_lap(_: "Array", seen: Extent) -> Extent:
        low, high, peaks = seen
        assert peaks
        noise = _NOISE * step.noise * jnp.maximum(-low, high)
        peaks = peaks._replace(least=jnp.maximum(prominence * (high - low), noise), counted=zero)
        return step.each_for(
            period.astype(jnp.int32), take_step, (point, seen._replace(peaks=peaks))
        )[1]

    zero, rows = jnp.zeros_like(point[0]), len(point) - bool(step.flow)
    weights = zero + (jnp.arange(rows) == row)[:, None]
    first = Extent(point[row], point[row], Peaks(weights, zero, zero - 1, point[row], zero))
    return lax.fori_loop(0, _LAPS, take_lap, first).peaks.counted


def _counts(shown: chart.Shown) -> chart.Classified:
    peaks, coloured = shown.read("peaks").data, len(PERIOD_COLOURS)
    swatches = [Swatch("#ffffff", "0", "0", "0.15")]
    swatches += [Swatch(colour, str(n), str(n)) for n, colour in enumerate(PERIOD_COLOURS, 1)]
    swatches.append(Swatch(OTHERS, f"over {coloured}"))
    regimes, others = chart.by_name(shown, "regime", REGIMES)
    places = np.where(peaks >= 0, np.minimum(peaks, coloured + 1), len(swatches) + regimes)
    return chart.Classified(places, swatches + others)


MEASURE = PeaksMeasure
