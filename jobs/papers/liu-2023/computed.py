"""The quantities that paper.toml lists, computed afresh."""

import jax
import numpy as np

import scanner

MODEL = {"model": "host-parasitoid"}
PORTRAITS = (0.0025, 0.00295, 0.004526, 0.005018, 0.005418, 0.005782, 0.007825, 0.008902)


def compute():
    found = flip() | torus() | along_b() | basins()
    axes = {"r": np.linspace(0.02, 4, 160), "b": np.linspace(0.0001, 0.02, 160)}
    escapes = scanner.scan(MODEL, axes=axes).info()["regimes"]["divergent"]
    return found | {"unbounded": "present" if escapes else "none"}


def equilibria(r, **parameters):
    result = scanner.scan(MODEL, measure="equilibrium", axes={"r": r}, parameters=parameters)
    return {field: result[field].tolist() for field in result}


def slope(field, point, **parameters):
    r, step = point["parameters"]["r"], 1e-5
    below, above = equilibria([r - step, r + step], **parameters)[field]
    return (above - below) / (2 * step)


def paper_scale(point, **parameters):
    """|v|^2 for the paper's eigenvector v = (J12, multiplier - J11), where the scanner's is 1."""
    model = scanner.list_models()[MODEL["model"]]
    values = model.describe()["parameters"] | parameters | point["parameters"]
    with jax.enable_x64(True):
        state = tuple(point["state"].values())
        j11, j12 = map(float, jax.grad(lambda s: model.step(s, values)[0])(state))
    return j12**2 + abs(complex(*point["multipliers"][0]) - j11) ** 2


def flip():
    fixed = {"K": 3, "b": 0.0015}
    (point,) = scanner.bifurcations(MODEL, axes={"r": [1.8, 2.8]}, parameters=fixed)
    printed = equilibria([2.15], **fixed)
    return {
        "flip": point["parameters"]["r"],
        "flip_point": printed["equilibrium_x"] + printed["equilibrium_y"],
        "alpha1": slope("multiplier1_real", point, **fixed),
        "alpha2": point["coefficient"] * paper_scale(point, **fixed),
        "flip_kind": point["criticality"],
    }


def torus():
    (point,) = scanner.bifurcations(MODEL, axes={"r": [1, 2]}, parameters={"b": 0.003})
    printed = equilibria([1.303], b=0.003)
    return {
        "torus": point["parameters"]["r"],
        "torus_point": printed["equilibrium_x"] + printed["equilibrium_y"],
        "multiplier": printed["multiplier1_real"] + printed["multiplier1_imag"],
        "theta": point["coefficient"] * paper_scale(point, b=0.003) / 4,
        "torus_kind": point["criticality"],
        "modulus_slope": slope("spectral_radius", point, b=0.003),
    }


def along_b():
    b = [0.005522, *PORTRAITS]
    result = scanner.scan(MODEL, axes={"b": b}, orbit={"max_period": 256, "transient": 20_000})
    names = [
        f"period {period}" if period else result.classes("regime")[regime]
        for period, regime in zip(result["period"], result["regime"], strict=True)
    ]
    return {
        "torus_b": scanner.bifurcations(MODEL, axes={"b": [0.0025, 0.01]})[0]["parameters"]["b"],
        "five_appears": end_of_period_five(0.004526, 0.004),
        "five_returns": end_of_period_five(0.007825, 0.0074),
        "five_ends": end_of_period_five(0.007825, 0.0082),
        "after_cascade": names[0],
        **{f"portrait_{letter}": name for letter, name in zip("abcdefgh", names[1:], strict=True)},
    }


def end_of_period_five(inside, outside):
    """Follow the cycle outwards, three times, each on a finer grid."""
    start = {}
    for _ in range(3):
        b = np.linspace(inside, outside, 101)
        tables = {"orbit": {"follow": "b", "transient": 20_000}, "trajectory": {"points": 1}}
        result = scanner.scan(MODEL, measure="trajectory", axes={"b": b}, start=start, **tables)
        last = np.flatnonzero(result["period"] != 5)[0] - 1
        inside, outside = b[last : last + 2].tolist()
        start = {name: result[f"trajectory_{name}"][last, 0] for name in "xy"}
    return round((inside + outside) / 2, 8)


def basins():
    found, centres = {}, np.linspace(0.025, 4.975, 100)
    for name, r, b in (("p1", 1.438, 0.00586), ("p2", 1.492, 0.007585)):
        result = scanner.scan(MODEL, axes={"x": centres, "y": centres}, parameters={"r": r, "b": b})
        listed = scanner.attractors(result)
        found[f"cycles_{name}"] = [item["period"] for item in listed if item["period"]]
        others = [f"{a['kind']}, {a['pieces']} bands" for a in listed if not a["period"]]
        found[f"others_{name}"] = "; ".join(others) or "none"
    return found
