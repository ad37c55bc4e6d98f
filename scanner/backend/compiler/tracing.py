"""Tracing a model's step into a graph. Typed equations and JAX functions meet here."""

import hashlib
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from scanner.backend.compiler import branches, cancellation, saturation
from scanner.backend.compiler.flow import FlowProgram, Places
from scanner.backend.compiler.flow.equations import Parts, Programs
from scanner.backend.compiler.fractional import FractionalProgram
from scanner.backend.compiler.graph import ARITHMETIC, Graph, Node
from scanner.backend.compiler.graph_program import GraphProgram
from scanner.backend.compiler.program import Clocks, Program
from scanner.backend.compiler.variables import Variables
from scanner.backend.xla import runtime
from scanner.common.errors import InputError, describe_failure, unknown
from scanner.common.jax_internals import interpret, jitted_call
from scanner.common.tables import Table
from scanner.model.map import CHOICE, DURATION, PERIOD, Map, as_state, start_of

# Their settings, once printed, tell all that they do.
_REARRANGING = ("reshape", "broadcast_in_dim", "transpose", "gather", "slice", "reduce_sum")


class _Parameters(Table):
    def __missing__(self, name: str) -> Any:
        raise unknown("parameter", name, self)


class _Traced(NamedTuple):
    graph: Graph
    outputs: list[Node]
    text: str  # tells what it computes from all else, unless it is opaque
    is_opaque: bool


def trace(model: Map, precision: str) -> Program:
    if model.orders:
        rows = tuple(map(model.parameters.index, model.orders))
        return FractionalProgram(trace(model.over_period, precision), rows)
    # Left to choose, a recent GPU would round the factors of a float32 matrix product to ten bits.
    # In float64 the setting would change nothing but the digest, which fingerprints hold.
    with jax.default_matmul_precision("highest") if precision == "float32" else nullcontext():
        traced = _trace(model, precision)
    graph, outputs = branches.guarded(*saturation.rewritten(traced.graph, traced.outputs))
    circles = tuple(model.circles.get(variable) for variable in model.variables)
    digest = _hash(
        traced.text
        + (f"{model.flow} {_places(model)} {model.population_rows}" if model.flow else "")
    )

    def program(outputs: list[Node], circles: tuple[float | None, ...]) -> GraphProgram:
        given = (
            Variables(model.shapes),
            circles,
            graph.dtype,
            digest,
            traced.is_opaque,
            _clocks(model),
        )
        return GraphProgram(graph.leading_to(outputs), outputs, *given)

    if not model.flow:
        return program(outputs, circles)
    count = len(outputs) - model.observed
    outputs, observed = outputs[:count], outputs[count:]
    size, part = len(model.shapes) - 1, partial(program, circles=(None,) * len(circles))
    rates, starts = outputs[:size], range(size, len(outputs), size + 1)
    (crossing, pulse), *events = ((outputs[i], outputs[i + 1 : i + 1 + size]) for i in starts)
    levels = [*(level for level, _ in events), crossing]
    watched = levels if model.flow.has_section and not model.flow.is_at_maxima else levels[:-1]
    programs = Programs(
        rates=part(rates),
        crossing=part([crossing]),
        pulse=part(pulse),
        levels=part(levels),
        held=part(rates + watched),
        observed=part(observed),
        events=tuple(part(image) for _, image in events),
    )
    parts = Parts(programs, circles[:-1], model.population_rows)
    return FlowProgram(parts, model.flow, _places(model), digest)


def fingerprint(model: Map) -> str:
    """Hashes what a Python model computes. Stored scans hold this, so its form must not change."""
    text, flow = _trace(model, "float64").text, model.flow
    if flow:
        period, starts, _ = _places(model)
        text += (
            f"Method(flow=Flowing(has_section={flow.has_section}, "
            f"is_at_maxima={flow.is_at_maxima}, has_pulse={flow.has_pulse}, "
            f"is_forced={flow.is_forced}, tolerance=0.0, max_steps=0), "
            f"populations={model.population_rows}, is_compact=False, is_exact=False) "
            f"{[period, *starts]}"
        )
    return _hash(text)


def derivative_rules(model: Map) -> str:
    """Hashes the step's derivative if it has rules of its own, which `fingerprint` does not see."""
    if "custom_jvp" not in _trace(model, "float64").text:
        return ""
    return _hash(_trace(model, "float64", of_slopes=True).text)


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _places(model: Map) -> Places:
    row = model.parameters.index
    starts = tuple(row(start_of(name)) for name in model.names[:-1])
    return Places(row(DURATION), starts, row(CHOICE) if CHOICE in model.parameters else None)


