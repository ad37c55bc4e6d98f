import jax
import numpy as np
import pytest
from scanner.native import machine
from scanner.native.arrays import CELLS
from scanner.native.entry import module_for

HERE = machine.this_processor()
GUARD = 12345


@pytest.fixture(scope="module", params=["avx512", "avx2"])
def processor(request):
    if HERE is None or (request.param == "avx512" and not HERE.has_avx512):
        pytest.skip(f"no {request.param} here")
    return HERE if request.param == "avx512" else HERE._replace(name="haswell", features="")


@pytest.fixture(scope="module")
def natively(processor):
    """Runs a function of arrays that have their cells last, and of `shared` ones that have none."""

    def run(function, *per_cell, shared=(), vectors=3):
        cells, given = per_cell[0].shape[-1], list(map(np.ascontiguousarray, per_cell))
        shapes = [jax.ShapeDtypeStruct((*a.shape[:-1], CELLS), a.dtype) for a in given]
        with jax.enable_x64(True):
            traced = jax.make_jaxpr(function)(*shapes, *shared)
            lanes = processor.vector_bytes // given[0].itemsize
            assembly = module_for(traced, lanes, vectors, processor.has_avx512)
        code = machine.compile_(assembly, processor)
        sizes = [aval.size // CELLS * cells for aval in traced.out_avals]
        found = [
            np.full(size + 64, GUARD, aval.dtype if aval.dtype.kind == "f" else np.int32)
            for size, aval in zip(sizes, traced.out_avals, strict=True)
        ]
        addresses = np.array([a.ctypes.data for a in (*given, *shared, *found)], np.uintp)
        machine.load(code, processor)(addresses.ctypes.data, cells, 0, cells)
        assert all((array[size:] == GUARD).all() for array, size in zip(found, sizes, strict=True))
        return [
            array[:size].reshape(*aval.shape[:-1], cells)
            for array, size, aval in zip(found, sizes, traced.out_avals, strict=True)
        ]

    return run
