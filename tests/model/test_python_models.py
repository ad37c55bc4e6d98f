import math
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import HENON, assert_identical, regimes

import scanner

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
