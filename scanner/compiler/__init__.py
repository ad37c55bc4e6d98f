"""From a model's step, typed or written in JAX, to the arithmetic that the kernels run."""

from scanner.compiler.program import Program
from scanner.compiler.tracing import trace

__all__ = ["Program", "trace"]
