"""What a job asks of Slurm, as sbatch options."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from scanner.errors import InputError, shorten

# A name with its value, or a flag with None.
Options = list[tuple[str, str | None]]

_FORMS = {
    "--time": (r"(\d+-)?\d+(:\d+){0,2}|UNLIMITED|INFINITE", "minutes, H:MM:SS or D-HH:MM"),
    "--mem": (r"\d+[KMGT]?B?", "a size such as 4G"),
    "--cpus-per-task": (r"[1-9]\d*", "a count"),
    "--gres": (r"gpu:([\w.-]+:)?[1-9]\d*", "a count of GPUs, or a kind and a count as in a100:2"),
}
_OURS = ("--array", "-a", "--wrap")
_FOR_TASKS_ALONE = re.compile(
    r"--gres.*|--.*gpu.*|-G|--cpus-per-task|-c|--dependency|-d|--exclusive"
)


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


def _split(option: str) -> tuple[str, str | None]:
    parts = re.fullmatch(r"(--\w[\w-]+|-[A-Za-z])(?:[= ]?(.+))?", str(option).strip(), re.DOTALL)
    if not parts:
        raise InputError(f"{shorten(option)} is no sbatch option. Give one such as --qos=long.")
    return parts[1], parts[2]


def for_merge(options: Options) -> Options:
    return [(name, value) for name, value in options if not _FOR_TASKS_ALONE.fullmatch(name)]


def directives(options: Options) -> list[str]:
    lines = []
    for name, value in options:
        if value is not None and not re.fullmatch(r"[\w.,:%@+/=-]+", value):
            value = '"' + re.sub(r'(["\\])', r"\\\1", value) + '"'
        joint = "=" if name.startswith("--") else " "
        lines.append(f"#SBATCH {name}" + ("" if value is None else joint + value))
    return lines
