"""The orbit measure: regime, period, largest Lyapunov exponent, range and extinction."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from scanner.common.arrays import Values
from scanner.common.palette import OTHERS, PERIOD_COLOURS, Swatch, paler
from scanner.common.tables import Table, as_boolean
from scanner.measures import chart
from scanner.measures.base import (
    Context,
    Field,
    Fields,
    Known,
    Measure,
    Summary,
    TileCells,
    as_fields,
    class_names,
)
from scanner.measures.cells import Cells
from scanner.measures.equilibrium import Equilibria, aimed, read_search
from scanner.measures.orbit.fates import EXTINCT_BITS
from scanner.measures.orbit.method import describe_method
from scanner.measures.orbit.settings import (
    KEYS,
    Cause,
    Regime,
    read_following,
    read_settings,
    read_table,
)

if TYPE_CHECKING:
    from scanner.backend.engine import Engine

STATISTICS = {"mean": "mean", "min": "least value", "max": "greatest value"}
# Up to this many populations, every combination of extinctions is a named class.
_MOST_NAMED_POPULATIONS = 4
# Hue is kept for periods, so the other regimes differ in lightness alone.
_NEUTRAL_WHITE = 0.6  # a neutral cycle has a pale shade of its period's colour
REGIMES = {
    "periodic": Swatch(PERIOD_COLOURS[0], "periodic", "P", "0.15"),
    "neutral": Swatch(paler(PERIOD_COLOURS[0], _NEUTRAL_WHITE), "N  neutral", "N", "0.15"),
    "long_period": Swatch("#787878", "L  long period", "L", "0.15"),
    "entrained": Swatch("#5f8fa8", "E  entrained", "E", "0.15"),
    "steady": Swatch("#2f4858", "S  steady", "S", "0.15"),
    "quasiperiodic": Swatch("#fbf7e9", "Q  quasiperiodic", "Q", "0.15"),
    "chaotic": Swatch("#d9d9d9", "C  chaotic", "C", "0.15"),
    "divergent": Swatch("#000000", "D  divergent", "D", "0.15"),
    "undecided": Swatch("#a6a6a6", "?  undecided", "?", "0.15"),
}


class Starts(NamedTuple):
    """Where orbits start, if not at the job's own start."""

    state: Values


class OrbitMeasure(Measure):
    name = "orbit"
    summaries = (
        Summary("regimes", "regime"),
        Summary("periods", "period", is_zero_absent=True),
        Summary("causes", "cause"),
    )

    def __init__(self, context: Context) -> None:
        model, precision = context.model, context.precision
        self._model, self._search = model, read_search(context) if model.aims else None
        self._settings = read_settings(context)
        self.settings = {key: vars(self._settings)[key] for key in KEYS} | read_following(context)
        if not as_boolean(read_table(context).get("basins", True), "[orbit] basins"):
            self.settings["basins"] = False
        self.steps = self._settings.transient + self._settings.samples
        fields = [
            Field("regime", "int8", "regime", class_names(Regime)),
            Field("period", "int16", "least period of the attracting cycle (0: none)"),
            Field("lyapunov", precision, "largest Lyapunov exponent"),
            Field("lyapunov_error", precision, "error of the largest Lyapunov exponent"),
        ]
        if model.flow:
            causes = class_names(Cause)[: None if model.lines else Cause.COARSE_HISTORY]
            fields += [
                Field("return_time", precision, "mean time between samplings"),
                Field("cause", "int8", "why the integration ended early", causes),
            ]
        if model.lines:
            fields.append(Field("history_error", precision, "relative error of the history"))
        self._rates = {f"rate_{e.name}": i for i, e in enumerate(model.events) if e.name}
        fields += [Field(n, precision, f"{n[5:]} events in a unit of time") for n in self._rates]
        if self._settings.statistics:
            fields += [
                Field(f"{prefix}_{variable}", precision, f"{words} of {variable}")
                for variable in model.fielded
                for prefix, words in STATISTICS.items()
            ]
        if model.populations:
            fields.append(_extinction_field(model.populations))
        self.fields = tuple(fields)

    def compute(self, engine: "Engine", cells: Cells, known: Known) -> Fields:
        from scanner.measures import history
        from scanner.measures.orbit import over_time
        from scanner.measures.orbit.schedule import classify

        model, equilibria = self._model, known[Equilibria].point if self._model.aims else None
        given = known[Starts].state if Starts in known else None
        if engine.program.shallowest:
            given = engine.program.encode(cells.start if given is None else given)
        start = cells.load(engine, model.variables) if given is None else engine.upload(given)
        parameters = aimed(engine, cells, equilibria)
        fates, passes = classify(engine, parameters, start, self._settings)
        values: Fields = {}
        if model.lines:
            fates, values["history_error"] = history.checked(engine, model, fates)
        wanted = {"regime": fates.regime, "period": fates.period}
        values |= engine.fetch(wanted | {"lyapunov": fates.exponent, "lyapunov_error": fates.error})
        found = (fates.mean, fates.low, fates.high)
        if model.flow:
            values["return_time"] = engine.program.stepping.elapsed(engine.fetch(fates.mean))
            values["cause"] = engine.fetch(fates.cause)
            if self._settings.statistics or self._rates:
                mean, low, high, rates = over_time.statistics(engine, fates, self._settings.samples)
                found = (mean, low, high)
                values |= {name: engine.fetch(rates)[row] for name, row in self._rates.items()}
        if self._settings.statistics:
            statistics = map(engine.program.decode, engine.fetch(found))
            for prefix, rows in zip(STATISTICS, statistics, strict=True):
                over_sites = getattr(np, prefix)
                for name in model.fielded:
                    own = rows[model.rows[name]]
                    values[f"{prefix}_{name}"] = over_sites(own, axis=0) if len(own) > 1 else own[0]
        if model.populations:
            words = enumerate(engine.fetch(fates.extinct).astype(self.fields[-1].dtype))
            values["extinct"] = np.asarray(sum(x << EXTINCT_BITS * place for place, x in words))
        known.add(fates)
        known.add(passes)
        return as_fields(self.fields, values)

    def start_tile(self, tile: TileCells) -> Starts | None:
        if "follow" not in self.settings:
            return None
        from scanner.measures.orbit.following import followed_starts

        return Starts(tile.run(lambda e: followed_starts(e, tile, self.settings, self._search)))

    @staticmethod
    def spanned_axis(settings: Table) -> str | None:
        return settings.get("follow")

    @staticmethod
    def method(job: Table) -> str:
        return describe_method(job)

    @staticmethod
    def charts(shown: chart.Shown) -> chart.Charts:
        statistics = (f"{prefix}_{name}" for prefix in STATISTICS for name in shown.variables)
        rates = (f"rate_{x['name']}" for x in shown.job["model"].get("events", ()) if "name" in x)
        charts = [
            chart.Classes("regime", swatches=REGIMES),
            chart.Classes("period", "Period", classify=period_classes),
            chart.Classes("extinct", classify=_extinctions),
            EXPONENT_CHART,
            chart.Numbers("return_time", gaps=chart.DIVERGENT._replace(legend="no returns")),
            chart.Numbers("lyapunov_error", gaps=chart.DIVERGENT, is_log=True),
            chart.Numbers("history_error", gaps=chart.DIVERGENT, is_log=True),
            *(chart.Numbers(name, gaps=chart.DIVERGENT) for name in statistics),
            *(chart.Numbers(name, gaps=chart.DIVERGENT) for name in rates),
        ]
        return {one.field: one for one in charts if one.field in shown}

    @staticmethod
    def default_chart(shown: chart.Shown) -> chart.Choice:
        return chart.Choice(chart.Interest.ORBIT, "period")


