"""The equilibrium measure: the fixed point, stable or not, with its multipliers and class.

`solving.py` finds it, and `responses.py` linearises the map there.
"""

from collections.abc import Collection
from dataclasses import dataclass
from enum import IntEnum
from itertools import count, takewhile
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from scanner.common.arrays import Values
from scanner.common.palette import Swatch
from scanner.common.tables import Table, as_boolean, as_named
from scanner.common.wording import assignments, in_words, is_flow, symbol
from scanner.measures import chart
from scanner.measures.base import (
    Context,
    Field,
    Fields,
    Known,
    Measure,
    Summary,
    as_fields,
    class_names,
)
from scanner.measures.cells import Cells
from scanner.model.expression import Expression, as_expression
from scanner.model.map import STEP, without_site
from scanner.model.memory import refuse_memory
from scanner.model.names import lag_of

if TYPE_CHECKING:
    from scanner.backend.device import Column
    from scanner.backend.engine import Engine

_KEYS = ("guess", "positive", "ogy")
_CRITERIA = (
    "multipliers",
    "fractional characteristic equation (Čermák et al. 2015, doi:10.1515/fca-2015-0040)",
)
NO_EQUILIBRIUM = Swatch("#000000", "no equilibrium")
STABILITIES = {
    "none": Swatch("#d9d9d9", "none found"),
    "sink": Swatch("#56b4e9", "sink"),
    "saddle": Swatch("#e69f00", "saddle"),
    "source": Swatch("#9c318c", "source"),
    "nonhyperbolic": Swatch("#000000", "nonhyperbolic"),
}


@dataclass(frozen=True)
class Search:
    """Which equilibrium is wanted, where there are several."""

    guess: dict[str, Expression]
    positive: bool

    def describe(self) -> Table:
        return {"guess": {n: x.source for n, x in self.guess.items()}, "positive": self.positive}

    def guesses(self, cells: Cells) -> list[str | Expression]:
        """For each variable, its guess or else its start."""
        return [
            self.guess.get(name) or self.guess.get(cells.model.lines.get(owner, owner), name)
            for name in cells.model.variables
            for owner in [without_site(lag_of(name)[0])]
        ]

    def guess_for(self, cells: Cells) -> Values:
        return cells.stack(
            cells.values[given] if isinstance(given, str) else given.evaluate(cells.values)
            for given in self.guesses(cells)
        )


def read_search(context: Context, measure: str = "equilibrium") -> Search:
    """[equilibrium] and [steady] each stand in for the other."""
    name = next(filter(context.tables.get, (measure, "equilibrium", "steady")), measure)
    table = context.table(name, _KEYS if name == "equilibrium" else _KEYS[:2])
    where, positive = (
        f"[{name}] guess",
        as_boolean(table.get("positive", True), f"[{name}] positive"),
    )
    guess = {}
    for name, value in as_named(table.get("guess", {}), where).items():
        guess[context.variable(name, where)] = as_expression(value, f"{where} {name}")
        guess[name].require_names(context.names, "A guess may use axes, parameters and starts.")
    return Search(guess, positive)


class Equilibria(NamedTuple):
    """What the measure hands on to later ones."""

    point: "Column"
    stability: "Column"


class Stability(IntEnum):
    NONE = 0
    SINK = 1
    SADDLE = 2
    SOURCE = 3
    NONHYPERBOLIC = 4


