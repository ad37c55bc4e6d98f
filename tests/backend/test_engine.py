import os
import platform
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import COMMAND, HENON, scan_map

import scanner
from scanner.backend import cache, hardware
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
    for entry in listings[0]:
        assert entry.parent.stat().st_mode & 0o077 == 0
        entry.write_bytes(entry.read_bytes()[:10])

    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert done.stderr == "" and all(entry.stat().st_size > 10 for entry in listings[0])


def test_xlas_kernels_survive_an_upgrade():
    """The first run after it finds them by their code, and the second by their names."""
    script = "import scanner, scanner.backend.cache as c; c._sources = lambda: {!r}\n"
    script += "found = scanner.scan(model='logistic', axes={{'r': [2.5]}}, backend='xla')\n"
    script += "assert found['period'][0] == 1"
    environment = os.environ | {"SCANNER_CACHE_DIR": "kernels"}
    for release in ("old", "new", "new"):
        subprocess.run([sys.executable, "-c", script.format(release)], env=environment, check=True)


@pytest.mark.parametrize("name", ["SLURM_CPUS_PER_TASK", "NCPUS", "NSLOTS", "SCANNER_THREADS"])
def test_an_allocation_limits_the_threads(monkeypatch, name):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(hardware, "_OWN_CGROUPS", Path("absent"))
    monkeypatch.setenv(name, "6")
    assert hardware.usable_cores() == 6


@pytest.mark.parametrize(
    ("own", "files", "cores"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "400000 100000"}, 4),
        ("3:cpu,cpuacct:/docker/f", {"cpu/cpu.cfs_quota_us": "150000"}, 2),
        ("4:cpuset:/a\n3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1"}, 64),
    ],
)
def test_a_quota_limits_the_threads(monkeypatch, own, files, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(hardware, "_CORE_COUNTS", ())
    monkeypatch.setattr(hardware, "_CGROUPS", Path())
    monkeypatch.setattr(hardware, "_OWN_CGROUPS", Path("own"))
    for name, text in {"own": own, "cpu/cpu.cfs_period_us": "100000", **files}.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text + "\n")
    assert hardware.usable_cores() == cores


def test_the_cache_drops_what_has_gone_unused_for_longest(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    monkeypatch.setattr(cache, "_KEPT_A_TRIM", 1)
    with cache.cache_in(tmp_path):
        for name in "abcde":
            cache.keep(name, os.urandom(1000))
            time.sleep(0.02)  # a file's times are coarse
            cache.recall("a")
        assert [name for name in "abcde" if cache._path(name, False).exists()] == ["a", "d", "e"]


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it is glibc's setting")
def test_freed_arrays_are_reused_under_dasks_malloc_setting():
    script = (
        "import numpy, resource; from scanner.backend.hardware import keep_freed_memory\n"
        "keep_freed_memory(); faults = lambda: resource.getrusage(0).ru_minflt\n"
        "numpy.ones(2**18); before = faults()\n"
        "for _ in range(50): numpy.ones(2**18)\n"
        "print(faults() - before)"
    )
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    # One array has 512 pages.
    assert int(subprocess.check_output([sys.executable, "-c", script], env=environment)) < 512


@pytest.mark.parametrize(
    ("equations", "period"), [({"x": "x"}, 1), ({"x": "1"}, 1), ({"x": "y", "y": "0*a"}, 1)]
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
