"""Models whose map is written as equations in a job or a model file."""

import re
from collections import ChainMap
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from types import ModuleType
from typing import Any

import numpy as np

from scanner.common import limits
from scanner.common.errors import InputError, shorten, unknown
from scanner.common.tables import Table, as_named, as_table, canonical_name
from scanner.common.wording import difference_of
from scanner.model.complex_numbers import Complex, parts
from scanner.model.delays import Lag, of_parameters
from scanner.model.expression import (
    Expression,
    as_expression,
    evaluate_all,
    in_dependency_order,
    needed_names,
)
from scanner.model.flow import SAMPLING_KEYS, read_sampling, refuse_sampling
from scanner.model.forcing import Trend
from scanner.model.lines import WHERE, Equation, read_equations, sides_of
from scanner.model.lowering import ARRAYS, DRAWS, Form, array_module
from scanner.model.map import STEP, Map
from scanner.model.memory import left_out
from scanner.model.model import Model, complex_names, read_orders
from scanner.model.names import IMAGINARY_NAMES, STEP_NAMES, Scope, WholeAxis, at_lag, lag_of
from scanner.model.printing import Instruction
from scanner.model.sites import check_dimension, is_array
from scanner.model.tokens import tokenize

FILE_KEYS = ("model", "parameters", "start", "paradox", "tables")
_DESCRIBING_KEYS = ("ranges", "meanings", "symbols")
_TEXT_KEYS = ("name", "description", "source")
_FORM_KEYS = ("wrap", "populations", "complex", "order", *SAMPLING_KEYS)
SITE_KEYS = ("indices", "boundary")
MODEL_KEYS = ("equations", "let", *SITE_KEYS, *_FORM_KEYS, *_DESCRIBING_KEYS, *_TEXT_KEYS)

DRAW_CALLS = ("rand()", "randn()")
_LET = "[model.let]"


@dataclass(frozen=True)
class Function(Expression):
    """One of the user's own. Its value is something to call."""

    arguments: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name in super().names if name not in self.arguments)

    @property
    def canonical(self) -> str:
        return f"{self.arguments} {[step[:3] for step in self.program]}"

    def evaluate(self, values: Any, xp: ModuleType = np) -> Callable[..., Any]:
        def call(*given: Any) -> Any:
            own = dict(zip(self.arguments, given, strict=True))
            return Expression.evaluate(self, ChainMap(own, values), xp)

        return call


