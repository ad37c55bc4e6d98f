"""A result as a notebook shows it: a few facts beside a small chart."""

import io
from base64 import b64encode
from html import escape

from matplotlib.figure import Figure

from scanner.apps.chart import plot
from scanner.common.errors import InputError
from scanner.common.wording import describe_axis
from scanner.store.result import Result, source_of

_MOST_CELLS = 2**25  # reading more would keep a notebook waiting
_INCHES, _DPI = (5.6, 3.9), 90
_LEAST_SHARE = 0.0005


def as_html(result: Result) -> str:
    source = source_of(result)
    header, is_small = source.header, source.header.cells <= _MOST_CELLS
    rows = [("Model", header.job["model"]["name"])]
    rows += [(name, describe_axis(table)) for name, table in header.job["axes"].items()]
    rows.append(
        (
            "Cells",
            f"{source.cells_done:,}" + (f" of {header.cells:,}" if not result.complete else ""),
        )
    )
    if is_small:
        shares = result.info()["regimes"].items()
        rows += [(n.replace("_", " "), f"{x:.1%}") for n, x in shares if x >= _LEAST_SHARE]
    rows.append(("Fields", ", ".join(result.fields)))
    cell = '<td style="text-align: left; max-width: 22em">{}</td>'
    table = "".join(f"<tr><th>{escape(name)}</th>{cell.format(escape(x))}</tr>" for name, x in rows)
    layout = "display: flex; flex-wrap: wrap; gap: 1em; align-items: flex-start"
    # MathJax would typeset a name that has dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore" style="{layout}"><table>{table}</table>'
        f"{_chart(result) if is_small else ''}</div>"
    )


def _chart(result: Result) -> str:
    figure, picture = Figure(figsize=_INCHES, layout="constrained"), io.BytesIO()
    try:
        plot(result, ax=figure.add_subplot(), overlay=False, title="")
    except InputError:  # it has several panels, and so makes its own figure
        figure = plot(result, overlay=False, title="").get_figure(root=True) or figure
    figure.savefig(picture, format="png", dpi=_DPI)
    source = f"data:image/png;base64,{b64encode(picture.getvalue()).decode()}"
    style = f"width: {_INCHES[0] * _DPI:.0f}px; max-width: 100%"
    return f'<img alt="Its chart" style="{style}" src="{source}">'
