"""Periods, Lyapunov exponents and regimes of maps and flows over parameter planes.

The names below are the whole public interface; the subpackages are internal.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from scanner.common import display as _display
from scanner.common.errors import InputError, ScannerError
from scanner.version import __version__

if TYPE_CHECKING:
    from scanner.analysis.basin_entropy import basin_entropy as basin_entropy
    from scanner.analysis.bifurcation import bifurcations as bifurcations
    from scanner.analysis.formulas import best as best
    from scanner.analysis.listings import attractors as attractors
    from scanner.analysis.listings import tongues as tongues
    from scanner.apps.bench import bench as bench
    from scanner.apps.chart import plot as plot
    from scanner.apps.diagram import diagram as diagram
    from scanner.apps.explorer import explore as explore
    from scanner.apps.figures import figures as figures
    from scanner.apps.manifolds import manifolds as manifolds
    from scanner.apps.orbit import orbit as orbit
    from scanner.model.catalogue import list_models as list_models
    from scanner.model.model import Model as Model
    from scanner.run.scan import scan as scan
    from scanner.run.slurm.submit import submit as submit
    from scanner.store.merging import merge as merge
    from scanner.store.result import Result as Result
    from scanner.store.result import open_result as open_result

# Loaded on first use, so that importing the package costs nothing.
_HOMES = {
    "Model": "model.model",
    "Result": "store.result",
    "attractors": "analysis.listings",
    "basin_entropy": "analysis.basin_entropy",
    "bench": "apps.bench",
    "best": "analysis.formulas",
    "bifurcations": "analysis.bifurcation",
    "diagram": "apps.diagram",
    "explore": "apps.explorer",
    "figures": "apps.figures",
    "list_models": "model.catalogue",
    "manifolds": "apps.manifolds",
    "merge": "store.merging",
    "open_result": "store.result",
    "orbit": "apps.orbit",
    "plot": "apps.chart",
    "scan": "run.scan",
    "submit": "run.slurm.submit",
    "tongues": "analysis.listings",
}

__all__ = ["InputError", "ScannerError", "__version__", *_HOMES]


# Pickles name modules. These are where release 0.1 kept what users can hold, and where it is now.
_MOVED = {
    "errors": "common.errors",
    "equations": "model",
    "equations.expression": "model.expression",
    "equations.parser": "model.parser",
    "models": "model",
    "models.equation_model": "model.equations",
    "models.model": "model.model",
}


def _moved_to(home: str, name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(import_module(f"scanner.{home}"), name)


for _old, _home in _MOVED.items():
    _stand_in = sys.modules[f"scanner.{_old}"] = ModuleType(f"scanner.{_old}")
    vars(_stand_in).update(__getattr__=partial(_moved_to, _home), __path__=[])


def _as_html(result: "Result") -> str:
    from scanner.apps.summary import as_html

    return as_html(result)


_display.as_html = _as_html


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'scanner' has no attribute '{name}'")
    return getattr(import_module(f"scanner.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
