import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

# Kept between runs for speed, and away from the user's own cache.
CACHE = Path(__file__).parents[1] / ".pytest_cache"
os.environ |= {"SCANNER_CACHE_DIR": str(CACHE / "kernels"), "POCL_CACHE_DIR": str(CACHE / "pocl")}
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # many tests start the command afresh
gc.set_threshold(200_000)  # as in the command: tracing makes many objects, and little garbage

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