class EquilibriumMeasure(Measure):
    name = "equilibrium"
    title = "Equilibrium"
    summaries = (Summary("stability", "stability"),)
    steps = 1000

    def __init__(self, context: Context) -> None:
        context.require_repeating("equilibria")
        context.require_few("equilibria")
        if context.model.lines:
            refuse_memory(context.model, "unstable cycles, or bifurcations under forcing,")
        self.search = read_search(context)
        self.settings = self.search.describe()
        variables, precision = context.model.fielded, context.precision
        # A counter of the model's own has a multiplier's fields, though it has no multiplier.
        model = context.model
        self._ranks = (
            model.directions or 1 if model.flow else len(model.variables) - (STEP in model.clocks)
        )
        fields = [
            Field("stability", "int8", "stability", class_names(Stability)),
            *(Field(f"equilibrium_{v}", precision, f"equilibrium of {v}") for v in variables),
        ]
        # The moduli say nothing of a fractional map's stability.
        self._values = "eigenvalue" if model.orders else "multiplier"
        if model.orders:
            self._ranks = len(variables)
        else:
            fields.append(Field("spectral_radius", precision, "spectral radius"))
        fields += [
            Field(f"{self._values}{i}_{part}", precision, f"{self._values} {i}, {words} part")
            for i in range(1, self._ranks + 1)
            for part, words in (("real", "real"), ("imag", "imaginary"))
        ]
        if model.flow:
            fields.append(Field("equilibrium_return_time", precision, "return time of that cycle"))
        if "ogy" in (table := context.table("equilibrium", _KEYS)):
            refuse_memory(model, "OGY control")
            self.settings["ogy"] = context.parameter(table["ogy"], "[equilibrium] ogy")
            fields.append(Field("ogy_rank", precision, "OGY controllability rank"))
        self.fields = tuple(fields)

    def compute(self, engine: "Engine", cells: Cells, known: Known) -> Fields:
        from scanner.measures.equilibrium import fractional, responses, solving

        counters = {
            f"equilibrium_{n}": cells.stack([cells.values[n]])[0] for n in cells.model.clocks
        }
        orders = cells.stack(cells.values[name] for name in cells.model.orders)
        whole, engine, cells = engine, engine.over_period, cells.over_period()
        point = solving.find_equilibria(engine, cells, self.search)
        parameters = aimed(engine, cells, point)
        linear = engine.compute(responses.linearise, parameters, (point,))
        state, (stability, radius, real, imaginary) = engine.fetch((point, linear))
        if len(orders):
            found = fractional.linearise(engine, engine.fetch(parameters).T, orders.T, state.T)
            stability, roots = found.stability, found.eigenvalues.T
            real, imaginary = roots.real, roots.imag
            linear = linear._replace(stability=engine.device.upload(stability))
        values = dict.fromkeys((field.name for field in self.fields), np.full_like(radius, np.nan))
        values |= {"stability": stability, "spectral_radius": radius} | counters
        values |= {
            f"equilibrium_{n}": state[rows].mean(axis=0) for n, rows in cells.model.rows.items()
        }
        for i, parts in enumerate(zip(real, imaginary, strict=True), 1):
            values[f"{self._values}{i}_real"], values[f"{self._values}{i}_imag"] = parts
        if cells.model.flow:
            times = whole.compute(responses.return_time, parameters, (point,))
            values["equilibrium_return_time"] = engine.fetch(times)
        if "ogy" in self.settings:
            rank = responses.ogy_rank(engine, cells, point, self.settings["ogy"])
            values["ogy_rank"] = engine.fetch(rank)
        known.add(Equilibria(point, linear.stability))
        return as_fields(self.fields, values)

    @classmethod
    def served_by(cls, context: Context) -> str:
        """A delay equation's unstable cycles are not sought, so this can only mean its rests."""
        flow = context.model.flow
        return "steady" if flow and flow.history and flow.can_rest else cls.name

    @staticmethod
    def is_implied(context: Context, others: Collection[str]) -> bool:
        return bool(context.model.aims)

    @staticmethod
    def method(job: Table) -> str:
        table = job["equilibrium"]
        kind = "Fixed points of the return map" if is_flow(job["model"]) else "Equilibria"
        text = describe_search(kind, _CRITERIA["order" in job["model"]], table, job["model"])
        if "ogy" in table:
            text += (
                f" Its controllability by {table['ogy']} was tested by the rank condition of OGY "
                "control (Ott et al. 1990, doi:10.1103/PhysRevLett.64.1196)."
            )
        return text

    @staticmethod
    def charts(shown: chart.Shown) -> chart.Charts:
        kind = "multiplier" if "spectral_radius" in shown else "eigenvalue"
        ranks = takewhile(lambda rank: f"{kind}{rank}_real" in shown, count(1))
        plain = ["ogy_rank", *(f"{kind}{i}_{part}" for i in ranks for part in ("real", "imag"))]
        each = [
            chart.Classes("stability", swatches=STABILITIES),
            chart.Numbers("spectral_radius", gaps=NO_EQUILIBRIUM, split_at=1),
            *(chart.Numbers(name, gaps=NO_EQUILIBRIUM) for name in plain),
            *(branch_chart(shown, name) for name in shown.variables),
        ]
        return {one.field: one for one in each if one.field in shown}

    @staticmethod
    def default_chart(shown: chart.Shown) -> chart.Choice:
        return chart.Choice(chart.Interest.EQUILIBRIUM, "stability")


def describe_search(kind: str, spectrum: str, table: Table, model: Table) -> str:
    guess = in_words(assignments(table["guess"])) or "the initial state"
    is_positive = table["positive"] and model.get("populations")
    return (
        f"{kind}{' with positive populations' if is_positive else ''} were found by a damped "
        f"Newton iteration from several seeds. The one nearest {guess} was kept, and its "
        f"stability was read from its {spectrum}."
    )


def aimed(engine: "Engine", cells: Cells, point: "Column | None") -> "Column":
    """The parameters, with the model's `aims`, if it has any, set to each cell's equilibrium."""
    from scanner.measures.iterating import with_last_rows

    parameters = cells.load(engine, cells.model.parameters)
    if not cells.model.aims:
        return parameters
    return engine.compute(with_last_rows, None, (parameters, point))


def branch_chart(shown: chart.Shown, variable: str) -> chart.Numbers:
    return chart.Numbers(
        f"equilibrium_{variable}",
        f"Equilibrium {symbol(variable, shown.job)}$^*$",
        gaps=NO_EQUILIBRIUM,
        is_stable=lambda shown: shown.read("stability") == Stability.SINK,
    )


MEASURE = EquilibriumMeasure
