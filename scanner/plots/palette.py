"""Colours for periods and classes."""

from typing import Any, NamedTuple

from numpy.typing import NDArray

# Periods 1 to 7 take Okabe and Ito's colours. The rest were chosen to lie as far as possible
# from all others in CIELAB, under normal vision and under Machado's (2009) models of
# protanopia, deuteranopia and tritanopia, and ordered so that a doubling changes lightness.
PERIOD_COLOURS = (
    *("#56b4e9", "#e69f00", "#cc79a7", "#009e73", "#0072b2", "#d55e00", "#f0e442", "#332288"),
    *("#ad6bff", "#c51029", "#a5d64a", "#521042", "#9c9452", "#9c318c", "#bdf7b5", "#f7b5b5"),
    *("#427331", "#0052de", "#5a1000", "#42d684", "#8c003a", "#7b10ad", "#004231", "#4aff7b"),
    *("#42426b", "#a58cf7", "#634200", "#f7ceff", "#c56363", "#ce21bd", "#ce9442", "#ef73d6"),
)
HIGH_PERIOD_COLOUR = "#565656"
INK = "#14213d"  # of orbits
MISSING_COLOUR = "#ffffff"


class Swatch(NamedTuple):
    colour: str
    legend: str
    mark: str = ""  # written on the class's large regions


# Each cell's place in a list of swatches.
Classified = tuple[NDArray[Any], list[Swatch]]

# Hue is kept for periods, so the other regimes differ in lightness alone.
REGIMES = {
    "periodic": Swatch(PERIOD_COLOURS[0], "periodic", "P"),
    "long_period": Swatch("#787878", "L  long period", "L"),
    "quasiperiodic": Swatch("#fbf7e9", "Q  quasiperiodic", "Q"),
    "chaotic": Swatch("#d9d9d9", "C  chaotic", "C"),
    "divergent": Swatch("#000000", "D  divergent", "D"),
    "undecided": Swatch("#a6a6a6", "?  undecided", "?"),
}
MISSING = Swatch(MISSING_COLOUR, "not computed", "not computed")

# Classes of the equilibrium, paradox and spectrum measures.
CLASSES = {
    "none": Swatch("#d9d9d9", "none found"),
    "sink": Swatch("#56b4e9", "sink"),
    "saddle": Swatch("#e69f00", "saddle"),
    "source": Swatch("#9c318c", "source"),
    "nonhyperbolic": Swatch("#000000", "nonhyperbolic"),
    "extinct": Swatch("#d9d9d9", "extinct"),
    "unstable": Swatch("#8a6fb8", "unstable"),
    "stable_paradox": Swatch("#d55e00", "stable, paradox"),
    "stable_no_paradox": Swatch("#56b4e9", "stable, no paradox"),
    "not_chaotic": Swatch("#cfe8f7", "not chaotic"),
    "chaotic": Swatch("#e69f00", "chaotic"),
    "hyperchaotic": Swatch("#8c003a", "hyperchaotic"),
    "divergent": Swatch("#000000", "divergent"),
}
# What an orbit does where the equilibrium is unstable.
INSTABILITIES = {
    "periodic": Swatch("#cdb8e6", "unstable: cycles"),
    "long_period": Swatch("#cdb8e6", "unstable: cycles"),
    "quasiperiodic": Swatch("#fbf7e9", "unstable: quasiperiodic"),
    "chaotic": Swatch("#4b2f80", "unstable: chaos"),
    "divergent": Swatch("#000000", "unstable: divergent"),
    "undecided": Swatch("#8a6fb8", "unstable: undecided"),
}
LINE_COLOURS = tuple(PERIOD_COLOURS[i] for i in (4, 5, 3, 2, 1, 0, 7, 9, 12, 11, 8, 16))
