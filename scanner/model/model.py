"""A map or a flow, with its defaults and its description."""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scanner.common import limits
from scanner.common.errors import InputError, shorten, unknown
from scanner.common.tables import (
    Table,
    as_boolean,
    as_named,
    as_table,
    as_text,
    as_texts,
    canonical_name,
)
from scanner.model import python_step
from scanner.model.expression import Expression, as_expression, as_number
from scanner.model.flow import FlowForm, Sampling, lowered_flow, read_sampling, refuse_sampling
from scanner.model.flow_time import Timing
from scanner.model.fractional import with_orders
from scanner.model.lowering import Form, array_module, lowered
from scanner.model.map import STEP, Bounds, Map
from scanner.model.memory import DELAYED, left_out, refuse_any
from scanner.model.names import IMAGINARY_NAMES, Scope
from scanner.model.scipy_style import ScipyFunction, as_scipys, is_own_step
from scanner.model.sites import Listed, Shape, check_dimension, is_array, with_sites

Value = float | complex | str


def as_map(model: "Model", timing: Timing = Timing()) -> Map:  # noqa: B008 - it is immutable
    plain, form, flow = described(model)
    orders, shapes = model._orders, model._shapes  # noqa: SLF001 - the one way in
    if orders:
        return with_orders(plain, form, orders, bool(shapes))
    refuse_any(DELAYED, {"sites": form.lags and shapes})
    whole = lowered_flow(plain, form, flow, timing) if flow else lowered(plain, form)
    return with_sites(whole, shapes)


def described(model: "Model") -> tuple[Map, Form, FlowForm | None]:
    """Returns what a model hides from its users, before it is lowered."""
    return model._as_map(), model._form(), model._flow()  # noqa: SLF001 - the way in


