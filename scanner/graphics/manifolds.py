"""Saddles, their manifolds and critical curves, over a portrait or a chart of basins."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from scanner.common.palette import MANIFOLD_COLOURS
from scanner.common.tables import Table
from scanner.graphics.style import dots, thickness

_FEW_CROSSINGS, _MANY_POINTS = 60, 30_000
_SADDLE: Table = {"marker": "D", "color": "white", "mec": "black", "ms": 5, "lw": 0, "zorder": 6}


def draw_manifolds(ax: Axes, found: Table, names: list[str], *, is_on_chart: bool) -> list[Line2D]:
    """Returns the keys for a legend. The three kinds of curve differ in grey too."""
    keys: list[Line2D] = []
    clipping: dict[str, Any] = {"axlim_clip": True} if len(names) == 3 else {}

    def draw(
        curves: list[Table | None], label: str, key: Table | None = None, /, **style: Any
    ) -> None:
        rows = [np.concatenate([[], *(curve[name] for curve in curves if curve)]) for name in names]
        if rows[0].size:
            ax.plot(*rows, gid=label, rasterized=rows[0].size > _MANY_POINTS, **style | clipping)
            keys.append(Line2D([], [], label=label, **style | (key or {})))

    drawn = [saddle for saddle in found["saddles"] if saddle["unstable"]]
    stable, unstable, critical = MANIFOLD_COLOURS
    if not is_on_chart:
        is_cycle = np.unique(found["attractor"][names[0]].round(8)).size < 200
        points: Table = dots(6 if is_cycle else 3) | {"zorder": 5 if is_cycle else 1}
        draw(
            [found["attractor"]],
            "attractor",
            dots(5),
            color="0.2" if is_cycle else "0.78",
            **points,
        )
    count = sum(saddle["stable"][names[0]].size for saddle in drawn if saddle["stable"])
    width, plain = thickness(0.25 if count > _MANY_POINTS else 0.6), {"lw": thickness(0.8)}
    stable = "black" if is_on_chart else stable
    draw([x["stable"] for x in drawn], "stable manifold", plain, color=stable, lw=width)
    draw([x["unstable"] for x in drawn], "unstable manifold", color=unstable, lw=thickness(0.9))
    draw(found["critical_curves"], "critical curves", color=critical, lw=thickness(1.1), ls="--")
    met = [saddle["homoclinic"] for saddle in drawn if saddle["homoclinic"]]
    size = 3.5 if sum(x[names[0]].size for x in met) < _FEW_CROSSINGS else 1.6
    draw(list(met), "homoclinic point", dots(3.5), color="black", zorder=4, **dots(size))
    for period, marker in zip(
        sorted({saddle["period"] for saddle in drawn}), "Ds^vPX", strict=False
    ):
        own = [saddle["points"] for saddle in drawn if saddle["period"] == period]
        draw(own, f"saddle of period {period}", **_SADDLE | {"marker": marker})
    return keys
