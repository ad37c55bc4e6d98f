import math
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import HENON, assert_identical, regimes

import scanner
from scanner.backend.cache import compile_cached
from scanner.backend.compiler import trace
from scanner.backend.engine import Engine
from scanner.backend.host import Host
from scanner.backend.xla import runtime
from scanner.job.reading import read_job
from scanner.measures.iterating import jump

MINE = """
import scanner
from constants import ONE

def step(state, p):
    x, y = state
    return ONE - p["a"] * x**2 + y, p["b"] * x

henon = scanner.Model(step, start={"x": 0.1, "y": 0.1}, parameters={"a": 1.4, "b": 0.3})
"""


@pytest.fixture
def job(monkeypatch):
    monkeypatch.delitem(sys.modules, "constants", raising=False)
    Path("maps").mkdir()
    Path("maps/constants.py").write_text("ONE = 1.0")
    Path("maps/mine.py").write_text(MINE)
    Path("maps/job.toml").write_text('model = "mine.py:henon"')
    return Path("maps/job.toml")


def test_a_function_runs_the_same_path_as_its_equations(job):
    assert_identical(scanner.scan(job, axes=HENON["axes"]), scanner.scan(**HENON))


def test_a_changed_helper_makes_another_job(job):
    scanner.scan(job, "out.h5", axes=HENON["axes"])
    scanner.scan(job, "out.h5", axes=HENON["axes"])
    sys.modules["constants"].ONE = 1.01
    with pytest.raises(scanner.InputError, match="the map has changed"):
        scanner.scan(job, "out.h5", axes=HENON["axes"])


def test_a_function_on_vectors_in_twelve_dimensions():
    """Weakly coupled logistic maps synchronise, and so keep the single map's cycles."""

    def lattice(state, p):
        x = jnp.stack(state)
        grown = p["r"] * x * (1 - x)
        return (0.1 * jnp.eye(12) + 0.9 / 12) @ grown

    start = {f"x{i}": 0.3 + 0.01 * i for i in range(12)}
    model = scanner.Model(lattice, start=start, parameters={"r": None})
    result = scanner.scan(model=model, axes={"r": [2.8, 3.2, 3.9]})
    assert regimes(result) == ["periodic", "periodic", "chaotic"]
    assert result["period"].tolist() == [1, 2, 0]
    np.testing.assert_allclose(result["lyapunov"][:2], np.log([0.8, 0.4]), rtol=1e-12)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda state, p: math.exp(state[0]), "line .*jax.numpy in place of math"),
        (lambda state, p: 1.0 if state[0] > 0 else 0.0, "jnp.where"),
        (lambda state, p: (state[0], state[0]), "one real number for each of x"),
        (lambda state, p: p["R"] * state[0], "Did you mean 'r'"),
        (lambda state: state, r"step\(state, p\)"),
    ],
)
def test_a_faulty_step_is_bad_input(step, message):
    model = scanner.Model(step, start={"x": 0.1}, parameters={"r": 1})
    with pytest.raises(scanner.InputError, match=f"(?s){message}"):
        scanner.scan(model=model, axes={"r": [1]})


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ("maps/mine.py:henno", "Did you mean 'henon'"),
        ("maps/mine.py:step", "not a scanner.Model"),
        ("maps/mine.py", "name the Model"),
        ("maps/mina.py:henon", "Did you mean 'mine.py'"),
        ("broken.py:model", "line 2: ZeroDivisionError"),
    ],
)
def test_a_faulty_reference_is_bad_input(job, reference, message):
    Path("broken.py").write_text("a = 1\nb = a / 0\n")
    with pytest.raises(scanner.InputError, match=message):
        scanner.scan(model=reference, axes=HENON["axes"])


def _in_a_loop(helper):
    return lambda x: jax.lax.fori_loop(0, 1, lambda _, x: jax.jit(helper)(x), x)


def _in_a_branch(helper):
    return lambda x: jax.lax.cond(x < 2, jax.jit(helper), lambda x: x, x)


def _with_its_own_derivative(helper):
    wrapped = jax.custom_jvp(jax.jit(helper))
    wrapped.defjvp(lambda x, tangent: jax.jvp(helper, x, tangent))
    return wrapped


@pytest.mark.parametrize(
    ("nested", "size"), [(_in_a_loop, 2), (_in_a_branch, 400), (_with_its_own_derivative, 400)]
)
def test_editing_an_array_that_a_helper_closes_over(nested, size):
    """From JAX 0.12 on, an array of over 1 kB also leaves the compiled code's text."""

    def model(height):
        weights = np.zeros(size)
        weights[-1] = height
        helper = nested(lambda x: jnp.sum(weights * (x * (1 - x))))
        return scanner.Model(
            lambda s, p: p["a"] * helper(s[0]), start={"x": 0.3}, parameters={"a": 1}
        )

    jobs = [read_job({"model": model(height), "axes": {"a": [1]}}, {}) for height in (3.2, 2.5)]
    assert jobs[0].fingerprint != jobs[1].fingerprint
    for job, height in zip(jobs, (3.2, 2.5), strict=True):
        for backend in ("auto", "xla"):
            engine = Engine(trace(job.model, "float64"), Host(backend))
            image = engine.run(jump, np.ones((1, 1)), (np.full((1, 1), 0.5),), (1,))
            assert image.item() == pytest.approx(height / 4)


def test_code_that_is_cached_by_its_text_is_told_apart_by_its_constants():
    """The bifurcation search is cached so."""
    for height in (3.0, 2.0):
        weights, x = np.full(400, height, np.float32), np.ones(400, np.float32)
        with jax.default_device(runtime.cpu()):
            traced = jax.jit(lambda x, weights=weights: (x * weights).sum()).trace(x)
            assert compile_cached(traced, runtime.cpu())(x) == 400 * height
