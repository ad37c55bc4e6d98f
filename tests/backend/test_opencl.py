"""The GPU's kernels, run by PoCL on the CPU; and by a GPU where there is one."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import COMMAND, EVERYTHING, HENON, PLANE, assert_agree, assert_identical, span

import scanner
from scanner.backend import choosing
from scanner.backend.choosing.inventory import take_inventory
from scanner.backend.device import OutOfMemoryError, TranslatorWarning, forget_executables
from scanner.backend.host import Host
from scanner.backend.meter import metering
from scanner.backend.opencl import checking, executable
from scanner.backend.opencl.device import OpenClDevice, opened

pytestmark = pytest.mark.usefixtures("pocl")

LOGISTIC = {"model": "logistic", "axes": {"r": span(2.8, 4, 700)}}


def on_opencl(job, output=None, **options):
    result = scanner.scan(job, output, device="cpu", backend="opencl", **options)
    assert result.info()["backend"] == "opencl"
    return result


@pytest.fixture
def on_cpu(monkeypatch):
    """With the arithmetic that OpenCL has, which leaves out AVX-512's exponential."""

    def scan(job, **options):
        with monkeypatch.context() as patch:
            patch.setattr(choosing, "Host", lambda _: Host(is_portable=True))
            return scanner.scan(job, device="cpu", **options)

    return scan


@pytest.mark.parametrize(
    "job",
    [
        EVERYTHING | {"equilibrium": {"ogy": "a"}},
        PLANE | {"precision": "float32"},
        {"model": "circle", "measure": "rotation", "axes": {"omega": span(0, 1, 200)}},
        {"model": "budmoth-holling", "axes": {"r": [200, 750]}},
        {
            "model": {"equations": "x' = (3 + cos(2 pi n/T)/2) x (1 - x)"},
            "measure": "equilibrium",
            "axes": {"T": [2, 3, 5.5, 2**0.5]},
            "start": {"x": 0.3},
        },
        {
            "model": {"complex": "z", "equations": "z' = z^2 + c + i/9"},
            "measure": "equilibrium",
            "axes": {"c": span(-1, 0.2, 5)},
            "start": {"z": 0},
        },
        {
            "model": {"equations": "x' = r x (1 - x) + x[n-1] (rand() + randn())/1000"},
            "axes": {"r": span(2.5, 3.7, 20)},
            "start": {"x": 0.3},
        },
        {"model": "logistic-ring", "parameters": {"N": 24}, "axes": {"r": span(3.2, 3.9, 8)}},
        {
            "model": "henon",
            "measure": ["complexity", "itinerary", "peaks"],
            "axes": {"a": span(0.2, 1.5, 14)},
            "itinerary": {"of": "x > 0"},
            "quantities": {"far": f"max({', '.join(f'abs(x - {k} y)' for k in range(40))})"},
        },
    ],
    ids=[
        "every measure",
        "float32",
        "a circle",
        "underflow",
        "forced",
        "complex",
        "noise",
        "a ring",
        "series, and a long chain of maxima",
    ],
)
def test_the_results_are_the_cpus_bit_for_bit(on_cpu, job):
    assert_identical(on_opencl(job), on_cpu(job))


def test_a_cell_does_not_depend_on_its_company():
    assert_identical(on_opencl(HENON, tile=7), on_opencl(HENON))


def test_parameters_of_several_axes_are_worked_out_on_the_device(on_cpu):
    axes = {"u": [0.1, 0.5, 1.0], "v": span(1, 10, 100), "x": span(0.1, 0.3, 40)}
    job = {"model": "logistic", "axes": axes, "parameters": {"r": "3.2 + sqrt(abs(1 - u*v))/4"}}
    job["orbit"] = {"retries": 0}  # each round uploads a table of weights, which is not the subject
    on_opencl(job)
    with metering() as meter:
        found = on_opencl(job)
    assert_identical(found, on_cpu(job))  # at u = 0.1 and v = 10, a fused product would not give 0
    stored = sum(found[field].nbytes for field in found.fields)
    assert stored <= meter.bytes_moved < stored + 7 * found["period"].size


def test_a_parameter_of_several_axes_does_not_depend_on_the_tile():
    """The device's exp need not round as NumPy's does, so each cell must get the same one."""
    axes = {"u": span(0.1, 1, 9), "v": span(0.1, 1, 9)}
    job = {"model": "logistic", "axes": axes, "parameters": {"r": "3.5 + exp(-3*u*v)^1.3/2"}}
    assert_identical(on_opencl(job, tile=8), on_opencl(job))


