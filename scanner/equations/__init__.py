"""The equation language. Text is parsed into a list of operations and never run as Python."""

from scanner.equations.expression import (
    Expression,
    as_expression,
    as_number,
    evaluate_all,
    in_dependency_order,
    needed_names,
)

__all__ = [
    "Expression",
    "as_expression",
    "as_number",
    "evaluate_all",
    "in_dependency_order",
    "needed_names",
]
