"""The main jobs from start to end. `make test-arm` and `make test-windows` run these emulated."""

import json
import math
import os
import signal
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
from helpers import COMMAND, ROOT, assert_identical, run, running, tile_files, wait_until

import scanner

JOB = Path(__file__).with_name("plane.toml")
PATIENCE = 900  # seconds, for an emulator
# Long orbits in many tiles, so that the scan is still running when it is stopped.
SLOW = {"orbit": {"transient": 8000, "retries": 0}, "tile": 8}
SLOW_OPTIONS = ["--set", "orbit.transient=8000", "--set", "orbit.retries=0", "--tile", "8"]
# Another process cannot send Ctrl-C on Windows, so the command gives it to itself.
INTERRUPTIBLE = """
import pathlib, signal, threading, time
from scanner.cli import main

def interrupt():
    while not any(pathlib.Path().glob("out.h5.tiles/0*/tile-*.h5")):
        time.sleep(0.005)
    signal.raise_signal(signal.{name})

threading.Thread(target=interrupt, daemon=True).start()
main()
"""


@pytest.fixture(scope="module")
def plane():
    return scanner.scan(JOB, device="cpu")


def test_the_plane_is_scanned_in_native_code_and_has_the_periods_of_another_platform(plane):
    assert plane.info()["backend"] == "native"
    if "REFERENCE_RESULT" not in os.environ:
        pytest.skip("no other platform's result was named")
    other = scanner.open_result(ROOT / os.environ["REFERENCE_RESULT"])
    # Only AVX-512's exponential rounds otherwise, which a long chaotic transient can amplify.
    assert (plane["period"] == other["period"]).mean() >= 0.995


def test_subnormal_numbers_are_flushed_in_kernels_and_nowhere_else():
    from scanner.backend.pool import cpu_engine
    from scanner.model.model import as_map

    def halve(_, x):
        return x * 0.5

    engine = cpu_engine(as_map(scanner.list_models()["logistic"]), "float64")
    least = np.array([np.finfo(float).tiny])
    assert engine.run(halve, np.ones((1, 1)), (least,)) == 0 < least * 0.5


def test_functions_of_the_c_library():
    """The fixed point is the constant, and its multiplier is a half."""
    terms = "atan2(a, 2) + asin(a) + acos(a/2) + erf(a)"
    model, a = {"equations": f"x' = (x + {terms})/2"}, np.array([0.3, 0.7])
    result = scanner.scan(model=model, axes={"a": a}, start={"x": 0}, device="cpu")
    wanted = np.arctan2(a, 2) + np.arcsin(a) + np.arccos(a / 2) + list(map(math.erf, a))
    assert result.info()["backend"] == "native"
    np.testing.assert_allclose(result["mean_x"], wanted, rtol=1e-6)  # it is stored in float32


def test_shards_merge_into_the_whole(plane):
    for shard in range(3):
        scanner.scan(JOB, "out.h5", tile=24, shard=(shard, 3), device="cpu")
    assert_identical(scanner.merge("out.h5"), plane)
    assert [path.name for path in Path().iterdir()] == ["out.h5"]


def assert_resumes():
    kept = {path: path.stat().st_mtime_ns for path in tile_files()}
    assert 0 < len(kept) < 64 and not Path("out.h5").exists()
    scanner.scan(JOB, "out.h5", shard=(0, 2), device="cpu", **SLOW)
    assert all(path.stat().st_mtime_ns == written for path, written in kept.items())
    resumed = scanner.scan(JOB, "out.h5", device="cpu", **SLOW)
    assert_identical(resumed, scanner.scan(JOB, device="cpu", **SLOW))


def test_a_killed_scan_resumes():
    with running([*COMMAND, "scan", JOB, "-qo", "out.h5", "--device=cpu", *SLOW_OPTIONS]):
        wait_until(tile_files, PATIENCE)
    assert_resumes()


@pytest.mark.parametrize("name", [name for name in ("SIGINT", "SIGBREAK") if hasattr(signal, name)])
def test_an_interrupted_scan_says_so_and_resumes(name):
    command = [sys.executable, "-c", INTERRUPTIBLE.format(name=name), "scan", JOB, "-qo", "out.h5"]
    done = subprocess.run([*command, "--device=cpu", *SLOW_OPTIONS], capture_output=True, text=True)
    assert done.returncode == 1 and "Error: interrupted. Finished tiles" in done.stderr
    assert "Traceback" not in done.stderr
    assert_resumes()


def test_a_plot(plane):
    scanner.plot(plane, "chart.png")
    pixels = matplotlib.image.imread("chart.png")
    assert len(np.unique(pixels[::5, ::5].reshape(-1, pixels.shape[-1]), axis=0)) > 20


def test_a_flow():
    """A linear flow has the exponent -k, and follows its forcing."""
    model = {"equations": "dx/dt = -k*x + cos(t)", "forcing_period": "2*pi"}
    result = scanner.scan(model=model, axes={"k": [0.2, 1]}, start={"x": 0.3}, device="cpu")
    assert result.info()["backend"] == "native" and result["period"].tolist() == [1, 1]
    np.testing.assert_allclose(result["lyapunov"], [-0.2, -1], rtol=1e-5)  # the integrator's error


def test_bifurcations():
    done = run("bifurcations", "--model=logistic", "--axis=r=2.5:3.3:9", "--json")
    (point,) = json.loads(done.stdout)
    assert point["kind"] == "flip" and point["parameters"]["r"] == pytest.approx(3, abs=1e-9)
