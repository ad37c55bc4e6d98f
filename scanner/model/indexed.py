"""Typed models whose variables have indices: rings, chains, lattices, age classes and networks."""

import math
from collections import ChainMap
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import ModuleType
from typing import Any

import numpy as np

from scanner.common import limits
from scanner.common.arrays import Values
from scanner.common.errors import InputError, shorten
from scanner.common.tables import Table, as_named, as_table
from scanner.model import data_tables
from scanner.model.complex_numbers import Complex, parts
from scanner.model.equations import DRAW_CALLS, EquationModel, let_key, whole_numbers
from scanner.model.expression import Expression, as_expression
from scanner.model.flow import FlowForm
from scanner.model.lattice import BOUNDARIES, Axes, Lattice, Sited, for_parts
from scanner.model.lines import WHERE, Equation, read_equation
from scanner.model.lowering import ARRAYS, array_module
from scanner.model.map import STEP, Map
from scanner.model.names import STEP_NAMES, Scope, lag_of
from scanner.model.operations import Symbolic
from scanner.model.printing import Instruction
from scanner.model.sites import check_dimension, digest_of, is_array, over_sites
from scanner.model.subscripts import without_sites

_INDICES, _CELLS = "[model] indices", "[cells]"


def typed_model(
    tables: Mapping[str, Any],
    name: str,
    supplied: Mapping[str, Any] = {},
    started: Collection[str] = (),
) -> EquationModel:
    has_sites = "indices" in as_table(tables.get("model", {}), "[model]")
    return (IndexedModel if has_sites else EquationModel)(tables, name, supplied, started)


@dataclass(frozen=True, eq=False)
class _SiteStart(Expression):
    """A start that may use its variable's indices, and the tables."""

    axes: Axes
    sizes: Mapping[str, int]
    tables: Mapping[str, Values]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(n for n in super().names if n not in self.sizes and n not in self.tables)

    @property
    def canonical(self) -> str:
        return " ".join(f"{step.text}/{step.arguments}" for step in self.program)

    def require_names(
        self, known: Collection[str], remedy: str, also: Collection[str] = ()
    ) -> None:
        super().require_names(known, remedy, (*also, *self.sizes, *self.tables))

    def evaluate(self, values: Mapping[str, Any], xp: ModuleType = np) -> Any:
        """The cells count as one more index."""
        own = {name: values[name] for name in self.names if name in values}
        cells = np.broadcast_shapes(*(np.shape(x) for value in own.values() for x in parts(value)))
        lattice = Lattice({_CELLS: math.prod(cells), **self.sizes}, BOUNDARIES[0], np)
        for name, value in own.items():
            flat = for_parts(lambda x: np.broadcast_to(x, cells).ravel(), value)
            own[name] = lattice.sited(flat, (_CELLS,))
        found = super().evaluate(own | _fixed(lattice, self.sizes, self.tables))
        if not isinstance(found, Sited):
            return found
        axes = (_CELLS, *self.axes)
        found, shape = lattice.array(found, axes, self.where), lattice.shape(self.axes)
        return over_sites(for_parts(lambda x: x.reshape(cells + shape), found), shape)


def _fixed(lattice: Lattice, indices: Collection[str], tables: Mapping[str, Values]) -> Table:
    return {name: lattice.index(name) for name in indices} | {
        n: lattice.table(n, x) for n, x in tables.items()
    }


