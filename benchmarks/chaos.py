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
    print(
        f"Lozi's crisis is within {gap:.1g} at {len(a)} points, for b from {b.min():.2f} to {b.max():.2f}"
    )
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
    """The peer iterates evenly spaced seeds, so it gets the fewest that keep to the gap. It is timed
    on one unstable manifold, and the scanner on all four of the two fixed points."""
    from pynamicalsys import DiscreteDynamicalSystem

    system, is_met = DiscreteDynamicalSystem(model="henon map"), True
    for length in (12, 100):
        options = {"model": "henon", "periods": [1], "length": length, "images": 0}
        runs = [timed(partial(scanner.manifolds, **options)) for _ in range(4)]
        (found, _), ours = runs[0], min(seconds for _, seconds in runs)
        widths = np.array([np.ptp(ends) for ends in found["window"].values()])
        saddle = found["saddles"][1]
        line = np.column_stack(list(saddle["unstable"].values())) / widths
        gaps = np.linalg.norm(np.diff(line, axis=0), axis=1)

        def theirs(seeds, steps, saddle=saddle):
            point = [row[0] for row in saddle["points"].values()]
            return system.manifold(point, 1, [1.4, 0.3], n_points=seeds, iter_time=steps)

        def their_gaps(seeds, steps, widths=widths):
            last = (branch.reshape(seeds, steps, 2)[:, -1] for branch in theirs(seeds, steps))
            return np.linalg.norm(
                np.hstack([np.diff(x, axis=0).T for x in last]).T / widths, axis=1
            )

        steps = next(n for n in count(10) if their_gaps(20_000, n).sum() >= length)
        seeds = int(20_000 * their_gaps(20_000, steps).max() / np.nanmax(gaps))
        seconds = min(timed(partial(theirs, seeds, steps))[1] for _ in range(3))
        print(
            f"At length {length} and gap {np.nanmax(gaps):.4f}: the scanner {ours:.3f} s, and "
            f"pynamicalsys {seconds:.3f} s with gap {their_gaps(seeds, steps).max():.4f}"
        )
        is_met &= ours < seconds
    return is_met


PARTS = {"values": values, "basins": basins, "plane": plane, "peer": peer}

if __name__ == "__main__":
    keeping.keep = lambda *_: None  # or a second run would only read the cache
    sys.exit(not all([PARTS[name]() for name in sys.argv[1:] or PARTS]))  # noqa: C419 - all must run
