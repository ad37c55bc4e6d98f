import copy
import os

import jax
import numpy as np
import pytest

import scanner
from scanner.backend import choosing
from scanner.backend.cache import cache_in
from scanner.backend.compiler import trace
from scanner.backend.device import forget_executables
from scanner.backend.engine import Engine
from scanner.backend.host import Host
from scanner.backend.llvm import exponential, machine
from scanner.backend.opencl import discovery
from scanner.backend.opencl.checking import Check
from scanner.backend.opencl.device import opened
from scanner.model.model import as_map

HERE = machine.this_processor()
INSTRUCTIONS = ["neon"] if HERE and HERE.is_arm else ["avx512", "avx2"]


@pytest.fixture(params=INSTRUCTIONS)
def processor(request, monkeypatch):
    """Native code is compiled for it."""
    return use_processor(request.param, monkeypatch)


def use_processor(name, monkeypatch):
    if HERE is None or (name == "avx512" and not HERE.has_avx512):
        pytest.skip(f"no {name} here")
    chosen = HERE._replace(name="haswell", features="") if name == "avx2" else HERE
    monkeypatch.setattr(machine, "this_processor", lambda: chosen)
    return chosen


@pytest.fixture
def pocl():
    if HERE is None or not discovery.cpus():
        assert not os.environ.get("REQUIRE_POCL")
        pytest.skip("no PoCL here knows this processor; install pocl-opencl-icd")
    return discovery.cpus()[0]


@pytest.fixture
def use_devices(monkeypatch):
    """Scans take these sets of devices, in turn."""

    def use(*sets):
        monkeypatch.setattr(choosing, "alternatives", lambda *_: iter(sets))

    return use


@pytest.fixture
def afresh(tmp_path):
    """No kernel has been built or checked, though PoCL remembers its own work."""
    forget_executables()
    with cache_in(tmp_path / "kernels"):
        yield
    forget_executables()


def runner(device):
    """Runs a function of arrays that have their cells last, and of `shared` ones that have none."""

    def run(function, *per_cell, shared=()):
        precision = "float32" if per_cell[0].dtype == np.float32 else "float64"
        program = copy.copy(trace(as_map(scanner.list_models()["logistic"]), precision))
        program.is_opaque = True  # so that the cache does not go by the kernel's name
        engine = Engine(program, device)
        columns = list(map(engine.upload, per_cell))
        found = engine.compute(lambda _, *given: function(*given), None, columns, shared)
        assert device.provenance(program)["backend"] == device.backend
        return jax.tree.leaves(engine.fetch(found))

    return run


@pytest.fixture
def natively(processor):
    return runner(Host())


class _AsIfAvx512(machine.Processor):
    has_avx512 = True


@pytest.fixture
def as_if_avx512(monkeypatch):
    """No free emulator has AVX-512. So its two special instructions are spelt out in plain ones."""
    used = []

    def look_up(f, table, index):
        used.append(table)
        found, place = table[0], f.apply("and", index, len(table) - 1)
        for number, entry in enumerate(table):
            found = f.select(f.apply("eq", place, number), f.constant(entry, "float64"), found)
        return found

    def scaled(f, x, twos):
        whole = f.select(f.apply("gt", twos, 2046), 2046, f.apply("floor", twos))
        half = f.apply("floor", f.apply("mul", whole, 0.5))
        for part in (half, f.apply("sub", whole, half)):
            x = f.apply("mul", x, f.emit("library", "float64", part, detail="exp2"))
        return f.select(f.apply("eq", twos, np.inf), np.inf, f.apply("rounded", x))

    pretending = _AsIfAvx512(*use_processor(INSTRUCTIONS[-1], monkeypatch))
    monkeypatch.setattr(machine, "this_processor", lambda: pretending)
    monkeypatch.setattr(exponential, "_look_up", look_up)
    monkeypatch.setattr(exponential, "_scaled", scaled)
    yield runner(Host())
    assert used


@pytest.fixture
def on_opencl(pocl, monkeypatch):
    monkeypatch.setattr(Check, "is_due", lambda *_: False)
    return runner(opened(pocl, False))


@pytest.fixture(params=[*INSTRUCTIONS, "opencl"])
def translated(request, monkeypatch):
    if request.param == "opencl":
        return request.getfixturevalue("on_opencl")
    use_processor(request.param, monkeypatch)
    return runner(Host())


@pytest.fixture
def portably():
    return runner(Host(is_portable=True))
