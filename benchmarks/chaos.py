"""Crises and manifolds, against known values, against charts, and beside pynamicalsys.

python benchmarks/chaos.py [values] [basins] [plane] [peer]
"""

import sys
import time
from functools import partial
from itertools import count

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

import scanner
from scanner.analysis.bifurcation import keeping

LOGISTIC = (3.678573510428322, 3.856800652477765, 4)
LENGTH, GAP = 12, 0.002  # in widths of the window
LOZI = {"equations": "x[n+1] = 1 - a abs(x) + y; y[n+1] = b x"}
BASINS = {
    "henon": ({}, {"x": (-2.5, 2.5), "y": (-2.5, 2.5)}),
    "host-parasitoid": ({"r": 1.438, "b": 0.00586}, {"x": (0.005, 4.995), "y": (0.005, 4.995)}),
}


def spans(points, **ranges):
    return {name: {"from": a, "to": b, "points": points} for name, (a, b) in ranges.items()}


def timed(work):
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def confirmed(**job):
    kinds = ("crisis", "band-merging", "basin-edge")
    return [x for x in scanner.bifurcations(chaos=True, **job) if x["kind"] in kinds]


def line_of(curve, names):
    return np.array([[point["parameters"][name] for name in names] for point in curve["points"]])


def values():
    found = [x["parameters"]["r"] for x in confirmed(model="logistic", axes={"r": [3.5, 4.1]})]
    error = max(np.abs(np.subtract(found, known)).min() for known in LOGISTIC)
    print(f"The logistic map's three values are within {error:.1g}")
    axes, start = {"a": [1.5, 2], "b": [0.1, 0.5]}, {"x": 0.1, "y": 0.1}
    curves = [
        x
        for x in confirmed(model=LOZI, axes=axes, start=start)
        if x["points"][0]["crisis"] == "boundary"
    ]
    a, b = np.vstack([line_of(curve, "ab") for curve in curves]).T
    gap = np.abs(a - 2 + b / 2).max()
    print(f"Lozi's crisis is within {gap:.1g} at {len(a)} points, which span {np.ptp(b):.2f} in b")
    last = confirmed(model="henon", axes={"a": [1, 1.5]})[-1]["parameters"]["a"]
    print(f"Henon's boundary crisis is at a = {last:.10f}")
    return max(error, gap) < 1e-9 and 1.426920 < last < 1.426925


def share_near(result, is_edge, lines, cells):
    """Returns the share of those cells whose centres are within so many cells of the lines."""
    dots = []
    for line in lines:
        corners = np.column_stack(
            [
                (x - axis[0]) / (axis[1] - axis[0])
                for x, axis in zip(line.T, result.axes.values(), strict=True)
            ]
        )
        shares = np.linspace(
            0, 1, 2 + int(4 * min(np.nanmedian(np.abs(np.diff(corners, axis=0))) * 3, 50))
        )
        dots += [corners[:-1] + share * np.diff(corners, axis=0) for share in shares]
    dots = np.vstack(dots)
    gaps = KDTree(dots[np.isfinite(dots).all(axis=1)]).query(np.argwhere(is_edge))[0]
    return (gaps <= cells).mean()


def basins():
    is_met = True
    for model, (parameters, ranges) in BASINS.items():
        result = scanner.scan(model=model, parameters=parameters, axes=spans(500, **ranges))
        found, seconds = timed(lambda result=result: scanner.manifolds(result))
        labels, cross = result["attractor"], ndimage.generate_binary_structure(2, 1)
        is_edge = ndimage.maximum_filter(labels, footprint=cross) > ndimage.minimum_filter(
            labels, footprint=cross
        )
        lines = [
            np.column_stack(list(x["stable"].values())) for x in found["saddles"] if x["stable"]
        ]
        share = share_near(result, is_edge, lines, 1)
        print(
            f"{model}: {share:.2%} of {is_edge.sum()} boundary cells are within one cell of "
            f"{len(lines)} stable manifold(s), of {sum(map(len, lines))} points, in {seconds:.0f} s"
        )
        is_met &= share >= 0.99
    return is_met


