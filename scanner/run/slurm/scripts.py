"""The batch scripts and their sbatch options. Every piece of a user's text in them is quoted."""

import re
import shlex
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from scanner.common.errors import InputError, shorten

JOB_FILE = "job.toml"

# A name with its value, or a flag with None.
Options = list[tuple[str, str | None]]

_FORMS = {
    "--time": (r"(\d+-)?\d+(:\d+){0,2}|UNLIMITED|INFINITE", "minutes, H:MM:SS or D-HH:MM"),
    "--mem": (r"\d+[KMGT]?B?", "a size such as 4G"),
    "--cpus-per-task": (r"[1-9]\d*", "a count"),
    "--gres": (r"gpu:([\w.-]+:)?[1-9]\d*", "a count of GPUs, or a kind and a count as in a100:2"),
}
_OURS = ("--array", "-a", "--wrap")
_CORES = ("--cpus-per-task", "-c", "--cpus-per-gpu", "--exclusive")
_FOR_TASKS_ALONE = re.compile(
    r"--gres.*|--.*gpu.*|-G|--cpus-per-task|-c|--dependency|-d|--exclusive"
)
_SCANNER = f"{shlex.quote(sys.executable)} -m scanner"
_ONE_TASK: Options = [("--nodes", "1"), ("--ntasks", "1")]
_COMMON = [*_ONE_TASK, ("--requeue", None), ("--open-mode", "append")]


def read_options(named: Mapping[str, Any], further: Sequence[str] | str) -> Options:
    """`named` maps sbatch's names to values or None. Later options override earlier ones."""
    options: Options = [(name, str(value)) for name, value in named.items() if value is not None]
    for name, value in options:
        pattern, form = _FORMS.get(name, (r".+", "a name"))
        if not re.fullmatch(pattern, value or "", re.IGNORECASE):
            raise InputError(f"sbatch's {name} needs {form}, not {shorten(value)}.")
    options += map(_split, [further] if isinstance(further, str) else further)
    for name, value in options:
        if name in _OURS:
            raise InputError(f"submit sets {name} itself. Use --shards and --at-once.")
        if value is not None and not value.isprintable():
            raise InputError(f"sbatch's {name} must be one line of text, not {shorten(value)}.")
    return options


def sets_cores(options: Options) -> bool:
    return any(name in _CORES for name, _ in options)


def _split(option: str) -> tuple[str, str | None]:
    parts = re.fullmatch(r"(--\w[\w-]+|-[A-Za-z])(?:[= ]?(.+))?", str(option).strip(), re.DOTALL)
    if not parts:
        raise InputError(f"{shorten(option)} is no sbatch option. Give one such as --qos=long.")
    return parts[1], parts[2]


def _for_merge(options: Options) -> Options:
    return [(name, value) for name, value in options if not _FOR_TASKS_ALONE.fullmatch(name)]


def _directives(options: Options) -> list[str]:
    lines = []
    for name, value in options:
        if value is not None and not re.fullmatch(r"[\w.,:%@+/=-]+", value):
            value = '"' + re.sub(r'(["\\])', r"\\\1", value) + '"'
        joint = "=" if name.startswith("--") else " "
        lines.append(f"#SBATCH {name}" + ("" if value is None else joint + value))
    return lines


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
    return _script(own + _COMMON + _for_merge(options) + further, [command])


def command_line(script: str, folder: Path) -> list[str]:
    """The script's options again. SBATCH_ variables override a script, but not a command line."""
    lines = re.findall(r"^#SBATCH (.*)", script.partition("\nset -e")[0], re.M)
    return [word for line in lines for word in shlex.split(line)] + _log_option(lines, folder)


def _log_option(directives: list[str], folder: Path) -> list[str]:
    """Slurm reads % and \\ in the log's folder as patterns, and fails the job unless escaped."""
    named = re.findall(r"^(?:--output=|-o )(.*)", "\n".join(directives), re.M)
    place = str(folder.resolve())
    if len(named) > 1:  # the user chose the log
        return []
    if "\\" in place:  # which turns all patterns off, so the tasks share a log
        return ["--output=" + place.replace("\\", "\\\\") + "/slurm.log"]
    return [f"--output={place.replace('%', '%%')}/{named[0]}"] if "%" in place else []


def _script(options: Options, lines: list[str]) -> str:
    return "\n".join(["#!/bin/bash", *_directives(options), "set -euo pipefail", *lines, ""])
