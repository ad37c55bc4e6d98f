"""Tracing a model's step into a graph. Typed equations and JAX functions meet here."""

import hashlib
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scanner.backend.compiler import cancellation, saturation
from scanner.backend.compiler.flow import FlowProgram
from scanner.backend.compiler.flow.equations import Parts
from scanner.backend.compiler.flow.integration import Method
from scanner.backend.compiler.graph import ARITHMETIC, Graph, Node
from scanner.backend.compiler.program import Clocks, Program
from scanner.backend.xla import runtime
from scanner.common.errors import InputError, describe_failure, unknown
from scanner.common.jax_internals import jitted_call
from scanner.common.tables import Table
from scanner.model.map import DURATION, PERIOD, Map, as_state, start_of


class _Parameters(Table):
    def __missing__(self, name: str) -> Any:
        raise unknown("parameter", name, self)


def trace(model: Map, precision: str) -> Program:
    # Left to choose, a recent GPU would round the factors of a float32 matrix product to ten bits.
    # In float64 the setting would change nothing but the digest, which fingerprints hold.
    with jax.default_matmul_precision("highest") if precision == "float32" else nullcontext():
        return _trace(model, precision)


def _trace(model: Map, precision: str) -> Program:
    graph = Graph(np.dtype(precision))
    inputs = [graph.node("state", value=i) for i in range(len(model.variables))]
    inputs += [graph.node("parameter", value=i) for i in range(len(model.parameters))]
    # A step may make arrays of its own as it is traced. They must not start a GPU.
    with jax.enable_x64(precision == "float64"), jax.default_device(runtime.cpu()):
        step, scalars = _checked_step(model, graph.dtype), [graph.dtype.type()] * len(inputs)
        with _explaining_failure(model):
            traced = jax.make_jaxpr(step)(*scalars)
        outputs = _add_to_graph(graph, traced, inputs)
        if any(node.operation == "traced" for node in graph.nodes):  # it may have no derivative
            with _explaining_failure(model):
                jax.eval_shape(lambda *inputs: jax.jvp(step, inputs, inputs), *scalars)
    circles = tuple(model.circles.get(variable) for variable in model.variables)
    digest = hashlib.sha256(f"{precision} {circles} {len(inputs)}".encode())
    nodes = graph.leading_to(outputs)
    place = {node: i for i, node in enumerate(nodes)}
    for node in nodes:
        arguments = [place[argument] for argument in node.arguments]
        digest.update(f"{node.operation} {arguments} {_describe(node)};".encode())
    digest.update(str([place[output] for output in outputs]).encode())
    clocks = Clocks()
    if model.clocks and not model.flow:
        places = [model.parameters.index(n) for n in (PERIOD, *map(start_of, model.clocks))]
        clocks = Clocks(
            tuple(map(model.variables.index, model.clocks)), places[0], tuple(places[1:])
        )
        digest.update(str(clocks).encode())
    described = (_describe(node) for node in nodes if node.operation == "traced")
    is_opaque = any(re.search("lambda|function", text) for text in described)
    graph, outputs = saturation.rewritten(graph, outputs)

    def program(outputs: list[Node], circles: tuple[float | None, ...]) -> Program:
        given = (circles, graph.dtype, digest.hexdigest(), is_opaque, clocks)
        return Program(graph.leading_to(outputs), outputs, *given)

    if not model.flow:
        return program(outputs, circles)
    size = len(circles) - 1
    pieces = (outputs[:size], [outputs[size]], outputs[size + 1 :])
    rates, crossing, pulse = (program(own, (None,) * len(circles)) for own in pieces)
    method = Method(model.flow, model.population_rows, is_compact=False)
    places = [model.parameters.index(n) for n in (DURATION, *map(start_of, model.variables[:-1]))]
    digest.update(f"{method} {places}".encode())
    parts = Parts(rates, crossing, pulse, circles[:-1])
    return FlowProgram(parts, method, places, digest.hexdigest())


