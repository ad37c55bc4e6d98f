"""Getting JAX 0.10 to compile a kernel's loops into one CPU function.

Later versions do so unasked. JAX 0.10, the last for Python 3.11, leaves each operation of each
step to a runtime dispatch, which is several times slower. XLA has a flag for it, but that must
be set before JAX starts and affects the caller's own code, so kernels carry a mark instead.
"""

import re
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

IS_NEEDED = jax.__version_info__ < (0, 11)

_NEEDS_RUNTIME = re.compile(
    r"stablehlo\.(custom_call|sort|scatter|fft|dot_general|convolution|case|if)\b"
)


def compile_whole(function: Callable[..., Any], shapes: Any, compile_: Callable[[Any], Any]) -> Any:
    """The executable, or None if the kernel holds something that only XLA's runtime can run."""

    def marked(*arguments: Any) -> Any:
        results = jax.jit(function)(*arguments)
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")

    marked.__name__ = function.__name__
    lowered = jax.jit(marked).lower(*shapes)
    if _NEEDS_RUNTIME.search(lowered.as_text()):
        return None
    try:
        return compile_(lowered)
    except jax.errors.JaxRuntimeError:
        return None
