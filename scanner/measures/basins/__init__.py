"""The basins measure: which attractor each start leads to."""

from collections.abc import Collection
from copy import deepcopy
from dataclasses import asdict
from typing import TYPE_CHECKING

import numpy as np

from scanner.common.errors import InputError
from scanner.common.palette import OTHERS, PERIOD_COLOURS, Swatch, paler
from scanner.common.tables import Table
from scanner.common.wording import is_flow
from scanner.measures import chart
from scanner.measures.base import (
    Catalogue,
    Context,
    Field,
    Fields,
    Known,
    Labelled,
    Measure,
    Summary,
    TileCells,
)
from scanner.measures.basins.attractors import (
    FIELD,
    GROUP,
    OUTCOMES,
    attractor_name,
    listing,
    merge_tiles,
)
from scanner.measures.cells import Cells
from scanner.measures.orbit import REGIMES
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.settings import read_settings, read_table

if TYPE_CHECKING:
    from scanner.backend.engine import Engine


_MOST_COLOURED = 16


class BasinsMeasure(Measure):
    """Unlike other measures it compares cells, so it works on whole tiles, and on merging."""

    name = "basins"
    needs = ("orbit",)
    gathers = (Fates,)
    catalogue = Catalogue(FIELD, GROUP, merge_tiles)
    summaries = (Summary(FIELD, FIELD),)
    steps = 0

    def __init__(self, context: Context) -> None:
        context.table("basins")
        context.require_repeating("attractors")
        if context.swept:
            raise InputError(
                f"basins belong to one map, but axis '{context.swept[0]}' changes a parameter. "
                'Use state variables as the axes, or measure = "coexistence" for parameters.'
            )
        self._orbit, self.settings = read_settings(context), {}
        self.fields = (Field(FIELD, "int16", "attractor", OUTCOMES),)

    def compute(self, engine: "Engine", cells: Cells, known: Known) -> Fields:
        return {}

    def finish_tile(self, tile: TileCells, known: Known) -> Labelled:
        from scanner.measures.basins.labelling import label_basins

        given = (tile.numbers_in_grid(), self._orbit)
        # Labelling changes the fates, and may have to start again on another device.
        labels, found = tile.run(lambda e: label_basins(e, deepcopy(known[Fates]), *given))
        return Labelled(labels.astype(self.fields[0].dtype), list(map(asdict, found)))

    @staticmethod
    def is_implied(context: Context, others: Collection[str]) -> bool:
        """Whether the axes move the start and leave the map alone."""
        moves_start = "orbit" in others and bool(context.ranged) and not context.swept
        return (
            moves_start
            and not context.model.never_repeats
            and read_table(context).get("basins") is not False
        )

    @staticmethod
    def method(job: Table) -> str:
        return (
            "Two initial states were assigned to one basin if their orbits reached the same cycle, "
            "or if points of one lay among those of the other's aperiodic attractor."
        )

    @staticmethod
    def charts(shown: chart.Shown) -> chart.Charts:
        return {FIELD: chart.Classes(FIELD, "Basin of", classify=_basins, point_sets=_attractors)}

    @staticmethod
    def default_chart(shown: chart.Shown) -> chart.Choice | None:
        return chart.Choice(chart.Interest.BASINS, FIELD) if shown.entries[GROUP] else None


def _coloured(shown: chart.Shown) -> list[tuple[Table, str]]:
    """The attractors with the largest basins. A cycle takes its period's colour if that is free."""
    every = listing(shown.entries[GROUP], shown.field(FIELD), shown.job, shown.cells_done)
    found = sorted(every, key=lambda item: -item["cells"])[:_MOST_COLOURED]
    found.sort(key=lambda item: item["label"])
    free, taken = list(PERIOD_COLOURS), {}
    for item in found:
        if 0 < item["period"] <= 7 and (own := PERIOD_COLOURS[item["period"] - 1]) in free:
            taken[item["label"]] = free.pop(free.index(own))
    free.sort(key=lambda colour: colour != PERIOD_COLOURS[5])  # it stands out, even in specks
    return [(item, taken.get(item["label"]) or free.pop(0)) for item in found]


def _name(item: Table, shown: chart.Shown) -> str:
    return attractor_name(item, of_flow=is_flow(shown.job["model"]))


def _basins(shown: chart.Shown) -> chart.Classified:
    named = _coloured(shown)
    swatches = [
        Swatch(paler(colour, 0.3), f"{_name(item, shown)} ({item['share']:.1%})")
        for item, colour in named
    ]
    swatches += [Swatch(OTHERS, "other attractors"), Swatch("#f0f0f0", "escape")]
    swatches.append(Swatch(REGIMES["undecided"].colour, "undecided"))
    places = np.full(len(shown.field(FIELD).classes), len(named))
    places[:2] = len(named) + 2, len(named) + 1
    places[[item["label"] for item, _ in named]] = range(len(named))
    return chart.Classified(places[shown.read(FIELD).data], swatches)


def _attractors(shown: chart.Shown) -> list[chart.PointSet]:
    return [
        chart.PointSet(
            item["name"],
            _name(item, shown),
            item["points"],
            colour if item["period"] or item["kind"] == "steady" else None,
        )
        for item, colour in _coloured(shown)
    ]


MEASURE = BasinsMeasure
