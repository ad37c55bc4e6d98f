"""One class of a three-axis scan, as a solid in space."""

from typing import NamedTuple

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from scipy import ndimage

from scanner.common.arrays import Values
from scanner.common.errors import InputError, unknown
from scanner.common.palette import PERIOD_COLOURS
from scanner.common.tables import Table
from scanner.graphics.view import View, find_panels
from scanner.measures.base import Field
from scanner.measures.chart import Classes

_LIGHT = np.array([0.35, -0.55, 0.76])


class Solid(NamedTuple):
    inside: Values
    colour: str


def class_field(view: View, name: str) -> Field:
    """Of two fields that have a class of this name, the first counts."""
    fields = {n: f for f in reversed(view.header.fields) if not f.index for n in f.classes}
    if name not in fields:
        raise unknown("class", name, sorted(fields))
    return fields[name]


def find_solid(view: View, name: str) -> Solid:
    field = class_field(view, name)
    inside = (view.read(field.name) == field.classes.index(name)).filled(False)
    if not inside.any():
        raise InputError(f"no cell is '{name}'. 'scanner info' lists the classes that occur.")
    (chart,) = find_panels(view, field.name).charts
    swatch = chart.swatches.get(name) if isinstance(chart, Classes) else None
    return Solid(inside, swatch.colour if swatch else PERIOD_COLOURS[0])


def draw_solid(ax: Axes3D, view: View, solid: Solid) -> None:
    """The faces of its outer cells, each lit as the smoothed surface there would be."""
    edges = [np.log10(axis.edges) if axis.is_log else axis.edges for axis in view.axes]
    padded = np.pad(solid.inside, 1).astype(float)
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
    colours = np.outer(0.45 + 0.55 * lit.clip(0, 1), to_rgb(solid.colour))
    style: Table = {"linewidths": 0, "antialiased": False, "rasterized": True}
    ax.add_collection3d(Poly3DCollection(np.concatenate(faces), facecolors=colours, **style))
    ax.set(**{f"{letter}lim": ends[[0, -1]] for letter, ends in zip("xyz", edges, strict=True)})
    label_solid(ax, [rf"$\log_{{10}}$ {x.label}" if x.is_log else x.label for x in view.axes])


def label_solid(ax: Axes3D, labels: list[str]) -> None:
    is_small = ax.bbox.width / ax.figure.dpi < 3
    for axis, label in zip((ax.xaxis, ax.yaxis, ax.zaxis), labels, strict=True):
        axis.set_label_text(label)
        axis.set_tick_params(pad=1)
        axis.set_major_locator(MaxNLocator(3 if is_small else 5, steps=[1, 2, 5], prune="both"))
    ax.set_box_aspect((1, 1, 0.85), zoom=0.8 if is_small else 0.88)