def _extinction_field(populations: tuple[str, ...]) -> Field:
    long_name = "populations that die out"
    if len(populations) > _MOST_NAMED_POPULATIONS:
        return Field("extinct", "uint64", long_name, bits=populations)
    classes = tuple(chart.bit_names(value, populations) for value in range(2 ** len(populations)))
    return Field("extinct", "uint8", long_name, classes)


def _without_exponent(shown: chart.Shown) -> Swatch:
    """A bounded orbit has none either, if the map has no derivative somewhere on it."""
    lacks_one = np.isnan(shown.read("lyapunov")) & (shown.read("regime") != Regime.DIVERGENT)
    return chart.DIVERGENT._replace(legend="no exponent") if lacks_one.any() else chart.DIVERGENT


EXPONENT_CHART = chart.Numbers("lyapunov", gaps=_without_exponent, split_at=0, has_zero_line=True)


def period_classes(shown: chart.Shown, field: str = "period") -> chart.Classified:
    """A colour for each short period in this field; where it is 0, the regime."""
    period = shown.read(field).data
    coloured, longest = len(PERIOD_COLOURS), shown.job["orbit"]["max_period"]
    swatches = [Swatch(colour, str(p), str(p)) for p, colour in enumerate(PERIOD_COLOURS, 1)]
    swatches.append(Swatch(OTHERS, f"{coloured + 1}–{longest}"))
    cycles = len(swatches)
    swatches += [
        Swatch(paler(colour, _NEUTRAL_WHITE), f"N{legend}  neutral", mark and f"N{mark}", "0.15")
        for colour, legend, mark, _ in swatches
    ]
    too_long = REGIMES["long_period"]._replace(legend=f"L  over {longest}", ink="")
    regimes, others = chart.by_name(shown, "regime", REGIMES | {"long_period": too_long})
    is_neutral = shown.read("regime").data == Regime.NEUTRAL
    places = np.minimum(period - 1, coloured) + cycles * is_neutral
    places = np.where(period > 0, places, len(swatches) + regimes)
    return chart.Classified(places, swatches + others)


def _extinctions(shown: chart.Shown) -> chart.Classified:
    """Of a divergent orbit, nothing is known."""
    places, swatches = chart.own_classes(shown, "extinct")
    places = np.where(shown.read("regime").data == Regime.DIVERGENT, len(swatches), places)
    return chart.Classified(places, [*swatches, REGIMES["divergent"]])


MEASURE = OrbitMeasure
