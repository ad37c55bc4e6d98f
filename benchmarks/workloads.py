"""The benchmark planes. Each map's step and Jacobian are written by hand, in lines that are both
Python and C, so that every baseline does the same arithmetic."""

from typing import NamedTuple

TRANSIENT, SAMPLES, MAX_PERIOD = 2000, 2000, 64


class Workload(NamedTuple):
    model: str
    axes: dict[str, tuple[float, float]]
    constants: dict[str, float]
    start: tuple[float, float]
    step: str  # gives next_x and next_y
    jacobian: str  # gives xx, xy, yx and yy, and may use the step's names

    def job(self, side):
        axes = {n: {"from": a, "to": b, "points": side} for n, (a, b) in self.axes.items()}
        return {"model": self.model, "axes": axes, "parameters": self.constants}

    def lines(self, *, with_jacobian):
        text = self.step + self.jacobian * with_jacobian
        constants = [f"{name} = {float(value)}" for name, value in self.constants.items()]
        return constants + [line.strip() for line in text.splitlines() if line.strip()]


_REFERENCE = Workload(
    "host-parasitoid",
    {"r": (1, 2), "b": (0.0025, 0.01)},
    {"K": 5, "T": 100, "Th": 1, "c": 0.03},
    (2.5, 1.0),
    """
    per_handling = 1 / (1 + c*x + b*Th*x*x)
    by_y = b*T*x*per_handling
    escape = exp(-by_y*y)
    growth = exp(r*(1 - x/K))*escape
    next_x = x*growth
    next_y = x*(1 - escape)
    """,
    """
    by_x = b*T*y*(1 - b*Th*x*x)*per_handling*per_handling
    xx = growth - next_x*(r/K + by_x)
    xy = -next_x*by_y
    yx = 1 - escape + x*escape*by_x
    yy = x*escape*by_y
    """,
)

WORKLOADS = {
    "reference": _REFERENCE,
    # Here 1 - exp(-u) would round the parasitoid to 0, and give a fifth of the cells wrong periods.
    "wide": _REFERENCE._replace(
        axes={"r": (0.02, 4), "b": (0.0001, 0.02)},
        step=_REFERENCE.step.replace("x*(1 - escape)", "-x*expm1(-by_y*y)"),
    ),
    "budmoth": Workload(
        "budmoth-spray",
        {"theta": (0, 1), "q": (0, 1)},
        {"r": 3.5, "k": 0.5, "b": 0.1, "c": 0.1, "d": 0.1},
        (0.5, 0.9),
        """
        p = 1 - q
        early = p*theta*exp(r*(y - x/k))
        late = p*(1 - theta)*exp(r*(y - p*x/k))
        per_early = 1 / (d + x)
        per_late = 1 / (d + p*x)
        next_x = x*(early + late)
        next_y = 1 - b + b*y - c*x*(theta*per_early + (1 - theta)*p*per_late)
        """,
        """
        xx = early + late - x*(r/k)*(early + p*late)
        xy = r*next_x
        yx = -c*d*(theta*per_early*per_early + (1 - theta)*p*per_late*per_late)
        yy = b
        """,
    ),
    "henon": Workload(
        "henon",
        {"a": (0, 2), "b": (-0.5, 0.5)},
        {},
        (0.1, 0.1),
        """
        next_x = 1 - a*x*x + y
        next_y = b*x
        """,
        """
        xx = -2*a*x
        xy = 1.0
        yx = b
        yy = 0.0
        """,
    ),
}
