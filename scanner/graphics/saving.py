"""Writing a figure to a file."""

from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes

from scanner.common.errors import InputError
from scanner.common.files import PathLike, prepare_output, replacing
from scanner.common.tables import as_integer

_FORMATS = (".png", ".pdf", ".svg")
_MOST_DPI = 1200
# Journals want embedded TrueType fonts, and editors want an SVG's text to be text.
_FILE_STYLE: Any = {"pdf.fonttype": 42, "svg.fonttype": "none"}


def check_picture(output: PathLike | None, dpi: int) -> None:
    if output is not None and Path(output).suffix.lower() not in _FORMATS:
        raise InputError(f"cannot tell the format of {output}. End it in {', '.join(_FORMATS)}.")
    as_integer(dpi, "dpi", 20, _MOST_DPI)


def save_picture(ax: Axes, output: PathLike | None, dpi: int) -> None:
    """The whole figure that holds this Axes."""
    figure = ax.get_figure(root=True)
    if output is not None and figure is not None:
        with replacing(prepare_output(output)) as temporary, rc_context(_FILE_STYLE):
            figure.savefig(temporary, format=Path(output).suffix[1:].lower(), dpi=float(dpi))
