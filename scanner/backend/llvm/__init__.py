"""The intermediate form as vector instructions, compiled through llvmlite.

A block's cells are the lanes of a few vectors. Every lane meets the same instructions, and so the
same rounding.
"""
