"""The notebook's install cell, on the mixes of packages that hosted notebooks have."""

import importlib.metadata
import json
import subprocess
from types import SimpleNamespace

import pytest
from helpers import ROOT

COLAB = {"jax": "0.7.2", "jax_cuda12_plugin": "0.7.2", "numba": "0.61.2", "numpy": "2.0.2"}


def asked_of_pip(monkeypatch, installed, source="..", status=0):
    notebook = (ROOT / "notebooks/measure-your-machine.ipynb").read_text(encoding="utf-8")
    cell = next(cell for cell in json.loads(notebook)["cells"] if cell["cell_type"] == "code")
    found = [SimpleNamespace(name=name, version=version) for name, version in installed.items()]
    asked = []

    def pip(command, **_):
        asked.extend(command[command.index("--quiet") + 1 :])
        return SimpleNamespace(returncode=status, stderr="no such wheel")

    monkeypatch.setattr(importlib.metadata, "distributions", lambda: found)
    monkeypatch.setattr(subprocess, "run", pip)
    exec("".join(cell["source"]).replace('".."', repr(source), 1), {})
    return asked


def test_what_depends_on_an_upgraded_package_is_upgraded_with_it(monkeypatch):
    own, *others = asked_of_pip(monkeypatch, COLAB, "git+https://example.org/scanner")
    assert own == "parameter-plane-scanner[explore] @ git+https://example.org/scanner"
    assert others == ["jax[cuda12]", "numba", "numpy==2.0.2"]


def test_a_plugin_is_kept_for_its_own_cuda(monkeypatch):
    own, *others = asked_of_pip(monkeypatch, {"jax-cuda13-plugin": "0.11.1", "numpy": "2.3.0"})
    assert " @ file://" in own and others == ["jax[cuda13]", "numpy==2.3.0"]


def test_an_installed_scanner_is_left_alone(monkeypatch):
    assert not asked_of_pip(monkeypatch, COLAB | {"parameter_plane_scanner": "0.2.0"})


def test_a_failure_stops_the_notebook_with_the_words_of_pip(monkeypatch):
    with pytest.raises(SystemExit, match="no such wheel"):
        asked_of_pip(monkeypatch, COLAB, status=1)
