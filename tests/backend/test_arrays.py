"""Arrays in memory, loops over them, and subroutines: against XLA or NumPy, for both printers."""

import signal
import subprocess
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import COMMAND, assert_identical, running
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from jax import lax
from scipy.integrate import DOP853

import scanner
from scanner.backend import cache
from scanner.backend.compiler import trace
from scanner.backend.compiler.flow import tableau
from scanner.backend.device import forget_executables
from scanner.backend.host import Host
from scanner.backend.ir import subroutines
from scanner.backend.llvm import executable as native
from scanner.backend.llvm import machine, workers
from scanner.backend.opencl import executable as opencl
from scanner.backend.opencl.device import opened
from scanner.job.reading import read_job

RANDOM = np.random.default_rng(0)
CELLS = 21


@pytest.fixture
def in_loops(translated, monkeypatch):
    """Compares with XLA exactly. Whole numbers keep every sum exact, in any order."""
    for module in (native, opencl):
        monkeypatch.setattr(module, "most_unrolled", lambda *_: 2)

    def check(function, *per_cell, shared=()):
        with jax.enable_x64(True):
            wanted = jax.tree.leaves(jax.jit(function)(*per_cell, *shared))
        for place, found in enumerate(translated(function, *per_cell, shared=shared)):
            np.testing.assert_array_equal(found, wanted[place], err_msg=f"result {place}")

    return check


def whole(*shape):
    return RANDOM.integers(-9, 9, (*shape, CELLS)).astype(float)


def test_arrays_are_rearranged_and_reduced(in_loops):
    def function(m, at):
        v, costly = m[0], (m * m + 1) * m - 2
        return (
            *(m[::-1, 1:], m[:, ::2], jnp.swapaxes(costly, 0, 1), costly.reshape(7, 5, -1)),
            *(jnp.roll(costly, 2, 1), jnp.stack([v, -v], 1), *jnp.split(v, [1, 3]), *v[:3]),
            *(lax.pad(v, 9.0, [(1, 2, 1), (0, 0, 0)]), lax.pad(v, 9.0, [(-1, 2, 0), (0, 0, 0)])),
            *(costly.sum(axis=(0, 1)), m[:3].prod(axis=0), costly.max(axis=1), m.min(axis=0)),
            *((m > -9).all(axis=0), (m > 7).any(axis=1), m.astype(jnp.int32).max(axis=1)),
            *(np.arange(28.0).reshape(4, 7) @ v, jnp.einsum("ijc,kjc->ikc", m, costly)),
            v * jnp.arange(7)[:, None] + np.arange(7.0)[:, None] ** 2,
            *(lax.dynamic_slice_in_dim(v, at + i, 3) for i in (0, 9)),
            *(lax.dynamic_update_index_in_dim(m, v, at + i, 0) for i in (0, 9)),
        )

    in_loops(function, whole(5, 7), shared=(np.array(2, np.int32),))


def test_indexing_as_a_python_model_writes_it(in_loops):
    def of_cell(x, at):
        at = at.astype(jnp.int32)
        return (
            *(x[np.array([3, 0, 3, -1])], x[at], jnp.arange(30.0)[at + 9], x[jnp.stack([at, -at])]),
            *(x.at[0].set(x[1:].sum()), x.at[2:].add(x[:-2]), x.at[at].set(5), x.at[99].mul(2)),
            x.at[np.array([1, 44])].get(mode="fill", fill_value=7),
            lax.scan(lambda total, y: (total + y, total), 0.0, x, reverse=True),
            x.reshape(3, 4)[np.array([2, 0])][:, np.array([1, 3, 3])],
        )

    in_loops(jax.vmap(of_cell, in_axes=-1, out_axes=-1), whole(12), whole())


_UPDATES = [
    lambda a, b, i: (jnp.roll(a, 1, 0) - b, a),
    lambda a, b, i: (b, a),
    lambda a, b, i: (a[::-1], b + a),
    lambda a, b, i: (a - b.max(axis=0), jnp.minimum(a * a - b, 9) - a[0]),
    lambda a, b, i: (lax.dynamic_update_index_in_dim(a, a[0] + b[i], i, 0), a),
    lambda a, b, i: (a, lax.dynamic_update_slice_in_dim(b, b[:3] - a[2:5], i, 0)),
    lambda a, b, i: (lax.fori_loop(0, 2, lambda _, x: x[::-1] + b, a), b - a),
    lambda a, b, i: (a[np.array([5, 5, 0, 1, 3, 2])], jnp.where(a > b, a, b - 1)),
]


