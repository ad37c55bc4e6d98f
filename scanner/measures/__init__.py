"""What a scan can measure. A new measure implements `base.Measure` and is listed here."""

from scanner.measures.base import Measure
from scanner.measures.basins import BasinsMeasure
from scanner.measures.coexistence import CoexistenceMeasure
from scanner.measures.equilibrium import EquilibriumMeasure
from scanner.measures.orbit import OrbitMeasure
from scanner.measures.paradox import ParadoxMeasure
from scanner.measures.rotation import RotationMeasure
from scanner.measures.spectrum import SpectrumMeasure
from scanner.measures.trajectory import TrajectoryMeasure

# Each comes after those that it may need.
MEASURES: dict[str, type[Measure]] = {
    "equilibrium": EquilibriumMeasure,
    "paradox": ParadoxMeasure,
    "orbit": OrbitMeasure,
    "rotation": RotationMeasure,
    "spectrum": SpectrumMeasure,
    "coexistence": CoexistenceMeasure,
    "trajectory": TrajectoryMeasure,
    "basins": BasinsMeasure,
}
