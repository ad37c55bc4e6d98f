"""Equations as papers and other programs write them."""

import math
from pathlib import Path

import mpmath
import numpy as np
import pytest
from helpers import run
from hypothesis import given
from hypothesis import strategies as st

import scanner
from benchmarks.notation import PRINTERS, trial
from scanner import InputError
from scanner.job.reading import read_job
from scanner.model.expression import as_expression
from scanner.model.names import Scope

VALUES = {"x": 0.3, "y": -2.0, "r": 3.5, "a": 2.0, "b": 5.0, "alpha": 0.7, "theta1": 0.25}
SCOPE = Scope(VALUES, ("x", "y"))
x, y, r, a, b, alpha, theta1 = VALUES.values()


def parsed(text):
    expression = as_expression(text, "here", SCOPE)
    expression.require_names(VALUES, "")
    return expression


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("r x (1 - x)", r * x * (1 - x)),
        ("2x + 2π + (a)(b) + r(1 - x)", 2 * x + 2 * math.pi + a * b + r * (1 - x)),
        ("2e^x - 2e-1", 2 * math.exp(x) - 0.2),
        ("a x^2 y + x²y + x^2(1 - x)", (a + 1) * x * x * y + x * x * (1 - x)),
        ("a x/b", a * x / b),
        (
            "np.sin(np.pi*x) + math.exp(x) + jnp.maximum(x, y)",
            math.sin(math.pi * x) + math.exp(x) + x,
        ),
        ("r.*x.*(1 - x)./a + x.^2 + 1./a;", r * x * (1 - x) / a + x * x + 1 / a),
        (
            "Sin[Pi x] + E^x + Abs[y] + Mod[y, 3] + ArcTan[x]",
            math.sin(math.pi * x) + math.exp(x) + 3 + math.atan(x),
        ),
        ("x + r mod 1", 0.8),
        ("x + r (mod 2π)", 3.8),
        ("a x mod 0.25 == 0.35", 0),
        ("b mod(r, 2)", 7.5),
        ("(x > 0 && y > 0) + 2(x > 0 || y > 0) + 4(x ~= y) + 8(!(x > 1))", 14),
        ("x > 0 ? a : b", a),
        ("1 - a|y| + ||y| - 3| + |x||y|", -2 + 0.6),
        ("ifelse(x < 0, 1, 2) + If[x < 0, 10, 20]", 22),
        ("piecewise(x < 0, 1, x < 1, 2, 3)", 2),
        ("piecewise(1, x < 0, 2, x < 0.1, 3)", 3),
        ("Piecewise[{{1, x < 0}, {2, x < 1}}, 3] + Piecewise[{{1, x < 0}}]", 2),
        ("Piecewise((1, x < 0), (2, True)) + Which[x < 0, 10, True, 20]", 22),
        ("heaviside(x) + heaviside(0*x) + np.heaviside(0*x, 3) + UnitStep[0 x] + frac(-x)", 6.2),
        (
            r"\frac{r x_n}{1 + x_{n}^{2}} \left( 1 - \alpha e^{-a x_t} \right)",
            r * x / (1 + x * x) * (1 - alpha * math.exp(-a * x)),
        ),
        (
            r"\frac12 \cdot \theta_1 \times \sqrt{b} + \theta_{1}",
            theta1 * math.sqrt(b) / 2 + theta1,
        ),
        (
            r"x - \frac{a}{2\pi}\sin(2\pi x) \pmod{1}",
            (x - a / 2 / math.pi * math.sin(2 * math.pi * x)) % 1,
        ),
        (r"x + y, \quad \text{mod } 1.", 0.3),
        (
            r"a \sin x \cos y + \sin^2(x) + \left| y \right| + \lfloor r \rfloor",
            a * math.sin(x) * math.cos(y) + math.sin(x) ** 2 + 5,
        ),
        (
            r"\begin{cases} a x, & 0 \le x < 0.25 \\ b x & \text{if } x < 1, \\"
            r"0 & \text{otherwise} \end{cases}",
            b * x,
        ),
        (
            r"\sqrt[3]{y} + \sqrt[5]{y} + \sqrt[a]{b} + ∛b",
            -(2 ** (1 / 3)) - 2**0.2 + b**0.5 + b ** (1 / 3),
        ),
        (r"\left| x \left| y + 1 \right| - r \right| + x^{2}_{n}", r - x + x * x),
        (r"\log_2 b + \log_{10}(b) + \[Alpha]", math.log2(b) + math.log10(b) + alpha),
        ("~(x > 1).*b + a + ...\n !(x < 1)*r + 10(!x > 1)", b + a + 10),
        ("ceil(gamma(a)) + floor(gamma(b)) + atan2(ceil(-x), y)", 25 + math.pi),
        ("theta[1] + theta(1)", 2 * theta1),
        ("r xₙ(1 − x(n)) + y[t] + eˣ", r * x * (1 - x) + y + math.exp(x)),
    ],
    ids=lambda value: str(value)[:24],
)
def test_values(text, expected):
    assert parsed(text).evaluate(VALUES) == pytest.approx(expected, rel=1e-14)  # some roundings


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1/2x", ["(1/2)*x", "1/(2*x)"]),
        ("a/b(1 + x)", ["(a/b)*(1 + x)", "a/(b*(1 + x))"]),
        ("rx(1 - x)", ["one name", "r*x"]),
        ("2πx", ["one name", "pi*x"]),
        ("rx_n", ["one name", "r*x_n"]),
        ("e^-a x", ["(e^(-a))*x", "e^((-a)*x)"]),
        ("e^2x", ["(e^2)*x", "e^(2*x)"]),
        ("(1 - x)2", ["*2", "^2"]),
        ("sin a x", ["sin(a)*x", "sin(a*x)"]),
        ("x mod 1 + y", ["mod(x, 1) + ...", "mod(x, 1 + ...)"]),
        ("x(1) + x(2)", ["x*1", "an element"]),
        ("r[n] x", ["no state variable"]),
        ("x[n/2]", ["x[n-2]"]),
        ("x[n-a]", ["whole number"]),
        ("x[n+2]", ["from the new value"]),
        ("f(x)", ['"f(u)"', "[model.let]"]),
        ("np.random.normal(0, 1)", ["randn()"]),
        ("(x > 0) | (y > 0) | (a > 0)", ["write ||"]),
        ("x + xi_n", ["randn()"]),
        ("x!", ["gamma(x + 1)"]),
        ("E^2", ["unknown name 'E'"]),
        ("i*x", ['complex = ["z"]']),
        ("sin", ["sin(x)"]),
        ("Log[2, x]", ["takes 1"]),
        (r"x - \bar{x}", ["x_bar", "name of its own"]),
        (r"\overline{x + y}", ["complex model"]),
        (r"a (x^* - x)", ["x_star"]),
        ("a (x* - x)", ["x_star"]),
        ("(x - a)^+ + b", ["max(x, 0)"]),
        ("a_{-1} x", ["subscript"]),
        ("(x + y)_{n-1}", ["subscript"]),
        (r"\log_{1/2} x", ["log"]),
        (r"\gamma (1 - x)", ["[parameters]"]),
        (r"r x \quad x > 0", ["remark"]),
        ("r x (1 - x)   (2)", ["equation's number"]),
        (r"- x \bmod 1", ["-mod(a, b)"]),
        (r"x \bmod a \bmod b", ["mod(x, a) mod"]),
        (r"\left\{ 2 x_{n} \right\}", ["frac(...)"]),
        ("HeavisideTheta[x, y]", ["product of two"]),
        ("2½ x", ["mixed number"]),
        (r"5\% x", ["percentage"]),
        (r"\frac{d x}{d t}", ["only on the left"]),
        ("x.^2.^3", ["(a^b)^c"]),
        ("1.0d-3", ["power of ten"]),
        (r"2*a\x", ["b/a"]),
        ("a*not(x > 1) + b", ["two readings"]),
        ("~x + y", ["two readings"]),
        ("x[-1 + n]", ["another time"]),
        ("x(t - 2 a)", ["another time"]),
        ("x[[2]] + y", ["element"]),
        ("x[-1]", ["element"]),
        ("np.random.gamma(2)", ["randn()"]),
        ("u[3]", ["u3"]),
        ("piecewise(x, a, b)", ["tests from its values"]),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_refusal_shows_both_readings_or_the_remedy(text, words):
    with pytest.raises(InputError) as caught:
        parsed(text)
    assert all(word in str(caught.value) for word in words), caught.value


