"""The expressions that a measure's table asks to see along the orbits, and the engine for them."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

from scanner.common.tables import Table, as_table
from scanner.measures.base import Context, Known, Measure
from scanner.measures.cells import Cells
from scanner.measures.equilibrium import Equilibria, aimed
from scanner.measures.orbit.fates import Fates
from scanner.model.expression import Expression
from scanner.model.map import Map
from scanner.model.observing import integrating, observing, parameters_of, read_observed

if TYPE_CHECKING:
    from scanner.backend.device import Column
    from scanner.backend.engine import Engine


def _read(name: str, given: Table, model: Map, names: Collection[str]) -> dict[str, Expression]:
    return {key: read_observed(x, f"[{name}] {key}", model, names) for key, x in given.items()}


def observed_parameters(
    kinds: Collection[type[Measure]], tables: Mapping[str, Any], model: Map, names: Collection[str]
) -> list[str]:
    """Lists the job's `names` that the tables of those measures use."""
    found: list[Expression] = []
    for kind in kinds:
        given = kind.expressions(as_table(tables.get(kind.name, {}), f"[{kind.name}]"))
        found += _read(kind.name, given, model, names).values()
    return parameters_of(model, found, names)


class Observed:
    """With `over_time`, a flow integrates them. Otherwise they are seen at its samples."""

    def __init__(
        self, context: Context, name: str, given: Table, *, over_time: bool = False
    ) -> None:
        model = self._own = context.model
        self.expressions = _read(name, given, model, context.names)
        each = list(self.expressions.values())
        self.parameters = parameters_of(model, each, context.names)
        self.model = observing(model, each, context.names)
        if over_time and model.flow:
            self.model = integrating(self.model)
        self._identity = repr((self.canonical, self.model.parameters, model.equations))

    @property
    def sources(self) -> Table:
        return {key: expression.source for key, expression in self.expressions.items()}

    @property
    def canonical(self) -> Table:
        return {key: expression.canonical for key, expression in self.expressions.items()}

    def on(self, engine: "Engine", cells: Cells, known: Known) -> tuple["Engine", "Column"]:
        """Returns the engine whose step gives them, and the cells' parameters for it."""
        from scanner.measures.iterating import with_more_rows

        if Fates in known:
            parameters = known[Fates].parameters
        else:
            point = known[Equilibria].point if self._own.aims else None
            parameters = aimed(engine, cells, point)
        count = len(self._own.parameters)
        if more := [self.model.derived.get(n, n) for n in self.model.parameters[count:]]:
            given = (parameters, cells.load(engine, more))
            parameters = engine.compute(with_more_rows, None, given, kept=count)
        return engine.observing(self.model, self._identity), parameters
