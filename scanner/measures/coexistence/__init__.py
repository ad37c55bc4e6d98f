"""The coexistence measure: the attractors that several starts lead to, in each cell."""

from typing import TYPE_CHECKING, Any

import numpy as np

from scanner import limits
from scanner.measures.base import Context, Field, Fields, as_fields
from scanner.measures.cells import Cells
from scanner.measures.coexistence.starts import read_box, scatter_starts
from scanner.measures.orbit.fates import FATES
from scanner.measures.orbit.settings import Regime, read_settings
from scanner.text.tables import as_integer, as_table

if TYPE_CHECKING:
    from scanner.backend.engine import Engine

_MOST_LISTED = 8


class CoexistenceMeasure:
    name = "coexistence"
    needs: tuple[str, ...] = ("orbit",)

    def __init__(self, context: Context) -> None:
        given = context.tables.get("coexistence", {})
        table = as_table(given, "[coexistence]", ("starts", "seed", "box"))
        self._starts = as_integer(table.get("starts", 16), "[coexistence] starts", 2, limits.STARTS)
        self._seed = as_integer(table.get("seed", 0), "[coexistence] seed", 0, 2**32 - 1)
        self._box, self._orbit = read_box(table.get("box", {}), context), read_settings(context)
        self.settings: dict[str, Any] = {
            "starts": self._starts,
            "seed": self._seed,
            "box": {name: [end.source for end in ends] for name, ends in self._box.items()},
        }
        self.steps = self._starts * (self._orbit.transient + self._orbit.samples)
        self._listed = min(self._starts, _MOST_LISTED)
        listed: Any = {"index": "coexisting_rank", "length": self._listed}
        kinds = ("none", *(kind.name.lower() for kind in Regime if 0 < kind < Regime.DIVERGENT))
        self.fields: tuple[Field, ...] = (
            Field("coexisting", "int16", "attractors found"),
            Field("coexisting_period", "int16", "each attractor's period (0: none)", **listed),
            Field("coexisting_regime", "int8", "each attractor's regime", kinds, **listed),
            Field("coexisting_share", "float32", "each attractor's share of the starts", **listed),
        )

    def compute(self, engine: "Engine", cells: Cells, known: Fields) -> Fields:
        from scanner.measures.coexistence.counting import count_attractors

        own, parts = engine.fetch(known[FATES]), []
        with np.errstate(all="ignore"):
            for places in np.array_split(
                np.arange(cells.count),
                min(cells.count, -(-cells.count * self._starts // engine.batch)),
            ):
                starts = scatter_starts(
                    cells.subset(places), own[places], self._box, self._starts - 1, self._seed
                )
                parts.append(
                    count_attractors(engine, own[places], starts, self._orbit, cells.model._living)
                )
        period, regime, share = np.concatenate(parts, axis=-1)
        values = {
            "coexisting": (share > 0).sum(axis=0),
            "coexisting_period": period[: self._listed],
            "coexisting_regime": regime[: self._listed],
            "coexisting_share": share[: self._listed],
        }
        return as_fields(self.fields, values)
