"""What the two GPU paths ask of a device on the reference plane, counted on a CPU.

    python benchmarks/counts.py [--side N] [--backend opencl|xla]

Launches and bytes are read from PoCL's own trace of the scanner command. Steps and waits are
counted by lockstep.py. None of these depends on the speed of the machine.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from lockstep import counting, on_gpu_path
from workloads import WORKLOADS

import scanner

MOST_LAUNCHES, MOST_BYTES, MOST_WASTE, MOST_WAITS = 60, 1.5, 2, 50_000
GPU_TILE = 512
FULL_SIDE = 1024


def traced_scan(folder, side, *options):
    """Launches a tile, and bytes copied over the result's bytes."""
    axes = WORKLOADS["reference"].axes.items()
    output, trace = folder / "traced.h5", folder / "trace.txt"
    command = [sys.executable, "-m", "scanner", "scan", "--model=host-parasitoid", "-o", output]
    command += [f"--axis={name}={low}:{high}:{side}" for name, (low, high) in axes]
    command += ["--device=cpu", "--backend=opencl", "--overwrite", "-q", *options]
    subprocess.run(
        command,
        check=True,
        env=os.environ | {"POCL_TRACING": "text", "POCL_TRACING_OPT": str(trace)},
    )
    done = [line for line in trace.read_text().splitlines() if "| complete |" in line]
    copied = sum(
        int(re.search(r"size=(\d+)", x)[1]) for x in done if re.search(r"(read|write)_buffer", x)
    )
    result = scanner.open_result(output)
    launches = sum("ndrange_kernel" in line for line in done) / result.info()["progress"]["tiles"]
    return launches, copied / sum(result[field].nbytes for field in result.fields)


def report(label, value, most):
    print(f"{label}: {value:,.{0 if most > 10 else 2}f} (at most {most:,})", flush=True)
    return value <= most


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--side", type=int, default=FULL_SIDE)
    parser.add_argument("--backend", choices=("opencl", "xla"), action="append")
    given, met = parser.parse_args(), []
    job, backends = WORKLOADS["reference"].job(given.side), given.backend or ("opencl", "xla")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if "opencl" in backends:
            launches, copied = traced_scan(folder, given.side, f"--tile={GPU_TILE}")
            met.append(report("opencl, launches a tile", launches, MOST_LAUNCHES))
            met.append(report("opencl, bytes copied over the result's", copied, MOST_BYTES))
        for backend in backends:
            for part, shard in (("whole", None), ("shard 0/16", "0/16")):
                with on_gpu_path(backend), counting() as counts:
                    scanner.scan(job, folder / f"{backend}{bool(shard)}.h5", shard=shard)
                label = f"{backend}, {part}, steps launched over needed"
                met.append(report(label, counts.waste, MOST_WASTE))
                total = counts.needed.total()
                shares = (
                    f"{n} {counts.launched[n] / total:.2f}/{v / total:.2f}"
                    for n, v in counts.needed.items()
                    if v
                )
                print("   ", ", ".join(shares))
                if backend == "xla" and not shard:
                    label = "xla, loop turns that wait for the host"
                    met.append(report(label, counts.waits.total(), MOST_WAITS))
                    print("   ", ", ".join(f"{n} {v:,}" for n, v in counts.waits.items() if v))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