def test_a_dying_population_reaches_zero_as_on_the_cpu(on_cpu):
    """The device keeps subnormal numbers, and 0.9 times the least of them is that number again."""
    job = {"model": "logistic", "axes": {"r": [0.9, 2.5]}, "start": {"x": 1e-305}}
    job |= {"measure": "trajectory", "trajectory": {"points": 2}}
    assert_identical(on_opencl(job), on_cpu(job))


def test_launches_and_copies_by_pocls_own_trace():
    command = [*COMMAND, "scan", "--model=henon", "--axis=a=0:1.4:128", "--axis=b=-0.3:0.3:128"]
    command += ["--device=cpu", "--backend=opencl", "-o", "out.h5"]
    tracing = {"POCL_TRACING": "text", "POCL_TRACING_OPT": "trace.txt"}
    on_opencl(HENON | {"axes": {"a": span(0, 1.4, 64), "b": span(-0.3, 0.3, 64)}})  # the checks
    done = subprocess.run(command, env=os.environ | tracing, capture_output=True, text=True)
    assert "with opencl" in done.stderr and "Warning" not in done.stderr
    events = [line for line in Path("trace.txt").read_text().splitlines() if "| complete |" in line]
    copies = [line for line in events if re.search("(read|write)_buffer", line)]
    result = scanner.open_result("out.h5")
    stored = sum(result[field].nbytes for field in result.fields)
    assert 15 < sum("ndrange_kernel" in line for line in events) <= 60
    assert stored <= sum(int(re.search(r"size=(\d+)", line)[1]) for line in copies) <= 1.5 * stored


def test_several_devices_share_a_scan():
    script = (
        "import scanner; from scanner.backend.engine import Engine\n"
        "used, launch = set(), Engine.launch\n"
        "Engine.launch = lambda self, *a: used.add(self.device) or launch(self, *a)\n"
        f"scanner.scan({LOGISTIC}, 'out.h5', tile=100, device='cpu', backend='opencl')\n"
        "print(len(used))"
    )
    wanted, environment = on_opencl(LOGISTIC), os.environ | {"POCL_DEVICES": "pthread pthread"}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment) == b"2\n"
    assert scanner.open_result("out.h5").info()["device"].startswith("2 x cpu (")
    assert_identical(scanner.open_result("out.h5"), wanted)


def test_running_out_of_memory_halves_the_batch(pocl, use_devices, monkeypatch, caplog):
    job = {"model": "logistic", "axes": {"x": [0.3, 0.31], "r": span(2.8, 4, 2000)}}
    device, sizes = OpenClDevice(pocl, is_gpu=False), []
    allocate = device.allocate
    device.allocate = lambda size: allocate(sizes.append(size) or size)
    use_devices([device])
    wanted, most = scanner.scan(job), [0.75 * max(sizes)]  # room for half of these cells
    # The driver's own refusal, of a buffer beyond its limit.
    device.allocate = lambda size: allocate(size if size <= most[0] else 2 * pocl.global_mem_size)
    with pytest.raises(OutOfMemoryError):
        device.allocate(max(sizes))
    assert_identical(scanner.scan(job), wanted)
    assert caplog.text.count("ran out of memory") == 1
    most[0] = 0
    with pytest.raises(scanner.ScannerError, match="no memory left"):
        scanner.scan(LOGISTIC)
    use_devices([device], [Host(is_portable=True)])
    assert_identical(scanner.scan(job), wanted)


def miscompile(monkeypatch, kernel, change):
    build = executable.Built._build

    def wrongly(built, text, options):
        return build(built, change(text) if f"scanner_{kernel}(" in text else text, options)

    monkeypatch.setattr(executable.Built, "_build", wrongly)


def test_a_kernel_that_disagrees_with_the_cpu_is_named_and_dropped(
    pocl, afresh, use_devices, monkeypatch, caplog
):
    in_single = "#define fma(a, b, c) (double)(float)((a) * (b) + (c))\n"
    miscompile(monkeypatch, "sample", lambda text: in_single + text)
    found = scanner.scan(LOGISTIC, device="cpu", backend="opencl", tile=350)
    assert re.search(
        r"'sample' disagrees with the CPU in \d+ of .*Going on with native", caplog.text
    )
    assert caplog.text.count("disagrees") == 1 and found.info()["backend"] == "native"
    assert_identical(found, scanner.scan(LOGISTIC, device="cpu"))

    use_devices([opened(pocl, False)])  # as for --device gpu, which never takes the CPU
    with pytest.raises(scanner.ScannerError, match=r"disagrees.*--device cpu"):
        scanner.scan(LOGISTIC)


