"""Whole scans in native code: against XLA's, in every lane, and where XLA must take over."""

import copy
import json
import logging
from typing import NamedTuple

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import EVERYTHING, PLANE, assert_agree, assert_identical, span
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import scanner
from scanner.backend.device import TranslatorWarning, forget_executables
from scanner.backend.host import Host
from scanner.backend.llvm import driver, executable, machine
from scanner.backend.pool import cpu_engine
from scanner.measures.iterating import later
from scanner.model.equations import EquationModel
from scanner.model.expression import as_expression
from scanner.model.model import as_map

has_native_code = pytest.mark.skipif(machine.this_processor() is None, reason="no native code here")


def test_xla_gives_the_same_answers(processor):
    found = scanner.scan(PLANE, "native.h5", device="cpu")
    with h5py.File("native.h5") as file:
        recorded = file.attrs["backend"], json.loads(file.attrs["versions"])["instructions"]
    assert recorded == ("native", processor.instructions)
    assert processor.instructions in (["NEON"] if processor.is_arm else ["AVX2", "AVX-512"])
    under_xla = scanner.scan(PLANE, device="cpu", backend="xla")
    assert under_xla.info()["backend"] == "xla"
    assert_agree(found, under_xla)


@pytest.mark.slow
@has_native_code
def test_no_kernel_of_a_built_in_model_is_left_to_xla():
    """A new JAX could trace to a primitive that is unknown here, and halve the speed."""
    assert scanner.scan(EVERYTHING, device="cpu").info()["backend"] == "native"
    for name, model in scanner.list_models().items():
        result = scanner.scan(model=name, axes={model.variables[0]: [0.3, 0.4]}, device="cpu")
        assert result.info()["backend"] == "native"


@has_native_code
@pytest.mark.parametrize(
    ("triple", "name", "features", "magic"),
    [
        ("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx512dq", b"\x7fELF"),
        ("arm64-apple-darwin", "apple-m1", "", b"\xcf\xfa\xed\xfe"),
    ],
)
def test_kernels_compile_for_processors_that_may_not_be_here(
    monkeypatch, triple, name, features, magic
):
    machine._llvm().initialize_all_targets()
    machine._llvm().initialize_all_asmprinters()
    other = machine.this_processor()._replace(name=name, features=features, triple=triple)
    assert machine.compile_(driver.assembly(is_arm=other.is_arm), other).startswith(magic)
    calls, usual = {}, Host.executable

    def noting(host, program, call):
        calls[call.name] = (program, call)
        return usual(host, program, call)

    monkeypatch.setattr(Host, "executable", noting)
    scanner.scan(PLANE, device="cpu")
    for kernel in ("advance", "sample", "search"):
        assert executable._compile(*calls[kernel], other, False).objects[0].startswith(magic)


def assert_lanes_alike(job, **options):
    """Eleven more cells in front move every cell to another lane, and give it other company."""
    (name, axis), *others = job["axes"].items()
    values = np.linspace(axis["from"], axis["to"], axis["points"])
    longer = np.r_[values[-11:] * 0.999, values]
    one, other = (
        scanner.scan(job | {"axes": dict([*others, (name, v)])}, device="cpu", **options)
        for v in (values, longer)
    )
    for field in one.fields:
        moved = np.delete(other[field], range(11), axis=len(others))
        np.testing.assert_array_equal(one[field], moved, field)


def test_every_lane_rounds_alike(processor):
    assert_lanes_alike(PLANE | {"measure": ["spectrum", "rotation"]})


def test_every_lane_rounds_alike_under_xla():
    """A cheap step is the likeliest to be compiled differently for a block's first vector."""
    assert_lanes_alike({"model": "henon", "axes": {"a": span(0.2, 1.4, 400)}}, backend="xla")
    assert_lanes_alike(PLANE, backend="xla")


@has_native_code
@pytest.mark.parametrize("byte", [0xFF, 0x3F, 0x80])
def test_no_stage_reads_what_no_stage_wrote(monkeypatch, byte):
    """A record's memory is not cleared. These bytes make NaN, small and negative numbers."""
    wanted = scanner.scan(EVERYTHING, device="cpu")
    monkeypatch.setattr(Host, "_memory", lambda _, size: np.full(size, byte, np.uint8))
    assert_identical(scanner.scan(EVERYTHING, device="cpu"), wanted)


