"""Flows with switches, events or brief stimuli: each as a job, and again for the judge."""

import math
from collections.abc import Callable
from typing import NamedTuple

from switching_judge import System

TURN = 2 * math.pi


class Plane(NamedTuple):
    model: dict | str
    axes: dict  # each one's ends
    start: dict
    system: Callable  # of the axes' values

    def job(self, side):
        axes = {name: {"from": a, "to": b, "points": side} for name, (a, b) in self.axes.items()}
        return {"model": self.model, "axes": axes, "start": self.start}


def neuron(stimulus, **sampling):
    equations = f"dv/dt = v - v^3/3 - u + {stimulus} \n du/dt = 0.08 (v + 0.7 - 0.8 u)"
    return {"equations": equations, "forcing_period": "T", **sampling}


def driven_neuron(stimulus, period, breaks):
    def rates(t, x, _, inside):
        return x[0] - x[0] ** 3 / 3 - x[1] + stimulus(t, inside), 0.08 * (x[0] + 0.7 - 0.8 * x[1])

    return System(rates, 1, period=period, breaks=[(at, None) for at in breaks])


def paced(T, A):
    return driven_neuron(lambda t, inside: A * (inside % T < 1), T, (0, 1))


def gaussian(T, A):
    return driven_neuron(lambda t, _: A * math.exp(-(((t % T - T / 2) / 0.5) ** 2)), T, [T / 2])


