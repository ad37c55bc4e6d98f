"""The orbit measure: regime, period, largest Lyapunov exponent, range and extinction."""

from dataclasses import asdict
from typing import TYPE_CHECKING

from scanner.measures.base import Context, Field, Fields, as_fields
from scanner.measures.cells import Cells
from scanner.measures.equilibrium import aimed
from scanner.measures.orbit.fates import EXTINCT_BITS, FATES
from scanner.measures.orbit.settings import Regime, read_following, read_settings, read_table
from scanner.text.tables import as_boolean

if TYPE_CHECKING:
    from scanner.backend.engine import Engine

FOLLOWED_START = "followed start"  # if known, it replaces the job's start

_STATISTICS = {"mean": "mean", "min": "least value", "max": "greatest value"}
# Up to this many populations, every combination of extinctions is a named class.
_MOST_NAMED_POPULATIONS = 4


class OrbitMeasure:
    name = "orbit"
    needs: tuple[str, ...] = ()

    def __init__(self, context: Context) -> None:
        model, precision = context.model, context.precision
        self._model = model
        self._settings = read_settings(context)
        self.settings = asdict(self._settings) | read_following(context)
        if not as_boolean(read_table(context).get("basins", True), "[orbit] basins"):
            self.settings["basins"] = False
        self.steps = self._settings.transient + self._settings.samples
        fields = [
            Field("regime", "int8", "regime", tuple(regime.name.lower() for regime in Regime)),
            Field("period", "int16", "least period of the attracting cycle (0: none)"),
            Field("lyapunov", precision, "largest Lyapunov exponent"),
            Field("lyapunov_error", precision, "error of the largest Lyapunov exponent"),
        ]
        if self._settings.statistics:
            fields += [
                Field(f"{prefix}_{variable}", precision, f"{words} of {variable}")
                for variable in model.variables
                for prefix, words in _STATISTICS.items()
            ]
        if model.populations:
            fields.append(_extinction_field(model.populations))
        self.fields: tuple[Field, ...] = tuple(fields)

    def compute(self, engine: "Engine", cells: Cells, known: Fields) -> Fields:
        from scanner.measures.orbit.schedule import classify

        model, followed = self._model, known.get(FOLLOWED_START)
        start = cells.load(engine, model.variables) if followed is None else engine.upload(followed)
        fates = classify(engine, aimed(engine, cells, known), start, self._settings, model._living)
        wanted = {"regime": fates.regime, "period": fates.period}
        values = engine.fetch(wanted | {"lyapunov": fates.exponent, "lyapunov_error": fates.error})
        if self._settings.statistics:
            statistics = engine.fetch((fates.mean, fates.low, fates.high))
            for prefix, rows in zip(_STATISTICS, statistics, strict=True):
                values |= {
                    f"{prefix}_{v}": row for v, row in zip(model.variables, rows, strict=True)
                }
        if model.populations:
            words = enumerate(engine.fetch(fates.extinct).astype(self.fields[-1].dtype))
            values["extinct"] = sum(word << EXTINCT_BITS * place for place, word in words)
        return as_fields(self.fields, values) | {FATES: fates}


def _extinction_field(populations: tuple[str, ...]) -> Field:
    long_name = "populations that die out"
    if len(populations) > _MOST_NAMED_POPULATIONS:
        return Field("extinct", "uint64", long_name, bits=populations)
    classes = tuple(
        "+".join(name for bit, name in enumerate(populations) if value >> bit & 1) or "none"
        for value in range(2 ** len(populations))
    )
    return Field("extinct", "uint8", long_name, classes)
