"""Sending a job to another process, which then computes its tiles."""

import pickle
from functools import lru_cache
from typing import TYPE_CHECKING

from scanner.backend.hardware import Hardware
from scanner.common.errors import ScannerError
from scanner.job.job import Job
from scanner.job.loading import self_contained_pickle
from scanner.job.reading import read_job

if TYPE_CHECKING:
    from scanner.run.local import LocalRunner


def pickled(job: Job) -> bytes:
    tables = job.describe()
    if "equations" not in tables["model"]:
        tables["model"] = job.model.given
    return self_contained_pickle(tables, job.model)


@lru_cache(maxsize=4)
def received(tables: bytes, fingerprint: str, hardware: Hardware) -> "LocalRunner":
    import jax

    from scanner.run.local import LocalRunner

    with jax.enable_x64(True):  # or a model's own arrays would be rounded to float32
        job = read_job(pickle.loads(tables), {})
    if job.fingerprint != fingerprint:
        raise ScannerError(
            "a worker reads the model differently. Give the workers this version of JAX, "
            "and of every module that the model imports."
        )
    return LocalRunner(job, hardware)
