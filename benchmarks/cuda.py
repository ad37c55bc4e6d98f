"""The OpenCL kernels as nvcc compiles them, and an estimate of a GPU's speed. Nothing runs on one.

    python benchmarks/cuda.py

The same C text is compiled for sm_80 and sm_90 behind a few macros, and must not spill a register.
The estimate takes the instructions of each kernel's heaviest innermost loop as the cost of a step,
and multiplies them by the steps that warps would take on the reference plane (see lockstep.py).
To that it adds the time of each launch's slowest warp, which only a few other tiles can overlap.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import files
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

from lockstep import counted, counting, on_gpu_path
from workloads import WORKLOADS

import scanner
from scanner.backend.device import THREADS_A_GPU
from scanner.backend.opencl.executable import OpenClKernel

SIDE = 512  # one tile
GOAL = 1e8  # cells a minute
# Of the peak rate. It stands for the work outside the loops, and for imperfect scheduling.
EFFICIENCY = 0.5
LONE_CYCLES = 6  # for an instruction of a warp that has no other to hide its waits behind

OPENCL_AS_CUDA = """
#define __kernel extern "C" __global__
#define __global
#define get_global_id(axis) (blockIdx.x * blockDim.x + threadIdx.x)
#define atomic_inc(counter) atomicAdd(counter, 1u)
#define atomic_add atomicAdd
#define as_uint __float_as_uint
#define as_float __uint_as_float
#define as_ulong(x) (ulong)__double_as_longlong(x)
#define as_long(x) __double_as_longlong(x)
#define as_double(x) __longlong_as_double(x)
#define convert_short_sat(x) (short)max(-32768, min(32767, __double2int_rz(x)))
#define convert_int_sat(x) __double2int_rz(x)
#define convert_long_sat(x) __double2ll_rz(x)
typedef unsigned char uchar;
"""
ONE_TURN_A_LOOP = '#define for _Pragma("unroll 1") for\n'


class Card(NamedTuple):
    """From NVIDIA's data sheets, and the CUDA programming guide's table of throughputs."""

    architecture: str
    units: int
    hertz: float
    doubles: int  # float64 instructions of a unit in a cycle
    issued: int = 128  # instructions of any kind


CARDS = {"A100": Card("sm_80", 108, 1.41e9, 32), "H100 SXM": Card("sm_90", 132, 1.98e9, 64)}


def kernels_and_steps():
    """The C text of each kernel, and the counts of a tile of the reference plane."""
    texts, launch = {}, OpenClKernel.__call__

    def noting(kernel, *arguments):
        if kernel._call.kernel is not counted:
            texts.setdefault(kernel._call.name, kernel.source.text(may_pause=False))
        launch(kernel, *arguments)

    with patch.object(OpenClKernel, "__call__", noting), on_gpu_path("opencl"):
        with counting() as counts:
            scanner.scan(WORKLOADS["reference"].job(SIDE))
        scanner.scan(WORKLOADS["reference"].job(16), measure=["rotation", "spectrum"])
        scanner.scan(WORKLOADS["budmoth"].job(16), measure="paradox")
    return texts, counts


def compile_(text, architecture, folder):
    """The binary's path, its registers, and its bytes of spills."""
    source, binary = folder / "kernel.cu", folder / "kernel.cubin"
    source.write_text(OPENCL_AS_CUDA + text)
    options = ["-cubin", f"-arch={architecture}", "--fmad=false", "-Xptxas=-v", "-w"]
    log = subprocess.run(["nvcc", *options, source, "-o", binary], capture_output=True, text=True)
    if log.returncode:
        sys.exit(log.stderr)
    spills = sum(map(int, re.findall(r"(\d+) bytes spill", log.stderr)))
    return binary, int(re.search(r"Used (\d+) registers", log.stderr)[1]), spills


def heaviest_loop(binary):
    """The float64 instructions of an innermost loop, and all of its instructions."""
    tool = shutil.which("nvdisasm") or next(
        file.locate() for file in files("nvidia-cuda-nvdisasm") if file.name == "nvdisasm"
    )
    labels, operations, loops = {}, [], []
    for line in subprocess.check_output([tool, "-c", binary], text=True).splitlines():
        if label := re.match(r"(\.L_\w+):", line):
            labels[label[1]] = len(operations)
        elif instruction := re.search(r"/\*\w+\*/\s+(?:@!?\w+ )?(\w+)", line):
            operations.append(instruction[1])
            target = re.search(r"BRA.*\((\.L_\w+)\)", line)
            if target and target[1] in labels:
                loops.append(range(labels[target[1]], len(operations)))
    innermost = [a for a in loops if not any(b != a and b[0] in a and b[-1] in a for b in loops)]
    doubles = ("DFMA", "DMUL", "DADD", "DSETP")
    return max((sum(operations[i] in doubles for i in loop), len(loop)) for loop in innermost)


def main():
    if not shutil.which("nvcc"):
        print("There is no nvcc here, so the kernels were not compiled for CUDA.")
        return 0
    (texts, counts), has_spilled = kernels_and_steps(), False
    with tempfile.TemporaryDirectory() as folder:
        for name, card in CARDS.items():
            print(
                f"\n{card.architecture}: registers, bytes spilled; steps a cell, and of the slowest"
            )
            print("warps; a step's float64 instructions, and all its instructions")
            cycles = 0  # of the whole card, for a tile
            for kernel, text in texts.items():
                _, registers, spills = compile_(text, card.architecture, Path(folder))
                line, has_spilled = f"  {kernel:18}{registers:4}{spills:4}", has_spilled or spills
                if steps := counts.launched[kernel]:
                    rolled = compile_(ONE_TURN_A_LOOP + text, card.architecture, Path(folder))[0]
                    doubles, every = heaviest_loop(rolled)
                    busy = steps * max(doubles / card.doubles, every / card.issued) / card.units
                    alone = counts.longest[kernel] * every * LONE_CYCLES / THREADS_A_GPU
                    cycles += busy / EFFICIENCY + alone
                    line += (
                        f"{steps / SIDE**2:8.0f}{counts.longest[kernel]:9,.0f}{doubles:5}{every:5}"
                    )
                print(line)
            rate = 60 * SIDE**2 * card.hertz / cycles
            print(
                f"Estimate for the kernels on an {name}: "
                f"{rate:.1e} cells a minute (goal {GOAL:.0e}). No GPU was measured."
            )
    return int(bool(has_spilled))


if __name__ == "__main__":
    sys.exit(main())
