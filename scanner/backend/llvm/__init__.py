"""The intermediate form as vector instructions, compiled through llvmlite.

A block's cells are the lanes of a few vectors. Every lane meets the same instructions, and so the
same rounding. AVX-512 has its own exponential, so its last bits differ from those of AVX2 and
NEON, which agree. The tests run both x86 forms where the processor has both, and otherwise only
compile the first.
"""
