"""Models with memory give the same answers on every back end."""

import pytest
from helpers import span
from numpy.testing import assert_allclose

import scanner
from scanner.backend.opencl.device import OpenClDevice

JOBS = {
    "fractional": {
        "model": {"equations": "Delta^nu x = K*x*(1 - x) - x"},
        "axes": {"K": span(2.3, 3.2, 4), "nu": [0.6, 0.9]},
        "start": {"x": 0.3},
    },
    "delay": {
        "model": {"equations": "dx/dt = x*(1 - x(t - tau))"},
        "axes": {"tau": [1, 1.8]},
        "start": {"x": 0.5},
        "flow": {"history": 16},
    },
}


@pytest.mark.parametrize("name", JOBS)
def test_opencl_agrees_with_native_code(name, pocl, use_devices):
    native = scanner.scan(JOBS[name], backend="native")
    use_devices([OpenClDevice(pocl, is_gpu=False)])
    other = scanner.scan(JOBS[name])
    assert other.info()["backend"] == "opencl" and native["period"].any()
    assert (native["period"] == other["period"]).all()
    assert_allclose(other["max_x"], native["max_x"], rtol=1e-6)


def test_a_subroutine_may_begin_with_a_loop():
    """A long history's rates are one. It was once left to XLA."""
    job = JOBS["delay"] | {"flow": {"history": 64}, "axes": {"tau": [1]}}
    result = scanner.scan(job, orbit={"statistics": False})
    assert result.info()["backend"] == "native" and result["regime"][0] == 8
