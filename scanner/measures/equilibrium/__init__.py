"""The equilibrium measure: the fixed point, stable or not, with its multipliers and class."""

from enum import IntEnum
from typing import TYPE_CHECKING, Any

import numpy as np

from scanner.measures.base import Context, Field, Fields, as_fields
from scanner.measures.cells import Cells
from scanner.measures.columns import Values
from scanner.measures.equilibrium.settings import read_search, read_table
from scanner.measures.multipliers import multipliers

if TYPE_CHECKING:
    from scanner.engine.engine import Engine

# A multiplier this close to the unit circle is on it.
_ON_THE_CIRCLE = {"float64": 1e-9, "float32": 1e-5}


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

        with np.errstate(all="ignore"):
            point = solving.find_equilibria(engine, cells, self.search)
            values = {
                f"equilibrium_{v}": x for v, x in zip(cells.model.variables, point, strict=True)
            }
            found = multipliers(responses.jacobians(engine, aimed(cells, values), point))
            moduli = np.hypot(found.real.copy(), found.imag.copy())
            values |= {
                "stability": classify(moduli, cells.precision),
                "spectral_radius": moduli[0],
            }
            for i, multiplier in enumerate(found, 1):
                imaginary = np.where(np.isnan(moduli[0]), np.nan, multiplier.imag)
                values |= {f"multiplier{i}_real": multiplier.real, f"multiplier{i}_imag": imaginary}
            if "ogy" in self.settings:
                values["ogy_rank"] = responses.ogy_rank(engine, cells, point, self.settings["ogy"])
            return as_fields(self.fields, values)


def equilibrium_of(cells: Cells, known: Fields) -> Values:
    return np.stack([known[f"equilibrium_{name}"] for name in cells.model.variables])


def aimed(cells: Cells, known: Fields) -> Cells:
    """The cells, with exponential control (if any) aimed at each one's own equilibrium."""
    if not cells.model._targets:
        return cells
    return cells.with_values(
        dict(zip(cells.model._targets, equilibrium_of(cells, known), strict=True))
    )


def classify(moduli: Values, precision: str) -> Values:
    return np.select(
        [
            np.isnan(moduli).any(axis=0),
            (np.abs(moduli - 1) <= _ON_THE_CIRCLE[precision]).any(axis=0),
            moduli[0] < 1,
            moduli[-1] > 1,
        ],
        [Stability.NONE, Stability.NONHYPERBOLIC, Stability.SINK, Stability.SOURCE],
        Stability.SADDLE,
    )
