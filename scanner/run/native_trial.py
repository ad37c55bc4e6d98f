"""A program that scans in native code and under XLA, and prints whether the two agree.

`backend/llvm/proof.py` runs it on a platform where the tests have not run.
"""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from scanner.backend.llvm import proof
from scanner.run.scan import scan

# Between them they use both precisions, the compiler's elementary functions, a function of C's
# library, and a state that underflows.
_MAPS: dict[str, dict[str, Any]] = {
    "float64": {
        "model": {"equations": "x' = x*exp(r*(1 - x) - y/50); y' = y*atan2(1, 4 + sin(x))"},
        "axes": {"r": np.linspace(1.5, 3.6, 200)},
        "start": {"x": 0.3, "y": 0.2},
    },
    "float32": {"model": "logistic", "axes": {"r": np.linspace(2.5, 4, 200)}},
}
# An integrator has large stack frames. XLA compiles it slowly, and this exponent is known to be -k.
_FLOW: dict[str, Any] = {
    "model": {"equations": "dx/dt = -k*x + cos(t)", "forcing_period": "2*pi"},
    "axes": {"k": np.linspace(0.1, 1, 20)},
    "start": {"x": 0.3},
}
# Rounding differs between the two, and a chaotic transient amplifies that in a cell or two. Wrong
# machine code is wrong in most cells and in the first digit.
_LEAST_SHARE = 0.95
_EXPONENT_TOLERANCE = {"float64": 1e-6, "float32": 1e-2}


def disagreements() -> Iterator[str]:
    for precision, job in _MAPS.items():
        native, xla = (
            scan(job, precision=precision, device="cpu", backend=backend)
            for backend in ("native", "xla")
        )
        tolerance = _EXPONENT_TOLERANCE[precision]
        is_close = np.isclose(native["lyapunov"], xla["lyapunov"], rtol=tolerance, atol=tolerance)
        agrees = (native["period"] == xla["period"]) & (is_close | (xla["period"] == 0))
        if agrees.mean() < _LEAST_SHARE:
            yield f"it disagrees with XLA in {np.sum(~agrees)} of {agrees.size} cells of a map"
    exponents = scan(_FLOW, device="cpu", backend="native")["lyapunov"]
    if not np.allclose(exponents, -_FLOW["axes"]["k"], rtol=1e-3):
        yield "it finds wrong exponents for a linear flow"


def main() -> None:
    proof.TRUSTED_PLATFORMS.add(proof.PLATFORM)
    os.environ["JAX_PLATFORMS"] = "cpu"
    print(next(disagreements(), proof.PASSED))


if __name__ == "__main__":
    main()
