"""What a scan can measure. A new measure implements `base.Measure` and is listed here."""

from scanner.measures.base import Measure
from scanner.measures.equilibrium import EquilibriumMeasure
from scanner.measures.orbit import OrbitMeasure
from scanner.measures.paradox import ParadoxMeasure

# Each comes after those that it may need.
MEASURES: dict[str, type[Measure]] = {
    "equilibrium": EquilibriumMeasure,
    "paradox": ParadoxMeasure,
    "orbit": OrbitMeasure,
}
