"""Every use of JAX that a new release of it may break without notice.

Each has a slower way round, or else fails with a message that names the remedy. None may go wrong
in silence. The linter keeps JAX's private and experimental modules out of all other files.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.stages import Compiled, Lowered

from scanner.common.errors import ScannerError

NEWEST_TESTED = "0.12.1"
# The rewrites and the translator know primitives by these names, and pass over any other.
_UNARY = ("neg", "exp", "log", "sin", "cos", "tanh")
_BINARY = ("add", "sub", "mul", "div", "pow", "max", "min")
_PRIMITIVES = {*_UNARY, *_BINARY, "integer_pow", "convert_element_type"}

ClosedJaxpr = Any
Equation = Any


def _unknown_jax(change: str) -> ScannerError:
    return ScannerError(
        f"JAX {jax.__version__} {change}, which this release of the scanner cannot follow. "
        f"Upgrade the scanner, or run: pip install 'jax<={NEWEST_TESTED}'"
    )


def _optional(module: str, name: str) -> Any:
    try:
        return getattr(import_module(module), name, None)
    except ImportError:
        return None


def private_cpu_device(*, is_asynchronous: bool) -> Any:
    """Returns a CPU device without starting any other platform, as `jax.devices` would.

    Failing that, it returns JAX's own, which computes the same.
    """
    try:
        client = _optional("jaxlib.xla_client", "make_cpu_client")(asynchronous=is_asynchronous)
        return client.local_devices()[0]
    except (TypeError, AttributeError):
        return jax.local_devices(backend="cpu")[0]


@contextmanager
def plugin_failures() -> Iterator[list[str]]:
    """Collects the errors that JAX would log, each with a traceback, as its plugins start."""
    failures: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.exc_info:
            failures.append(str(record.exc_info[1]))
        return record.levelno < logging.WARNING

    logger = logging.getLogger("jax._src.xla_bridge")
    logger.addFilter(collect)
    try:
        yield failures
    finally:
        logger.removeFilter(collect)


def with_xla_metadata(results: Any, **marks: str) -> Any:
    """Marks only make XLA's code faster, so the results stay unmarked if JAX has no way to."""
    mark = _optional("jax.experimental.xla_metadata", "set_xla_metadata")
    return mark(results, **marks) if mark else results


def compile_with(lowered: Lowered, options: dict[str, Any] | None) -> Compiled:
    """The options only tune XLA, so they are dropped if it no longer knows one of them."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        if not any(name in str(error) for name in options or ()):
            raise
    return lowered.compile()


def serialized(compiled: Compiled) -> Any:
    """Like `deserialized`, it raises if JAX cannot, and the kernel is then compiled each time."""
    return import_module("jax.experimental.serialize_executable").serialize(compiled)


def deserialized(stored: Any, device: jax.Device) -> Compiled:
    load = import_module("jax.experimental.serialize_executable").deserialize_and_load
    return load(*stored, device.client, [device])


def jaxlib_version() -> str:
    return import_module("jaxlib").__version__


def as_function(traced: ClosedJaxpr) -> Callable[..., Any]:
    convert = _optional("jax.extend.core", "jaxpr_as_fun")
    if convert is None:
        raise _unknown_jax("has moved jaxpr_as_fun")
    return convert(traced)


def apply_equation(equation: Equation, arguments: Sequence[Any]) -> list[Any]:
    """Applies a traced equation's primitive, with its settings, to other arguments."""
    primitive = equation.primitive
    if not hasattr(primitive, "get_bind_params"):
        raise _unknown_jax("applies its primitives in a new way")
    results = primitive.bind(*arguments, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def interpret(
    closed: ClosedJaxpr,
    arguments: Sequence[Any],
    constant: Callable[[Any, Any], Any],
    apply: Callable[[Equation, list[Any]], Sequence[Any]],
    equations: Iterable[Equation] | None = None,
) -> list[Any]:
    """Runs a jaxpr on values of any kind, and returns its results.

    `constant` makes such a value from a number and its abstract type. `apply` gives an equation's
    results from its operands. If only some `equations` are run, what the others give is None.
    """
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, numbers in zip(jaxpr.constvars, closed.consts, strict=True):
        known[variable] = constant(numbers, variable.aval)

    def read(atom: Any) -> Any:
        return constant(atom.val, atom.aval) if hasattr(atom, "val") else known.get(atom)

    for equation in jaxpr.eqns if equations is None else equations:
        results = apply(equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


class JittedCall(NamedTuple):
    name: str  # of the function
    body: ClosedJaxpr


def jitted_call(equation: Equation) -> JittedCall | None:
    """Returns what the equation calls, if it is a call of a jitted function."""
    primitive, name, body = _jit_layout()
    if equation.primitive is not primitive:
        return None
    return JittedCall(equation.params[name], equation.params[body])


@cache
def _jit_layout() -> tuple[Any, str, str]:
    """Finds the primitive of `jit`, and the settings that hold the function's name and its body.

    JAX has renamed that primitive before, so all three are read from a traced example. The same
    example shows whether the primitives of arithmetic still have their names.
    """

    def example(x: Any) -> list[Any]:
        return [
            *(getattr(lax, name)(x) for name in _UNARY),
            *(getattr(lax, name)(x, x) for name in _BINARY),
            *(lax.integer_pow(x, 3), lax.convert_element_type(x, np.int32)),
        ]

    try:
        (call,) = jax.make_jaxpr(jax.jit(example))(np.float32(1)).eqns
        (name,) = (key for key, x in call.params.items() if isinstance(x, str) and x == "example")
        (body,) = (key for key, x in call.params.items() if hasattr(x, "eqns"))
    except ValueError:
        raise _unknown_jax("traces a jitted function in a new way") from None
    if renamed := _PRIMITIVES - {one.primitive.name for one in call.params[body].eqns}:
        raise _unknown_jax(f"has renamed its primitive '{min(renamed)}'")
    return call.primitive, name, body
