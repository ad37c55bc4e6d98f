"""The coexistence measure: the attractors that several starts lead to, in each cell."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from scanner.common import limits
from scanner.common.arrays import Values
from scanner.common.errors import InputError
from scanner.common.palette import OTHERS, PERIOD_COLOURS, Swatch
from scanner.common.tables import Table, as_integer, as_named
from scanner.common.wording import describe_range, in_words
from scanner.measures import chart
from scanner.measures.base import (
    Context,
    Field,
    Fields,
    Known,
    Measure,
    Passes,
    Summary,
    as_fields,
    class_names,
)
from scanner.measures.cells import Cells
from scanner.measures.orbit import REGIMES
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.settings import Regime, read_settings
from scanner.model.expression import Expression, as_expression
from scanner.model.map import Bounds, without_site
from scanner.model.names import lag_of

if TYPE_CHECKING:
    from scanner.backend.engine import Engine

_MOST_LISTED = 8
_MOST_COLOURED_SETS = 16
_BASE = limits.PERIOD + 1  # of a number that holds a regime and a period
Box = dict[str, list[Expression]]

_MARGIN = 1.5  # the default box reaches this many times as far as the cell's own orbit


class CoexistenceMeasure(Measure):
    name = "coexistence"
    title = "Coexistence"
    needs = ("orbit",)
    summaries = (Summary("coexisting", "coexisting"),)

    def __init__(self, context: Context) -> None:
        context.require_repeating("attractors")
        table = context.table("coexistence", ("starts", "seed", "box"))
        self._starts = as_integer(table.get("starts", 16), "[coexistence] starts", 2, limits.STARTS)
        self._seed = as_integer(table.get("seed", 0), "[coexistence] seed", 0, 2**32 - 1)
        self._box, self._orbit = _read_box(table.get("box", {}), context), read_settings(context)
        self.settings = {
            "starts": self._starts,
            "seed": self._seed,
            "box": {name: [end.source for end in ends] for name, ends in self._box.items()},
        }
        self.steps = self._starts * (self._orbit.transient + self._orbit.samples)
        self._listed = min(self._starts, _MOST_LISTED)
        listed = partial(Field, index="coexisting_rank", length=self._listed)
        kinds = ("none", *class_names(Regime)[1:])
        self.fields = (
            Field("coexisting", "int16", "attractors found"),
            listed("coexisting_period", "int16", "each attractor's period (0: none)"),
            listed("coexisting_regime", "int8", "each attractor's regime", kinds),
            listed("coexisting_share", "float32", "each attractor's share of the starts"),
        )

    def compute(self, engine: "Engine", cells: Cells, known: Known) -> Fields:
        from scanner.measures.coexistence.counting import count_attractors

        own, parts = engine.fetch(known[Fates]), []
        batches = min(cells.count, -(-cells.count * self._starts // engine.batch))
        with np.errstate(all="ignore"):
            for places in np.array_split(np.arange(cells.count), batches):
                starts = self.other_starts(cells.subset(places), own[places])
                found, passes = count_attractors(engine, own[places], starts, self._orbit)
                known[Passes].cells[places] |= passes
                parts.append(found)
        period, regime, share = np.concatenate(parts, axis=-1)
        values = {
            "coexisting": (share > 0).sum(axis=0),
            "coexisting_period": period[: self._listed],
            "coexisting_regime": regime[: self._listed],
            "coexisting_share": share[: self._listed],
        }
        return as_fields(self.fields, values)

    def other_starts(self, cells: Cells, own: Fates) -> Values:
        """Takes the fates of the job's own start. The shape is (variable, start, cell)."""
        return _scatter_starts(cells, own, self._box, self._starts - 1, self._seed)

    @staticmethod
    def method(job: Table) -> str:
        table = job["coexistence"]
        ranges = [f"{name} in {describe_range(ends)}" for name, ends in table["box"].items()]
        box = f"with {in_words(ranges)}" if ranges else "in a box round the first orbit"
        return (
            f"Coexisting attractors were sought from {table['starts']} initial states at each "
            "point: that one, and a Latin hypercube sample (McKay et al. 1979, "
            f"doi:10.2307/1268522; seed {table['seed']}) {box}."
        )

    @staticmethod
    def charts(shown: chart.Shown) -> chart.Charts:
        return {
            "coexisting": chart.Classes("coexisting", "Attractors", classify=_counts),
            "coexisting_period": chart.Classes("coexisting", "Coexisting", classify=_combinations),
        }

    @staticmethod
    def default_chart(shown: chart.Shown) -> chart.Choice:
        return chart.Choice(chart.Interest.COEXISTENCE, "coexisting")


