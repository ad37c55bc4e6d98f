"""Each in a process of its own, since a failure would end it or a success would mark it."""

import subprocess
import sys

import pytest

from scanner.backend.llvm import machine

SCAN = """
import scanner
result = scanner.scan(model="logistic", axes={"r": [2.5, 3.2, 3.9]})
assert result["period"].tolist() == [1, 2, 0]
"""
# Leaves the process's next small mappings 3 GB from each other, as a large program might.
FRAGMENTING = """
import ctypes, mmap
from scanner.backend.llvm import machine

libc, load = ctypes.CDLL(None), machine.load
libc.mmap.restype = ctypes.c_void_p

def reserve(size):
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS
    return libc.mmap(None, ctypes.c_size_t(size), 0, flags, -1, ctypes.c_long(0))

def load_among_holes(*given):
    load(*given)
    large = [reserve(3 << 30) for _ in range(8)]
    while max(large) < 2**63 and reserve(4096) > min(large):
        pass
    for start in large:
        libc.munmap(ctypes.c_void_p(start + (1 << 20)), ctypes.c_size_t(4096))
    return load(*given)

machine.load = load_among_holes
"""


@pytest.mark.skipif(machine.this_processor() is None, reason="no native code here")
def test_code_loads_into_a_fragmented_address_space():
    subprocess.run([sys.executable, "-c", FRAGMENTING + SCAN], check=True)


def test_a_scan_works_without_llvmlite():
    hidden = "import sys; sys.modules['llvmlite'] = None"
    subprocess.run([sys.executable, "-c", hidden + SCAN], check=True)