def test_other_rounding_is_no_disagreement(afresh, monkeypatch):
    """As from a driver that ignores the request to fuse, in every kernel and in chaos too."""
    build, nudged = executable.Built._build, []
    unfused = "#define fma(a, b, c) ((a) * (b) + (c))\n"
    monkeypatch.setattr(executable.Built, "_build", lambda b, text, o: build(b, unfused + text, o))
    usual = checking.Check._on_cpu
    monkeypatch.setattr(checking.Check, "_on_cpu", lambda *a: nudged.append(a[0]) or usual(*a))
    job = HENON | {"axes": {"a": span(0, 1.4, 40), "b": span(-0.3, 0.3, 30)}}
    found, checks = on_opencl(job), len(nudged)
    assert checks > len(set(nudged))
    assert_agree(found, scanner.scan(job, device="cpu"))
    forget_executables()
    on_opencl(job)
    assert len(nudged) == checks  # the verdicts were kept


def test_a_kernel_that_does_not_build_is_a_fault(afresh, monkeypatch, caplog):
    miscompile(monkeypatch, "begin", lambda text: text + "}")
    with pytest.warns(TranslatorWarning, match="begin"):
        found = scanner.scan(LOGISTIC, device="cpu", backend="opencl")
    assert "cannot use OpenCL" in caplog.text and found.info()["backend"] == "native"


def test_a_step_that_cannot_be_translated_falls_back_and_says_why(caplog):
    def step(state, p):
        low, high = jnp.sort(jnp.stack([state[0], 1 - state[0]]))
        return p["r"] * low * high

    model = scanner.Model(step, start={"x": 0.3}, parameters={"r": 3})
    result = scanner.scan(model=model, axes={"r": [2.5, 3.2, 3.5]}, device="cpu", backend="opencl")
    assert result["period"].tolist() == [1, 2, 4]
    assert re.search("cannot use OpenCL.*the primitive sort", caplog.text)


@pytest.mark.slow
def test_under_oclgrind_no_thread_strays_or_races():
    if not shutil.which("oclgrind") and not os.environ.get("REQUIRE_OCLGRIND"):
        pytest.skip("Oclgrind is not installed")
    # A fixed point, a slow one, a doubled cycle, chaos and escape; two tiles, to vary the counts.
    job = EVERYTHING | {
        "axes": {"a": [0.2, 0.366, 0.9, 1.4, 2], "b": [0.3]},
        "equilibrium": {"ogy": "a"},
    }
    job |= {"orbit": {"transient": 100, "samples": 32, "max_period": 8, "retries": 1}}
    script = (
        "import scanner; from scanner.backend.opencl import discovery\n"
        "device = next(p for p in discovery.opencl().get_platforms() if p.name == 'Oclgrind')\n"
        "discovery.cpus = device.get_devices\n"
        "from scanner.backend.opencl.device import OpenClDevice\n"
        "OpenClDevice.threads = 1\n"  # Oclgrind runs one kernel at a time
        "from scanner.backend.opencl import pace; pace._CPU_BUDGET = 3000\n"  # so threads pause
        f"scanner.scan({job}, 'out.h5', tile=4, device='cpu', backend='opencl')"
    )
    # pyopencl's wheel has its own loader, so Oclgrind is offered to it as a driver.
    library = Path(shutil.which("oclgrind")).resolve().parents[1] / "lib"
    Path("drivers").mkdir()
    Path("drivers/oclgrind.icd").write_text(str(next(library.glob("**/liboclgrind-rt-icd.so"))))
    options = {"OCLGRIND_DATA_RACES": "1", "OCLGRIND_LOG": "log.txt"}
    environment = os.environ | options | {"OCL_ICD_VENDORS": "drivers"}
    subprocess.run([sys.executable, "-W", "error", "-c", script], env=environment, check=True)
    assert Path("log.txt").read_text() == ""  # it exits with 0 whatever it finds
    found, wanted = scanner.open_result("out.h5"), scanner.scan(job, device="cpu")
    assert "Oclgrind" in found.info()["device"] and found.info()["backend"] == "opencl"
    for field in ("regime", "period", "rotation_q", "paradox", "coexisting"):
        np.testing.assert_array_equal(found[field], wanted[field])


@pytest.mark.parametrize("backend", ["opencl", "xla"])
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_real_gpu_agrees_with_the_cpu(backend, precision):
    devices = take_inventory().devices
    if not any(x[1:3] == ("gpu", backend) and precision in x.precisions for x in devices):
        pytest.skip("no GPU here")
    options = {"device": "gpu", "backend": backend, "precision": precision}
    on_gpu = scanner.scan(EVERYTHING, **options)
    on_cpu = scanner.scan(EVERYTHING, device="cpu", precision=precision)
    if precision == "float64":
        assert_agree(on_gpu, on_cpu)
    assert (on_gpu["period"] == on_cpu["period"]).mean() > 0.98
    assert_identical(scanner.scan(EVERYTHING, tile=7, **options), on_gpu)
