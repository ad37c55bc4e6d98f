"""Tracing a function that was written for NumPy and `math`, with Python's own `if`.

Each of JAX's scalars is wrapped in a `Number`, so that NumPy's arrays of objects can hold it. The
function runs as a copy whose globals have stand-ins for what needs a float. Where it asks whether a
`Number` is true, it is run for both answers, and `where` chooses between the results. A `Number`
never becomes a float, so whatever is not covered here fails, and cannot freeze a value.
"""

import builtins
import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from types import CellType, FunctionType, ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np

from scanner.common.errors import InputError

_MOST_PATHS = 128
# Elementwise functions that are no ufuncs, or whose names in `math` are not NumPy's.
_ELEMENTWISE: dict[str, Callable[..., Any]] = {"where": jnp.where, "clip": jnp.clip}
_ELEMENTWISE |= {"round": jnp.round, "sinc": jnp.sinc}
_OF_MATH = {
    "lgamma": jax.scipy.special.gammaln,
    "log": lambda x, *base: jnp.log(x) / jnp.log(base[0]) if base else jnp.log(x),
    "remainder": None,  # NumPy's of that name is another function
}
_FILLED = ("zeros", "ones", "empty", "full", "zeros_like", "ones_like", "empty_like", "full_like")


class _Path:
    """The answers that one run gives, in order, and the tests that asked for them."""

    def __init__(self, answers: tuple[bool, ...]) -> None:
        self.answers, self.tests = answers, list[Any]()

    def decide(self, test: Any) -> bool:
        if len(self.tests) >= _MOST_PATHS:
            raise InputError("it has a loop whose length depends on the state")
        self.tests.append(test)
        return len(self.tests) > len(self.answers) or self.answers[len(self.tests) - 1]


class Number:
    def __init__(self, value: Any, path: _Path) -> None:
        self.value, self.path = value, path

    def __bool__(self) -> bool:
        return self.path.decide(self.value != 0)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """NumPy's own `exp` of an object calls its method of that name."""
        if not isinstance(getattr(np, name, None), np.ufunc):
            raise AttributeError(name)
        return partial(_applied, getattr(jnp, name), self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *given: Any, **options: Any) -> Any:
        out = options.pop("out", None)
        if method != "__call__" or options or not (traced := _in_jax(ufunc.__name__)):
            return NotImplemented
        found = _elementwise(traced, ufunc, *given)
        if out is None:
            return found
        out[0][...] = found
        return out[0]


def _define_operators() -> None:
    def define(name: str, function: Callable[..., Any], *, is_reflected: bool = False) -> None:
        def method(*given: Any) -> Any:
            return _elementwise(function, function, *(given[::-1] if is_reflected else given))

        setattr(Number, f"__{name}__", method)

    for name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or"):
        define(name, getattr(operator, f"__{name}__"))
        define(f"r{name}", getattr(operator, f"__{name}__"), is_reflected=True)
    for name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "pos", "abs", "invert"):
        define(name, getattr(operator, name))


_define_operators()


def _applied(function: Callable[..., Any], *given: Any) -> Number:
    path = next(x.path for x in given if isinstance(x, Number))
    return Number(function(*map(_unwrapped, given)), path)


def _unwrapped(value: Any) -> Any:
    return value.value if isinstance(value, Number) else value


def _as_objects(value: Any) -> np.ndarray:
    return np.array(value, dtype=object)


def _elementwise(traced: Callable[..., Any], plain: Callable[..., Any], *given: Any) -> Any:
    def of_one(*values: Any) -> Any:
        is_traced = any(isinstance(x, Number) for x in values)
        return _applied(traced, *values) if is_traced else plain(*values)

    return np.frompyfunc(of_one, len(given), 1)(*map(_as_objects, given))


def _holds_objects(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_objects, value))
    return isinstance(value, Number) or (isinstance(value, np.ndarray) and value.dtype == object)


def _in_jax(name: str) -> Callable[..., Any] | None:
    return _ELEMENTWISE.get(name) or getattr(jnp, name, getattr(jax.scipy.special, name, None))


class _Elementwise:
    """Stands in for one of NumPy's, SciPy's or `math`'s functions."""

    def __init__(self, traced: Callable[..., Any], plain: Callable[..., Any]) -> None:
        self._traced, self._plain = traced, plain

    def __call__(self, *given: Any, **options: Any) -> Any:
        if options or not _holds_objects(given):
            return self._plain(*given, **options)
        return _elementwise(self._traced, self._plain, *given)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._plain, name)


