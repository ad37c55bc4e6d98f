"""XLA's path for a GPU, run on the CPU and lowered for CUDA; and how JAX's devices are started."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_agree, assert_identical, span
from hypothesis import given
from hypothesis import strategies as st

import scanner
from scanner.backend.compiler import trace
from scanner.backend.host import Host
from scanner.backend.kernels import Load
from scanner.backend.xla import device as xla
from scanner.backend.xla import executable, runtime
from scanner.model.model import as_map

# It holds the slow orbits next to the first doublings.
LOGISTIC = {"model": "logistic", "measure": "spectrum", "axes": {"r": span(2.99, 3.8, 250)}}


@pytest.fixture
def as_gpu(use_devices):
    use_devices([xla.XlaDevice(runtime.cpu())])


@pytest.mark.slow
def test_the_gpu_path_gives_the_cpus_answers_at_any_width(use_devices, monkeypatch):
    wanted, widths, handed = scanner.scan(LOGISTIC, device="cpu"), set(), []
    use_devices([xla.XlaDevice(runtime.cpu())])
    compute, hand_over = executable.Blocks.__call__, xla._OnCpu.__call__
    monkeypatch.setattr(
        executable.Blocks, "__call__", lambda b, *a: widths.add(b.plan.block) or compute(b, *a)
    )
    monkeypatch.setattr(xla._OnCpu, "__call__", lambda *a: handed.append(a) or hand_over(*a))
    narrow = scanner.scan(LOGISTIC)
    assert_agree(narrow, wanted)
    assert narrow.info()["backend"] == "xla" and widths == {256} and handed
    many = scanner.scan(LOGISTIC, axes={"x": np.linspace(0.2, 0.4, 4)})
    assert widths == {256, 1024}
    for field in narrow.fields:
        np.testing.assert_array_equal(
            many[field][:, 0], scanner.scan(LOGISTIC, start={"x": 0.2})[field]
        )


@given(st.integers(1, 2**21), st.sampled_from(Load))
def test_blocks_follow_the_live_cells(count, load):
    firsts, widths = np.transpose(list(xla.cover(count, load)))
    assert firsts.tolist() == [0, *np.cumsum(widths[:-1])] and firsts[-1] < count <= widths.sum()
    assert widths.sum() <= max(1.5 * count, count + xla.WIDTHS[0])


def test_every_kernel_lowers_for_cuda(monkeypatch):
    calls, usual = {}, Host.executable

    def noting(host, program, call):
        calls[call.name] = (program, call)
        return usual(host, program, call)

    monkeypatch.setattr(Host, "executable", noting)
    axes = {"theta": span(0, 1, 12), "q": span(0, 0.9, 12)}
    scanner.scan(
        model="budmoth-spray", axes=axes, measure=["rotation", "spectrum", "paradox"], device="cpu"
    )
    assert {"advance", "search", "sample", "try_seeds", "accumulate", "slopes"} <= set(calls)
    monkeypatch.setattr(executable, "compile_named", lambda *_: None)
    for program, call in calls.values():
        built = executable.Blocks(
            program, call, runtime.cpu(), executable.Plan(xla.STYLE, xla.WIDTHS[-1])
        )
        with built.context():
            traced = jax.jit(built.function()).trace(*built.shapes())
            text = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert f"x{xla.WIDTHS[-1]}xf64" in text and "callback" not in text


@pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError, ValueError])
def test_running_out_of_memory_halves_the_batch(as_gpu, monkeypatch, caplog, error):
    """JAX raises the first kind on an executable's first call, and the second later."""
    wanted, compute, failures = scanner.scan(LOGISTIC), executable.Blocks.__call__, [error]

    def failing(*arguments):
        if failures and arguments[0]._call.name == "sample":
            raise failures.pop()("RESOURCE_EXHAUSTED: Out of memory")
        return compute(*arguments)

    monkeypatch.setattr(executable.Blocks, "__call__", failing)
    assert_identical(scanner.scan(LOGISTIC), wanted)
    assert "going on with 125 cells" in caplog.text


def test_batches_fit_the_devices_memory():
    device = xla.XlaDevice(runtime.cpu())
    for dimension in (2, 16, 128):
        names = [f"x{i}" for i in range(dimension)]
        model = scanner.Model(lambda state, p: state[::-1], start=dict.fromkeys(names, 1))
        batch = device.batch(trace(as_map(model), "float64"))
        assert batch >= 2**18 or dimension > 2
        assert batch * dimension**2 * 8 * device.threads < device.memory / 8


def test_a_float32_matrix_product_keeps_all_its_digits():
    def step(state, p):
        once = lambda _, x: np.array([[0.5, 0.1], [0.2, 0.3]], x.dtype) @ x  # noqa: E731
        return jax.lax.fori_loop(0, 2, once, once(0, jnp.stack(state)))

    program = trace(as_map(scanner.Model(step, start={"x": 1, "y": 1})), "float32")
    function = jax.jit(lambda x: program.step(x, program.prepare(()), polynomials=False))
    text = function.trace(np.ones(2, np.float32)).lower(lowering_platforms=("cuda",)).as_text()
    assert text.count("dot_general") == text.count("precision = [HIGHEST, HIGHEST]") == 2


BUSY_CARD = """
import os, scanner
from jax.extend.backend import register_backend_factory

def start_card():
    print("started", os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE"))
    raise RuntimeError("CUDA_ERROR_DEVICE_UNAVAILABLE: the card is busy")

register_backend_factory("cuda", start_card, priority=200, fail_quietly=False)
import jax._src.hardware_utils as hardware
hardware.has_visible_nvidia_gpu = lambda: True
job = {"model": "mine.py:model", "axes": {"r": [2.5, 3.2]}}
assert scanner.scan(job, device="cpu")["period"].tolist() == [1, 2]
assert scanner.scan(job, device="cpu", backend="xla", measure="equilibrium")["stability"][0] == 1
assert abs(scanner.bifurcations(job)[0]["parameters"]["r"] - 3) < 1e-9
print("done")
try:
    scanner.scan(job, device="gpu", backend="xla")
except scanner.InputError as error:
    print(error)
"""
MODEL = """
import jax.numpy as jnp, scanner
ONE = jnp.array([1.0]) * 1
step = lambda s, p: p["r"]*s[0]*(ONE[0] - s[0])
model = scanner.Model(step, start={"x": 0.3}, parameters={"r": 3})
"""


def test_the_cpu_starts_no_gpu_and_a_busy_gpu_gives_its_own_error():
    Path("mine.py").write_text(MODEL)
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    environment["XLA_FLAGS"] = "--xla_backend_optimization_level=0"  # it compiles in half the time
    printed = subprocess.check_output([sys.executable, "-c", BUSY_CARD], env=environment, text=True)
    done, started, message = printed.splitlines()
    assert (done, started) == ("done", "started false")
    assert "the card is busy" in message and "JAX_PLATFORMS" not in message