def _clocks(model: Map) -> Clocks:
    if model.flow or not model.clocks:
        return Clocks()
    period, *starts = map(model.parameters.index, (PERIOD, *map(start_of, model.clocks)))
    return Clocks(tuple(map(model.variables.index, model.clocks)), period, tuple(starts))


def _trace(model: Map, precision: str, *, of_slopes: bool = False) -> _Traced:
    model = model.over_period if model.orders else model
    rows = Variables(model.shapes).first_rows
    graph = Graph(np.dtype(precision), dict(zip(rows, model.shapes, strict=True)))
    inputs = [graph.node("state", value=row) for row in rows]
    inputs += [graph.node("parameter", value=i) for i in range(len(model.parameters))]
    # A step may make arrays of its own as it is traced. They must not start a GPU.
    with jax.enable_x64(precision == "float64"), jax.default_device(runtime.cpu()):
        step = _checked_step(model, graph.dtype)
        examples = [np.zeros(node.shape, graph.dtype)[()] for node in inputs]

        def slopes(*inputs: jax.Array) -> Any:
            return jax.jvp(step, inputs, inputs)[1]

        with _explaining_failure(model):
            traced = jax.make_jaxpr(slopes if of_slopes else step)(*examples)
        outputs = _add_to_graph(graph, traced, inputs)
        if any(node.operation == "traced" for node in graph.nodes):  # it may have no derivative
            with _explaining_failure(model):
                jax.eval_shape(slopes, *examples)
    circles = tuple(model.circles.get(variable) for variable in model.variables)
    texts, nodes = [f"{precision} {circles} {len(inputs)}"], graph.leading_to(outputs)
    place = {node: i for i, node in enumerate(nodes)}
    for node in nodes:
        arguments = [place[argument] for argument in node.arguments]
        texts.append(f"{node.operation} {arguments} {_describe(node)};")
    texts.append(str([place[output] for output in outputs]))
    if model.observed:
        texts.append(f"{model.observed} observed")
    if model.sites:
        texts.append(str(model.shapes))
    if (clocks := _clocks(model)).rows:
        texts.append(str(clocks))
    described = (_describe(node) for node in nodes if node.operation == "traced")
    is_opaque = any(re.search("lambda|function", text) for text in described)
    return _Traced(graph, outputs, "".join(texts), is_opaque)


def _checked_step(model: Map, dtype: np.dtype[Any]) -> Callable[..., Any]:
    shapes, dimension = model.result_shapes, len(model.shapes)

    def step(*inputs: jax.Array) -> list[jax.Array]:
        parameters = _Parameters(zip(model.parameters, inputs[dimension:], strict=True))
        values = list(map(jnp.asarray, as_state(model.step(inputs[:dimension], parameters))))
        pairs = list(zip(values, shapes, strict=False))
        if len(values) != len(shapes) or any(
            v.shape not in ((), s) or jnp.iscomplexobj(v) for v, s in pairs
        ):
            wanted = (
                name + str(list(model.sites.get(name, ""))).replace("[]", "")
                for name in model.fielded
            )
            raise InputError(
                f"it must return one real number for each of {', '.join(wanted)}, "
                f"but returned {', '.join(f'{v.dtype}{list(v.shape)}' for v in values[:8])}"
            )
        return [jnp.broadcast_to(v.astype(dtype), s) if s else v.astype(dtype) for v, s in pairs]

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
    def add(equation: Any, arguments: list[Node]) -> list[Node]:
        name, avals = equation.primitive.name, [x.aval for x in equation.invars + equation.outvars]
        is_elementwise = any(x.reads_sites for x in arguments) or all(
            getattr(aval, "shape", None) == () for aval in avals
        )
        if call := jitted_call(equation):
            return _add_to_graph(graph, call.body, arguments)
        if is_elementwise and all(aval.dtype == graph.dtype for aval in avals):
            if name == "convert_element_type":
                return arguments
            if name == "integer_pow":
                return [graph.node(name, *arguments, value=equation.params["y"])]
            if name in ARITHMETIC:
                return [cancellation.build(graph, name, *arguments)]
        is_plain = all(isinstance(v, int | str | None) for v in equation.params.values())
        is_plain |= name in _REARRANGING and any(x.reads_sites for x in arguments)
        key = (name, str(equation.params)) if is_plain else id(equation)
        whole = graph.node("traced", *arguments, value=equation, key=key)
        return [graph.node("output", whole, value=i) for i in range(len(equation.outvars))]

    return interpret(closed, inputs, lambda value, aval: graph.constant(value, aval.dtype), add)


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
