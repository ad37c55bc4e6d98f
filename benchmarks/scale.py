"""Memory, time and disk of a 10,000 x 10,000 scan, against one with a tenth of the cells.

    python benchmarks/scale.py [FOLDER]

The folder needs 14 GB free. Orbits are short, so that everything but the steps shows.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SIDES = (3162, 10_000)
JOB = ["--model", "henon", "--set", "orbit.transient=64", "--set", "orbit.samples=128"]
JOB += ["--set", "orbit.retries=0", "--set", "orbit.max_period=8"]
MOST_MEMORY_MB, MOST_GROWTH = 1500, 1.25


def measured(*arguments):
    """Seconds, and peak memory in MB."""
    began = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "scanner", *map(str, arguments)])
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"scanner {arguments[0]} failed")
    return time.perf_counter() - began, usage.ru_maxrss * 1024 / 1e6


def stages(side, output):
    axes = ["--axis", f"a=1.3:1.6:{side}", "--axis", f"b=0.25:0.35:{side}"]
    found = {"scan": measured("scan", *JOB, *axes, "-o", output, "--shard", "0/1", "-q")}
    tiles = [path.stat().st_size for path in Path(f"{output}.tiles").glob("*/*.h5")]
    found["merge"] = measured("merge", output)
    found["plot"] = measured("plot", output)
    print(
        f"{side} x {side}: {len(tiles)} tiles of {sum(tiles) / len(tiles) / 1e6:.2f} MB; "
        f"the result takes {output.stat().st_size / side**2:.1f} bytes a cell"
    )
    for name, (seconds, memory) in found.items():
        print(
            f"  {name}: {seconds:.1f} s, {seconds / side**2 * 1e6:.3f} µs a cell, {memory:.0f} MB"
        )
    output.unlink()
    return sum(seconds for seconds, _ in found.values()) / side**2, max(
        m for _, m in found.values()
    )


def main():
    with tempfile.TemporaryDirectory(dir=sys.argv[1] if sys.argv[1:] else None) as folder:
        measured("scan", *JOB, "--axis", "a=1:1.4:500", "-o", Path(folder, "warm.h5"), "-q")
        (small, _), (large, memory) = (stages(side, Path(folder, f"{side}.h5")) for side in SIDES)
    print(
        f"ten times the cells cost {large / small:.2f} times as much a cell; peak {memory:.0f} MB"
    )
    return 0 if large / small <= MOST_GROWTH and memory < MOST_MEMORY_MB else 1


if __name__ == "__main__":
    sys.exit(main())
