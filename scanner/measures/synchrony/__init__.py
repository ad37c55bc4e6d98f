"""The synchrony measure: how far apart the sites stay, and whether they could stay together."""

import logging
import math
from enum import IntEnum
from typing import TYPE_CHECKING

from scanner.common.errors import InputError
from scanner.common.palette import Swatch
from scanner.common.tables import Table
from scanner.common.warning import once_a_scan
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
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.settings import read_settings

if TYPE_CHECKING:
    from scanner.backend.engine import Engine

log = logging.getLogger(__name__)

_SWATCHES = {
    "apart": Swatch("#e8e2d4", "sites apart"),
    "synchronous": Swatch("#0b5d8f", "synchronous"),
    "coexisting": Swatch("#8fc1e0", "apart, but synchrony is stable"),
    "unstable": Swatch("#d55e00", "together, but synchrony is unstable"),
    "divergent": chart.DIVERGENT,
}


class Synchrony(IntEnum):
    APART = 0
    SYNCHRONOUS = 1
    COEXISTING = 2
    UNSTABLE = 3
    DIVERGENT = 4


class SynchronyMeasure(Measure):
    name = "synchrony"
    title = "Synchrony"
    needs = ("orbit",)
    summaries = (Summary("synchrony", "synchrony"),)

    def __init__(self, context: Context) -> None:
        context.table("synchrony")
        model, precision = context.model, context.precision
        if not any(math.prod(shape) > 1 for shape in model.arrays.values()):
            raise InputError(
                "synchrony needs a variable with several sites. Declare [model] indices and write "
                "x[i]' = ..., or give a Python model an array as its start."
            )
        self.settings, self._orbit = {}, read_settings(context)
        self.steps = 2 * (self._orbit.transient + self._orbit.samples)
        self.fields = (
            Field("synchrony", "int8", "synchrony", class_names(Synchrony)),
            Field("sync_error", precision, "mean spread of the sites"),
            Field("transverse_lyapunov", precision, "transverse Lyapunov exponent"),
            Field("transverse_lyapunov_error", precision, "error of the transverse exponent"),
        )

    def compute(self, engine: "Engine", cells: Cells, known: Known) -> Fields:
        from scanner.measures.synchrony.spread import measured

        start = engine.upload(engine.program.encode(cells.start))
        shown = sum(name in cells.model.sites for name in cells.model.fielded)
        found = engine.fetch(measured(engine, known[Fates], start, self._orbit, shown))
        if found.is_unlike.any():
            _warn_of_unlike_sites(engine.program.digest)
        return as_fields(self.fields, found._asdict())

    @staticmethod
    def method(job: Table) -> str:
        return (
            "The synchronisation error is the time average of the standard deviation over sites. "
            "The transverse exponent is that of differences between sites along the synchronous "
            "orbit (Pecora and Carroll 1998, doi:10.1103/PhysRevLett.80.2109)."
        )

    @staticmethod
    def charts(shown: chart.Shown) -> chart.Charts:
        none = chart.DIVERGENT._replace(legend="no synchronous orbit")
        charts = [
            chart.Classes("synchrony", "Synchrony", swatches=_SWATCHES),
            chart.Numbers("sync_error", "Synchronisation error", gaps=chart.DIVERGENT),
            chart.Numbers(
                "transverse_lyapunov",
                "Transverse exponent",
                gaps=none,
                split_at=0,
                has_zero_line=True,
            ),
            chart.Numbers("transverse_lyapunov_error", gaps=none, is_log=True),
        ]
        return {one.field: one for one in charts}


@once_a_scan
def _warn_of_unlike_sites(digest: str) -> None:
    log.warning(
        "in some cells, sites that are equal do not stay so. There is no synchronous state there, "
        "and transverse_lyapunov is NaN. Unlike sites, a fixed boundary, noise of each site's own, "
        "or rows of a matrix with unlike sums can be the cause."
    )


MEASURE = SynchronyMeasure