class EquationModel(Model):
    """Built from the tables of a model file. The job gives values to the `supplied` names; that of
    an axis is None, or a `WholeAxis`. It also gives a start to those in `started`."""

    _keys: Mapping[str, str] = {}  # left sides that say more than their variables' names
    _bare: tuple[str, ...] = ()  # variables whose left side is the name alone
    _is_primed = False  # every left side is like x'
    _differences: tuple[str, ...] = ()  # variables whose equations give their change
    _lags: Mapping[str, Lag] = {}  # of a flow, by names such as x(t - tau)

    def __init__(
        self,
        tables: Mapping[str, Any],
        name: str,
        supplied: Mapping[str, Any] = {},
        started: Collection[str] = (),
    ) -> None:
        about = as_table(tables.get("model", {}), "[model]", MODEL_KEYS)
        if "equations" not in about:
            raise InputError(
                'the model has no [model.equations] table. Add one, with lines like x = "r*x".'
            )
        defaults = as_named(tables.get("parameters", {}), "[parameters]")
        start = as_named(tables.get("start", {}), "[start]")
        values, sides = {**defaults, **supplied}, sides_of(about.pop("equations"))
        sides = self._read_sites(sides, about, tables.get("tables", {}), values)
        delaying = self._parse(read_equations(sides, {*start, *started, *supplied}), about, values)
        self._check_size()

        for variable in start:
            if variable not in self._equations:
                raise unknown("state variable", variable, self._equations, "[start]")
        offered = [name for name in supplied if name not in self._equations]
        self._check_names([*defaults, *offered], has_unit=bool(about.get("complex")))

        # A name that only the job's expressions use is no parameter, unless the model describes it.
        used = self._used_names().union(
            delaying,
            as_expression(about.get("forcing_period", 0), "[model] forcing_period").names,
            *(x.names for x in read_orders(about.get("order"), self._equations).values()),
            *(as_named(about.get(key, {}), f"[model.{key}]") for key in _DESCRIBING_KEYS),
        )
        for variable in (v for v, x in start.items() if is_array(x) and v not in self._shapes):
            as_expression(start[variable], f"[start] {variable}")  # it raises
        super().__init__(
            self._evaluate,
            start={variable: start.get(variable) for variable in self._equations},
            parameters=defaults | {n: None for n in offered if n in used and n not in defaults},
            name=about.pop("name", "") or name or f"custom {'flow' if self._sampling else 'map'}",
            paradox=tables.get("paradox"),
            **about,
        )
        _ = self._definitions  # raises if new values depend on each other

    def _read_sites(
        self, sides: list[Any], about: Table, tables: object, values: Table
    ) -> list[Any]:
        """Returns the sides of the equations without their indices; see `indexed.py`."""
        if tables or "boundary" in about:
            raise InputError(
                f"{'[tables]' if tables else '[model] boundary'} is for a model with sites. "
                "Declare them, as in indices = { i = 10 } under [model]."
            )
        return sides

    def _with_sites(self, scope: Scope) -> Scope:
        return scope

    def _parse(self, equations: list[Equation], about: Table, values: Table) -> set[str]:
        """Takes its keys out of `about`. Returns the parameters that may have set a delay."""
        let = as_table(about.pop("let", {}), _LET)
        check_dimension(len(equations))
        heads = {key: _function_head(key) for key in let if "(" in str(key)}
        terms = as_named({key: text for key, text in let.items() if key not in heads}, _LET)
        variables = dict.fromkeys(equation.variable for equation in equations)
        functions = {name: len(arguments) for name, arguments in heads.values()}
        whole = whole_numbers(values)
        scope = Scope(variables | values | terms, variables, terms, functions, whole)
        scope = self._with_sites(replace(scope, complex=complex_names(about.get("complex", ()))))
        if equations[0].is_rate:
            scope = replace(scope, lags={})
        elif not scope.indices:
            axes = {name: x for name, x in values.items() if isinstance(x, WholeAxis)}
            scope = replace(scope, delay_axes=axes)
        if len(functions) < len(heads) or functions.keys() & scope.known:
            raise InputError(
                f"a function under {_LET} needs a name that nothing else has. Rename it."
            )

        self._keys = {e.variable: e.key for e in equations}
        self._is_primed = all(equation.is_primed for equation in equations)
        self._bare = tuple(e.variable for e in equations if e.is_bare)
        self._equations = {
            e.variable: as_expression(
                e.right, f"{WHERE} {e.variable}", replace(scope, index=e.letter, ahead=e.ahead)
            )
            for e in equations
        }
        named = {name: as_expression(text, f"{_LET} {name}", scope) for name, text in terms.items()}
        for key, (name, arguments) in heads.items():
            inside = replace(
                scope,
                known={*scope.known, *arguments},
                arrays={n: x for n, x in scope.arrays.items() if n not in arguments},
                whole_numbers={n: x for n, x in whole.items() if n not in arguments},
            )
            body = as_expression(let[key], f"{_LET} {key}", inside)
            named[f"{name}()"] = Function(body.source, body.where, body.program, arguments)
        self._let = in_dependency_order(named)
        if equations[0].is_rate:
            section, pulse, events = (about.pop(key, {}) for key in ("section", "pulse", "events"))
            self._sampling = read_sampling(section, pulse, events, scope)
        refuse_sampling(about)
        self._read_memory(equations, scope, about)
        sources = (
            str(x.source) for x in (self._equations | named).values() if "[" in "".join(x.names)
        )
        return {token.text for source in sources for token in tokenize(source)} & whole.keys()

    def _read_memory(self, equations: list[Equation], scope: Scope, about: Table) -> None:
        """Finds the delays, and moves the orders from the left sides into `about`."""
        used = self._used_names()
        self._delay_axes = tuple(sorted(scope.frozen & scope.delay_axes.keys()))
        self._lags = {
            name: Lag(x, of_parameters(Expression(name, name, delay), self._let, self._equations))
            for name, (x, delay) in (scope.lags or {}).items()
            if name in used
        }
        self._differences = tuple(e.variable for e in equations if e.order is not None)
        if self._differences and any(lag_of(name)[1] < 0 for name in used):
            raise left_out("new values, such as x', beside a difference", "Use the present ones.")
        if own := {e.variable: e.order for e in equations if e.order}:
            given = read_orders(about.get("order"), self._equations)
            for name, order in read_orders(own, self._equations).items():
                if given.setdefault(name, order).canonical != order.canonical:
                    raise InputError(
                        f"[model] order differs from the order in the equation of '{name}'. "
                        "Give it in one place."
                    )
            about["order"] = {name: order.source for name, order in given.items()}

    def _used_names(self) -> set[str]:
        roots = [*self._roots, *(lag.delay for lag in self._lags.values())]
        return needed_names((name for x in roots for name in x.names), self._let)

    @property
    def _roots(self) -> list[Expression]:
        return [*self._equations.values(), *(self._sampling.expressions if self._sampling else ())]

    def _check_size(self) -> None:
        """A function counts as often as it is called."""
        sizes: dict[str, int] = {}
        depths: dict[str, int] = {}
        for name, expression in (self._let | self._equations).items():
            called = [step.text for step in expression.program if step.kind == "call"]
            sizes[name] = len(expression.program) + sum(sizes.get(n, 0) for n in called)
            depths[name] = 1 + max((depths.get(n, 0) for n in called), default=0)
            if sizes[name] > limits.MODEL_OPERATIONS:
                break
        if (
            sum(sizes.values()) > limits.MODEL_OPERATIONS
            or max(depths.values()) > limits.EXPRESSION_NESTING
        ):
            raise InputError(
                f"the model is over the limit of {limits.MODEL_OPERATIONS:,} operations, or of "
                f"{limits.EXPRESSION_NESTING} nested calls. Name its repeated parts under {_LET}."
            )

    def _check_names(self, parameters: list[str], *, has_unit: bool) -> None:
        for name in self._let:
            if name in self._equations or name in parameters:
                raise InputError(
                    f"'{name}' is defined under {_LET} and is also a state variable, "
                    "a parameter or an axis. Rename one of them."
                )
        known = dict.fromkeys([*self._equations, *parameters, *self._let])
        always = {
            *(["t"] if self._sampling else STEP_NAMES),
            *DRAW_CALLS,
            *(IMAGINARY_NAMES if has_unit else ()),
        }
        for expression in [*self._let.values(), *self._roots]:
            timed = [name for name in expression.names if "[" in name]
            if timed and self._sampling:
                raise InputError(
                    f"{expression.where} uses another step's value of '{lag_of(timed[0])[0]}'. A "
                    f"flow's delay is x(t - tau); to use a rate twice, name it under {_LET}."
                )
            lags = (name for name in expression.names if "(t - " in name)
            also = always.union(getattr(expression, "arguments", ()), timed, lags)
            expression.require_names(
                known, "A new parameter needs a value under [parameters].", also
            )
        for name, lag in self._lags.items():
            if "t" in lag.delay.names:
                raise left_out(f"a delay that varies with time, as in {name}")
            lag.delay.require_names(parameters, "A delay needs a value under [parameters].")

    @cached_property
    def _definitions(self) -> dict[str, Expression]:
        """All that a step computes, in order. The image of x is x', and wrapped it is x[n+1]."""
        return self._defining(self._used_names())

    def _defining(self, used: Collection[str]) -> dict[str, Expression]:
        found = {name: expression for name, expression in self._let.items() if name in used}
        for name, equation in self._equations.items():
            found[f"{name}'"] = equation
            program = [Instruction("name", f"{name}'", 0, 0)]
            if name in self._wrap:
                program += [
                    Instruction("number", repr(self._wrap[name]), 0, 0),
                    Instruction("apply", "mod", 2, 0),
                ]
            if at_lag(name, -1) in used:
                found[at_lag(name, -1)] = replace(equation, program=tuple(program))
        return in_dependency_order(found)

    def _evaluate(self, state: tuple[Any, ...], parameters: Mapping[str, Any]) -> list[Any]:
        values = self._named(state, parameters)
        images = {name: values[f"{name}'"] for name in self._equations}
        return [values[n] + x if n in self._differences else x for n, x in images.items()]

    def _named(
        self,
        state: tuple[Any, ...],
        parameters: Mapping[str, Any],
        more: Mapping[str, Expression] = {},
    ) -> Table:
        """`more` are worked out last, so that the step's own random numbers stay the same."""
        definitions = {**self._definitions, **more}
        return evaluate_all(definitions, self._given(state, parameters), array_module(parameters))

    def _scope_with(self, names: Collection[str]) -> Scope:
        terms = [name for name in self._let if not name.endswith("()")]
        functions = {
            n[:-2]: len(x.arguments) for n, x in self._let.items() if isinstance(x, Function)
        }
        plain = super()._scope_with([*names, *terms])
        return replace(plain, terms=terms, functions=functions, lags={} if self._lags else None)

    def _inputs_of(self, expression: Expression) -> set[str]:
        return needed_names(expression.names, self._let) - self._let.keys()

    def _values_of(
        self, expressions: Sequence[Expression], state: tuple[Any, ...], given: Mapping[str, Any]
    ) -> list[Any]:
        used = needed_names((name for x in expressions for name in x.names), self._let)
        own = {f"[value {place}]": x for place, x in enumerate(expressions)}
        times = dict.fromkeys(STEP_NAMES, given.get(STEP))
        clock = {name: time for name, time in times.items() if name not in self._let}
        values = self._named(state, clock | dict(given), self._defining(used) | own)
        return [values[name] for name in own]

    def _given(self, state: tuple[Any, ...], parameters: Mapping[str, Any]) -> Table:
        given: Table = dict.fromkeys(self._time_names, parameters.get(STEP))
        draws = parameters.get(DRAWS)
        # A trial in NumPy has no use for real ones.
        given |= zip(
            DRAW_CALLS,
            (draws.uniform, draws.normal) if draws else [lambda *_: 0.5] * 2,
            strict=True,
        )
        present = dict(zip(self._equations, state, strict=True))
        # A trial that has no history takes it as constant.
        given |= {name: present[lag.variable] for name, lag in self._lags.items()}
        return given | {**parameters, **present}

    @cached_property
    def _time_names(self) -> tuple[str, ...]:
        free = self._used_names() - {*self.variables, *self.parameters, *self._let}
        return tuple(name for name in STEP_NAMES if name in free)

    @cached_property
    def _delays(self) -> dict[str, int]:
        lags = sorted(map(lag_of, self._used_names()))
        longest = {name: lag for name, lag in lags if lag > 0}
        return {name: longest[name] for name in self.variables if name in longest}

    @cached_property
    def _counters(self) -> dict[str, Expression | None]:
        """Variables that only gain 1 in each step, with the modulus of each that has one."""
        found: dict[str, Expression | None] = {}
        for name, equation in self._equations.items():
            steps = [step[:2] for step in equation.program]
            terms, modulus = (
                {("name", name), ("number", "1.0")},
                replace(equation, program=equation.program[3:-1]),
            )
            if (
                set(steps[:2]) != terms
                or steps[2:3] != [("apply", "+")]
                or name in (*self._delays, *self._complex, *self._shapes, *self._differences)
            ):
                continue
            if not steps[3:]:
                found[name] = as_expression(self._wrap[name], name) if name in self._wrap else None
            elif (
                steps[-1] == ("apply", "mod")
                and _is_whole(modulus)
                and set(modulus.names) <= {*self.parameters, "pi"}
            ):
                found[name] = modulus
        return found if len(found) < len(self._equations) and not self._sampling else {}

    def _turns(self, values: Mapping[str, Any]) -> list[Any]:
        """See `forcing.py`."""
        turns: list[Any] = [np.divide(1, m.evaluate(values)) for m in self._counters.values() if m]

        def stand_in(name: str) -> Any:
            trend = Trend(turns, rate=float(name in self._counters and not self._counters[name]))
            return Complex(trend, Trend(turns)) if lag_of(name)[0] in self._complex else trend

        given = {name: values[name] for name in self.parameters}
        given |= {name: stand_in(name) for name in self._used_names() if lag_of(name)[1] > 0}
        given |= {STEP: Trend(turns, rate=1.0), ARRAYS: np}
        named = self._named(tuple(map(stand_in, self.variables)), given)
        for name in (name for name in self.variables if name not in self._counters):
            for part in parts(named[f"{name}'"]):
                if isinstance(part, Trend):
                    turns.append(part.wave)
                    part.close(part.rate, self._wrap.get(name))
        return turns

    def _form(self) -> Form:
        return Form(
            complex=self._complex,
            delays=self._delays,
            lags=self._lags,
            counters={name: modulus is None for name, modulus in self._counters.items()},
            has_time=bool(self._time_names),
            is_noisy=not self._used_names().isdisjoint(set(DRAW_CALLS) - self._let.keys()),
            turns=self._declared_turns if self._forcing_period else self._turns,
        )

    def _declared_turns(self, values: Mapping[str, Any]) -> list[Any]:
        periods = filter(None, [self._forcing_period, *self._counters.values()])
        return [np.divide(1, period.evaluate(values)) for period in periods]

    def _understood(self) -> tuple[list[str], list[str]]:
        """The equations as they were parsed, and notes on where a loop may have been meant."""
        lines, notes, earlier = [], [], list[str]()
        for name, equation in self._equations.items():
            wrap = f"  (mod {self._wrap[name]:g})" if name in self._wrap else ""
            left = self._keys[name] if self._sampling else at_lag(name, -1)
            if name in self._differences:
                left = difference_of(name, self._orders[name].text if name in self._orders else "")
            lines.append(f"{left} = {equation.text}{wrap}")
            used = needed_names(equation.names, self._let)
            notes += [
                f"all variables update at once, so the equation for {name} takes the old value of "
                f"{other}. For the new one, write {at_lag(other, -1)} or {other}'."
                for other in earlier
                if other in used
            ]
            if name in self._bare:
                earlier.append(name)
        return lines + [f"{let_key(n, x)} = {x.text}" for n, x in self._let.items()], notes

    def _notices(self) -> list[str]:
        return self._notices_for(self.variables[0])

    def _notices_for(self, first: str) -> list[str]:
        """Says how it reads what its author may have meant otherwise."""
        notices = []
        for name in [name for name in self._orders if name not in self._differences][:1]:
            notices.append(
                f"the equation of {name} gives a next value f, so its fractional difference is "
                f"taken as f - {name}. To give that difference itself, write Delta {name} =."
            )
        if self._is_primed:
            notices.append(
                f"{first}' is read as the next value, so this model is iterated as a map. For a "
                f"flow, write d{first}/dt =. To be rid of this notice, write {first}[n+1] =."
            )
        is_own = "e" in (*self.variables, *self.parameters, *self._let)
        if not is_own and any(map(_has_lone_e, [*self._roots, *self._let.values()])):
            notices.append("e is read as 2.71828. If it is a parameter, give it a value.")
        return notices

    def _definition(self) -> Table:
        return {
            "equations": {
                self._keys.get(n, n): value.source for n, value in self._equations.items()
            },
            "let": {let_key(name, value): value.source for name, value in self._let.items()},
        }

    def _as_map(self) -> Map:
        canonical = {name: value.canonical for name, value in (self._equations | self._let).items()}
        canonical |= {name: f"change {canonical[name]}" for name in self._differences}
        used = frozenset(self._used_names())
        return replace(super()._as_map(), step=self._evaluate, equations=canonical, used_names=used)


