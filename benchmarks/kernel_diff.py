"""Compares the printed kernels of the shipped jobs between two commits.

    python benchmarks/kernel_diff.py OLD [NEW] [--jobs PATTERN ...] [--show]

NEW is the working tree unless it is given. A change that leaves every kernel as it was cannot have
changed a result or the speed. Each job is scanned on a coarse grid, to learn which kernels it uses.
Those are printed as OpenCL C, from the instructions that native code is printed from too. The exit
status is 1 if any differs, and `--show` prints how.
"""

import argparse
import difflib
import io
import json
import logging
import os
import subprocess
import sys
import tarfile
import tempfile
import tomllib
from pathlib import Path
from unittest.mock import patch

ROOT = Path(__file__).resolve().parents[1]
PATTERNS = ("jobs/*.toml", "jobs/diagrams/*.toml", "jobs/flows/*.toml")
POINTS = 12


def printed_kernels(job):
    """Uses whichever scanner is first on the path."""
    import scanner
    from scanner.backend.host import Host
    from scanner.backend.opencl.executable import source_for

    calls, usual = {}, Host.executable

    def noting(host, program, call):
        calls[program.digest, call] = program
        return usual(host, program, call)

    axes = tomllib.loads(job.read_text(encoding="utf-8"))["axes"]
    coarse = {name: x | {"points": POINTS} if "points" in x else x for name, x in axes.items()}
    with patch.object(Host, "executable", noting):
        try:
            scanner.scan(job, axes=coarse, device="cpu")
        except scanner.InputError:  # such as a model that came later; its kernels count as new
            print(f"One commit refuses {job.name}.")
    texts = {}
    for (_, call), program in calls.items():
        source = source_for(program, call)
        text = getattr(source, "text", source)  # or else the reason why it has no such form
        texts.setdefault(call.name, []).append(text(may_pause=False) if callable(text) else text)
    return {f"{job.stem}: {name}": "".join(sorted(own)) for name, own in texts.items()}


def start_printing(commit, jobs, folder):
    """Both commits read today's jobs."""
    tree = ROOT
    if commit:
        archive = subprocess.check_output(["git", "archive", commit, "scanner"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(tree := folder / "tree", filter="data")
    command = [sys.executable, __file__, "--print", folder / "kernels.json", *jobs]
    return subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(tree)})


def kernels_at(commits, jobs):
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        folders = [Path(first), Path(second)]
        children = [start_printing(c, jobs, f) for c, f in zip(commits, folders, strict=True)]
        if any([child.wait() for child in children]):  # noqa: C419 - both must end
            sys.exit("A job failed at one of the commits. Leave it out with --jobs.")
        return [json.loads((folder / "kernels.json").read_text()) for folder in folders]


def report(old, new, *, show):
    names = sorted(old.keys() | new.keys())
    changed = [name for name in names if old.get(name) != new.get(name)]
    for name in changed:
        before, after = (kernels.get(name, "").splitlines() for kernels in (old, new))
        print(f"{name}: {len(before):,} lines became {len(after):,}")
        if show:
            print("\n".join(difflib.unified_diff(before, after, lineterm="", n=2)))
    print(f"{len(names) - len(changed)} of {len(names)} kernels are the same.")
    return int(bool(changed))


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("old")
    parser.add_argument("new", nargs="?")
    parser.add_argument("--jobs", nargs="+", default=PATTERNS, metavar="PATTERN")
    parser.add_argument("--show", action="store_true")
    options = parser.parse_args()
    jobs = sorted(job for pattern in options.jobs for job in ROOT.glob(pattern))
    if not jobs:
        sys.exit("No job matches. A pattern is relative to the repository.")
    return report(*kernels_at([options.old, options.new], jobs), show=options.show)


def print_to(output, *jobs):
    logging.disable()
    found = {name: text for job in jobs for name, text in printed_kernels(Path(job)).items()}
    Path(output).write_text(json.dumps(found))


if __name__ == "__main__":
    sys.exit(print_to(*sys.argv[2:]) if sys.argv[1:2] == ["--print"] else main())
