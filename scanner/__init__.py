"""Periods, Lyapunov exponents and regimes of discrete maps over parameter planes.

The names below are the whole public interface; the subpackages are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from scanner.errors import InputError, ScannerError
from scanner.version import __version__

if TYPE_CHECKING:
    from scanner.benching.api import bench
    from scanner.bifurcation.api import bifurcations
    from scanner.listings.attractors import attractors
    from scanner.listings.tongues import tongues
    from scanner.models.loading import list_models
    from scanner.models.model import Model
    from scanner.pictures.diagram import diagram
    from scanner.pictures.orbit import orbit
    from scanner.plots.chart import plot
    from scanner.publishing.api import figures
    from scanner.run.scan import scan
    from scanner.slurm.submit import submit
    from scanner.store.merging import merge
    from scanner.store.opening import open_result
    from scanner.store.result import Result

# Loaded on first use, so that importing the package costs nothing.
_HOMES = {
    "Model": "models.model",
    "Result": "store.result",
    "attractors": "listings.attractors",
    "bench": "benching.api",
    "bifurcations": "bifurcation.api",
    "diagram": "pictures.diagram",
    "figures": "publishing.api",
    "list_models": "models.loading",
    "merge": "store.merging",
    "open_result": "store.opening",
    "orbit": "pictures.orbit",
    "plot": "plots.chart",
    "scan": "run.scan",
    "submit": "slurm.submit",
    "tongues": "listings.tongues",
}

__all__ = [
    "InputError",
    "Model",
    "Result",
    "ScannerError",
    "__version__",
    "attractors",
    "bench",
    "bifurcations",
    "diagram",
    "figures",
    "list_models",
    "merge",
    "open_result",
    "orbit",
    "plot",
    "scan",
    "submit",
    "tongues",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'scanner' has no attribute '{name}'")
    return getattr(import_module(f"scanner.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