def whole_numbers(values: Mapping[str, Any]) -> dict[str, int]:
    return {
        n: int(float(v)) for n, v in values.items() if isinstance(v, Real) and float(v).is_integer()
    }


def let_key(name: str, expression: Expression) -> str:
    is_function = isinstance(expression, Function)
    return f"{name[:-1]}{', '.join(getattr(expression, 'arguments', ()))})" if is_function else name


def _has_lone_e(expression: Expression) -> bool:
    """Says whether e is used other than as the base of a power."""
    is_e: list[bool] = []
    for kind, text, count, _ in expression.program:
        operands, is_e[len(is_e) - count :] = is_e[len(is_e) - count :], []
        if any(operands[text == "pow" :]):
            return "e" not in getattr(expression, "arguments", ())
        is_e.append((kind, text) == ("name", "e"))
    return is_e[0]


def _is_whole(expression: Expression) -> bool:
    """Whether its program leaves just one value, and takes none from before."""
    heights = np.cumsum([1 - step.arguments for step in expression.program])
    return bool(heights.size and heights.min() >= 1 and heights[-1] == 1)


def _function_head(key: str) -> tuple[str, tuple[str, ...]]:
    match = re.fullmatch(r"([^()]*)\(([^()]*)\)\s*", key)
    arguments = (
        tuple(canonical_name(a, f"{_LET} {key}") for a in match[2].split(",")) if match else ()
    )
    if not match or len(set(arguments)) < len(arguments):
        raise InputError(f'{shorten(key)} under {_LET} is no function. Write "f(u, v)" = "u*v".')
    return canonical_name(match[1], _LET), arguments