def plane():
    result = scanner.scan(model="henon", axes=spans(512, a=(1, 2.1), b=(0, 0.3)))
    codes = {name: code for code, name in enumerate(result.classes("regime"))}
    is_gone = result["regime"] == codes["divergent"]
    is_edge = (result["regime"] == codes["chaotic"]) & ndimage.binary_dilation(is_gone)
    curves, seconds = timed(lambda: confirmed(job=result, periods=[1]))
    lines = [line_of(x, "ab") for x in curves if x["period"] == 1]
    crises = [line_of(x, "ab") for x in curves if x["period"] == 1 and x["kind"] == "crisis"]
    share, own = (share_near(result, is_edge, x, 2) for x in (lines, crises))
    print(
        f"Of {is_edge.sum()} cells between chaos and escape, {share:.1%} are within two cells of a "
        f"curve, and {own:.1%} of a crisis. All {len(curves)} curves took {seconds:.0f} s"
    )
    return share >= 0.9 and seconds < 120


def peer():
    """The peer iterates evenly spaced seeds, and needs the inverse map. It gets the fewest seeds
    that keep to the gap, up to a million. It grows one fixed point's manifolds, and the scanner
    both's. Compiling is left out."""
    from numba import njit
    from pynamicalsys import DiscreteDynamicalSystem
    from pynamicalsys.discrete_time import models

    @njit
    def backwards(state, parameters):
        x = state[1] / parameters[1]
        return np.array([x, state[0] - 1 + parameters[0] * x * x])

    system = DiscreteDynamicalSystem(
        mapping=models.henon_map,
        jacobian=models.henon_map_jacobian,
        backwards_mapping=backwards,
        system_dimension=2,
        number_of_parameters=2,
    )
    options = {"model": "henon", "periods": [1], "length": LENGTH, "gap": GAP, "images": 0}
    runs = [timed(partial(scanner.manifolds, **options)) for _ in range(4)]
    (found, _), ours, total = runs[0], min(seconds for _, seconds in runs), 0
    low, high = np.array(list(found["window"].values())).T
    point = [row[0] for row in found["saddles"][1]["points"].values()]

    def gaps(kind, seeds, steps):
        """Returns those within the window, and the time."""
        counts = {"n_points": seeds, "iter_time": steps, "stability": kind}
        branches, seconds = timed(partial(system.manifold, point, 1, [1.4, 0.3], **counts))
        lines = (np.array(branches).reshape(2, seeds, steps, 2)[:, :, -1] - low) / (high - low)
        is_shown = (np.abs(lines - 0.5) < 0.5).all(axis=-1)
        with np.errstate(all="ignore"):
            each = np.linalg.norm(np.diff(lines, axis=1), axis=-1)
        return each[is_shown[:, 1:] & is_shown[:, :-1]], seconds

    for kind, trial in (("unstable", 20_000), ("stable", 10**6)):
        steps = next(n for n in count(9) if gaps(kind, trial, n)[0].sum() >= LENGTH)
        seeds = min(int(trial * gaps(kind, trial, steps)[0].max() / GAP), 10**6)
        each, seconds = min((gaps(kind, seeds, steps) for _ in range(2)), key=lambda x: x[1])
        print(f"pynamicalsys, {kind}: {seconds:.2f} s for {seeds} seeds, with gap {each.max():.4f}")
        total += seconds
    print(f"The scanner, all four: {ours:.2f} s, with gap {GAP}")
    return ours < total


PARTS = {"values": values, "basins": basins, "plane": plane, "peer": peer}

if __name__ == "__main__":
    keeping.keep = lambda *_: None  # or a second run would only read the cache
    sys.exit(not all([PARTS[name]() for name in sys.argv[1:] or PARTS]))  # noqa: C419 - all must run