def synapse(T, A):
    def stimulus(t, inside):
        age = (t - T * (inside // T)) / 0.02
        return A * age * math.exp(-age)

    return driven_neuron(stimulus, T, (0, 0.02))


def integrate_and_fire(current, A):
    def rates(t, x, *_):
        return (current - x[0] + A * math.sin(TURN * t),)

    return System(rates, 0.01, period=1, resets=[(0, 1, 1, lambda x: [0])])


def chua(a, b):
    def rates(t, x, sides, _):
        corners = sides[0] * (x[0] + 1) - sides[1] * (x[0] - 1)
        diode = -0.714 * x[0] + 0.5 * (0.714 - 1.143) * corners
        return a * (x[1] - x[0] - diode), x[0] - x[1] + x[2], -b * x[1]

    return System(rates, 0.05, [(0, -1), (0, 1)])


def sprayed(ET, tau):
    def rates(t, x, *_):
        eaten = 0.19 * x[0] * x[1] / (1 + 0.19 * x[0])
        return x[0] * (1 - x[0] / 52) - eaten, 0.45 * eaten - 0.36 * x[1]

    return System(rates, 0.2, resets=[(0, ET, 1, lambda x: (x[0] / 2, x[1] + tau))])


def threshold_pest(ET, season):
    def rates(t, x, sides, _):
        (pest, enemy), is_on = x, sides[0] > 0
        eaten = 2 * pest * enemy / (0.3 + pest)
        growth = (1 + season * math.sin(t)) * pest * (1 - pest)
        return growth - eaten - is_on * pest, eaten - (1 + 0.2 * is_on) * enemy

    return System(rates, 0.1, [(0, ET)], TURN)


def rubbing(w, F):
    def rates(t, x, sides, _):
        return x[1], -x[0] - 0.05 * x[1] - F * sides[0] + math.cos(w * t)

    return System(rates, 0.1, [(1, 0)], TURN / w)


def belt(speed, fall):
    def rates(t, x, sides, _):
        return x[1], -x[0] - 0.1 * x[1] - sides[0] / (1 + fall * sides[0] * (x[1] - speed))

    return System(rates, 0.1, [(1, speed)])


def impacts(w, gap):
    def rates(t, x, *_):
        return x[1], -x[0] - 0.1 * x[1] + math.cos(w * t)

    return System(rates, 0.05, period=TURN / w, resets=[(0, gap, 1, lambda x: (gap, -0.8 * x[1]))])


def spray_and_release(T, release):
    def rates(t, x, *_):
        eaten = 2 * x[0] * x[1] / (0.3 + x[0])
        return x[0] * (1 - x[0]) - eaten, eaten - x[1]

    spray, enemies = (lambda x: (0.6 * x[0], 0.9 * x[1])), (lambda x: (x[0], x[1] + release))
    return System(rates, 0.5, period=T, breaks=[(0.3 * T, spray), (0.8 * T, enemies)])


REST = {"v": -1.2, "u": -0.62}
PLANES = {
    "Paced neuron": Plane(
        neuron("if(mod(t, T) < 1, A, 0)", section={"crossing": "v"}),
        {"T": (15, 160), "A": (0.4, 1.5)}, REST, paced,
    ),
    "Gaussian stimulus": Plane(
        neuron("A exp(-((mod(t, T) - T/2)/0.5)^2)"),
        {"T": (15, 200), "A": (0.5, 1.5)}, REST, gaussian,
    ),
    "Brief synapse": Plane(
        neuron("A (mod(t, T)/0.02) exp(-mod(t, T)/0.02)"),
        {"T": (15, 300), "A": (20, 60)}, REST, synapse,
    ),
    "Integrate and fire": Plane(
        {"equations": "dv/dt = -v + I + A sin(2 pi t)", "forcing_period": 1,
         "section": {"crossing": "v - 1"}, "pulse": {"v": 0}},
        {"I": (0.92, 2), "A": (0.6, 2.5)}, {"v": 0}, integrate_and_fire,
    ),
    "Chua's circuit": Plane(
        {"equations": """
            dx/dt = a (y - x - (-0.714 x + 0.5 (-1.143 + 0.714) (abs(x + 1) - abs(x - 1))))
            dy/dt = x - y + z
            dz/dt = -b y"""},
        {"a": (6, 10), "b": (14, 18)}, {"x": 0.7, "y": 0, "z": 0}, chua,
    ),
    "Spray at a threshold": Plane(
        {"equations": """
            dx/dt = x (1 - x/52) - 0.19 x y/(1 + 0.19 x)
            dy/dt = 0.45*0.19 x y/(1 + 0.19 x) - 0.36 y""",
         "populations": ["x", "y"], "section": {"crossing": "x - ET"},
         "pulse": {"x": "x/2", "y": "y + tau"}},
        {"ET": (5, 50), "tau": (0, 15)}, {"x": 4, "y": 3}, sprayed,
    ),
    "Threshold pest": Plane(
        "threshold-pest", {"ET": (0.3, 0.9), "season": (0, 1)}, {}, threshold_pest
    ),
    "Dry friction": Plane(
        {"equations": "dx/dt = v \n dv/dt = -x - 0.05 v - F sign(v) + cos(w t)",
         "forcing_period": "2 pi/w"},
        {"w": (0.15, 1.6), "F": (0.1, 1.15)}, {"x": 0.1, "v": 0}, rubbing,
    ),
    "Block on a belt": Plane(
        {"equations": "dx/dt = v \n dv/dt = -x - 0.1 v - sign(v - V)/(1 + fall abs(v - V))"},
        {"V": (0.05, 2.5), "fall": (0.3, 4)}, {"x": 0, "v": 0}, belt,
    ),
    "Impacts": Plane(
        {"equations": "dx/dt = v \n dv/dt = -x - 0.1 v + cos(w t)", "forcing_period": "2 pi/w",
         "events": [{"name": "impact", "when": "x - gap", "set": {"v": "-0.8 v"}}]},
        {"w": (1.5, 4.5), "gap": (0, 0.4)}, {"x": -0.5, "v": 0}, impacts,
    ),
    "Spray and release": Plane(
        {"equations": """
            dx/dt = x (1 - x) - 2 x y/(0.3 + x)
            dy/dt = 2 x y/(0.3 + x) - y""",
         "forcing_period": "T",
         "events": [{"at": "0.3 T", "set": {"x": "0.6 x", "y": "0.9 y"}},
                    {"at": "0.8 T", "set": {"y": "y + release"}}]},
        {"T": (2, 14), "release": (0.01, 0.6)}, {"x": 0.5, "y": 0.2}, spray_and_release,
    ),
}  # fmt: skip