class Model:
    """A map or a flow of any dimension, given as a plain JAX function. No Jacobian is needed.

    >>> def henon(state, p):
    ...     x, y = state
    ...     return 1 - p["a"] * x**2 + y, p["b"] * x
    >>> model = Model(henon, start={"x": 0.1, "y": 0.1}, parameters={"a": 1.4, "b": 0.3})

    Args:
        step: Takes the state, as a tuple of scalars, and the parameters, as a dict of scalars.
            Returns the next state as a sequence or an array. Further arguments are passed by name:
            `n` or `t` is the step, from 0; `random` has `uniform()` and `normal()`, which each give
            a new number, or an array if they are given a shape; and `key` is a key for
            `jax.random`. It may also be a flow's function for SciPy's `solve_ivp` or `odeint`,
            whose arguments after t and y are the parameters.
        start: Each state variable, in order, with its default start. One whose start is an array
            is an array of that shape in `step`. If `start` is itself an array, so is the whole
            state, and its name is x.
        parameters: Each parameter with its default. Here and in `start` a default is a number,
            an expression of parameters, or None if every job must give one.
        wrap: Variables that live on a circle, with the circle's length.
        populations: Variables whose extinction is reported.
        ranges: The least and greatest valid value of a parameter or a start.
        meanings: A few words on a parameter or a variable.
        symbols: How a chart writes a name, such as "T_h" for Th.
        paradox: Defaults for the paradox measure, such as {"of": "N", "dose": "q"}.
        name: A title for charts; the function's name by default.
        description: One line on what the map describes.
        source: Where the map was published.
        complex: Variables that are complex numbers. Their fields are NAME_re and NAME_im.
        forcing_period: The steps after which the forcing repeats, as a number or an expression of
            parameters. Without it, a Python function's forcing is taken never to repeat. For a flow
            it is a time, and the flow is sampled once in each.
        flow: Whether `step` returns each variable's rate of change. Its `t` is then time. By
            default only a function for SciPy is a flow's.
        section: Where a flow is sampled: {"crossing": "x - 1", "direction": "up"}, or
            {"maxima": "z"}.
        pulse: An expression for the new value of each variable that jumps at every sampling.
        events: Other jumps of a flow. Each has `set`, like `pulse`, and either `at`, a time within
            each forcing period, or `when`, a crossing with its `direction`. One that has a `name`
            gets the field rate_NAME.
        order: Makes a map f fractional, with the Caputo difference f(x) - x of this order. It is a
            number above 0 and at most 1, an expression of parameters, or one for each variable.
    """

    # For models that were pickled without them.
    _complex: tuple[str, ...] = ()
    _forcing_period: Expression | None = None
    _sampling: Sampling | None = None  # of a flow
    _scipys: ScipyFunction | None = None
    _reads_time = False  # that function does
    _shapes: Mapping[str, Shape] = {}  # of the variables that are arrays
    _is_one_array = False  # its step takes that array, and no tuple
    _may_be_misread = False  # only its arguments' names say whether it is a flow
    _orders: Mapping[str, Expression] = {}  # of a fractional map
    _delay_axes: tuple[str, ...] = ()  # that set a map's delay

    def __init__(
        self,
        step: Callable[..., Any],
        *,
        start: Mapping[str, Any] | ArrayLike,
        parameters: Mapping[str, Value | None] | None = None,
        wrap: Mapping[str, Value] | None = None,
        populations: Sequence[str] = (),
        ranges: Mapping[str, Sequence[Value]] | None = None,
        meanings: Mapping[str, str] | None = None,
        symbols: Mapping[str, str] | None = None,
        paradox: Mapping[str, str] | None = None,
        name: str | None = None,
        description: str = "",
        source: str = "",
        complex: Sequence[str] = (),
        forcing_period: Value | None = None,
        flow: bool | None = None,
        section: Mapping[str, str] | None = None,
        pulse: Mapping[str, Value] | None = None,
        events: Sequence[Mapping[str, Any]] = (),
        order: Value | Mapping[str, Value] | None = None,
    ) -> None:
        if not callable(step):
            raise InputError(f"a Model needs a function step(state, p), not {shorten(step)}.")
        self.step = step
        self.name = as_text(name or getattr(step, "__name__", "map"), "[model] name")
        self.description = as_text(description, "[model] description")
        self.source = as_text(source, "[model] source")
        scope = Scope(complex=complex_names(complex))
        if is_array(start):
            start, self._is_one_array = {"x": start}, True
        given = as_named(start, "[start]")
        if not self._shapes:
            self._shapes = {
                n: Listed.read(x, f"[start] {n}").numbers.shape
                for n, x in given.items()
                if is_array(x)
            }
        self._start = {
            n: None if x is None else self._start_of(n, x, scope) for n, x in given.items()
        }
        self._parameters = _defaults(parameters or {}, "[parameters]", scope)
        self.variables = tuple(self._start)
        check_dimension(len(self.variables))
        scipys = as_scipys(step)
        self._may_be_misread = bool(scipys) and flow is None
        if scipys and not is_own_step(step, len(self.variables), self._parameters):
            flow = self._adopt(scipys, flow)
        self.parameters = tuple(self._parameters)
        for shared in set(self.variables) & set(self.parameters):
            raise InputError(
                f"'{shared}' is both a state variable and a parameter. "
                "Give its first value under [start], or rename one of them."
            )
        names = self.variables + self.parameters
        self._wrap = _entries(wrap, "[model.wrap]", self.variables, _circle_length)
        self._ranges = _entries(ranges, "[model.ranges]", names, _range)
        self._meanings = _entries(meanings, "[model.meanings]", names, as_text)
        self._symbols = _entries(symbols, "[model.symbols]", names, as_text)
        self._paradox = as_table(paradox or {}, "[paradox]", ("of", "dose"))
        self.populations = _populations(populations, self.variables)
        self._complex = _listed_variables(complex, self.variables, "[model] complex")
        if forcing_period is not None:
            self._forcing_period = as_expression(forcing_period, "[model] forcing_period")
            self._forcing_period.require_names(self.parameters, "It may refer to parameters.")
        if flow is not None and as_boolean(flow, "flow"):
            scope = Scope(names, self.variables, complex=self._complex)
            self._sampling = read_sampling(section, pulse, events, scope)
            also = ("t", *(IMAGINARY_NAMES if self._complex else ()))
            for expression in self._sampling.expressions:
                expression.require_names(names, "It may refer to variables and parameters.", also)
        else:
            sampling = {"section": section, "pulse": pulse, "events": events}
            refuse_sampling(key for key, value in sampling.items() if value)
        self._orders = read_orders(order, self.variables)
        for expression in self._orders.values():
            if self._sampling:
                raise left_out("fractional flows", "Only a map can have an order.")
            expression.require_names(self.parameters, "An order may refer to parameters.")
        for bounds in self._ranges.values():
            for bound in filter(None, bounds):
                bound.require_names(self.parameters, "A range may refer to parameters.")

    def _start_of(self, name: str, value: object, scope: Scope) -> Expression:
        if name in self._shapes and is_array(value):
            return Listed.read(value, f"[start] {name}", self._shapes[name])
        return as_expression(value, f"[start] {name}", scope)

    def _adopt(self, function: ScipyFunction, flow: bool | None) -> bool:
        """Takes the parameters from its arguments. Returns that it is a flow's, as it must be."""
        if flow is False:
            raise InputError(
                "a function of t and y is taken as SciPy's, and so as a flow. Write a map as "
                "step(state, p), or step(state, p, n) if it needs the time."
            )
        for name in self._parameters.keys() - function.parameters.keys():
            raise unknown("parameter", name, function.parameters, "the function's arguments")
        own = _defaults(function.parameters, "the default of", Scope())
        self._parameters = own | {name: x for name, x in self._parameters.items() if x}
        if self._shapes:
            raise InputError(
                "a function for SciPy takes each element of y as a variable. Give start as y0, y1 "
                "and so on; or, for an array, write rates(x, p) with jax.numpy and give flow=True."
            )
        function.check_order(self.variables)
        self._scipys, self._reads_time = function, function.reads_time(self.variables)
        return True

    def __repr__(self) -> str:
        return f"<Model {self.name}: {', '.join(self.variables)}; {', '.join(self.parameters)}>"

    def describe(self) -> Table:
        """The model as plain data, in the tables of a model file."""
        about = {
            "name": self.name,
            "description": self.description,
            "source": self.source,
            "populations": list(self.populations),
            "complex": list(self._complex),
            "forcing_period": self._forcing_period and self._forcing_period.source,
            **self._definition(),
            "order": {name: order.source for name, order in self._orders.items()},
            **(self._sampling.describe() if self._sampling else {}),
            "wrap": self._wrap,
            "ranges": {
                name: [
                    bound.source if bound else open_end
                    for bound, open_end in zip(bounds, ("-inf", "inf"), strict=True)
                ]
                for name, bounds in self._ranges.items()
            },
            "meanings": self._meanings,
            "symbols": self._symbols,
        }
        return {
            "model": {key: value for key, value in about.items() if value},
            "parameters": {name: value.source for name, value in self._parameters.items() if value},
            "start": {name: value.source for name, value in self._start.items() if value},
            **({"paradox": self._paradox} if self._paradox else {}),
        }

    def _notices(self) -> list[str]:
        notices = []
        if self._may_be_misread:
            reading = "the rates of a flow, as SciPy takes it" if self._scipys else "a map's step"
            notices.append(
                f"'{self.name}' is taken as {reading}. Give flow=True or False to say so."
            )
        if elements := self._scipys and self._scipys.elements(self.variables):
            notices.append(f"the starts are taken in their order: {elements}.")
        return notices

    def _check_values(self, values: Mapping[str, Any]) -> None:
        """Raises if some of a job's values would make it another model than its author's."""

    def _definition(self) -> Table:
        try:
            function = inspect.getsource(self.step)
        except (OSError, TypeError):
            function = self.name
        is_flow = self._sampling is not None
        shapes = {name: list(shape) for name, shape in self._shapes.items()}
        return {
            "variables": list(self.variables),
            "shapes": shapes,
            "function": function,
            "flow": is_flow,
        }

    def _form(self) -> Form:
        extras, period = set(python_step.wanted_extras(self.step)), self._forcing_period
        if self._scipys:
            extras = {"t"} if self._reads_time else set()
        for expression in self._sampling.expressions if self._sampling else ():
            extras |= {"t"}.intersection(expression.names) - {*self.variables, *self.parameters}
        return Form(
            complex=self._complex,
            has_time=bool(extras & {"n", "t"}),
            is_noisy=bool(extras & {"random", "key"}),
            turns=(lambda values: [np.divide(1, period.evaluate(values))]) if period else None,
        )

    def _flow(self) -> FlowForm | None:
        return self._sampling and FlowForm(self._sampling, self._named, self._forcing_period)

    def _named(self, state: tuple[Any, ...], parameters: Mapping[str, Any]) -> Table:
        return {
            "t": parameters.get(STEP),
            **parameters,
            **dict(zip(self.variables, state, strict=True)),
        }

    def _scope_with(self, names: Collection[str]) -> Scope:
        """Is for an expression of the state that a job adds, and which may use these names too."""
        known = {*self.variables, *self.parameters, *names}
        return Scope(known, self.variables, complex=self._complex)

    def _inputs_of(self, expression: Expression) -> set[str]:
        """Lists the names that such an expression leads to, and that no equation defines."""
        return set(expression.names)

    def _values_of(
        self, expressions: Sequence[Expression], state: tuple[Any, ...], given: Mapping[str, Any]
    ) -> list[Any]:
        names = {"n": given.get(STEP)} | self._named(state, given)
        return [expression.evaluate(names, array_module(given)) for expression in expressions]

    def _as_map(self) -> Map:
        return Map(
            given=self,
            step=self._scipys
            or partial(
                python_step.call, self.step, self.parameters, is_one_array=self._is_one_array
            ),
            variables=self.variables,
            parameters=self.parameters,
            defaults={n: value for n, value in (self._parameters | self._start).items() if value},
            circles=self._wrap,
            ranges={name: Bounds(*ends) for name, ends in self._ranges.items()},
            populations=self.populations,
            paradox=self._paradox,
        )