def _filled(make: Callable[..., Any], *given: Any, **options: Any) -> Any:
    """An array of floats becomes one of objects, since a `Number` may be put into it."""
    found = make(*given, **options)
    return found.astype(object) if found.dtype.kind == "f" else found


def _array(make: Callable[..., Any], items: Any, dtype: Any = None, **options: Any) -> Any:
    is_float = dtype is None or np.dtype(float if dtype is _Float else dtype).kind == "f"
    if is_float and _holds_objects(items):
        return make(items, dtype=object, **options)
    return _filled(make, items, dtype, **options)


def _extreme(traced: Callable[..., Any], plain: Callable[..., Any], *given: Any, **key: Any) -> Any:
    items = list(given if given[1:] else given[0])
    if key or not _holds_objects(items):
        return plain(items, **key)
    return reduce(partial(_elementwise, traced, plain), items)


class _Float:
    dtype = np.dtype(float)  # so that it can still be given as one

    def __new__(cls, value: Any) -> Any:
        return _applied(operator.mul, value, 1.0) if isinstance(value, Number) else float(value)


class _Module:
    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return _stand_in(getattr(self._module, name))


def _stand_in(value: Any) -> Any:
    if isinstance(value, ModuleType):
        is_known = value.__name__ in ("math", "numpy", "scipy", "scipy.special")
        return _Module(np) if value is jnp else _Module(value) if is_known else value
    name = getattr(value, "__name__", "") if callable(value) else ""
    if not name:
        return value
    traced, is_numpys = None, getattr(np, name, None) is value
    if getattr(math, name, None) is value:
        traced = _OF_MATH.get(name, None if name in ("prod", "isclose") else _in_jax(name))
    elif (isinstance(value, np.ufunc) and not value.signature) or (
        is_numpys and name in _ELEMENTWISE
    ):
        traced = _in_jax(name)
    elif is_numpys and name in (*_FILLED, "array", "asarray"):
        return partial(_filled if name in _FILLED else _array, value)
    return _Elementwise(traced, value) if traced else value


_BUILTINS = vars(builtins) | {
    "max": partial(_extreme, jnp.maximum, max),
    "min": partial(_extreme, jnp.minimum, min),
    "float": _Float,
    "__import__": lambda *given, **options: _stand_in(__import__(*given, **options)),
}


def _with_stand_ins(function: Any) -> Any:
    """Copies a function, with those of its own module that it may call."""
    if not isinstance(function, FunctionType):
        return function
    space: dict[str, Any] = {"__builtins__": _BUILTINS}
    copies: dict[FunctionType, FunctionType] = {}

    def copied(value: Any) -> Any:
        if not isinstance(value, FunctionType) or value.__globals__ is not function.__globals__:
            return _stand_in(value)
        if value not in copies:
            cells = tuple(CellType() for _ in value.__closure__ or ())
            copy = FunctionType(value.__code__, space, value.__name__, value.__defaults__, cells)
            copies[value], copy.__kwdefaults__ = copy, value.__kwdefaults__
            for cell, original in zip(cells, value.__closure__ or (), strict=True):
                cell.cell_contents = copied(original.cell_contents)
        return copies[value]

    own = {name: value for name, value in function.__globals__.items() if name != "__builtins__"}
    space |= {name: copied(value) for name, value in own.items()}
    return copied(function)


def traced_call(function: Any, apply: Callable[[Any, Any], Any], values: Any) -> list[Any]:
    """Returns the numbers of `apply(function, values)`, where `values` is a tree of scalars."""
    copy, runs = _with_stand_ins(function), 0

    def results(answers: tuple[bool, ...]) -> list[Any]:
        nonlocal runs
        if (runs := runs + 1) > _MOST_PATHS:
            raise InputError(f"its if statements give over {_MOST_PATHS} ways through it")
        path = _Path(answers)
        returned = apply(copy, jax.tree.map(lambda x: Number(x, path), values))
        found = [_unwrapped(x) for x in _as_objects(returned).ravel()]
        for place in reversed(range(len(answers), len(path.tests))):
            others = results((*answers, *[True] * (place - len(answers)), False))
            pairs = zip(found, others, strict=True)
            found = [jnp.where(path.tests[place], own, other) for own, other in pairs]
        return found

    return results(())