class IndexedModel(EquationModel):
    """An equation with an index holds at every site. One with a number replaces it at that site."""

    def __init__(self, *arguments: Any) -> None:
        self._shown: dict[str, Expression] = {}  # until they are parsed
        super().__init__(*arguments)
        state = {name: np.full(self._shapes.get(name, ()), 0.5) for name in self.variables}
        state = {n: Complex(x, x) if n in self._complex else x for n, x in state.items()}  # type: ignore[misc]
        given: Table = {name: np.array(0.5) for name in (*self.parameters, STEP)} | {ARRAYS: np}
        given |= {
            name: state[lag_of(name)[0]] for name in self._used_names() if lag_of(name)[1] > 0
        }
        with np.errstate(all="ignore"):  # a trial, so that a misplaced index shows at once
            names = self._named(tuple(state.values()), given)
            for expression in self._sampling.expressions if self._sampling else ():
                self._settled(expression, expression.evaluate(names))

    def _read_sites(
        self, sides: list[Any], about: Table, tables: object, values: Table
    ) -> list[Any]:
        self._whole, self._frozen = whole_numbers(values), set[str]()
        self._indices = as_named(about.pop("indices"), _INDICES)
        if not 1 <= len(self._indices) <= limits.INDICES:
            raise InputError(
                f"{_INDICES} needs from 1 to {limits.INDICES} of them, as in {{ i = 10 }}."
            )
        self._sizes = {name: self._size(name, given) for name, given in self._indices.items()}
        self._boundary = _boundary(about.pop("boundary", BOUNDARIES[0]))
        self._tables = {
            n: data_tables.read_table(x, f"[tables] {n}")
            for n, x in as_named(tables, "[tables]").items()
        }
        self._axes: dict[str, Axes] = {}  # of each variable or term that has indices
        self._exceptions: list[tuple[Equation, Axes]] = []
        general, terms = [], {}
        for left, right in sides:
            plain, site = without_sites(str(left), self._is_site)
            if site and not set(site) <= self._sizes.keys():
                self._exceptions.append((read_equation(plain, right), site))
                continue
            general.append((plain, right))
            if site:
                self._declare(read_equation(plain, right).variable, site, left)
        self._shapes = {
            name: tuple(map(self._sizes.__getitem__, x)) for name, x in self._axes.items()
        }
        if not self._shapes:
            letter = next(iter(self._sizes))
            raise InputError(
                f"no equation has an index on its left. Write one, as in x[{letter}]' = ..."
            )
        check_dimension(sum(map(math.prod, self._shapes.values())))
        for key, text in as_table(about.get("let", {}), "[model.let]").items():
            plain, site = (key, ()) if "(" in key else without_sites(key, self._sizes.__contains__)
            terms[plain] = text
            if site:
                self._declare(next(iter(as_named({plain: 0}, "[model.let]"))), site, key)
        about["let"] = terms
        return general

    def _size(self, index: str, given: object) -> int:
        if index in STEP_NAMES:
            raise InputError(f"'{index}' is the step or the time. Give the index another letter.")
        text = str(given).strip()
        size = self._whole.get(text, int(text) if text.isdecimal() and len(text) < 10 else 0)
        if not 1 <= size <= limits.TABLE_ENTRIES:
            raise InputError(
                f"{_INDICES} {index} must be a whole number from 1, or a parameter that has one as "
                f"its value, not {shorten(given)}. It sets the number of variables, so it "
                "cannot be an axis."
            )
        self._frozen |= {text} & self._whole.keys()
        return size

    def _is_site(self, item: str) -> bool:
        return item in self._sizes or item in self._whole or item.isdecimal()

    def _declare(self, name: str, site: Axes, left: object) -> None:
        if len(set(site)) < len(site):
            raise InputError(
                f"{shorten(left)} has one index twice. Declare another under {_INDICES}."
            )
        self._axes[name] = site

    def _with_sites(self, scope: Scope) -> Scope:
        own = [*self._sizes, *self._tables]
        for name in (name for name in own if name in scope.known or own.count(name) > 1):
            raise InputError(
                f"'{name}' is an index or a table, and is also another name. Rename one of them."
            )
        ranks = {n: len(x) for n, x in self._axes.items()} | {
            n: x.ndim for n, x in self._tables.items()
        }
        self._scope = replace(
            scope,
            known={*scope.known, *own},
            indices=tuple(self._sizes),
            arrays=ranks,
            frozen=self._frozen,
        )
        return self._scope

    def _parse(self, equations: list[Equation], about: Table, values: Table) -> set[str]:
        delaying = super()._parse(equations, about, values)
        general = {equation.variable: equation for equation in equations}
        self._shown = {
            self._key(general[name], self._axes.get(name, ())): x
            for name, x in self._equations.items()
        }
        self._keys = dict(zip(self._equations, self._shown, strict=True))
        for equation, site in self._exceptions:
            name, key = equation.variable, self._key(equation, site)
            is_alike = name in general and general[name].is_rate == equation.is_rate
            if not is_alike or len(site) != len(self._axes.get(name, ())) or key in self._shown:
                raise InputError(
                    f"{WHERE} {key} needs one equation of its form for all sites, with as many "
                    "indices, and may stand only once."
                )
            scope = replace(self._scope, index=equation.letter, ahead=equation.ahead)
            self._shown[key] = own = as_expression(equation.right, f"{WHERE} {key}", scope)
            usual = self._equations[name]
            program = (
                *self._test_for(name, site, key),
                *own.program,
                *usual.program,
                Instruction("apply", "if", 3, 0),
            )
            self._equations[name] = replace(usual, program=program)
        outside = self._boundary.names if isinstance(self._boundary, Expression) else ()
        return delaying | self._frozen | set(outside)

    def _key(self, equation: Equation, site: Axes) -> str:
        name = equation.variable + (f"[{','.join(site)}]" if site else "")
        if not site:
            return equation.key
        ahead = f"{equation.ahead:+d}" if equation.ahead else ""
        return f"d{name}/dt" if equation.is_rate else f"{name}[{equation.letter}{ahead}]"

    def _test_for(self, name: str, site: Axes, key: str) -> list[Instruction]:
        """Returns the program of a condition such as i == 1."""
        steps = [Instruction("number", "1.0", 0, 0)]
        for axis, item in zip(self._axes[name], site, strict=True):
            if item == axis:
                continue
            number = self._whole.get(item, int(item) if item.isdecimal() else 0)
            self._frozen |= {item} & self._whole.keys()
            if not 1 <= number <= self._sizes[axis]:
                raise InputError(
                    f"{WHERE} {key} is for no site. {axis} runs from 1 to {self._sizes[axis]}."
                )
            each = [
                ("name", axis, 0),
                ("number", repr(float(number)), 0),
                ("apply", "==", 2),
                ("apply", "and", 2),
            ]
            steps += [Instruction(*one, 0) for one in each]
        return steps

    @property
    def _roots(self) -> list[Expression]:
        own = self._shown or self._equations
        return [*own.values(), *super()._roots[len(self._equations) :]]

    def _check_names(self, parameters: list[str], *, has_unit: bool) -> None:
        super()._check_names([*parameters, *self._sizes, *self._tables], has_unit=has_unit)
        if isinstance(self._boundary, Expression):
            remedy = 'It is "periodic", "reflecting", or the value outside.'
            self._boundary.require_names(parameters, remedy)

    def _start_of(self, name: str, value: object, scope: Scope) -> Expression:
        where = f"[start] {name}"
        if name not in self._shapes or is_array(value):
            return super()._start_of(name, value, scope)
        if isinstance(value, str) and value.strip() in self._tables:
            value = f"{value.strip()}[{', '.join(self._axes[name])}]"
        ranks = {table: x.ndim for table, x in self._tables.items()}
        known = {*self._sizes, *self._tables, *self._scope.known}
        found = as_expression(
            value,
            where,
            replace(self._scope, known=known, variables=(), terms=(), functions={}, arrays=ranks),
        )
        for other in set(found.names) & self._shapes.keys():
            raise InputError(f"{where} uses '{other}', which has sites. Repeat its formula there.")
        return _SiteStart(
            found.source, where, found.program, self._axes[name], self._sizes, self._tables
        )

    def _check_values(self, values: Mapping[str, Any]) -> None:
        for name in sorted(self._frozen):
            if np.any(values[name] != self._whole[name]):
                raise InputError(
                    f"this Model was built with {name} = {self._whole[name]}, which sets its "
                    "sites. To change that, give the model by its name, its file or its tables."
                )

    def _evaluate(self, state: tuple[Any, ...], parameters: Mapping[str, Any]) -> list[Any]:
        return [
            self._as_array(name, x, name)
            for name, x in zip(self._equations, super()._evaluate(state, parameters), strict=True)
        ]

    def _as_array(self, name: str, value: Any, subject: str) -> Any:
        return (
            value.lattice.array(value, self._axes.get(name, ()), subject)
            if isinstance(value, Sited)
            else value
        )

    def _settled(self, expression: Expression, value: Any) -> Any:
        """Turns the value of a section, an event or a jump into a number or an array."""
        assert self._sampling
        jumps = (self._sampling.pulse, *(event.jumps for event in self._sampling.events))
        name = next((name for own in jumps for name, x in own.items() if x is expression), "")
        return self._as_array(name, value, expression.where)

    def _flow(self) -> FlowForm | None:
        form = super()._flow()
        return form and replace(form, settled=self._settled)

    def _scope_with(self, names: Collection[str]) -> Scope:
        return replace(self._scope, known={*self._scope.known, *names})

    def _inputs_of(self, expression: Expression) -> set[str]:
        return super()._inputs_of(expression) - {*self._sizes, *self._tables}

    def _values_of(
        self, expressions: Sequence[Expression], state: tuple[Any, ...], given: Mapping[str, Any]
    ) -> list[Any]:
        pairs = zip(expressions, super()._values_of(expressions, state, given), strict=True)
        return [self._as_array("", value, expression.where) for expression, value in pairs]

    def _named(
        self,
        state: tuple[Any, ...],
        parameters: Mapping[str, Any],
        more: Mapping[str, Expression] = {},
    ) -> Table:
        values, xp = self._given(state, parameters), array_module(parameters)
        some = parts(values[next(iter(self._shapes))])[0]
        if isinstance(some, Symbolic):  # in the search for a forcing, all sites are like any state
            return super()._named(
                state,
                ChainMap(dict.fromkeys([*self._sizes, *self._tables], some), dict(parameters)),
            )
        outside = (
            self._boundary.evaluate(values, xp)
            if isinstance(self._boundary, Expression)
            else self._boundary
        )
        lattice, draws = (
            Lattice(self._sizes, outside, xp),
            {name: values[name] for name in DRAW_CALLS},
        )
        for name in [name for name in values if lag_of(name)[0] in self._shapes]:
            values[name] = lattice.sited(values[name], self._axes[lag_of(name)[0]])
        values |= _fixed(lattice, self._sizes, self._tables)
        for name, expression in {**self._definitions, **more}.items():
            axes = self._axes.get(lag_of(name.removesuffix("'"))[0], ())
            # Each site of the left side gets its own random numbers.
            values |= {
                n: partial(_drawn, lattice, axes, draw)
                for n, draw in draws.items()
                if n not in self._let
            }
            try:
                value = expression.evaluate(values, xp)
            except InputError as error:
                raise InputError(f"{expression.where}: {error}") from None
            if axes or name.endswith("'"):
                is_fixed = value.is_fixed if isinstance(value, Sited) else isinstance(value, float)
                value = lattice.sited(
                    lattice.array(value, axes, expression.where), axes, is_fixed=is_fixed
                )
            values[name] = value
        return values

    def _understood(self) -> tuple[list[str], list[str]]:
        lines = [f"{key} = {expression.text}" for key, expression in self._shown.items()]
        lines += [f"{self._let_key(name)} = {x.text}" for name, x in self._let.items()]
        boundary = (
            f"the value outside is {self._boundary.text}"
            if isinstance(self._boundary, Expression)
            else f"the boundary is {self._boundary}"
        )
        ranges = ", ".join(f"{name} runs from 1 to {size}" for name, size in self._sizes.items())
        return lines, [f"{ranges}; {boundary}."]

    def _let_key(self, name: str) -> str:
        return (
            f"{name}[{','.join(self._axes[name])}]"
            if name in self._axes
            else let_key(name, self._let[name])
        )

    def _notices(self) -> list[str]:
        first = self.variables[0]
        site = f"[{','.join(self._axes[first])}]" if first in self._axes else ""
        return self._notices_for(first + site)

    def _definition(self) -> Table:
        return {
            "equations": {key: value.source for key, value in self._shown.items()},
            "let": {self._let_key(name): value.source for name, value in self._let.items()},
            "indices": dict(self._indices),
            "boundary": str(self._boundary.source)
            if isinstance(self._boundary, Expression)
            else self._boundary,
        }

    @cached_property
    def _data(self) -> Table:
        described = {name: data_tables.described(x) for name, x in self._tables.items()}
        return {"tables": described} if described else {}

    def describe(self) -> Table:
        return super().describe() | self._data

    def _as_map(self) -> Map:
        plain = super()._as_map()
        form = {
            "[sites]": str([self._sizes, self._axes]),
            "[boundary]": str(getattr(self._boundary, "canonical", self._boundary)),
            **{f"[table {name}]": digest_of(x) for name, x in self._tables.items()},
        }
        used = self._used_names().union(getattr(self._boundary, "names", ()))
        return replace(
            plain,
            equations={**(plain.equations or {}), **form},
            used_names=frozenset(used),
            tables=self._data,
        )


def _boundary(given: object) -> str | Expression:
    if isinstance(given, str) and given.strip().lower() in BOUNDARIES:
        return given.strip().lower()
    return as_expression(given, "[model] boundary")


def _drawn(lattice: Lattice, axes: Axes, draw: Any) -> Any:
    return lattice.sited(draw(lattice.shape(axes)), axes)