@settings(max_examples=8, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.sampled_from(_UPDATES), min_size=1, max_size=3))
def test_a_loop_updates_its_arrays_all_at_once(in_loops, updates):
    def function(a, b, turns):
        def turn(i, pair):
            for update in updates:
                pair = update(*pair, i)
            return pair

        return [lax.fori_loop(0, turns, rule, (a, b)) for rule in (turn, *map(_alone, _UPDATES))]

    in_loops(function, whole(6), whole(6), shared=(np.array(3, np.int32),))


def _alone(update):
    return lambda i, pair: update(*pair, i)


def test_the_tableau_is_scipys():
    weights = np.vstack([DOP853.A[1:], DOP853.B, DOP853.E5[:-1], DOP853.E3[:-1]])
    np.testing.assert_array_equal(tableau.WEIGHTS, weights)
    np.testing.assert_array_equal(tableau.TIMES, [*DOP853.C[1:], 1])


def series(terms):
    text = " + ".join(f"(x > 0.3) sin({k} x)/{k * k}" for k in range(1, terms + 1))
    model = {"equations": f"x[n+1] = r x (1 - x) + ({text})/1000"}
    return {"model": model, "axes": {"r": [2.8, 3.2, 3.5, 3.9]}, "start": {"x": 0.3}}


def test_a_long_map_is_called_in_pieces(afresh, monkeypatch, pocl, use_devices):
    monkeypatch.setattr(subroutines, "_PIECE", 150)
    monkeypatch.setattr(workers, "_LINES_A_CHILD", 1500)
    started, start = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *x, **y: started.append(x) or start(*x, **y))
    use_devices([Host(is_portable=True)])
    result, k, x = scanner.scan(**series(24)), np.arange(1, 25), 0.6
    assert started and result["period"].tolist() == [1, 2, 4, 0]
    for _ in range(300):
        x = 2.8 * x * (1 - x) + (np.sin(k * x) / k**2).sum() / 1000
    slope = 2.8 * (1 - 2 * x) + (np.cos(k * x) / k).sum() / 1000
    assert result["lyapunov"][0] == pytest.approx(np.log(-slope), abs=1e-12)
    use_devices([opened(pocl, False)])
    assert_identical(scanner.scan(**series(24)), result)


@pytest.fixture
def printed(afresh, monkeypatch):
    """Collects each module that LLVM compiles."""
    modules, compile_ = [], machine.compile_
    monkeypatch.setattr(workers, "_LINES_A_CHILD", 10**9)
    monkeypatch.setattr(machine, "compile_", lambda x, y: modules.append(x) or compile_(x, y))
    return modules


def test_machine_code_outlives_an_edit_of_the_scanner(printed, monkeypatch):
    first = scanner.scan(model="logistic", axes={"r": [3.2]}, device="cpu")
    count = len(printed)
    forget_executables()
    monkeypatch.setattr(cache, "_sources", lambda: "edited")
    assert_identical(scanner.scan(model="logistic", axes={"r": [3.2]}, device="cpu"), first)
    assert len(printed) == count > 0


def test_an_indexed_models_code_does_not_grow_with_its_sites(printed):
    lines = []
    for sites in (40, 4096):
        printed.clear()
        scanner.scan(model="logistic-ring", parameters={"N": sites}, axes={"r": [2.5]})
        lines.append(max(module.count("\n") for module in printed))
    assert lines[1] <= lines[0]


def test_a_long_compile_shows_itself_and_stops_on_sigterm(afresh):
    Path("long.toml").write_text(f'[model]\nequations = "{series(1500)["model"]["equations"]}"')
    command = [*COMMAND, "scan", "long.toml", "--axis", "r=3.2", "--set", "x=0.3", "-o", "out.h5"]
    with running(command, stderr=subprocess.PIPE, text=True) as process:
        assert any(line.startswith("Compiling") for line in process.stderr)
        process.send_signal(signal.SIGTERM)
        assert "interrupted" in process.stderr.read() and process.wait() == 1
    assert not Path("out.h5").exists()


def test_a_long_map_is_not_handed_its_plain_numbers():
    """Its fixed point solves x = a + x (1/4 + 1/9 + ...) to 60 terms."""
    text = "x[n+1] = a + " + " + ".join(f"x/{k * k}" for k in range(2, 62))
    job = {"model": {"equations": text}, "axes": {"a": [1]}, "start": {"x": 0}}
    program = trace(read_job(job, {}).model, "float64")
    assert program.has_subroutine and not program.prepare([np.float64(1)]).reciprocals
    slope = (1 / np.arange(2, 62) ** 2).sum()
    assert scanner.scan(job)["mean_x"][0] == pytest.approx(1 / (1 - slope), rel=1e-12)  # rounding