def read_orders(given: object, variables: Collection[str]) -> dict[str, Expression]:
    if given is None:
        return {}
    table = given if isinstance(given, Mapping) else dict.fromkeys(variables, given)
    return _entries(table, "[model] order", variables, as_expression)


def complex_names(given: object) -> list[str]:
    return [canonical_name(name, "[model] complex") for name in as_texts(given, "[model] complex")]


def _defaults(table: object, where: str, scope: Scope) -> dict[str, Expression | None]:
    return {
        name: None if value is None else as_expression(value, f"{where} {name}", scope)
        for name, value in as_named(table, where).items()
    }


def _entries(
    table: object, where: str, known: Collection[str], read: Callable[[Any, str], Any]
) -> Table:
    entries = as_named({} if table is None else table, where)
    for name in entries:
        if name not in known:
            raise unknown("name", name, known, where)
    return {name: read(value, f"{where} {name}") for name, value in entries.items()}


def _circle_length(value: object, where: str) -> float:
    length = as_number(value, where)
    if length <= 0:
        raise InputError(f'{where} is the circle\'s length, such as "2*pi"; it must be above 0.')
    return length


def _range(value: object, where: str) -> tuple[Expression | None, ...]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"{where} must be [least, greatest], such as [0, inf].")
    return tuple(
        None if str(bound) == open_end else as_expression(bound, where)
        for bound, open_end in zip(value, ("-inf", "inf"), strict=True)
    )


def _populations(given: object, variables: tuple[str, ...]) -> tuple[str, ...]:
    where = "[model] populations"
    names = _listed_variables(given, variables, where)
    if len(names) > limits.POPULATIONS:
        raise InputError(f"{where} lists {len(names)} names; the limit is {limits.POPULATIONS}.")
    return names


def _listed_variables(given: object, variables: tuple[str, ...], where: str) -> tuple[str, ...]:
    """In the state's order."""
    names = [canonical_name(name, where) for name in as_texts(given, where)]
    for name in names:
        if name not in variables:
            raise unknown("state variable", name, variables, where)
    return tuple(name for name in variables if name in names)
