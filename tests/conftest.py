import gc
import hashlib
import os
import pickle
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

from scanner.common.files import replacing

# Kept between runs for speed, and away from the user's own cache.
CACHE = Path(__file__).parents[1] / ".pytest_cache"
os.environ |= {"SCANNER_CACHE_DIR": str(CACHE / "kernels"), "POCL_CACHE_DIR": str(CACHE / "pocl")}
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # many tests start the command afresh
gc.set_threshold(200_000)  # as in the command: tracing makes many objects, and little garbage

# Fixtures, and values of parameters.
SLOW = {"needs_chromium", "slurm", "site", "pocl", "opencl", "as_gpu", "xla as on a gpu"}

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)  # before tests are chosen by their marks
def pytest_collection_modifyitems(items):
    """A browser, Slurm, the built manual or an emulated GPU makes a test slow."""
    for item in items:
        given = item.callspec.params.values() if hasattr(item, "callspec") else ()
        uses = {*item.fixturenames, *(value for value in given if isinstance(value, str))}
        if uses & SLOW:
            item.add_marker("slow")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def needs_chromium():
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        assert not os.environ.get("REQUIRE_CHROMIUM")
        pytest.skip("no Chromium here; install chromium and chromium-driver")


@pytest.fixture(scope="session", autouse=True)
def bifurcations_are_found_once(tmp_path_factory):
    """Many charts draw the same curves, which take seconds to follow. All workers share them."""
    from scanner.analysis import bifurcation

    search, own = bifurcation._search, tmp_path_factory.getbasetemp()
    folder = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own

    def remembering(job, cycling, turning=False, progress=False):
        ends = [(a.name, a.at(0), a.at(1), a.table["scale"]) for a in job.axes]
        question = repr((job.describe() | {"axes": ends}, turning))
        path = folder / f"{hashlib.sha256(question.encode()).hexdigest()}.pickle"
        if cycling or job.model.equations is None:  # or else the question does not show it all
            return search(job, cycling, turning=turning, progress=progress)
        if not path.exists():
            with replacing(path) as temporary:
                temporary.write_bytes(pickle.dumps(search(job, None, turning=turning)))
        return pickle.loads(path.read_bytes())

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bifurcation, "_search", remembering)
        yield
