"""Turning a traced JAX kernel into one function of vector instructions, through LLVM.

XLA makes a loop over cells for each result of each step, and passes values between those loops
through memory. Here a block's cells are the lanes of one wide vector, so a step is straight code
and its values stay in registers. Every lane meets the same instructions, and so the same rounding.
"""
