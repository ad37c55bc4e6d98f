"""The batch scripts. Every piece of a user's text in them is quoted for the shell."""

import re
import shlex
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path, PurePosixPath

from scanner.slurm.freezing import JOB_FILE
from scanner.slurm.options import Options, directives, for_merge

_SCANNER = f"{shlex.quote(sys.executable)} -m scanner"
_COMMON: Options = [
    ("--nodes", "1"),
    ("--ntasks", "1"),
    ("--requeue", None),
    ("--open-mode", "append"),
]


def array_script(
    files: dict[str, str],
    arguments: Sequence[str],
    array: str,
    first: int,
    shards: int,
    options: Options,
) -> str:
    """Task I runs shard `first` + I. The script holds the job, and Slurm keeps its own copy."""
    own: Options = [("--job-name", "scanner"), ("--array", array), ("--output", "shard-%A_%a.log")]
    lines = ["job=$(mktemp -d)", """trap 'rm -rf "$job"' EXIT"""]
    for name, text in files.items():
        if (folder := str(PurePosixPath(name).parent)) != ".":
            lines.append(f'mkdir -p "$job"/{shlex.quote(folder)}')
        lines.append(f'printf %s {shlex.quote(text)} > "$job"/{shlex.quote(name)}')
    # The count is spelled out, since Slurm's own changes when part of an array is sent again.
    task = f"$((SLURM_ARRAY_TASK_ID + {first}))" if first else "$SLURM_ARRAY_TASK_ID"
    shard = f'--shard "{task}/{shards}"'
    lines.append(f'{_SCANNER} scan "$job"/{JOB_FILE} {shard} {shlex.join(arguments)}')
    return _script(own + _COMMON + options, lines)


def merge_script(output: Path, after: Iterable[str], options: Options, further: Options) -> str:
    """It runs however the array ended, so that its log names whatever is missing."""
    own: Options = [("--job-name", "scanner-merge"), ("--output", "merge-%j.log")]
    if jobs := ":".join(after):
        own.append(("--dependency", f"afterany:{jobs}"))
    command = f"{_SCANNER} merge {shlex.quote(str(output))}"
    return _script(own + _COMMON + for_merge(options) + further, [command])


def log_option(script: str, folder: Path) -> list[str]:
    """Slurm reads % and \\ in the log's folder as patterns, and fails the job unless escaped."""
    named = re.findall(r"^#SBATCH (?:--output=|-o )(.*)", script.partition("\nset -e")[0], re.M)
    place = str(folder.resolve())
    if len(named) > 1:  # the user chose the log
        return []
    if "\\" in place:  # which turns all patterns off, so the tasks share a log
        return ["--output=" + place.replace("\\", "\\\\") + "/slurm.log"]
    return [f"--output={place.replace('%', '%%')}/{named[0]}"] if "%" in place else []


def _script(options: Options, lines: list[str]) -> str:
    return "\n".join(["#!/bin/bash", *directives(options), "set -euo pipefail", *lines, ""])