def test_generated_expressions_are_never_misread():
    tally, misread = trial(250, seed=2)
    assert not misread
    assert all(tally[name, "same"] > 2 * tally[name, "refused"] for name in PRINTERS)


def typed(equations, start, **tables):
    return read_job({"model": {"equations": equations}, "start": start} | tables, {}, 0)


def test_accents_and_variants_are_names_of_their_own():
    values = {"xbar": 1, "x_hat": 2, "x_star": 3, "phi": 4, "varphi": 5, "alpha_tilde_1": 6}
    text = r"x = \bar x + \hat{x} x^{\ast} + \phi/\varphi + \tilde{\alpha}_1"
    understood = typed(text, {"x": 0}, parameters=values).model.equations
    plain = "x = xbar + x_hat x_star + phi/varphi + alpha_tilde_1"
    assert understood == typed(plain, {"x": 0}, parameters=values).model.equations


def test_a_bar_conjugates_only_in_a_complex_model():
    def understood(right):
        model = {"equations": {"z": right, "x": "x"}, "complex": "z"}
        tables = {"start": {"z": 0, "x": 0}, "parameters": {"c": "i", "x_bar": 1}}
        return read_job({"model": model} | tables, {}, 0).model.equations

    found = understood(r"\bar{z}_n + \overline{z^2} + \bar c + \bar{x}")
    assert found == understood("conj(z) + conj(z^2) + conj(c) + x_bar")


