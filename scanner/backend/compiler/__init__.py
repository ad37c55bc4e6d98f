"""From a model's step, typed or written in JAX, to the arithmetic that the kernels run."""

from scanner.backend.compiler.program import Program
from scanner.backend.compiler.tracing import trace

__all__ = ["Program", "trace"]
