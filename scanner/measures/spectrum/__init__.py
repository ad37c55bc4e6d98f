"""The spectrum measure: every Lyapunov exponent, the Kaplan-Yorke dimension and hyperchaos."""

from enum import IntEnum
from typing import TYPE_CHECKING, Any

import numpy as np

from scanner.measures.base import Context, Field, Fields, as_fields
from scanner.measures.cells import Cells
from scanner.measures.columns import Values
from scanner.measures.orbit.fates import FATES
from scanner.measures.orbit.settings import Regime, read_settings
from scanner.text.tables import as_table

if TYPE_CHECKING:
    from scanner.engine.engine import Engine


class Chaos(IntEnum):
    NOT_CHAOTIC = 0
    CHAOTIC = 1
    HYPERCHAOTIC = 2
    DIVERGENT = 3


class SpectrumMeasure:
    name = "spectrum"
    needs: tuple[str, ...] = ("orbit",)

    def __init__(self, context: Context) -> None:
        as_table(context.tables.get("spectrum", {}), "[spectrum]", ())
        dimension, precision = len(context.model.variables), context.precision
        self.settings: dict[str, Any] = {}
        self._samples = read_settings(context).samples
        self.steps = self._samples * max(1, dimension**2 // 4)
        self.fields: tuple[Field, ...] = (
            Field(
                "spectrum", precision, "Lyapunov exponents", index="spectrum_rank", length=dimension
            ),
            Field("kaplan_yorke", precision, "Kaplan-Yorke dimension"),
            Field("hyperchaos", "int8", "hyperchaos", tuple(kind.name.lower() for kind in Chaos)),
        )

    def compute(self, engine: "Engine", cells: Cells, known: Fields) -> Fields:
        from scanner.measures.orbit.verdicts import least_signed
        from scanner.measures.spectrum.exponents import all_exponents

        fates = known[FATES]
        spectrum, error = np.full((2, *fates.point.shape), np.nan)
        bounded, regime = fates.is_bounded, fates.regime
        with np.errstate(all="ignore"):
            if bounded.any():
                found = all_exponents(engine, fates[bounded], self._samples)
                spectrum[:, bounded], error[:, bounded] = found
            significant = least_signed(error, self._samples)
            # On a torus the sign of a zero exponent is noise, and the dimension would jump with it.
            noise = np.maximum(3 * error, 2 * np.abs(spectrum[0]))
            is_zero = (regime == Regime.QUASIPERIODIC) & (spectrum >= -noise)
            dimension = np.select(
                [
                    np.isin(regime, (Regime.PERIODIC, Regime.LONG_PERIOD)),
                    regime == Regime.UNDECIDED,
                ],
                [0, np.nan],
                kaplan_yorke(np.where(is_zero, 0, spectrum)),
            )
        chaos = np.select(
            [~bounded, regime != Regime.CHAOTIC, (spectrum > significant).sum(axis=0) > 1],
            [Chaos.DIVERGENT, Chaos.NOT_CHAOTIC, Chaos.HYPERCHAOTIC],
            Chaos.CHAOTIC,
        )
        values = {"spectrum": spectrum, "kaplan_yorke": dimension, "hyperchaos": chaos}
        return as_fields(self.fields, values)


def kaplan_yorke(spectrum: Values) -> Values:
    """Where the running sum of the descending exponents passes through 0."""
    before = np.cumsum(np.vstack([np.zeros_like(spectrum[:1]), spectrum[:-1]]), axis=0)
    shares = np.where(spectrum >= 0, 1, np.clip(before / -spectrum, 0, 1))
    return sum(np.where(before < 0, 0, shares), np.zeros(spectrum.shape[-1]))
