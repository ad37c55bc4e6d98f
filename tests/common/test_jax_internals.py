"""Scans under a JAX that has changed. Each runs in a process of its own, with no kept kernels."""

import os
import subprocess
import sys

import pytest

SCAN = """
import scanner
model = {"equations": "x' = r*x*(1 - x) + (exp(x/1e20) - 1)"}
try:
    result = scanner.scan(model=model, axes={"r": [2.5, 3.2]}, start={"x": 0.3}, backend=BACKEND)
    print(result["period"].tolist(), result.info()["backend"])
except scanner.ScannerError as error:
    print(error)
"""
WITHOUT_PRIVATE_PARTS = """
import sys, jax, jaxlib.xla_client, jax._src.xla_bridge
jax.devices()
del jaxlib.xla_client.make_cpu_client
sys.modules["jax.experimental.xla_metadata"] = None
sys.modules["jax.experimental.serialize_executable"] = None
from scanner.backend.xla import executable
executable._OPTIONS += (("xla_cpu_option_that_is_gone", 1),)
"""
RENAMING_JIT = """
import jax
jax.make_jaxpr(jax.jit(lambda x: -x))(1.0).eqns[0].primitive.name = "call_compiled"
"""


def printed(change, script, tmp_path, backend="native"):
    command = [sys.executable, "-W", "error", "-c", f"{change}\nBACKEND = {backend!r}\n{script}"]
    environment = os.environ | {"SCANNER_CACHE_DIR": str(tmp_path), "JAX_PLATFORMS": "cpu"}
    return subprocess.check_output(command, env=environment, text=True).strip()


def test_a_scan_needs_none_of_jaxs_private_parts(tmp_path):
    assert printed(WITHOUT_PRIVATE_PARTS, SCAN, tmp_path, "xla") == "[1, 2] xla"


def test_a_renamed_jit_skips_no_rewrite_and_leaves_nothing_to_xla(tmp_path):
    script = (
        "import jax, jax.numpy as jnp, scanner\n"
        "from scanner.backend.compiler import trace\n"
        "from scanner.model.model import as_map\n"
        "step = jax.jit(lambda s, p: 1 - jnp.exp(-p['a'] * s[0]))\n"
        "tables = {'start': {'x': 1}, 'parameters': {'a': 2}}\n"
        "model = scanner.Model(lambda s, p: step(s, dict(p)), **tables)\n"
        "print([node.name for node in trace(as_map(model), 'float64').nodes])\n"
    )
    rewritten, scanned = printed(RENAMING_JIT, script + SCAN, tmp_path).splitlines()
    assert "expm1" in rewritten and scanned == "[1, 2] native"


@pytest.mark.parametrize(
    ("change", "backend"),
    [
        ("import jax; jax.lax.exp_p.name = 'exponential'", "native"),
        ("import jax.extend.core; del jax.extend.core.jaxpr_as_fun", "xla"),
    ],
)
def test_a_change_that_cannot_be_followed_stops_the_scan_with_the_remedy(tmp_path, change, backend):
    assert "pip install 'jax<=" in printed(change, SCAN, tmp_path, backend)
