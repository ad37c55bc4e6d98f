"""The rotation measure: turns a step, round an equilibrium or along a wrapped variable."""

from typing import TYPE_CHECKING, Any

import numpy as np

from scanner.errors import InputError
from scanner.measures.base import Context, Field, Fields, as_fields
from scanner.measures.cells import Cells
from scanner.measures.orbit.fates import FATES
from scanner.measures.orbit.settings import Regime, read_settings
from scanner.models.model import Model
from scanner.text.tables import as_table, as_texts

if TYPE_CHECKING:
    from scanner.engine.engine import Engine

# Unless the orbit is known to be a torus, its count of turns must be this certain.
_DOUBTFUL_TURNS = 2
_SLIGHT = 1e-4


def can_rotate(model: Model) -> bool:
    return len(model.variables) > 1 or bool(model._wrap)


class RotationMeasure:
    name = "rotation"
    needs: tuple[str, ...] = ("orbit",)

    def __init__(self, context: Context) -> None:
        model, where = context.model, "[rotation] variables"
        table = as_table(context.tables.get("rotation", {}), "[rotation]", ("variables",))
        usual = [name for name in model.variables if name in model._wrap][:1] or model.variables[:2]
        names = [context.variable(n, where) for n in as_texts(table.get("variables", usual), where)]
        if len(set(names)) != len(names) or not (
            len(names) == 2 or (len(names) == 1 and names[0] in model._wrap)
        ):
            raise InputError(
                "a rotation number needs two variables to turn in, or one that lives on a circle. "
                f"Name them in {where}, or give the circle's length under [model.wrap]."
            )
        self.settings: dict[str, Any] = {"variables": names}
        self.steps = read_settings(context).samples
        self.fields: tuple[Field, ...] = (
            Field("rotation", context.precision, "rotation number"),
            Field("rotation_error", context.precision, "error of the rotation number"),
            Field("rotation_p", "int16", "numerator of a locked rotation number"),
            Field("rotation_q", "int16", "denominator of a locked rotation number (0: none)"),
        )

    def compute(self, engine: "Engine", cells: Cells, known: Fields) -> Fields:
        from scanner.measures.rotation import turning

        fates = known[FATES]
        rows = [cells.model.variables.index(name) for name in self.settings["variables"]]
        places = np.flatnonzero(fates.is_bounded & (fates.regime != Regime.CHAOTIC))
        turns, error = np.full((2, cells.count), np.nan)
        with np.errstate(all="ignore"):
            if places.size and len(rows) == 1:
                found = turning.along_circle(engine, fates[places], rows[0], self.steps)
                turns[places], error[places] = found
            elif places.size:
                chosen = (cells.subset(places), fates[places])
                found = turning.round_equilibrium(engine, *chosen, rows, self.steps)
                turns[places], error[places] = found
            is_sure = (fates.regime == Regime.QUASIPERIODIC) | (
                error * self.steps <= _DOUBTFUL_TURNS
            )
            return as_fields(
                self.fields,
                _in_lowest_terms(np.where(is_sure, turns, np.nan), error, fates.period, cells),
            )


def _in_lowest_terms(turns: Any, error: Any, period: Any, cells: Cells) -> Fields:
    is_locked = (period > 0) & np.isfinite(turns)
    laps = np.where(is_locked, period, 1)
    whole_turns = np.where(is_locked, np.round(turns * laps) % laps, 0).astype(int)
    common = np.gcd(whole_turns, laps)
    p, q = whole_turns // common, np.where(is_locked, laps // common, 0)
    rotation = np.where(is_locked, p / q, turns % 1).astype(cells.precision)
    # Just below a whole turn, within a few errors, is 0.
    rotation[
        1 - rotation <= np.minimum(10 * error, _SLIGHT) + 4 * np.finfo(cells.precision).eps
    ] = 0
    return {
        "rotation": rotation,
        "rotation_error": np.where(np.isnan(rotation), np.nan, error),
        "rotation_p": p,
        "rotation_q": q,
    }