def _checked_step(model: Map, dtype: np.dtype[Any]) -> Callable[..., Any]:
    dimension = len(model.variables)
    results = 2 * dimension - 1 if model.flow else dimension

    def step(*inputs: jax.Array) -> list[jax.Array]:
        parameters = _Parameters(zip(model.parameters, inputs[dimension:], strict=True))
        values = list(map(jnp.asarray, as_state(model.step(inputs[:dimension], parameters))))
        if len(values) != results or any(v.shape or jnp.iscomplexobj(v) for v in values):
            raise InputError(
                f"it must return one real number for each of {', '.join(model.shown)}, "
                f"but returned {', '.join(f'{v.dtype}{list(v.shape)}' for v in values[:8])}"
            )
        return [value.astype(dtype) for value in values]

    return step


@contextmanager
def _explaining_failure(model: Map) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        file = getattr(getattr(model.given.step, "__code__", None), "co_filename", "")
        raise InputError(
            f"the step of model '{model.name}' failed: {describe_failure(error, file)}\n"
            "It is called as step(state, p), with a tuple and a dict of JAX scalars. Use "
            "jax.numpy in place of math or numpy, and jnp.where in place of if."
        ) from error


def _add_to_graph(graph: Graph, closed: Any, inputs: Sequence[Node]) -> list[Node]:
    jaxpr = closed.jaxpr
    nodes = dict(zip(jaxpr.invars, inputs, strict=True))
    for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
        nodes[variable] = graph.constant(value, variable.aval.dtype)

    def read(atom: Any) -> Node:
        return graph.constant(atom.val, atom.aval.dtype) if hasattr(atom, "val") else nodes[atom]

    for equation in jaxpr.eqns:
        arguments = [read(atom) for atom in equation.invars]
        name = equation.primitive.name
        on_real_scalars = all(
            getattr(atom.aval, "shape", None) == () and atom.aval.dtype == graph.dtype
            for atom in [*equation.invars, *equation.outvars]
        )
        if call := jitted_call(equation):
            results = _add_to_graph(graph, call.body, arguments)
        elif on_real_scalars and name == "convert_element_type":
            results = arguments
        elif on_real_scalars and name == "integer_pow":
            results = [graph.node(name, *arguments, value=equation.params["y"])]
        elif on_real_scalars and name in ARITHMETIC:
            results = [cancellation.build(graph, name, *arguments)]
        else:
            is_plain = all(isinstance(v, int | str | None) for v in equation.params.values())
            key = (name, str(equation.params)) if is_plain else id(equation)
            whole = graph.node("traced", *arguments, value=equation, key=key)
            results = [graph.node("output", whole, value=i) for i in range(len(equation.outvars))]
        nodes.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _describe(node: Node) -> str:
    """The part of a node that its operation and arguments leave open, free of addresses."""
    if node.operation == "constant":
        return f"{node.value.dtype} {node.value.shape} {node.value.tobytes().hex()}"
    if node.operation == "traced":
        settings = {key: value for key, value in node.value.params.items() if value is not None}
        text = re.sub(r" at (0x[0-9a-f]+|\S+:\d+)", "", f"{node.value.primitive} {settings}")
        return text + unprinted_numbers(list(settings.values()))
    return str(node.value)


def unprinted_numbers(item: object) -> str:
    """A hash of each array that a jaxpr holds, at any depth. Its text gives only their shapes."""
    if isinstance(item, list | tuple):
        return "".join(map(unprinted_numbers, item))
    arrays, equations = list(getattr(item, "consts", ())), getattr(item, "eqns", ())
    results = getattr(getattr(item, "jaxpr", item), "outvars", ())
    for atom in [*results, *(atom for equation in equations for atom in equation.invars)]:
        arrays += [atom.val] if np.ndim(getattr(atom, "val", 0)) else []
    # A random key shows its numbers only on request.
    data = (jax.random.key_data(x) if "key" in str(getattr(x, "dtype", "")) else x for x in arrays)
    hashes = "".join(hashlib.sha256(np.asarray(x).tobytes()).hexdigest() for x in data)
    return hashes + unprinted_numbers([list(e.params.values()) for e in equations])
