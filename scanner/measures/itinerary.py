"""The itinerary measure: on which side of a condition an orbit's successive points lie.

Read as binary digits, the symbols are one number. From the start of a critical point's or a
separatrix's orbit it is the kneading invariant, which jumps at each homoclinic bifurcation (Barrio,
Shilnikov and Shilnikov 2012, doi:10.1142/S0218127412300169). On an attractor the first point is a
matter of chance, so the least of all the numbers that begin at one of its points is kept. For a
cycle that is its least rotation.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from scanner.common import limits
from scanner.common.errors import InputError
from scanner.common.palette import PERIOD_COLOURS, Swatch
from scanner.common.tables import Table, as_choice, as_integer
from scanner.common.wording import is_flow
from scanner.measures import chart
from scanner.measures.base import Context, Field, Fields, Known, Measure
from scanner.measures.cells import Cells
from scanner.measures.observed import Observed
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.settings import Regime, read_settings

if TYPE_CHECKING:
    from jax import Array

    from scanner.backend.blocks import BlockMap
    from scanner.backend.engine import Engine

_HALF = 24  # digits that a float32 holds; a word has two such halves
_NONE = -1
_MOST_NAMED = 16
_MOST_STEPS = 2**14


class ItineraryMeasure(Measure):
    name = "itinerary"
    title = "Itinerary"
    observed: Observed

    def __init__(self, context: Context) -> None:
        table = context.table(self.name, ("of", "length", "from", "skip"))
        if "of" not in table:
            raise InputError(
                "[itinerary] needs the condition that makes a symbol 1, as in "
                f'of = "{context.model.fielded[0]} > 0".'
            )
        self.observed = Observed(context, self.name, self.expressions(table))
        last = self.observed.expressions["of"].program[-1]
        if last.kind == "name" and last.text in context.model.given.variables:
            raise InputError(f'[itinerary] of must be a condition, as in "{last.text} > 0".')
        self._length = as_integer(table.get("length", 12), "[itinerary] length", 1, 2 * _HALF)
        self._is_from_start = not self.needed(context)
        self._skip = as_integer(table.get("skip", 0), "[itinerary] skip", 0, limits.STEPS)
        if self._skip and not self._is_from_start:
            raise InputError('[itinerary] skip goes with from = "start".')
        self._words = min(read_settings(context).samples // 2 + 1, _MOST_STEPS)
        self.steps = self._length + (self._skip if self._is_from_start else self._words)
        origin = (
            {"from": "start", "skip": self._skip} if self._is_from_start else {"from": "attractor"}
        )
        self.settings = self.observed.sources | {"length": self._length} | origin
        self.fields = (Field(self.name, "int64", "symbols, as binary digits (-1: none)"),)

    @property
    def identity(self) -> dict[str, Table]:
        return {self.name: self.settings | self.observed.canonical}

    @classmethod
    def needed(cls, context: Context) -> tuple[str, ...]:
        given = context.table(cls.name, None).get("from", "attractor")
        return ("orbit",) * (
            as_choice(given, "[itinerary] from", ("attractor", "start")) != "start"
        )

    def compute(self, engine: "Engine", cells: Cells, known: Known) -> Fields:
        from scanner.backend.kernels import Load
        from scanner.measures.iterating import advanced

        own, parameters = self.observed.on(engine, cells, known)
        if self._is_from_start:  # a flow's start is no sample
            start = own.upload(own.program.encode(cells.start))
            point = advanced(own, parameters, start, self._skip + bool(cells.model.flow))
            words, is_steady = np.ones(cells.count), np.zeros(cells.count, bool)
        else:
            point, period = known[Fates].point, known.fields["period"]
            is_steady = known.fields["regime"] == Regime.STEADY
            words = np.where(is_steady, 1, np.where(period > 0, period, self._words))
        options: Table = {"steps": int(words.max()) + self._length, "load": Load.UNEVEN}
        given = (point, own.upload(words.astype(np.int32)))
        found = own.fetch(
            own.compute(least_word, parameters, given, **options, length=self._length)
        )
        is_sound = found.is_defined & (found.goes_on | is_steady)
        high, low = (np.where(is_sound, x, 0).astype(np.int64) for x in (found.high, found.low))
        return {self.name: np.where(is_sound, high << _HALF | low, _NONE)}

    @staticmethod
    def expressions(table: Table) -> Table:
        return {key: x for key, x in table.items() if key == "of"}

    @staticmethod
    def method(job: Table) -> str:
        table, points = job["itinerary"], "samples" if is_flow(job["model"]) else "points"
        which = "the least such number on each attractor was kept"
        if table["from"] == "start":
            which = (
                f"they began after the first {table['skip']}"
                if table["skip"]
                else "they were the first"
            )
        return (
            f"The truth of {table['of']} at {table['length']} successive {points} was read as a "
            f"binary number; {which}."
        )

    @staticmethod
    def charts(shown: chart.Shown) -> chart.Charts:
        return {"itinerary": chart.Classes("itinerary", "Itinerary", classify=_words)}

    @staticmethod
    def default_chart(shown: chart.Shown) -> chart.Choice:
        return chart.Choice(chart.Interest.CLASS, "itinerary")


class Word(NamedTuple):
    high: "Array"
    low: "Array"
    is_defined: "Array"  # the condition was, at every point
    goes_on: "Array"  # the orbit had not ended


def least_word(step: "BlockMap", point: "Array", words: "Array", *, length: int) -> Word:
    """Returns the least of so many successive words."""
    import jax.numpy as jnp

    from scanner.backend.blocks import where

    tops = (2.0 ** (length - _HALF - 1), 2.0 ** (min(length, _HALF) - 1))

    def read(index: "Array", so_far: tuple["Array", "Array", "Array", Word]) -> tuple:
        state, high, low, least = so_far
        image, (value,) = step.observing(state)
        carry = low >= tops[1]
        high = 2 * (high - tops[0] * (high >= tops[0])) + carry if length > _HALF else high
        low = 2 * (low - tops[1] * carry) + (value != 0)
        is_less = (high < least.high) | ((high == least.high) & (low < least.low))
        kept = where(is_less & (index >= length - 1), (high, low), least[:2])
        is_defined = least.is_defined & ~jnp.isnan(value) & jnp.isfinite(state).all(axis=0)
        return image, high, low, Word(kept[0], kept[1], is_defined, step.stepping.is_sample(state))

    zero, is_finite = jnp.zeros_like(point[0]), jnp.isfinite(point).all(axis=0)
    first = (point, zero, zero, Word(zero + jnp.inf, zero, is_finite, is_finite))
    return step.each_for(jnp.where(is_finite, words + (length - 1), 0), read, first)[-1]


def _words(shown: chart.Shown) -> chart.Classified:
    """The commonest are named. The others share the remaining colours, so that edges show."""
    words, length = shown.read("itinerary").data, shown.job["itinerary"]["length"]
    distinct, places, counts = np.unique(words, return_inverse=True, return_counts=True)
    ranks = np.argsort(np.where(distinct == _NONE, 0, -counts), kind="stable")
    named = np.sort(ranks[: min(_MOST_NAMED, np.sum(distinct != _NONE))])
    texts = [format(word, f"0{length}b") for word in distinct[named].tolist()]
    swatches = [Swatch(colour, text) for colour, text in zip(PERIOD_COLOURS, texts, strict=False)]
    others = [Swatch(colour, "") for colour in PERIOD_COLOURS[_MOST_NAMED:]]
    classes = len(swatches) + np.arange(len(distinct)) * 7 % len(others)
    classes[named], classes[distinct == _NONE] = range(len(named)), len(swatches) + len(others)
    none = chart.DIVERGENT._replace(legend="none")
    return chart.Classified(classes[places].reshape(words.shape), [*swatches, *others, none])


MEASURE = ItineraryMeasure
