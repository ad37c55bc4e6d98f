"""Steep switches in their usual spellings, and their slopes, against mpmath."""

import math
import re

import mpmath
import numpy as np
import pytest
from helpers import regimes, scan_map

import scanner
from scanner.backend.compiler import trace
from scanner.backend.engine import Engine
from scanner.backend.host import Host
from scanner.job.reading import read_job
from scanner.measures.equilibrium.responses import jacobian
from scanner.measures.iterating import jump
from scanner.model.equations import EquationModel
from scanner.model.model import as_map

SWITCHES = [
    "1/(1 + exp(a*x))",
    "1 - 1/(1 + exp(a*x))",
    "exp(a*x)/(1 + exp(a*x))",
    "exp(a*x)*(1 + exp(a*x))^(-1)",
    "exp(a*x)*(3/(1 + exp(a*x)))",
    "exp(a*x)/(exp(a*x) + exp(a*(1 - x)))",
    "2*exp(-a*x)/(2*exp(-a*x) + exp(-a) + 3*exp(-2*a*x^2))",
    "(exp(a*x) - exp(-a*x))/(exp(a*x) + exp(-a*x))",
    "(exp(2*a*x) - 1)/(exp(2*a*x) + 1)",
    "sinh(a*x)/cosh(a*x)",
    "1/cosh(a*x)^2",
    "x/(exp(a*x) - 1)",
    "x/exp(a*x)",
    "1/(1 + 10^(a*x))",
    "(1 + 2*exp(a*x))^(-0.5)",
    "exp(a*x)/sqrt(1 + exp(2*a*x))",
    "log(1 + exp(a*x))/a",
    "log(exp(a*x) + exp(-2*a*x))/a",
    "log(cosh(a*x))/a",
    "abs(x)^a/(0.8^a + abs(x)^a)",
    "x^41/(1 + x^40)",
    "x/(1 + x^2)^a",
    "x/(1 + 0*exp(a*x))",
    "exp(-exp(-a*x))",
    "tanh(exp(a*x - 2))",
    "1 - exp(a*x)/(1 + exp(a*x))",
    "1 - (1 + a*x^2)/(1 + 2*a*x^2)",
    "1 - exp(-a*x^2)/(1 + a*x^2)",
    "3*(a*x)^6/(2 + (a*x)^6)",
    "1 - 1/(1 + (a*x)^4)",
]
NAMES = "exp log sqrt sinh cosh tanh"


def exact(text, x, a):
    """A central difference, at so many digits that a slope of 1e-330 beside a value of 1 shows."""
    functions = {name: getattr(mpmath, name) for name in NAMES.split()}
    if "exp(exp" in text.replace("-", "") or "tanh(exp" in text:  # 2,000 e-folds are as good as any
        functions["exp"] = lambda u: mpmath.exp(max(min(u, 2000), -2000))

    def value(x):
        return eval(text.replace("^", "**"), functions, {"x": x, "a": mpmath.mpf(a)})

    with mpmath.workdps(420):
        x, h = mpmath.mpf(x), mpmath.mpf(10) ** -40
        return float(value(x)), float((value(x + h) - value(x - h)) / (2 * h))


