import os
import subprocess
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import COMMAND, HENON, scan_map

import scanner
from scanner.backend import hardware
from scanner.backend.matrices import solve


@pytest.mark.parametrize("size", [1, 2, 3, 7])
def test_solve_agrees_with_lapack(size):
    rng = np.random.default_rng(size)
    matrices, sides = rng.normal(size=(50, size, size)), rng.normal(size=(50, size, 2))
    matrices[0] = np.eye(size)[::-1]  # hopeless without pivoting
    with jax.enable_x64(True):
        found = np.asarray(
            solve(np.moveaxis(matrices, 0, -1) + jax.numpy.zeros(()), np.moveaxis(sides, 0, -1))
        )
    # Condition numbers here are below 1e4.
    np.testing.assert_allclose(
        np.moveaxis(found, -1, 0), np.linalg.solve(matrices, sides), rtol=1e-9
    )


def test_a_scan_leaves_the_callers_precision_alone():
    before = jax.numpy.zeros(1).dtype
    assert scanner.scan(**HENON)["lyapunov"].dtype == np.float64
    assert jax.numpy.zeros(1).dtype == before


def test_kernels_are_cached_privately_and_reused(tmp_path):
    environment = {k: v for k, v in os.environ.items() if k != "SCANNER_CACHE_DIR"}
    environment |= {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    command = [*COMMAND, "scan", "--model", "henon", "--axis", "a=0.1,0.2", "--overwrite", "-q"]
    listings = []
    for _ in range(2):
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        assert done.stderr == ""
        listings.append(
            {path: path.stat().st_mtime for path in tmp_path.rglob("kernels-*/*-cache")}
        )
    assert listings[0] and listings[0] == listings[1]
    entry = next(iter(listings[0]))
    assert entry.parent.stat().st_mode & 0o077 == 0

    entry.write_bytes(entry.read_bytes()[:1000])
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert done.stderr == "" and entry.stat().st_size > 1000


@pytest.mark.parametrize("name", ["SLURM_CPUS_PER_TASK", "NCPUS", "NSLOTS", "SCANNER_THREADS"])
def test_an_allocation_limits_the_threads(monkeypatch, name):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(hardware, "_QUOTA", Path("cpu.max"))
    monkeypatch.setenv(name, "6")
    assert hardware.usable_cores() == 6
    monkeypatch.delenv(name)
    Path("cpu.max").write_text("250000 100000\n")
    assert hardware.usable_cores() == 3


@pytest.mark.parametrize(
    ("equations", "period"), [({"x": "x"}, 0), ({"x": "1"}, 1), ({"x": "y", "y": "0*a"}, 1)]
)
def test_maps_that_ignore_their_inputs_compile(equations, period):
    result = scan_map(
        equations, {"x": [1]}, dict.fromkeys(set(equations) - {"x"}, 1), parameters={"a": 1}
    )
    assert result["period"].tolist() == [period]


@pytest.mark.parametrize("model", ["logistic", "henon"])
def test_every_lane_of_a_block_rounds_alike(model):
    """A cheap step is the likeliest to be compiled differently for a block's first vector."""
    axis, low, high = ("r", 2.8, 4) if model == "logistic" else ("a", 0.2, 1.4)
    values = np.linspace(low, high, 200)
    forwards, backwards = (
        scanner.scan(model=model, axes={axis: v}) for v in (values, values[::-1])
    )
    for field in forwards:
        np.testing.assert_array_equal(forwards[field], backwards[field][::-1], err_msg=field)
