"""What is computed for a cell. Each measure owns its table, fields, steps and charts."""

from importlib import import_module

from scanner.measures.base import Measure

# Each is a module here that defines MEASURE, and comes after those that it may need. A job's fields
# and its fingerprint follow this order, so those that exist keep theirs.
_NAMES = (
    "equilibrium",
    "steady",
    "paradox",
    "orbit",
    "rotation",
    "spectrum",
    "coexistence",
    "trajectory",
    "basins",
    "bands",
    "synchrony",
    "quantities",
    "complexity",
    "itinerary",
    "peaks",
)

MEASURES: dict[str, type[Measure]] = {n: import_module(f"{__name__}.{n}").MEASURE for n in _NAMES}