def program_of(texts, precision="float64"):
    equations = {f"x{i}": re.sub(r"\bx\b", f"x{i}", text) for i, text in texts}
    model = EquationModel({"model": {"equations": equations}, "parameters": {"a": 1}}, "test")
    return trace(as_map(model), precision)


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("first", range(0, len(SWITCHES), 5))
def test_values_and_slopes_over_the_whole_range(first, precision):
    texts = SWITCHES[first : first + 5]
    grid = np.meshgrid(
        [0.5, 3, 40, 700, 712, 5000], [-3, -1, -0.3, 1e-3, 0.03, 0.4, 0.9, 1, 1.1, 9]
    )
    a, x = (np.ravel(values).astype(precision) for values in grid)
    engine, states = Engine(program_of(enumerate(texts), precision), Host()), np.tile(x, (5, 1))
    values = engine.run(jump, a[None], (states,), (1,))
    slopes = engine.run(jacobian, a[None], (states,))
    limits, wrong = np.finfo(precision), []
    for row, text in enumerate(texts):
        for cell in range(a.size):
            wanted = exact(text, float(x[cell]), float(a[cell]))
            # Rounding a*x moves an exponential by that many roundings, and the exponents here are
            # up to a few times that. Near 0, terms of up to 1/x cancel, as they do when typed.
            share = 16 * float(limits.eps) * (4 + float(a[cell]) * (1 + abs(float(x[cell]))))
            cancelled = share / abs(float(x[cell])) if abs(a[cell] * x[cell]) < 1 else 0
            floor = 1e4 * float(limits.tiny * a[cell]) + cancelled
            for found, true in zip(
                (values[row, cell], slopes[row, row, cell]), wanted, strict=True
            ):
                is_right = abs(float(found) - true) <= share * abs(true) + floor
                if abs(true) < float(limits.max) / 1e4 and not is_right:
                    wrong.append(f"{text} at a = {a[cell]}, x = {x[cell]}: {found}, not {true}")
    assert not wrong, "\n".join(wrong)


@pytest.mark.parametrize("backend", ["auto", "opencl"])
def test_a_steep_switch_keeps_its_fixed_point_and_its_exponent(backend, request):
    if backend == "opencl":
        request.getfixturevalue("pocl")
    gains = [100, 700, 710, 1000]
    options = {"device": "cpu", "backend": backend}
    result = scan_map({"x": "1 - 1/(1 + exp(b*x))"}, {"b": gains}, {"x": 0.9}, **options)
    assert result["period"].tolist() == [1] * 4 and result["mean_x"].tolist() == [1] * 4
    # The slope at 1 is b exp(-b). Below the least float, it counts as superstable.
    wanted = [math.log(100) - 100, math.log(700) - 700]
    assert result["lyapunov"][:2] == pytest.approx(wanted, abs=1e-11)
    assert result["lyapunov"][3] == -np.inf


def test_a_switch_that_is_off_leaves_the_slope_alone():
    result = scan_map({"x": "0.5*x + 1 + 1/(1 + exp(b*x))"}, {"b": [350, 400, 1000]}, {"x": 0.9})
    assert result["lyapunov"] == pytest.approx([math.log(0.5)] * 3, abs=1e-14)


def test_an_exponent_that_cannot_be_computed_is_no_number():
    """Every orbit stays on 0, where the root has no derivative."""
    result = scan_map({"x": "a*sqrt(x)"}, {"a": [0.5, 0.6]}, {"x": 0})
    assert regimes(result) == ["undecided"] * 2 and np.isnan(result["lyapunov"]).all()
    found = scanner.orbit(result.job, "orbit.png", parameters={"a": 0.5})
    assert found["lyapunov"] is None


@pytest.mark.parametrize(
    ("text", "slope"),
    [
        ("hypot(x, 1)", math.sqrt(0.5)),
        ("hypot(a, x)", math.sqrt(0.5)),
        ("max(x, 1) + min(x, 1)", 1),
        ("max(x - 1, 0) - max(1 - x, 0)", 1),
        ("max(x, 1) - max(-x, -1)", 1),
        ("3*max(x - 1, 0) + 2*min(x - 1, 0)", 3),
        ("min(x, 1)", 1),
    ],
)
def test_two_sides_of_one_kink_do_not_both_count(text, slope):
    engine = Engine(program_of([(0, text)]), Host())
    assert engine.run(jacobian, np.ones((1, 1)), (np.ones((1, 1)),)).item() == pytest.approx(slope)


@pytest.mark.parametrize("name", scanner.list_models())
def test_no_built_in_map_pays_for_the_wide_range(name):
    """Mackey and Glass's quotient needs it, since its power may be of any steepness."""
    program = trace(read_job({"model": name}, {}, 0).model, "float64")
    program = getattr(program, "ordinary", program)
    parts = program._parts.every if program.flow else [program]
    assert any(part._plan.wide for part in parts) == (name == "mackey-glass")
