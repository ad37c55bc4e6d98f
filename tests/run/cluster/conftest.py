"""One job, which every way of running must give bit for bit."""

import signal
from pathlib import Path

import pytest
import tomli_w
from helpers import span

import scanner

PLANE = {"model": "henon", "axes": {"a": span(0.8, 1.5, 150), "b": span(0, 0.35, 100)}}


@pytest.fixture(scope="session")
def reference():
    return scanner.scan(PLANE)


@pytest.fixture
def job(tmp_path, reference):
    """The reference comes first, so that other processes find its kernels compiled."""
    path = tmp_path / "job.toml"
    path.write_text(tomli_w.dumps(PLANE))
    return path


@pytest.fixture
def python_job(tmp_path):
    """A model whose file imports a neighbour."""
    folder = tmp_path / "my models"
    folder.mkdir()
    name = f"rates_{tmp_path.name}"  # Python would reuse a module of one name between tests
    (folder / f"{name}.py").write_text("def grow(r, x):\n    return r * x * (1 - x)\n")
    (folder / "mine.py").write_text(
        f"import scanner\nfrom {name} import grow\n\n"
        "model = scanner.Model(lambda s, p: grow(p['r'], s[0]), start={'x': 0.3}, "
        "parameters={'r': 3})\n"
    )
    Path(folder, "job.toml").write_text('model = "mine.py:model"\n[axes]\nr = [2.5, 3.2, 3.5]\n')
    return folder / "job.toml"


@pytest.fixture
def interruptible():
    """In a shell's background job SIGINT is ignored, and a child process would inherit that."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)
