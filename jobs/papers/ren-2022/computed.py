"""The quantities that paper.toml lists, computed afresh."""

import numpy as np

import scanner

MODEL = {"model": "budmoth-spray"}
DOSES = np.linspace(0, 1, 1001)


def compute():
    flip, torus = {"theta": 0.8, "r": 3.1}, {"c": 0.75, "theta": 0.1, "r": 6}
    first, second = (1 - q for q in reversed(doses("neimark-sacker", **torus)))
    early, late = {"r": 2.5, "theta": 0.2}, {"r": 2.5, "theta": 0.8}
    below = equilibria({"q": [0.1]}, **late)
    timing = equilibria({"q": [0.2, 0.5, 0.8], "theta": np.linspace(0, 1, 101)}, r=3)
    return {
        "extinction": doses("branch", r=1)[0],
        "flip": 1 - doses("flip", **flip)[0],
        "flip_point": fixed_point(0.535, **flip),
        "torus": first,
        "second_torus": second,
        "torus_point": fixed_point(0.4, **torus),
        "response_1": response(r=1),
        "response_3": response(r=3),
        "late_spray": response(r=3, theta=1),
        "best_timing": float(timing["theta"][timing["equilibrium_N"].argmin(axis=1)].min()),
        "stable_early": doses("flip", **early)[0],
        "turning": doses("turning", **early)[0],
        "stable_late": doses("flip", **late)[0],
        "below_threshold": "stable" if below["spectral_radius"][0] < 1 else "unstable",
        "turning_trend": turning_trend(),
    }


def doses(kind, **parameters):
    found = scanner.bifurcations(
        MODEL, axes={"q": [0, 1]}, parameters=parameters, turning=kind == "turning"
    )
    return [point["parameters"]["q"] for point in found if point["kind"] == kind]


def equilibria(axes, **parameters):
    return scanner.scan(MODEL, measure="paradox", axes=axes, parameters=parameters)


def fixed_point(p, **parameters):
    result = equilibria({"q": [1 - p]}, **parameters)
    return [result[f"equilibrium_{name}"].item() for name in "NQ"]


def response(**parameters):
    slopes = equilibria({"q": DOSES}, **parameters)["sensitivity"]
    rises = slopes[np.isfinite(slopes)] > 0
    changes = np.append(True, rises[1:] != rises[:-1])
    return ", then ".join("rises" if up else "falls" for up in rises[changes])


def turning_trend():
    result = scanner.scan(
        model="budmoth-multispray",
        measure="paradox",
        axes={"q": DOSES, "dtheta": [0.05, 0.1, 0.15, 0.2], "m": [1, 2, 3, 4]},
        parameters={"b": 0.2, "k": 1, "sprays": 4} | {f"q{i}": f"q*(m >= {i})" for i in (2, 3, 4)},
    )
    turning = DOSES[np.nanargmax(result["equilibrium_N"], axis=0)]
    falls = all((np.diff(turning, axis=axis) < 0).all() for axis in (0, 1))
    return "falls" if falls else "does not always fall"
