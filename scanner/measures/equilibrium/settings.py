"""The [equilibrium] table."""

from dataclasses import dataclass
from typing import Any

from scanner.equations import Expression, as_expression
from scanner.measures.base import Context
from scanner.measures.cells import Cells
from scanner.measures.columns import Values
from scanner.text.tables import as_boolean, as_named, as_table


@dataclass(frozen=True)
class Search:
    """Which equilibrium is wanted, where there are several."""

    guess: dict[str, Expression]
    positive: bool

    def guesses(self, cells: Cells) -> list[str | Expression]:
        """For each variable, its guess or else its start."""
        return [self.guess.get(name, name) for name in cells.model.variables]

    def guess_for(self, cells: Cells) -> Values:
        return cells.stack(
            cells.values[given] if isinstance(given, str) else given.evaluate(cells.values)
            for given in self.guesses(cells)
        )


def read_table(context: Context) -> dict[str, Any]:
    given = context.tables.get("equilibrium", {})
    return as_table(given, "[equilibrium]", ("guess", "positive", "ogy"))


def read_search(context: Context) -> Search:
    table, where = read_table(context), "[equilibrium] guess"
    guess = {}
    for name, value in as_named(table.get("guess", {}), where).items():
        guess[context.variable(name, where)] = as_expression(value, f"{where} {name}")
        guess[name].require_names(context.names, "A guess may use axes, parameters and starts.")
    return Search(guess, as_boolean(table.get("positive", True), "[equilibrium] positive"))
