"""How long the edges of a chart's windows take, and whether the chart agrees with them.

A boundary cell has a period up to 12, and a neighbour that has not. It is explained if an edge of
that period, or a flip of half of it, passes within two cells. Attractors coexist at a cell if plain
iteration shows that its cycle still attracts three cells beyond that neighbour; those are set
apart.
"""

import argparse
import sys
import time

import numpy as np
from scipy.spatial import KDTree

import scanner
from scanner.analysis.bifurcation import keeping
from scanner.common.wording import aligned

PERIODS, LEAST_EXPLAINED, MOST_SECONDS = range(1, 13), 0.95, 60
REACH, BEYOND, STEPS = 2, 3, 400


def host_parasitoid(r, b, x, y):
    escaped = np.exp(-100 * b * x * y / (1 + 0.03 * x + b * x * x))
    return x * np.exp(r * (1 - x / 5)) * escaped, x * (1 - escaped)


def henon(a, b, x, y):
    return 1 - a * x * x + y, b * x


def circle(omega, k, x):
    return ((x + omega - k * np.sin(2 * np.pi * x) / (2 * np.pi)) % 1,)


PLANES = {
    "host-parasitoid": (host_parasitoid, (2.5, 1.0), {"r": (1, 2), "b": (0.0025, 0.01)}),
    "henon": (henon, (0.1, 0.1), {"a": (1.2, 1.7), "b": (0.1, 0.32)}),
    "circle": (circle, (0.1,), {"omega": (0, 1), "K": (0, 1.2)}),
}


def boundary(is_own):
    """Its cells, and from each the step to a neighbour outside."""
    padded, steps = np.pad(is_own, 1, mode="edge"), [(1, 0), (-1, 0), (0, 1), (0, -1)]
    found = [np.argwhere(is_own & ~np.roll(padded, (-i, -j), (0, 1))[1:-1, 1:-1]) for i, j in steps]
    return np.concatenate(found), np.repeat(steps, list(map(len, found)), axis=0)


def dots_on_edges(curves, period, origin, spacing):
    dots = [np.zeros((0, 2))]
    for curve in curves:
        if curve["period"] == period or (2 * curve["period"], curve["kind"]) == (period, "flip"):
            line = np.array([list(point["parameters"].values()) for point in curve["points"]])
            is_edge = np.array([point["edge"] for point in curve["points"]])
            between = np.linspace(line[:-1], line[1:], 30)[:, is_edge[:-1] & is_edge[1:]]
            dots.append((between.reshape(-1, 2) - origin) / spacing)
    return np.concatenate(dots)


def still_attracts(step, start, period, here, there):
    """The orbit settles here, and is carried there slowly. It must then have the same period."""
    state = tuple(np.full(len(here), value) for value in start)
    shares = np.concatenate([np.zeros(20), np.linspace(0, 1, 10), np.ones(10)])
    with np.errstate(all="ignore"):
        for share in shares:
            parameters = (here + share * (there - here)).T
            for _ in range(STEPS):
                state = step(*parameters, *state)
        later, returns = state, []
        for _ in range(period):
            later = step(*there.T, *later)
            returns.append(np.abs(np.subtract(later, state)).max(axis=0) < 1e-6)
    return returns[-1] & ~np.any(returns[:-1], axis=0)


def check(name, points):
    step, start, ends = PLANES[name]
    axes = {axis: {"from": low, "to": high, "points": points} for axis, (low, high) in ends.items()}
    model = scanner.list_models()[name]
    result = scanner.scan(
        model=name, axes=axes, start=dict(zip(model.variables, start, strict=True))
    )
    began = time.perf_counter()
    curves = scanner.bifurcations(result, periods=PERIODS)
    seconds = time.perf_counter() - began

    origin, last = np.array(list(ends.values())).T
    spacing = (last - origin) / (points - 1)
    is_periodic = result["regime"] == result.classes("regime").index("periodic")
    every = judged = explained = 0
    for period in PERIODS:
        cells, steps = boundary(is_periodic & (result["period"] == period))
        places = (origin + spacing * at for at in (cells, cells + BEYOND * steps))
        alone = cells[~still_attracts(step, start, period, *places)]
        alone = np.unique(alone, axis=0)
        distances = KDTree(dots_on_edges(curves, period, origin, spacing)).query(alone)[0]
        every, judged = every + len(np.unique(cells, axis=0)), judged + len(alone)
        explained += np.count_nonzero(distances <= REACH)
    share = explained / judged
    row = [name, f"{seconds:.0f}", str(len(curves)), str(every), str(judged), f"{share:.1%}"]
    return row, share >= LEAST_EXPLAINED and seconds < MOST_SECONDS


def main():
    keeping.keep = lambda *_: None  # or a second run would only read the cache
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--points", type=int, default=512, help="along each axis")
    points = parser.parse_args().points
    rows, passed = zip(*(check(name, points) for name in PLANES), strict=True)
    heads = ["", "seconds", "curves", "boundary cells", "without coexistence", "explained"]
    print(*aligned([heads, *rows]), sep="\n")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
