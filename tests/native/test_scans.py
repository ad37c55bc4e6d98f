"""Whole scans in native code: against XLA's, in every lane, and where XLA must take over."""

import dataclasses
import json
import logging

import h5py
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import EVERYTHING, assert_agree, span
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scanner.engine import building, devices, native
from scanner.native import machine

import scanner
from scanner.backend.engine import Engine
from scanner.compiler import trace
from scanner.equations import as_expression
from scanner.measures.iterating import lift
from scanner.models.equation_model import EquationModel

PLANE = {"model": "host-parasitoid", "axes": {"r": span(1, 2, 24), "b": span(0.0025, 0.01, 20)}}


@pytest.fixture
def on_processor(processor, monkeypatch):
    monkeypatch.setattr(machine, "this_processor", lambda: processor)
    building._slot.cache_clear()
    yield
    building._slot.cache_clear()


def use_xla(monkeypatch):
    monkeypatch.setattr(devices, "CPU_PLAN", dataclasses.replace(devices.CPU_PLAN, is_native=False))


def test_xla_gives_the_same_answers(on_processor, processor, monkeypatch):
    found = scanner.scan(PLANE, "native.h5", device="cpu")
    with h5py.File("native.h5") as file:
        recorded = json.loads(file.attrs["versions"])["instructions"]
    assert recorded == ("AVX-512" if processor.has_avx512 else "AVX2")
    use_xla(monkeypatch)
    assert_agree(found, scanner.scan(PLANE, device="cpu"))


@pytest.mark.skipif(machine.this_processor() is None, reason="no native code here")
def test_no_kernel_of_a_built_in_model_is_left_to_xla(monkeypatch):
    """A new JAX could trace to a primitive that is unknown here, and halve the speed unnoticed."""
    building._slot.cache_clear()
    monkeypatch.setattr(building, "xla_executable", lambda *given: pytest.fail(str(given[2][:2])))
    assert "rotation" in scanner.scan(EVERYTHING, device="cpu").fields
    for name, model in scanner.list_models().items():
        scanner.scan(model=name, axes={model.variables[0]: [0.3, 0.4]}, device="cpu")


@pytest.mark.skipif(machine.this_processor() is None, reason="no native code here")
def test_kernels_compile_for_avx512_on_any_processor(monkeypatch):
    other = machine.this_processor()._replace(name="skylake-avx512", features="+avx512dq")
    code = {}

    def compile_for_both(program, call):
        code[call.kernel.__name__] = native._compile(program, call, other).code
        return native.native_executable(program, call)

    building._slot.cache_clear()
    monkeypatch.setattr(building, "native_executable", compile_for_both)
    scanner.scan(PLANE, device="cpu")
    assert all(code[name].startswith(b"\x7fELF") for name in ("advance", "sample", "newton", "lap"))


def assert_lanes_alike(monkeypatch, *jobs):
    """Every call is repeated with its cells moved to other lanes and other vectors."""
    run, kernels = Engine.run, set()

    def twice(engine, kernel, parameters, per_cell, *shared, **options):
        cells = np.arange(parameters.shape[-1])
        moved = np.r_[cells[:11], cells]
        one, other = (
            run(
                engine,
                kernel,
                parameters[:, at],
                [a[..., at] for a in per_cell],
                *shared,
                **options,
            )
            for at in (cells, moved)
        )
        for first, second in zip(
            *(r if isinstance(r, tuple) else [r] for r in (one, other)), strict=True
        ):
            np.testing.assert_array_equal(
                first, second[..., moved.size - cells.size :], kernel.__name__
            )
        kernels.add(kernel.__name__)
        return one

    monkeypatch.setattr(Engine, "run", twice)
    for job in jobs:
        scanner.scan(job, device="cpu")
    assert {"advance", "sample", "newton", "lap"} <= kernels


def test_every_lane_rounds_alike(on_processor, monkeypatch):
    assert_lanes_alike(monkeypatch, PLANE | {"measure": ["spectrum", "rotation"]})


def test_every_lane_rounds_alike_under_xla(monkeypatch):
    """A cheap step is the likeliest to be compiled differently for a block's first vector."""
    use_xla(monkeypatch)
    assert_lanes_alike(monkeypatch, {"model": "henon", "axes": {"a": span(0.2, 1.4, 200)}})


def test_a_step_that_cannot_be_translated_runs_under_xla(on_processor, monkeypatch, caplog):
    def step(state, p):
        low, high = jnp.sort(jnp.stack([state[0], 1 - state[0]]))
        return p["r"] * low * high

    monkeypatch.setattr(native, "cached", lambda _, build: build())
    model = scanner.Model(step, start={"x": 0.3}, parameters={"r": 3})
    with caplog.at_level(logging.DEBUG, "scanner"):
        result = scanner.scan(model=model, axes={"r": [2.5, 3.2, 3.5]}, device="cpu")
    assert result["period"].tolist() == [1, 2, 4]
    assert "the primitive sort" in caplog.text


# Each form keeps its value within [-1, 1], with a slope of at most 3 in each part.
FORMS = [
    *("({} + {})/2", "({} - {})/2", "{}*{}", "{}/(2 + {})", "min({}, {})", "max({}, {})"),
    *("exp({} - 1)", "1 - exp(-{}^2)", "log(2 + {})/2", "sin(3*{})", "cos({})", "tanh({})"),
    *("(2 + {})^({} - 1)", "sqrt(2 + {})/2", "abs({})", "atan({})", "atan2({}, 2)", "-{}"),
    *("hypot({}, {})/2", "asin({}/2)", "if(x > y, {}, {})", "mod(a, 0.3)*{}", "cosh({})/2"),
]
TEXTS = st.recursive(
    st.sampled_from(["x", "y", "a", "0.3"]),
    lambda parts: st.builds(
        lambda f, *p: f"({f.format(*p)})", st.sampled_from(FORMS), parts, parts
    ),
    max_leaves=12,
)


@settings(max_examples=30, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(TEXTS, TEXTS)
def test_any_typed_map_steps_as_numpy_evaluates_it(on_processor, first, second):
    tables = {"model": {"equations": {"x": first, "y": second}}, "parameters": {"a": 0}}
    program = trace(EquationModel(tables, "test"), "float64")
    engine = Engine(program, devices.find_devices("cpu")[0], devices.CPU_PLAN)
    values = np.random.default_rng(0).uniform(-1, 1, (3, 70))
    found = engine.run(lift, values[2:], (values[:2],))
    for row, text in zip(found, (first, second), strict=True):
        wanted = as_expression(text, "test").evaluate(dict(zip("xya", values, strict=True)), np)
        # A few roundings a form, which those around it amplify.
        np.testing.assert_allclose(row, np.broadcast_to(wanted, row.shape), rtol=0, atol=1e-13)
