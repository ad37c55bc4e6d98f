"""The colours that all charts share."""

from typing import NamedTuple

# Periods 1 to 7 take Okabe and Ito's colours. The rest were chosen to lie as far as possible
# from all others in CIELAB, under normal vision and under Machado's (2009) models of
# protanopia, deuteranopia and tritanopia, and ordered so that a doubling changes lightness.
PERIOD_COLOURS = (
    *("#56b4e9", "#e69f00", "#cc79a7", "#009e73", "#0072b2", "#d55e00", "#f0e442", "#332288"),
    *("#ad6bff", "#c51029", "#a5d64a", "#521042", "#9c9452", "#9c318c", "#bdf7b5", "#f7b5b5"),
    *("#427331", "#0052de", "#5a1000", "#42d684", "#8c003a", "#7b10ad", "#004231", "#4aff7b"),
    *("#42426b", "#a58cf7", "#634200", "#f7ceff", "#c56363", "#ce21bd", "#ce9442", "#ef73d6"),
)
LINE_COLOURS = tuple(PERIOD_COLOURS[i] for i in (4, 5, 3, 2, 1, 0, 7, 9, 12, 11, 8, 16))
OTHERS = "#565656"  # of all that is left when the colours run out
INK = "#14213d"  # of orbits


class Swatch(NamedTuple):
    colour: str
    legend: str
    mark: str = ""  # written on the class's large regions
    ink: str = ""  # replaces the colour in thin ticks, where a grey would not show


def paler(colour: str, white: float) -> str:
    """Mixed with that share of white."""
    parts = (round(255 * white + (1 - white) * part) for part in bytes.fromhex(colour[1:]))
    return "#" + bytes(parts).hex()


MANIFOLD_COLOURS = ("#3f9ad9", "#b2182b", "#007a59")  # stable, unstable, and critical curves
