"""The OpenCL kernels as NVIDIA's, AMD's and Intel's own compilers build them. Nothing runs.

    python benchmarks/compilers.py [--require] [--pausing] [MODEL ...]

By default it takes every built-in model. It prints each kernel's registers and its bytes of spills,
and fails if a kernel does not build. A compiler that is missing is left out, unless `--require`.
A map's kernels are built as a usual scan has them, or with `--pausing` as a very long one does.

    NVIDIA, for an A100    the driver's library libnvidia-nvvm, and CUDA's ptxas
    AMD, for an MI200      Debian's clang-15 and rocm-device-libs
    Intel, for a Max 1550  ocloc, from Debian's intel-opencl-icd

`.ci/install-nvidia-compiler FOLDER` fetches the first where there is no driver. NVIDIA_COMPILER
then names the library.
"""

import argparse
import ctypes
import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, files
from pathlib import Path
from unittest.mock import patch

import numpy as np

import scanner
from scanner.backend.hardware import usable_cores
from scanner.backend.host import Host
from scanner.backend.opencl.executable import source_for

NVIDIA_LIBRARY = os.environ.get("NVIDIA_COMPILER", "libnvidia-nvvm.so.4")
AMD_LIBRARIES = Path("/usr/lib/x86_64-linux-gnu/amdgcn/bitcode")


class BuildError(Exception):
    pass


def kernels_of(name, may_pause):
    """The C text of each kernel that a short scan of the model needs, in float64."""
    model, sources, usual = scanner.list_models()[name], {}, Host.executable

    def noting(host, program, call):
        sources[program.digest, call] = program
        return usual(host, program, call)

    defaults = model.describe()["parameters"]
    swept = next(key for key, x in defaults.items() if isinstance(x, float) and key != "sprays")
    axes = {swept: defaults[swept] * np.linspace(0.6, 1, 32)}
    job = {"model": name, "axes": axes, "measure": ["spectrum", "equilibrium"]}
    if "indices" in model.describe()["model"]:  # more sites would only make the spectrum slow
        job["parameters"] = {"N": 20}
    with patch.object(Host, "executable", noting):
        scanner.scan(job, device="cpu")
    return [
        (call.name, source_for(program, call).text(may_pause=may_pause or bool(program.flow)))
        for (_, call), program in sources.items()
    ]


def output_of(*command, folder):
    done = subprocess.run(list(map(str, command)), cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise BuildError(done.stdout + done.stderr)
    return done.stdout + done.stderr


def ptxas():
    with suppress(PackageNotFoundError):
        return next(file.locate() for file in files("nvidia-cuda-nvcc") if file.name == "ptxas")
    return shutil.which("ptxas")


def print_ptx(path):
    """As the driver does, though in a process of its own, since the library is not re-entrant."""
    text, log, ptx = Path(path).read_bytes(), ctypes.c_char_p(), ctypes.c_char_p()
    arguments = ((ctypes.c_char_p * 1)(text), 1, (ctypes.c_size_t * 1)(len(text)))
    options = b"-cl-nv-arch sm_80 -cl-nv-cstd=CL1.2 -nv-m64"
    compile_ = ctypes.CDLL(NVIDIA_LIBRARY).NvCliCompileProgram
    if compile_(*arguments, options, ctypes.byref(log), ctypes.byref(ptx)):
        sys.exit(log.value.decode())
    Path(path).with_suffix(".ptx").write_bytes(ptx.value)


def by_nvidia(folder):
    output_of(sys.executable, Path(__file__).absolute(), "--ptx", "kernel.cl", folder=folder)
    log = output_of(ptxas(), "-v", "-arch=sm_80", "kernel.ptx", folder=folder)
    spills = max(map(int, re.findall(r"(\d+) bytes spill stores", log)))
    return re.search(r"Used (\d+) registers", log)[1], spills


def by_amd(folder):
    target = (
        "-target",
        "amdgcn-amd-amdhsa",
        "-mcpu=gfx90a",
        f"--rocm-device-lib-path={AMD_LIBRARIES}",
    )
    output_of("clang-15", "-cl-std=CL1.2", "-O3", "-S", *target, "kernel.cl", folder=folder)
    assembly = (folder / "kernel.s").read_text()
    registers, spilled = (
        int(re.search(rf"\.{name}: +(\d+)", assembly)[1])
        for name in ("vgpr_count", "vgpr_spill_count")
    )
    return str(registers), 4 * spilled


def by_intel(folder):
    """Intel's compiler chooses a SIMD width, and tells its spills in registers of 64 bytes."""
    log = output_of("ocloc", "compile", "-file", "kernel.cl", "-device", "pvc", folder=folder)
    spilled = re.findall(r"SIMD(\d+) allocated (\d+) regs and spilled around (\d+)", log)
    if not spilled:
        return "fits", 0
    width, registers, count = map(int, spilled[-1])
    return f"{registers}", 64 * count // width


def has_nvidia():
    try:
        return bool(ctypes.CDLL(NVIDIA_LIBRARY) and ptxas())
    except OSError:
        return False


def build(compiler, text):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.cl").write_text(text)
        try:
            return compiler(Path(folder))
        except BuildError as error:
            print(str(error)[-2000:], file=sys.stderr)
            return "FAILS", 0


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("models", nargs="*", default=list(scanner.list_models()))
    parser.add_argument("--require", action="store_true")
    parser.add_argument("--pausing", action="store_true")
    options = parser.parse_args()
    present = {
        "NVIDIA": has_nvidia() and by_nvidia,
        "AMD": shutil.which("clang-15") and AMD_LIBRARIES.exists() and by_amd,
        "Intel": shutil.which("ocloc") and by_intel,
    }
    compilers = {maker: compiler for maker, compiler in present.items() if compiler}
    for maker in present.keys() - compilers.keys():
        print(f"{maker}'s compiler is not here.")
    if not compilers or (options.require and len(compilers) < len(present)):
        return int(options.require)
    print(f"{'Registers, and bytes spilled a thread':40}" + "".join(f"{m:>14}" for m in compilers))
    built = failed = 0
    with ThreadPoolExecutor(usable_cores()) as pool:
        for model in options.models:
            rows = [
                (kernel, [pool.submit(build, compiler, text) for compiler in compilers.values()])
                for kernel, text in kernels_of(model, options.pausing)
            ]
            for kernel, jobs in rows:
                found = [job.result() for job in jobs]
                cells = "".join(f"{registers:>8}{spills:6}" for registers, spills in found)
                print(f"{model:20}{kernel:20}{cells}", flush=True)
                built, failed = built + len(found), failed + found.count(("FAILS", 0))
    print(f"{built - failed} of {built} builds succeeded.")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(print_ptx(sys.argv[2]) if sys.argv[1:2] == ["--ptx"] else main())
