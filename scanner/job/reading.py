"""Gathering a job's tables from a file, a dict and overrides."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from scanner.common.errors import InputError, shorten
from scanner.common.tables import as_named, as_table
from scanner.common.toml import read_toml
from scanner.common.types import Table
from scanner.job.job import Job
from scanner.job.loading import check_file_keys
from scanner.job.resolving import resolve
from scanner.measures import MEASURES

JobSource = str | os.PathLike[str] | Mapping[str, Any] | None

_VALUE_TABLES = ("parameters", "start")
JOB_KEYS = ("model", "measure", "precision", "axes", *_VALUE_TABLES, "control", *MEASURES)


def read_job(source: JobSource, overrides: Mapping[str, Any], fewest_axes: int = 1) -> Job:
    """A path in the job is relative to the job file; one in `overrides`, to the current folder."""
    folder = Path()
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        tables = check_file_keys(read_toml(path), JOB_KEYS, str(path))
        if "model" not in overrides:
            folder = path.parent
    elif source is None or isinstance(source, Mapping):
        tables = check_file_keys(source or {}, JOB_KEYS, "the job")
    else:
        raise InputError(
            f"a job is a file's path or a dict of its tables, not {shorten(source)}. "
            "Pass a Model as model=..."
        )
    overrides = as_table(overrides, "the job's overrides", JOB_KEYS)
    merged = merge_tables(tables, overrides)
    # Parameters that come with a map of their own declare it; they override nothing.
    holds_map = isinstance(overrides.get("model"), Mapping)
    overridden = [] if holds_map else list(overrides.get("parameters", ()))
    return resolve(merged, folder, overridden, fewest_axes)


def merge_tables(tables: Table, overrides: Table) -> Table:
    """Tables merge key by key. A value given to one of the job's axes pins that axis."""
    merged = tables | overrides
    for key in ("control", *MEASURES):
        if key in merged:
            merged[key] = {}
            for layer in (tables, overrides):
                merged[key] |= as_table(layer.get(key, {}), f"[{key}]")
    base, extra = (
        {key: as_named(layer.get(key, {}), f"[{key}]") for key in ("axes", *_VALUE_TABLES)}
        for layer in (tables, overrides)
    )
    for name in extra["parameters"] | extra["start"]:
        if name in extra["axes"]:
            raise InputError(f"'{name}' is given both an axis and a value. Keep one of them.")
        base["axes"].pop(name, None)
    return merged | {key: base[key] | extra[key] for key in base}
