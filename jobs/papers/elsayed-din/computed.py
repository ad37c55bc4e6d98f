"""The quantities that paper.toml lists, computed afresh."""

import numpy as np

import scanner

CASES = {
    "i": ((88.14, 0.5, 0.7, 150, 500), (5.1089, 0.9538), (140, 340)),
    "ii": ((50.23, 0.4, 0.9, 0.9, 350), (0.7357, 0.325), (240, 380)),
}


def compute():
    found = {}
    for case, (parameters, start, (low, high)) in CASES.items():
        job = {
            "model": "budmoth-holling",
            "parameters": dict(zip("abcdk", parameters, strict=True)),
            "start": dict(zip("xy", start, strict=True)),
            "axes": {"r": np.arange(low, high + 0.1, 0.25)},
        }
        (point,) = scanner.bifurcations(job)
        result = scanner.scan(job, measure=["orbit", "equilibrium"], equilibrium={"ogy": "r"})
        chaotic = result["r"][result["regime"] == result.classes("regime").index("chaotic")]
        first, second = point["multipliers"]
        is_flip = point["kind"] == "flip"
        found |= {
            f"critical_{case}": point["parameters"]["r"],
            f"point_{case}": list(point["state"].values()),
            f"multipliers_{case}": [first[0], second[0]] if is_flip else first,
            f"trace_{case}": first[0] + second[0],
            f"chaos_{case}": float(chaotic[0]) if chaotic.size else "none",
            f"rank_{case}": int(result["ogy_rank"].max()),
        }
        if not is_flip and result.info()["regimes"]["quasiperiodic"]:
            found["sign"] = "positive" if point["coefficient"] > 0 else "negative"
    return found