@pytest.mark.parametrize(
    "equations",
    [
        "{u1'[t] == u2[t], u2'[t] == -p1 u1[t]}",
        "D[u1[t], t] == u2[t]\nu2'(t) = -p1 u1(t)",
        "du[1] = u[2]\ndu[2] = -p[1]*u[1]",
        "% An oscillator\ndudt(1) = u(2); % the speed\ndudt(2,1) = -p(1)*u(1);",
        "du1dt = u2\ndu2_dt = -p1*u1",
        "u1dot = u2\nu2_dot = -p1*u1",
    ],
)
def test_rates_as_people_write_them(equations):
    given = {"start": {"u1": 1, "u2": 0}, "parameters": {"p1": 2}}
    job, plain = typed(equations, **given), typed("du1/dt = u2\ndu2/dt = -p1 u1", **given)
    assert job.fingerprint == read_job(job.describe(), {}, 0).fingerprint == plain.fingerprint


def test_a_map_may_still_have_a_variable_called_like_a_rate():
    job = typed("dNdt = N dNdt", {"dNdt": 1}, parameters={"N": 0.5})
    assert job.model.variables == ("dNdt",) and not job.model.flow


def test_primes_alone_and_a_lone_e_are_remarked_on(caplog):
    typed("x[n+1] = e^x \n y' = x", {"x": 0, "y": 0})
    assert not caplog.text
    typed("x = e x", {"x": 0})
    assert "e is read as 2.71828" in caplog.text
    output = run("scan", "-e", "x' = a x", "--axis", "a=0.5", "--set", "x=1").output
    assert "iterated as a map" in output.splitlines()[0] and "dx/dt" in output.splitlines()[0]


_TREES = st.recursive(
    st.sampled_from(["x", "y", "r", "2", "0.5", "1e-07", "pi"]),
    lambda inner: (
        st.tuples(inner, st.sampled_from([*"+-*/^<%", "==", "and", "or"]), inner).map(
            lambda parts: "({}) {} ({})".format(*parts)
        )
        | st.tuples(st.sampled_from(["-", "not ", "sin", "gamma"]), inner).map(
            "{0[0]}({0[1]})".format
        )
        | st.tuples(inner, inner, inner).map("({0[0]}) if ({0[1]}) else ({0[2]})".format)
        | st.tuples(inner, inner, inner).map("max({0[0]}, {0[1]}, {0[2]})".format)
    ),
    max_leaves=10,
)


@given(_TREES)
def test_what_is_printed_parses_to_the_same(text):
    expression = parsed(text)
    assert parsed(expression.text).canonical == expression.canonical


PIECES = [*"x y r n 1 2. ( ) [ ] { } | ' , + - ^ / = ; & _ mod sin if piecewise".split(), " ", "\n"]  # noqa: SIM905
PIECES += [r"\frac", r"\begin{cases}", r"\end{cases}", r"\\", "x[n-1]", "rand()", "np."]


@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_is_a_model_or_an_input_error(text):
    tables = {"axes": {"r": [1]}, "start": {"x": 0.5, "y": 0.5}}
    try:
        job = read_job({"model": {"equations": f"y' = r y\nx' = {text}"}}, tables)
    except InputError:
        return
    assert read_job(job.describe(), {}).fingerprint == job.fingerprint


HENON = [
    "x' = 1 - a x^2 + y\ny' = b x",
    "x(t+1) = 1 - a*x(t).^2 + y(t); y(t+1) = b*x(t);  # MATLAB",
    "{x[n + 1] == 1 - a x[n]^2 + y[n],\n y[n + 1] == b x[n]}",
    "x[k] = 1 - a*x[k-1]**2\n    + y[k-1]\ny[k] = b*x[k-1]",
    "xₙ₊₁ = 1 − a xₙ² + yₙ, yₙ₊₁ = b xₙ.",
    r"\begin{align} x_{n+1} &= 1 - a x_n^2 + y_n, \\ y_{n+1} &= b x_n. \tag{1} \end{align}",
    r"$$\begin{cases} x_{n+1} = 1 - a x_n^2 + y_n \\ y_{n+1} = b x_n \end{cases}$$",
    r"\[\left\{\begin{array}{l} x \mapsto 1 - a x^{2} + y \\ y \to b x \end{array}\right.\]",
    {"x[n+1]": "1 - a*x[n]^2 + y[n]", "y'": "b*x"},
]


