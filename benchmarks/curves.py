"""The curves of three flows against closed forms, and the time that a chart's edges take.

    python benchmarks/curves.py [accuracy] [speed]

A point's error is its distance from the true curve, as a share of the axes. An edge is missed where
a steady cell adjoins a moving one, and no edge passes within two cells.

Each time is that of `scanner.plot` in a new process, less that of the chart alone: first with
nothing compiled for the curves, and then with the kernels cached. No curve is ever in the cache.
"""

import os
import subprocess
import sys
import tempfile

import numpy as np
import sympy
from scipy.spatial import KDTree

import scanner

MOST_ERROR, SIDE, REACH = 1e-7, 48, 2


def plane(equations, start, points=SIDE, **ranges):
    axes = {name: {"from": a, "to": b, "points": points} for name, (a, b) in ranges.items()}
    return {"model": {"equations": equations}, "start": start, "axes": axes}


# With each kind and period of curve, what is 0 on it; and the special points.
FLOWS = {
    "Brusselator": (
        plane(
            "dx/dt = a - (b + 1) x + x^2 y; dy/dt = b x - x^2 y",
            {"x": 1, "y": 1},
            a=(0.5, 2),
            b=(1, 5.5),
        ),
        {("hopf", 0): "b - 1 - a**2"},
        {},
    ),
    "Bogdanov and Takens's form": (
        plane(
            "dx/dt = y; dy/dt = a + b x + x^2 - x y",
            {"x": -0.3, "y": 0},
            a=(-0.3, 0.3),
            b=(-0.5, 0.8),
        ),
        {("hopf", 0): "a", ("fold", 0): "b**2 - 4*a"},
        {"Bogdanov-Takens": (0, 0)},
    ),
    "Bautin's form": (
        plane(
            "dx/dt = (a + b (x^2 + y^2) - (x^2 + y^2)^2) x - y; "
            "dy/dt = (a + b (x^2 + y^2) - (x^2 + y^2)^2) y + x",
            {"x": 2, "y": 0},
            a=(-1, 0.9),
            b=(-1.3, 1.7),
        ),
        {("hopf", 0): "a", ("fold", 1): "b**2 + 4*a"},
        {"Bautin": (0, 0)},
    ),
}
FOOD_CHAIN = plane(
    "dx/dt = x (1 - x) - 5 x y/(1 + b1 x); dy/dt = 5 x y/(1 + b1 x) - 0.1 y z/(1 + 2 y) - 0.4 y; "
    "dz/dt = 0.1 y z/(1 + 2 y) - d2 z",
    {"x": 0.8, "y": 0.2, "z": 8},
    64,
    b1=(2, 3.2),
    d2=(0.006, 0.016),
)
FOOD_CHAIN["model"] |= {"populations": ["x", "y", "z"], "section": {"maxima": "z"}}
TIMED = {
    "The reference plane, periods 1 to 12": ("jobs/reference-plane.toml", None, 8),
    "Hastings and Powell's food chain, periods 0 to 2": (FOOD_CHAIN, [0, 1, 2], 30),
}
_CHILD = """
import sys, time, scanner
from scanner.analysis.bifurcation import keeping
keeping.keep = lambda *_: None
scanner.plot(sys.argv[1])
began = time.perf_counter()
scanner.plot(sys.argv[1], edges=True, periods=eval(sys.argv[2]))
middle = time.perf_counter()
scanner.plot(sys.argv[1])
print(2 * middle - began - time.perf_counter())
"""


def places(points):
    return np.array([list(point["parameters"].values()) for point in points]).reshape(-1, 2)


def distances(zero, points, widths):
    symbols, form = sympy.symbols("a b"), sympy.sympify(zero)
    value, *slopes = sympy.lambdify(symbols, [form, *map(form.diff, symbols)])(*points.T)
    return np.abs(value) / np.hypot(*(x * width for x, width in zip(slopes, widths, strict=True)))


def accuracy():
    is_met = True
    for name, (job, forms, special) in FLOWS.items():
        result = scanner.scan(job)
        curves = scanner.bifurcations(result, periods=[0, 1])
        origin, widths = np.array([(x[0], x[-1] - x[0]) for x in result.axes.values()]).T
        false = [x for x in curves if (x["kind"], x["period"]) not in forms]
        errors = [
            distances(forms[x["kind"], x["period"]], places(x["points"]), widths).max()
            for x in curves
            if x not in false
        ]
        points = [point for curve in curves for point in curve["special"]]
        errors += [np.abs(places([x]) - special.get(x["name"], np.inf)).max() for x in points]
        edges = np.vstack([places([x for x in curve["points"] if x["edge"]]) for curve in curves])
        steady, moving = (
            result["regime"] == result.classes("regime").index("steady"),
            result["period"] > 0,
        )
        beside = np.pad(moving, 1)
        cells = np.argwhere(
            steady & (beside[2:, 1:-1] | beside[:-2, 1:-1] | beside[1:-1, 2:] | beside[1:-1, :-2])
        )
        missed = np.sum(KDTree((edges - origin) / widths * (SIDE - 1)).query(cells)[0] > REACH)
        missed += len(forms.keys() - {(x["kind"], x["period"]) for x in curves})
        missed += len(special.keys() - {x["name"] for x in points})
        print(f"{name}: error {np.max(errors):.0e}, {len(false)} false, {missed} missed")
        is_met &= np.max(errors) < MOST_ERROR and not (false or missed)
    return is_met


def speed():
    is_met = True
    for name, (job, periods, most) in TIMED.items():
        with tempfile.TemporaryDirectory() as folder:
            os.environ["SCANNER_CACHE_DIR"] = folder
            scanner.scan(job, f"{folder}/result.h5")
            command = [sys.executable, "-c", _CHILD, f"{folder}/result.h5", repr(periods)]
            first, *later = (float(subprocess.check_output(command)) for _ in range(3))
            del os.environ["SCANNER_CACHE_DIR"]
        print(f"{name}: {first:.1f} s, and then {min(later):.1f} s (goal {most})")
        is_met &= min(later) <= most
    return is_met


if __name__ == "__main__":
    parts = {"accuracy": accuracy, "speed": speed}
    sys.exit(not all([parts[name]() for name in sys.argv[1:] or parts]))  # noqa: C419 - all must run
