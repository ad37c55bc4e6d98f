"""What a scan can measure. A new measure implements `base.Measure` and is listed here."""

from scanner.measures.base import Measure
from scanner.measures.orbit import OrbitMeasure

MEASURES: dict[str, type[Measure]] = {"orbit": OrbitMeasure}
