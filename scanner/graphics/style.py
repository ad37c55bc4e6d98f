"""How a picture looks: Matplotlib's own styles, and the few settings that they cannot carry."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.style
from matplotlib import colormaps, rcParams, rcParamsDefault
from matplotlib.colors import Colormap
from matplotlib.mathtext import MathTextParser

from scanner.common.errors import InputError, shorten, unknown
from scanner.common.tables import Table
from scanner.common.wording import plain
from scanner.model.expression import as_number

Style = str | PathLike[str] | Mapping[str, Any] | Sequence[Any] | None
Size = float | Sequence[float] | None
Inches = tuple[float, float]

_SMALL_PRINT = {"font.size": 8, "legend.fontsize": 7}  # for a picture of one column
_ONE_COLUMN = 5  # inches, at most


@contextmanager
def styled(style: Style, size: Size = None, usual: Table | None = None) -> Iterator[None]:
    """The `usual` settings give way to any that the user has changed, here or before."""
    settings, width = read_style(style), read_size(size)[0]
    usual = (usual or {}) | (_SMALL_PRINT if width and width < _ONE_COLUMN else {})
    if "font.size" in settings or is_chosen("font.size"):
        usual.pop("legend.fontsize", None)
    kept = {key: value for key, value in usual.items() if not is_chosen(key)}
    with matplotlib.rc_context(kept | settings):  # type: ignore[arg-type]
        yield


def check_looks(style: Style, size: Size, title: str | None, *, math: bool) -> None:
    """Is for a function that computes before it draws."""
    read_style(style)
    read_size(size)
    users_text(title or "", math=math)


def read_style(style: Style, folder: Path = Path()) -> Table:
    """Takes a style's name, a style file, a table of settings, or a list of those."""
    if isinstance(style, list | tuple):
        return {key: value for part in style for key, value in read_style(part, folder).items()}
    if isinstance(style, str | PathLike):
        if style in matplotlib.style.library:
            return _as_table(matplotlib.style.library[str(style)])
        if not (path := folder / Path(style).expanduser()).is_file():
            raise unknown("style, or style file,", str(style), matplotlib.style.available)
        return _as_table(
            matplotlib.rc_params_from_file(path.absolute(), use_default_template=False)
        )
    if not isinstance(style, Mapping | None):
        raise InputError(f"a style is a name, a file or a table of settings, not {shorten(style)}.")
    checked = matplotlib.RcParams()
    for key, value in _flattened(style or {}):
        if key not in rcParams:
            raise unknown("Matplotlib setting", key, list(rcParams), "the style")
        try:
            checked[key] = value  # type: ignore[index]
        except ValueError as error:
            raise InputError(f"the style has a bad value. {error}") from None
    return _as_table(checked)


def _as_table(settings: Any) -> Table:
    return dict(settings)


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads font.size as a key within a table."""
    for key, value in table.items():
        is_table = isinstance(value, Mapping)
        yield from _flattened(value, f"{prefix}{key}.") if is_table else [(prefix + key, value)]


def read_size(size: Size) -> tuple[float | None, float | None]:
    """Takes the width in inches, or the width and the height."""
    given = [] if size is None else list(size) if isinstance(size, list | tuple) else [size]
    lengths = [as_number(length, "the size") for length in given]
    if len(lengths) > 2 or not all(1 <= length <= 40 for length in lengths):
        raise InputError("the size is a width, or a width and a height, each from 1 to 40 inches.")
    width, height, *_ = *lengths, None, None
    return width, height


def inches(size: Size, usual: Inches) -> Inches:
    """A width alone keeps the usual shape."""
    width, height = read_size(size)
    if width is None:
        return tuple(rcParams["figure.figsize"]) if is_chosen("figure.figsize") else usual
    return width, height or usual[1] * width / usual[0]


def is_chosen(key: Any) -> bool:
    return bool(rcParams[key] != rcParamsDefault[key])


def read_colours(given: str | Colormap | None) -> Colormap | None:
    if isinstance(given, Colormap | None):
        return given
    if not isinstance(given, str) or given not in colormaps:
        raise unknown("colour map", str(given), sorted(colormaps))
    return colormaps[given]


def dots(size: float) -> Table:
    """Returns the style of an orbit's points, which follow the user's marker and its size."""
    scale = rcParams["lines.markersize"] / rcParamsDefault["lines.markersize"]
    marker = rcParams["scatter.marker"]
    is_stroke = marker in ("x", "+", "|", "_", "1", "2", "3", "4")
    return {"marker": marker, "ms": size * scale, "mew": 0.2 * size * scale * is_stroke, "lw": 0}


def title_size() -> str | float:
    return rcParams["axes.titlesize"] if is_chosen("axes.titlesize") else "medium"


def thickness(width: float) -> float:
    return width * rcParams["lines.linewidth"] / rcParamsDefault["lines.linewidth"]


def users_text(text: str, *, math: bool) -> str:
    """With `math`, what stands between dollar signs is typeset."""
    if not math:
        return plain(text)
    text = "".join(c if c.isprintable() else " " for c in text)
    try:
        MathTextParser("path").parse(text)
    except (ValueError, RecursionError):
        raise InputError(
            f"Matplotlib cannot typeset {shorten(text)}. Check its dollar signs and braces, and "
            r"write \$ for a dollar."
        ) from None
    return text
