"""The equilibrium measure: the fixed point, stable or not, with its multipliers and class."""

from enum import IntEnum
from typing import TYPE_CHECKING, Any

from scanner.measures.base import Context, Field, Fields, as_fields
from scanner.measures.cells import Cells
from scanner.measures.equilibrium.settings import read_search, read_table

if TYPE_CHECKING:
    from scanner.backend.device import Column
    from scanner.backend.engine import Engine

# What it hands on to later measures, as columns on the device.
POINT, STABILITY = "equilibrium point", "equilibrium stability"


class Stability(IntEnum):
    NONE = 0
    SINK = 1
    SADDLE = 2
    SOURCE = 3
    NONHYPERBOLIC = 4


class EquilibriumMeasure:
    name = "equilibrium"
    needs: tuple[str, ...] = ()
    steps = 1000

    def __init__(self, context: Context) -> None:
        self.search = read_search(context)
        self.settings: dict[str, Any] = {
            "guess": {name: value.source for name, value in self.search.guess.items()},
            "positive": self.search.positive,
        }
        variables, precision = context.model.variables, context.precision
        fields = [
            Field("stability", "int8", "stability", tuple(kind.name.lower() for kind in Stability)),
            *(Field(f"equilibrium_{v}", precision, f"equilibrium of {v}") for v in variables),
            Field("spectral_radius", precision, "spectral radius"),
            *(
                Field(f"multiplier{i}_{part}", precision, f"multiplier {i}, {words} part")
                for i in range(1, len(variables) + 1)
                for part, words in (("real", "real"), ("imag", "imaginary"))
            ),
        ]
        if "ogy" in (table := read_table(context)):
            self.settings["ogy"] = context.parameter(table["ogy"], "[equilibrium] ogy")
            fields.append(Field("ogy_rank", precision, "OGY controllability rank"))
        self.fields: tuple[Field, ...] = tuple(fields)

    def compute(self, engine: "Engine", cells: Cells, known: Fields) -> Fields:
        from scanner.measures.equilibrium import responses, solving

        point = solving.find_equilibria(engine, cells, self.search)
        linear = engine.compute(responses.linearise, aimed(engine, cells, {POINT: point}), (point,))
        state, (stability, radius, real, imaginary) = engine.fetch((point, linear))
        values = {"stability": stability, "spectral_radius": radius}
        for row, name in enumerate(cells.model.variables):
            values[f"equilibrium_{name}"] = state[row]
            values[f"multiplier{row + 1}_real"] = real[row]
            values[f"multiplier{row + 1}_imag"] = imaginary[row]
        if "ogy" in self.settings:
            rank = responses.ogy_rank(engine, cells, point, self.settings["ogy"])
            values["ogy_rank"] = engine.fetch(rank)
        return as_fields(self.fields, values) | {POINT: point, STABILITY: linear.stability}


def aimed(engine: "Engine", cells: Cells, known: Fields) -> "Column":
    """The parameters, with exponential control (if any) aimed at each cell's own equilibrium."""
    from scanner.measures.evaluating import with_last_rows

    parameters = cells.load(engine, cells.model.parameters)
    if not cells.model._targets:
        return parameters
    return engine.compute(with_last_rows, None, (parameters, known[POINT]))
