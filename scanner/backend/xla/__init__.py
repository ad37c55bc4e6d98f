"""Kernels as XLA compiles them: for machines and maps that the other back ends do not serve."""
