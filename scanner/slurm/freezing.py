"""A job as a few files that later edits cannot touch."""

import tempfile
from pathlib import Path

import tomli_w

from scanner.errors import InputError
from scanner.job.job import Job
from scanner.job.reading import read_job
from scanner.models.loading import local_modules
from scanner.text.decoding import read_text

JOB_FILE = "job.toml"


def freeze(job: Job) -> dict[str, str]:
    """Each file's text by its relative path, checked to give the very same job."""
    tables, files = job.describe(), {}
    if "equations" not in tables["model"]:
        if job.model._origin is None:
            raise InputError(
                "a batch job cannot carry a Model that lives only in this program. "
                'Put it in a file, and pass model="mine.py:name".'
            )
        path, name = job.model._origin
        sources = {path, *(Path(str(module.__file__)) for module in local_modules(path))}
        files = {p.relative_to(path.parent).as_posix(): read_text(p) for p in sorted(sources)}
        tables["model"] = f"{path.name}:{name}"
    files[JOB_FILE] = tomli_w.dumps(tables)

    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_text(text, encoding="utf-8")
        try:
            is_same = read_job(Path(folder, JOB_FILE), {}).fingerprint == job.fingerprint
            reason = "it gives other equations on each run"
        except InputError as error:
            is_same, reason = False, str(error).rstrip(".")
    if not is_same:
        raise InputError(
            f"a copy of the job fails on its own: {reason}. A model's .py files are copied, "
            "but no data files; give those by absolute path."
        )
    return files
