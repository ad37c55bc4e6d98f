"""Models whose map is written as equations in a job or a model file."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from scanner.common import limits
from scanner.common.errors import InputError, unknown
from scanner.common.tables import Table, as_named, as_table
from scanner.model.expression import (
    Expression,
    as_expression,
    evaluate_all,
    in_dependency_order,
    needed_names,
)
from scanner.model.model import Map, Model, check_dimension

FILE_KEYS = ("model", "parameters", "start", "paradox")
_DESCRIBING_KEYS = ("ranges", "meanings", "symbols")
_TEXT_KEYS = ("name", "description", "source")
MODEL_KEYS = ("equations", "let", "wrap", "populations", *_DESCRIBING_KEYS, *_TEXT_KEYS)


class EquationModel(Model):
    """Built from the tables of a model file. `supplied` names will get values from the job."""

    def __init__(self, tables: Mapping[str, Any], name: str, supplied: Iterable[str] = ()) -> None:
        about = as_table(tables.get("model", {}), "[model]", MODEL_KEYS)
        if "equations" not in about:
            raise InputError(
                'the model has no [model.equations] table. Add one, with lines like x = "r*x".'
            )
        self._equations = _expressions(about.pop("equations"), "[model.equations]")
        check_dimension(len(self._equations))
        self._let = in_dependency_order(_expressions(about.pop("let", {}), "[model.let]"))
        self._check_size()

        start = as_named(tables.get("start", {}), "[start]")
        for variable in start:
            if variable not in self._equations:
                raise unknown("state variable", variable, self._equations, "[start]")
        defaults = as_named(tables.get("parameters", {}), "[parameters]")
        supplied = [name for name in supplied if name not in self._equations]
        self._check_names([*defaults, *supplied])
        # A name that only the job's expressions use is no parameter, unless the model describes it.
        used = self._used_names().union(
            *(as_named(about.get(key, {}), f"[model.{key}]") for key in _DESCRIBING_KEYS)
        )
        super().__init__(
            self._evaluate,
            start={variable: start.get(variable) for variable in self._equations},
            parameters=defaults | {n: None for n in supplied if n in used and n not in defaults},
            name=about.pop("name", "") or name,
            paradox=tables.get("paradox"),
            **about,
        )

    def _used_names(self) -> set[str]:
        roots = (name for equation in self._equations.values() for name in equation.names)
        return needed_names(roots, self._let)

    def _check_size(self) -> None:
        expressions = [*self._equations.values(), *self._let.values()]
        if sum(len(expression.program) for expression in expressions) > limits.MODEL_OPERATIONS:
            raise InputError(
                f"the model is over the limit of {limits.MODEL_OPERATIONS:,} operations. "
                "Name its repeated parts under [model.let]."
            )

    def _check_names(self, parameters: list[str]) -> None:
        for name in self._let:
            if name in self._equations or name in parameters:
                raise InputError(
                    f"'{name}' is defined under [model.let] and is also a state variable, "
                    "a parameter or an axis. Rename one of them."
                )
        known = dict.fromkeys([*self._equations, *parameters, *self._let])
        for expression in [*self._let.values(), *self._equations.values()]:
            expression.require_names(known, "A new parameter needs a value under [parameters].")

    def _evaluate(self, state: tuple[Any, ...], parameters: Mapping[str, Any]) -> list[Any]:
        import jax.numpy as jnp

        given = {**parameters, **dict(zip(self._equations, state, strict=True))}
        values = evaluate_all(self._let, given, jnp)
        return [equation.evaluate(values, jnp) for equation in self._equations.values()]

    def _definition(self) -> Table:
        return {
            "equations": {name: value.source for name, value in self._equations.items()},
            "let": {name: value.source for name, value in self._let.items()},
        }

    def _as_map(self) -> Map:
        canonical = {name: value.canonical for name, value in (self._equations | self._let).items()}
        return replace(
            super()._as_map(), equations=canonical, used_names=frozenset(self._used_names())
        )


def _expressions(table: object, where: str) -> dict[str, Expression]:
    return {
        name: as_expression(value, f"{where} {name}")
        for name, value in as_named(table, where).items()
    }