@pytest.mark.parametrize("equations", HENON, ids=range(len(HENON)))
def test_every_way_of_writing_a_system_is_one_job(equations):
    tables = {"axes": {"a": [1], "b": [0.3]}, "start": {"x": 0, "y": 0}}
    plain = read_job({"model": {"equations": {"x": "1 - a*x^2 + y", "y": "b*x"}}}, tables)
    job = read_job({"model": {"equations": equations}}, tables)
    assert job.fingerprint == read_job(job.describe(), {}).fingerprint == plain.fingerprint


def test_a_job_pasted_with_its_fence_its_latex_and_bare_keys():
    Path("job.toml").write_text(
        'Try this:\n\n```toml\n[model.equations]\nx[n+1] = "\\frac{\\beta f(x_n)}{2}"\n'
        '[model.let]\nf(u) = "u (1 - u)"\n[axes]\nbeta = [5]\n[start]\nx = 0.3\n```\nIt works.\n'
    )
    assert scanner.scan("job.toml")["mean_x"][0] == pytest.approx(0.6, rel=1e-14)


@pytest.mark.parametrize("name", ["gamma", "rand", "n", "t", "i", "Pi", "E", "frac", "re", "x_n"])
def test_a_jobs_own_name_wins(name, caplog):
    tables = {"axes": {name: [2.5]}, "start": {"x": 0.3}}
    job = read_job({"model": {"equations": {"x": f"{name}*x*(1 - x) + {name}^x"}}}, tables)
    assert job.model.variables == ("x",) and job.model.parameters == (name,) and not caplog.text


def test_functions_of_ones_own_are_checked():
    def read(let):
        model = {"equations": "x' = f(x)", "let": let}
        return read_job({"model": model}, {"axes": {"x": [1]}})

    doubling = {f"g{k}(u)": f"g{k + 1}(u) + g{k + 1}(u)" for k in range(40)} | {"g40(u)": "u"}
    for let, message in (
        ({"f(u)": "f(u)"}, "in terms of itself"),
        ({"f(u, v)": "u v"}, "takes 2"),
        ({"f(u)": "v"}, "unknown name 'v'"),
        (doubling | {"f(u)": "g0(u)"}, "limit of 20,000"),
    ):
        with pytest.raises(InputError, match=message):
            read(let)


def test_special_functions_and_their_slopes():
    points = np.array([-3.5, -0.25, 1e-5, 0.5, 1, 2.7, 9.99, 10.01, 25, 150])
    equations = {"x": "gamma(x)", "y": "lgamma(y)", "z": "erf(z)"}
    from scanner.backend.pool import cpu_engine
    from scanner.measures.equilibrium.responses import jacobian
    from scanner.measures.iterating import jump

    job = read_job({"model": {"equations": equations}}, {"axes": {name: [1] for name in "xyz"}})
    engine, given = (
        cpu_engine(job.model, "float64"),
        (np.zeros((1, 10)), (np.tile(points, (3, 1)),)),
    )
    values, slopes = engine.run(jump, *given, (1,)), engine.run(jacobian, *given)
    for row, function in enumerate(
        (mpmath.gamma, lambda u: mpmath.log(abs(mpmath.gamma(u))), mpmath.erf)
    ):
        wanted = np.array([[float(function(p)), float(mpmath.diff(function, p))] for p in points])
        # Γ(150) is the exponential of 600, which has that many roundings.
        np.testing.assert_allclose(
            [values[row], slopes[row, row]], wanted.T, rtol=5e-13, atol=2e-14
        )
    assert as_expression("gamma(5)", "").evaluate({}) == pytest.approx(24, rel=1e-14)


def test_equations_on_the_command_line():
    options = ["-e", "x' = r x (1 - x)", "--axis", "r=2.5,3.2", "--set", "x=0.3"]
    assert run("scan", *options).exit_code == 0
    assert scanner.open_result("results/scan.h5")["period"].tolist() == [1, 2]
    assert "Keep one" in run("scan", *options, "--model", "henon").output


def test_models_shows_what_was_understood():
    Path("job.toml").write_text(
        '[model]\nequations = """\np = p + K sin(x[n-2]) + cos(pi n/2)\nx = x + p\n"""\n'
        "[axes]\nK = [1]\n[start]\nx = 2\np = 0.3\n"
    )
    shown = run("models", "job.toml").output
    for words in ("p[n+1] = p + K*sin(x[n-2]) + cos(pi*n/2)", "back to x[n-2]", "has period 4"):
        assert words in shown
    assert "x takes the old value of p. For the new one, write p[n+1]" in shown
