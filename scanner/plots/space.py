"""One class of a three-axis scan, as a solid in space."""

from typing import Any

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from numpy.typing import NDArray
from scipy import ndimage

from scanner.errors import InputError, unknown
from scanner.plots.palette import CLASSES, REGIMES
from scanner.plots.view import View

_LIGHT = np.array([0.35, -0.55, 0.76])


def find_region(view: View, name: str) -> NDArray[np.bool_]:
    plain = [field for field in view.result._header.fields if not field.index]
    plain.sort(key=lambda field: field.name == "regime")  # its names take precedence
    fields = {meaning: field.name for field in plain for meaning in field.classes}
    fields |= {"none": "stability"} if "stability" in view.result else {}
    if name not in fields:
        raise unknown("class", name, fields)
    inside = (view.read(fields[name]) == view.result.classes(fields[name]).index(name)).filled(
        False
    )
    if not inside.any():
        raise InputError(f"no cell is '{name}'. 'scanner info' lists the classes that occur.")
    return inside


def draw_region(ax: Any, view: View, name: str, inside: NDArray[np.bool_]) -> None:
    """The faces of its outer cells, each lit as the smoothed surface there would be."""
    edges = [np.log10(axis.edges) if axis.is_log else axis.edges for axis in view.axes]
    padded = np.pad(inside, 1).astype(float)
    outward = -np.array(np.gradient(ndimage.gaussian_filter(padded, 1.5)))
    faces, normals = [], []
    for axis in range(3):
        u, v = (np.eye(3, dtype=int)[(axis + k) % 3] for k in (1, 2))
        cells = np.argwhere(np.diff(padded, axis=axis))
        corners = (cells - u - v)[:, None] + np.array([0 * u, u, u + v, v])
        faces.append(np.stack([edges[k][corners[..., k]] for k in range(3)], axis=-1))
        normals.append(outward[:, *cells.T].T + outward[:, *(cells + 1 - u - v).T].T)
    normal = np.concatenate(normals)
    lit = np.abs(normal @ _LIGHT) / np.maximum(np.linalg.norm(normal, axis=1), 1e-12)
    swatch = REGIMES.get(name) or CLASSES.get(name) or CLASSES["sink"]
    colours = np.outer(0.45 + 0.55 * lit.clip(0, 1), to_rgb(swatch.colour))
    ax.add_collection3d(
        Poly3DCollection(
            np.concatenate(faces),
            facecolors=colours,
            linewidths=0,
            antialiased=False,
            rasterized=True,
        )
    )
    for letter, drawn, ends in zip("xyz", view.axes, edges, strict=True):
        label = rf"$\log_{{10}}$ {drawn.label}" if drawn.is_log else drawn.label
        ax.set(**{f"{letter}label": label, f"{letter}lim": ends[[0, -1]]})
        getattr(ax, f"{letter}axis").set_major_locator(
            MaxNLocator(5, steps=[1, 2, 5], prune="both")
        )
    ax.set_box_aspect((1, 1, 0.85), zoom=0.88)
