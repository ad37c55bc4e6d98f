"""The compiled map against the map as it was written."""

import math

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scanner.backend.compiler import trace
from scanner.model.equations import EquationModel
from scanner.model.expression import as_expression
from scanner.model.model import as_map


def compiled(text, x, a=2.0):
    tables = {"model": {"equations": {"x": text}}, "parameters": {"a": a}}
    program = trace(as_map(EquationModel(tables, "test")), "float64")

    def step(x, a):
        return program.step(x[None], program.prepare((a,)), polynomials=True)[0]

    with jax.enable_x64(True):
        value, slope = jax.jit(lambda x, a: jax.jvp(lambda x: step(x, a), (x,), (1.0,)))(x, a)
    return float(value), float(slope)


@pytest.mark.parametrize(
    ("text", "slope_at_zero"),
    [
        ("1 - exp(-x)", 1),
        ("1 - e^(-a*x)", 2),
        ("-exp(-x) + 1", 1),
        ("exp(x) - 1", 1),
        ("1 - 1/exp(x)", 1),
        ("1 - exp(-x)*exp(-a*x)", 3),
        ("1 - exp(-x)^2", 2),
        ("3*a - a*exp(-x)*3", 6),
        ("(1 + x)/a - exp(-x)*(1 + x)/a", 0.5),
        ("a*x + 1 - exp(-x)", 3),
        ("1 - (1 + x/a)^(-a)", 1),
        ("1 - (1 + x)^(-2)", 2),
        ("1 - 1/(1 + a*x)", 2),
        ("a - a*exp(-x)*(1 - x)^3", 8),
        ("1 - 0.5^x", math.log(2)),
        ("log(1 + x)", 1),
    ],
)
def test_a_small_population_is_not_rounded_to_zero(text, slope_at_zero):
    assert compiled(text, 1e-30)[0] == pytest.approx(slope_at_zero * 1e-30, rel=1e-14, abs=0)
    as_typed = as_expression(text, "").evaluate({"x": 0.7, "a": 2.0})
    assert compiled(text, 0.7)[0] == pytest.approx(as_typed, rel=1e-14)


def test_a_negative_base_keeps_its_whole_powers():
    assert compiled("1 - (1 + x)^a", -4.0) == (-8, 6)


def test_slopes_keep_their_range():
    assert compiled("1 - exp(-x)", 100.0)[1] == pytest.approx(math.exp(-100), rel=1e-13, abs=0)
    assert compiled("1e200/x", 1e200)[1] == pytest.approx(-1e-200, rel=1e-15, abs=0)


_formulas = st.recursive(
    st.sampled_from(["x", "a", "1", "exp(-x)", "exp(a*x)", "(1 - x)^2", "1/(1 + x)"]),
    lambda inner: (
        st.tuples(inner, st.sampled_from("+--*"), inner).map(lambda p: f"({' '.join(p)})")
        | st.tuples(st.sampled_from(["sin", "cos", "tanh", "-"]), inner).map(
            "{0[0]}({0[1]})".format
        )
        | inner.map("({})/(a + x)".format)
        | inner.map("({})/a".format)
    ),
    max_leaves=6,
)


@settings(max_examples=40)
@given(_formulas, st.floats(0.1, 0.5))
def test_rewrites_keep_values_and_slopes(text, x):
    # A complex step gives the slope to rounding, with no code in common. Terms stay below 400.
    wanted = complex(as_expression(text, "").evaluate({"x": np.complex128(x + 1e-30j), "a": 2.0}))
    assert compiled(text, x) == pytest.approx((wanted.real, wanted.imag * 1e30), abs=1e-11)