def _read_box(given: object, context: Context) -> Box:
    box, where = {}, "[coexistence] box"
    for name, ends in as_named(given, where).items():
        if not isinstance(ends, list | tuple) or len(ends) != 2:
            raise InputError(f"{where} {name} must be [least, greatest], such as [0, 5].")
        box[context.variable(name, where)] = [as_expression(e, f"{where} {name}") for e in ends]
        for end in box[name]:
            end.require_names(context.names, "A box may use axes, parameters and starts.")
    return box


def _scatter_starts(cells: Cells, own: Fates, box: Box, count: int, seed: int) -> Values:
    """With shape (variable, start, cell). Every cell has the same pattern within its own box."""
    model = cells.model
    reach = _MARGIN * np.fmax(np.abs(cells.start), np.fmax(-own.low, own.high))
    reach = np.where(reach > 0, reach, np.where(reach.max(axis=0) > 0, reach.max(axis=0), 1))
    low, high = -reach, reach.copy()
    for row, (site, _) in enumerate(map(lag_of, model.variables)):
        name = site if site in box else without_site(site)
        if name in model.clocks:
            low[row] = high[row] = cells.start[row]
        elif name in box:
            low[row], high[row] = (end.evaluate(cells.values) for end in box[name])
        elif name in model.circles:
            low[row], high[row] = 0, model.circles[name]
        else:
            floor, ceiling = model.ranges.get(name, Bounds()).evaluate(cells.values)
            low[row] = np.maximum(0 if name in model.populations else low[row], floor)
            high[row] = np.minimum(high[row], ceiling)
    shares = _pattern(len(low), count, seed)[..., None]
    return (low[:, None] + shares * (high - low)[:, None]).astype(cells.precision)


def _pattern(dimension: int, count: int, seed: int) -> Values:
    """A Latin hypercube: along each variable, one start in each of `count` equal parts.

    Few starts then leave no range of any variable untried (McKay, Beckman and Conover 1979,
    doi:10.2307/1268522).
    """
    # RandomState's streams never change, so a stored job gives the same starts on any NumPy.
    random = np.random.RandomState(seed)
    parts = np.array([random.permutation(count) for _ in range(dimension)])
    return (parts + random.uniform(0.01, 0.99, parts.shape)) / count


def _counts(shown: chart.Shown) -> chart.Classified:
    most = 6
    colours = ("#000000", "#ececec", "#56b4e9", "#e69f00", "#c51029", "#332288", "#009e73")
    swatches = [Swatch(colour, str(count)) for count, colour in enumerate(colours)]
    swatches[most] = Swatch(colours[most], f"{most} or more")
    return chart.Classified(np.minimum(shown.read("coexisting").data, most), swatches)


def _combinations(shown: chart.Shown) -> chart.Classified:
    """The commonest sets of coexisting attractors, such as 5+12 or 7+C."""
    period, regime = (shown.read(f"coexisting_{part}").data for part in ("period", "regime"))
    count = shown.read("coexisting").data
    kinds = shown.field("coexisting_regime").classes
    several = count > 1
    members = (regime.astype(np.int32) * _BASE + period)[several]
    sets, which, cells = np.unique(members, axis=0, return_inverse=True, return_counts=True)
    common = np.sort(np.argsort(-cells, kind="stable")[:_MOST_COLOURED_SETS])
    names = [
        "+".join(_member_name(kinds[m // _BASE], m % _BASE) for m in row if m)
        for row in sets[common].tolist()
    ]
    swatches = [Swatch(c, name, name) for c, name in zip(PERIOD_COLOURS, names, strict=False)]
    swatches += [Swatch(OTHERS, "other sets"), Swatch("#ececec", "one attractor")]
    swatches.append(Swatch("#000000", "none"))
    places = np.full(len(sets), len(names))
    places[common] = range(len(names))
    codes = np.where(count == 1, len(names) + 1, len(names) + 2)
    codes[several] = places[which.ravel()]
    return chart.Classified(codes, swatches)


def _member_name(regime: str, period: int) -> str:
    return str(period) if regime == "periodic" else f"{REGIMES[regime].mark}{period or ''}"


MEASURE = CoexistenceMeasure
