import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from click.testing import CliRunner

import scanner
from scanner.cli import main

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "scanner"]


def span(first, last, points):
    return {"from": first, "to": last, "points": points}


HENON = {"model": "henon", "axes": {"a": span(0, 2, 20), "b": span(-0.3, 0.3, 12)}}
PLANE = {"model": "host-parasitoid", "axes": {"r": span(1, 2, 24), "b": span(0.0025, 0.01, 20)}}
EVERYTHING = HENON | {
    "measure": ["rotation", "spectrum", "paradox", "coexistence", "trajectory"],
    "paradox": {"of": "x", "dose": "a"},
    "coexistence": {"starts": 3},
    "trajectory": {"points": 4},
}
HENON_OPTIONS = ["--model", "henon", "--axis", "a=0:2:20", "--axis", "b=-0.3:0.3:12"]


def regimes(result):
    return np.array(result.classes("regime"))[result["regime"]].tolist()


def scan_map(equations, axes, start, **tables):
    return scanner.scan(model={"equations": equations}, axes=axes, start=start, **tables)


def assert_identical(one, other):
    assert one.fields == other.fields
    assert one.complete and other.complete  # masked cells would compare as equal
    for field in one.fields:
        np.testing.assert_array_equal(one[field], other[field], err_msg=field, strict=True)


def assert_agree(one, other):
    # Other rounding is amplified by a chaotic transient, in a cell or two.
    same = one["regime"] == other["regime"]
    assert same.mean() > 0.99
    periodic = same & (other["period"] > 0)
    np.testing.assert_array_equal(one["period"][periodic], other["period"][periodic])
    for field in {"lyapunov", "rotation", "spectrum"} & set(one.fields):
        np.testing.assert_allclose(one[field][periodic], other[field][periodic], atol=1e-7)
    chaotic = same & (other["lyapunov"] > 0.05)
    # The sampling error of 2,000 steps is about 0.02 in a cell.
    assert abs(np.mean((one["lyapunov"] - other["lyapunov"])[chaotic])) < 0.02


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def tile_files(output="out.h5"):
    return sorted(Path(f"{output}.tiles").glob("*/tile-*.h5"))


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.005)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def running(command, **options):
    """A process that does not outlive the block."""
    with subprocess.Popen(list(map(str, command)), **options) as process:
        try:
            yield process
        finally:
            process.kill()