@has_native_code
def test_short_calls_change_nothing(monkeypatch):
    """A call ends after so much work, so that an interrupt is heard."""
    job = PLANE | {"axes": {"r": span(1, 2, 60), "b": span(0.0025, 0.01, 50)}}
    wanted = scanner.scan(job, device="cpu")
    forget_executables()
    monkeypatch.setattr(executable, "_OPERATIONS_A_CALL", 1)
    assert_identical(scanner.scan(job, device="cpu"), wanted)
    forget_executables()


@has_native_code
def test_a_step_that_cannot_be_translated_runs_under_xla_and_says_why(caplog):
    def step(state, p):
        low, high = jnp.sort(jnp.stack([state[0], 1 - state[0]]))
        return p["r"] * low * high

    model = scanner.Model(step, start={"x": 0.3}, parameters={"r": 3})
    for _ in range(2):  # the second time from the kernels in memory
        caplog.clear()
        result = scanner.scan(model=model, axes={"r": [2.5, 3.2, 3.5]}, device="cpu")
        assert result["period"].tolist() == [1, 2, 4] and result.info()["backend"] == "native, xla"
        (record,) = (r for r in caplog.records if r.levelno == logging.WARNING)
        assert "left to XLA" in record.message and "the primitive sort" in record.message


@has_native_code
def test_a_fault_of_the_translator_is_never_quiet(monkeypatch):
    engine = cpu_engine(as_map(scanner.list_models()["logistic"]), "float64")
    engine.program = copy.copy(engine.program)
    engine.program.is_opaque = True  # to keep the cache out of it
    monkeypatch.setattr(executable, "translate", lambda *_: 1 / 0)

    def halve(step, x):
        return x / 2

    with pytest.raises(TranslatorWarning, match="ZeroDivisionError"):  # as in every test
        engine.run(halve, np.ones((1, 3)), (np.ones(3),))
    with pytest.warns(TranslatorWarning, match="halve"):
        assert engine.run(halve, np.ones((1, 3)), (np.ones(3),)).tolist() == [0.5] * 3


@has_native_code
def test_a_kernel_may_not_reshape_its_record():
    engine = cpu_engine(as_map(scanner.list_models()["logistic"]), "float64")
    ones = engine.upload(np.ones((1, 3)))

    def begin(step, x):
        return Counting(jnp.ones_like(x[0], jnp.int8), x)

    def widen(step, record):
        return record._replace(x=jax.lax.concatenate([record.x] * 2, 0))

    batch = engine.start(begin, ones, (ones,))
    with pytest.raises(TranslatorWarning, match="changes the shape"):
        batch.run(1, widen)
        engine.fetch(batch.record)


@has_native_code
@pytest.mark.parametrize("cells", [1, 63, 64, 65, 900])
def test_stages_taken_in_native_code_give_what_single_launches_do(monkeypatch, cells):
    axes = {"a": np.linspace(1.39, -0.1, cells), "x": [0.1, 0.7, 9]}
    job = {"model": "henon", "axes": axes, "measure": ["spectrum"], "tile": 900}
    done, run_stages = [], Host.run_stages
    monkeypatch.setenv("SCANNER_THREADS", "1")
    monkeypatch.setattr(Host, "batch", lambda *_: cells)  # later batches find their kernels ready
    monkeypatch.setattr(
        Host, "run_stages", lambda *given: done.append(run_stages(*given)) or done[-1]
    )
    together = scanner.scan(**job)
    assert max(done) > 10
    monkeypatch.setattr(executable, "_steps_a_call", lambda _: 3000 * cells)
    assert_identical(scanner.scan(**job), together)
    monkeypatch.setattr(Host, "run_stages", lambda *_: 0)
    assert_identical(scanner.scan(**job), together)


class Counting(NamedTuple):
    stage: jax.Array
    x: jax.Array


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
def test_any_typed_map_steps_as_numpy_evaluates_it(processor, first, second):
    tables = {"model": {"equations": {"x": first, "y": second}}, "parameters": {"a": 0}}
    engine = cpu_engine(as_map(EquationModel(tables, "test")), "float64")
    values = np.random.default_rng(0).uniform(-1, 1, (3, 70))
    found = later(engine, values[2:], values[:2], 1)
    for row, text in zip(found, (first, second), strict=True):
        wanted = as_expression(text, "test").evaluate(dict(zip("xya", values, strict=True)), np)
        # A few roundings a form, which those around it amplify.
        np.testing.assert_allclose(row, np.broadcast_to(wanted, row.shape), rtol=0, atol=1e-13)
