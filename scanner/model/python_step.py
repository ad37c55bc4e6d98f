"""Calling a step that is written in Python with the time, the noise and the complex numbers that it
asks for."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from scanner.model.complex_numbers import Complex
from scanner.model.lowering import DRAWS
from scanner.model.map import STEP, as_state
from scanner.model.operations import apply

EXTRAS = ("n", "t", "random", "key")

# JAX's primitives, as operations of the equation language.
_OPERATIONS = {
    "add": "+",
    "sub": "-",
    "mul": "*",
    "div": "/",
    "neg": "negate",
    "eq": "==",
    "ne": "!=",
}
_OPERATIONS |= {"real": "re", "imag": "im"}
_OPERATIONS |= {n: n for n in "pow exp log sqrt sin cos tan sinh cosh tanh abs conj".split()}  # noqa: SIM905


def wanted_extras(step: Callable[..., Any]) -> tuple[str, ...]:
    """Those of its arguments after the second that have no default."""
    with suppress(TypeError, ValueError):
        later = list(inspect.signature(step).parameters.values())[2:]
        return tuple(p.name for p in later if p.name in EXTRAS and p.default is p.empty)
    return ()


def call(
    step: Callable[..., Any],
    names: Sequence[str],
    state: tuple[Any, ...],
    parameters: Mapping[str, Any],
    *,
    is_one_array: bool = False,
) -> Any:
    """The step sees the parameters that it has declared, in their order, and no others."""
    import jax.numpy as jnp

    extras = {
        name: parameters[STEP] if name in ("n", "t") else parameters[DRAWS]
        for name in wanted_extras(step)
    }
    extras |= {name: draws.key() for name, draws in extras.items() if name == "key"}
    own = {name: parameters[name] for name in names}
    kind: Any = type(parameters)

    def on_values(*values: Any) -> list[Any]:
        given = kind(zip(own, values[len(state) :], strict=True))
        if is_one_array:
            return [jnp.asarray(step(values[0], given, **extras))]
        found = step(values[: len(state)], given, **extras)
        is_lone = len(state) == 1 and jnp.ndim(values[0]) and not isinstance(found, list | tuple)
        return [found] if is_lone else as_state(found)

    if not any(isinstance(value, Complex) for value in state):
        return on_values(*state, *own.values())
    return _on_pairs(on_values, [*state, *own.values()])


def _on_pairs(function: Callable[..., list[Any]], values: Sequence[Any]) -> list[Any]:
    """Trace it on JAX's complex numbers, and run what that gives on pairs of real ones."""
    import jax

    return _interpreted(jax.make_jaxpr(function)(*map(_whole, values)), values)


def _whole(value: Any) -> Any:
    import jax.numpy as jnp
    from jax import lax

    if not isinstance(value, Complex):
        return value
    return lax.complex(
        *jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in (value.re, value.im)))
    )


def _paired(value: Any) -> Any:
    import jax.numpy as jnp
    import numpy as np

    if isinstance(value, Complex) or not jnp.iscomplexobj(value):
        return value
    if isinstance(value, np.ndarray | np.generic | complex) and not np.ndim(value):
        return Complex(float(value.real), float(value.imag))
    return Complex(value.real, value.imag)


def _interpreted(traced: Any, arguments: Sequence[Any]) -> list[Any]:
    from scanner.common.jax_internals import interpret

    def results(equation: Any, given: list[Any]) -> list[Any]:
        return list(map(_paired, _results(equation, given)))

    return interpret(traced, list(map(_paired, arguments)), lambda x, _: _paired(x), results)


def _results(equation: Any, given: list[Any]) -> list[Any]:
    """What has no rule here keeps JAX's complex numbers, and is left to XLA."""
    import jax.numpy as jnp

    from scanner.common.jax_internals import apply_equation, jitted_call

    settings, atoms = equation.params, equation.invars + equation.outvars
    name, result = equation.primitive.name, equation.outvars[0].aval.dtype
    if call := jitted_call(equation):
        return _interpreted(call.body, given)
    if any(jnp.issubdtype(x.aval.dtype, jnp.complexfloating) and not x.aval.shape for x in atoms):
        is_complex = jnp.issubdtype(result, jnp.complexfloating)
        if name == "convert_element_type" and is_complex:
            (x,) = given
            return [x if isinstance(x, Complex) else Complex(jnp.asarray(x, float), 0.0)]
        if name == "complex":
            return [Complex(*given)]
        if name in ("integer_pow", "square"):
            return [apply("pow", [*given, float(settings.get("y", 2))], jnp)]
        if name == "select_n" and len(given) == 3:
            return [apply("if", [given[0], given[2], given[1]], jnp)]
        if name in _OPERATIONS and not equation.outvars[0].aval.shape:
            found = apply(_OPERATIONS[name], given, jnp)
            return [found if is_complex else jnp.asarray(found, result)]
    return apply_equation(equation, list(map(_whole, given)))
