"""XPPAUT's files. Where that program is installed, it is the judge of what they mean."""

import math
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import run
from hypothesis import given, settings
from hypothesis import strategies as st

import scanner
from scanner.job.reading import read_job
from scanner.model.expression import as_expression
from scanner.model.lowering import ARRAYS
from scanner.model.xppaut.expression import translated

needs_xppaut = pytest.mark.skipif(
    not (shutil.which("xppaut") or os.environ.get("REQUIRE_XPPAUT")), reason="needs xppaut"
)
RING = "% A ring\npar mu=1\nu'=mu*u-2*w-u*(u^2+w^2) % the rate\nw'=mu*w+2*u\ninit u=0.5\n"


def equations_at(job, *state):
    values = job.evaluate([axis.values[0] for axis in job.axes])
    return [float(x) for x in job.model.step(state, values | {ARRAYS: np})]


def ode(text, **tables):
    Path("model.ode").write_text(text)
    return read_job({"model": "model.ode"} | tables, {}, 0)


def test_an_ode_file():
    job = ode(
        """# A comment, and a line for XPPAUT's own window:
        % Another comment
        " {gain=2} press here
        PARAMS Iapp = 0.5, gain=2  E=-1e-1 idle
        number half=.5
        !twice=2*GAIN
        S(t)=heav(t)*T
        minf(V,k)=half*(1+TANH(v/k))
        drive = IAPP + \\
           s(w)
        V'=drive-minf(v,Twice)+e   # a remark
        dW/dT=if(v>0)then(-w)else(ln(2))
        aux total=v+w
        init v=-1
        w(0)=.5
        b v-v'
        set other {gain=3}
        @ total=100, meth=cvode
        Done
        anything at all
        """,
        axes={"iapp": [0.25]},
    )
    assert job.model.shown == ("V", "W") and job.model.flow.is_at_maxima
    assert job.describe()["start"] == {"V": -1, "W": 0.5} and job.evaluate([0])["idle"] == 0
    wanted = [0.25 + 3 - 0.5 * (1 + math.tanh(0.25)) - 0.1, -3]
    assert equations_at(job, 1, 3, 0)[:2] == pytest.approx(wanted)


def test_an_ode_file_of_a_map_with_an_array_and_a_circle():
    job = ode("x0(t+1)=x0+1.5\nx[1..2](t+1)=[j]*x[j-1]\n@ METH=Discrete,fold=x0,tor_per=2\n")
    assert not job.model.flow and job.model.circles == {"x0": 2}
    assert equations_at(job, 1, 2, 3) == [2.5, 1, 4]
    assert not ode("x'=x/2\n@ meth=disc").model.flow
    assert ode("%[1..2]\nu[j]'=v[j]\nv[j]'=-u[j]\n%\n").model.shown == ("u1", "v1", "u2", "v2")


def test_several_globals_are_events_and_the_first_that_repeats_is_the_section():
    job = ode("v'=1\nu'=0\nglobal 1 {t-5} {u=1}\nglobal 1 {v-1} {v=0}\nglobal -1 {u} {u=2}")
    model = job.describe()["model"]
    assert model["section"]["crossing"].replace(" ", "") == "v-1" and "pulse" not in model
    assert [(x["direction"], *x["set"]) for x in model["events"]] == [
        ("up", "u"),
        ("up", "v"),
        ("down", "u"),
    ]


def test_one_global_is_a_section_whose_assignments_follow_each_other():
    job = ode("v'=1\nu'=0\nglobal -1 {v-1} {v=v+2;u=u+v}")
    assert equations_at(job, 5, 10, 0)[2:] == [-4, 7, 17]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2^3^2", 64),
        ("-2^2", -4),
        ("1<0+3", 3),
        ("2*3>5", 0),
        ("1|0&0", 1),
        ("8/2/2", 2),
        ("2-(3-1)", 0),
        ("2*-3+1", -5),
        ("2**-1", 0.5),
        ("heav(0)+flr(-.5)", 0),
        ("not(0)*2", 2),
        ("not(2)<1", 1),
        ("mod(-5,-3)", -5),
    ],
)
def test_xppauts_operators_bind_in_its_own_way(text, value):
    assert as_expression(translated(text, str, ()), "").evaluate({}) == value


_ARITHMETIC = st.recursive(
    st.sampled_from(["2", "3.5", ".7"]),
    lambda x: st.tuples(x, st.sampled_from("+-*/"), x).map("".join) | x.map("({})".format),
)


@given(_ARITHMETIC)
def test_plain_arithmetic_keeps_its_meaning(text):
    wanted = as_expression(text, "").evaluate({})
    np.testing.assert_equal(as_expression(translated(text, str, ()), "").evaluate({}), wanted)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("wiener w", "'wiener' is not supported"),
        ("TABLE f data.tab", "'table'"),
        ("markov z 2", "'markov'"),
        ("special k=conv(even,1,1,w,x)", "'special'"),
        ("0=x-1", "algebraic"),
        ("u(t)=int{exp(-t)#u}", "Volterra"),
        ("y'=delay(x+1,1)", "delay"),
        ("#include other.ode", "#include"),
        ("global 0 x {x=0}", "'global'"),
        ("y'=k*x", "unknown name 'k'"),
        ("y'=(x", "expected '\\)'"),
        ("par X=1", "already taken"),
        ("par a=b", "a name and a number"),
        ("init q=1", "'q' has no equation"),
        ("y[1..99999]'=0", "over the limit"),
        ("!b=x", "only once"),
        ("!b=f(1)\nf(u)=u*t", "only once"),
        ("u=v\nv=x", "before its line"),
        ("u=f(1)\nf(z)=z*v\nv=x", "before its line"),
        ("x(0)=2*a\npar a=1", "plain number"),
        ("x(0)=1/3", "plain number"),
        ("y'=2*not(x)", "in brackets"),
        ("y'=(x>0)&not(y)", "in brackets"),
        ("@ dt=-.1", "backwards"),
    ],
)
def test_what_an_ode_file_may_not_hold_is_named_with_its_line(line, words):
    with pytest.raises(scanner.InputError, match=f"model.ode, line 3: .*{words}"):
        ode(f"x'=-x\n\n{line}\n")


def test_a_divisor_that_a_job_makes_negative_is_refused():
    text = "par m=3\nf(u,k)=mod(u,k)\nx(t+1)=f(x+5,m)"
    assert equations_at(ode(text, axes={"m": [3, 4]}), 0) == [2]
    with pytest.raises(scanner.InputError, match=r"model.ode, line 2: .*negative"):
        ode(text, axes={"m": [3, -3]})


def test_a_flows_time_begins_at_t0():
    job = ode("x'=cos(t)\n@ t0=2", flow={"forcing_period": "2 pi"})
    assert equations_at(job, 0, 0.5)[0] == pytest.approx(math.cos(2.5))


def test_the_commands_explain_a_file_and_give_it_a_section_or_a_wrap():
    Path("ring.ode").write_text(RING)
    assert "dw/dt = mu*w + 2*u" in run("models", "ring.ode").output
    Path("job.toml").write_text('[model]\nbase = "ring.ode"\nwrap = { w = 9 }')
    assert "(mod 9)" in run("models", "job.toml").output
    Path("map.ode").write_text("par w=0.25\nx(t+1)=x+w+0.1*sin(2*pi*x)")
    run("scan", "--model", "map.ode", "--axis", "w=0.5", "--set", "model.wrap.x=1")
    assert scanner.open_result("results/map.h5")["period"].tolist() == [2]


@pytest.mark.parametrize("table", ["model", "flow"])
@pytest.mark.parametrize("job", [["--model", "ring.ode"], ["job.toml"]])
def test_set_changes_a_named_model(table, job, monkeypatch):
    Path("ring.ode").write_text(RING)
    Path("job.toml").write_text('model = "ring.ode"')
    jobs = []

    def only_read(job, _, **options):
        tables = {key: options[key] for key in options.keys() & {"model", "flow", "axes"}}
        jobs.append(read_job(job, tables))
        raise scanner.InputError("that is enough")

    monkeypatch.setattr(scanner, "scan", only_read)
    changes = [
        f"{table}.section.crossing=w",
        f"{table}.section.direction=down",
        f"{table}.wrap.u=7",
    ]
    run("scan", *job, "--axis", "mu=1", *(x for one in changes for x in ("--set", one)))
    about = jobs[0].describe()["model"]
    assert (about["section"], about["wrap"]) == ({"crossing": "w", "direction": "down"}, {"u": 7})


def by_xppaut(steps):
    """Returns the states of model.ode after each step, or None if XPPAUT refuses it."""
    Path("judged.ode").write_text(Path("model.ode").read_text() + f"\n@ total={steps},bound=1e30\n")
    Path("output.dat").unlink(missing_ok=True)
    subprocess.run(["xppaut", "judged.ode", "-silent"], capture_output=True, timeout=60, input=b"")
    return np.loadtxt("output.dat", ndmin=2)[1:, 1:] if Path("output.dat").exists() else None


def by_scanner(job, steps):
    values = job.evaluate([])
    states = [[values[name] for name in job.model.variables]]
    for _ in range(steps):
        states.append(equations_at(job, *states[-1]))
    return np.array(states)[1:, : len(job.model.shown)]


@needs_xppaut
@pytest.mark.parametrize(
    "text",
    [
        "x(t+1)=x+t\n@ t0=-2.5",
        "x(t+1)=0.5*x\ny'=y+x\ninit x=1\n@ meth=euler",
        "par m=-3\nx(t+1)=mod(x-5,m)\ny(t+1)=mod(7,-2)\nz(t+1)=mod(-7,x-0.5)",
        "% x(t+1)=3\n%\npar a=2\n!b=2*c\n!c=a\nx(0)=-.5e1\nx(t+1)=x+v\nv=b*x",
        "%[1..2]\nu[j](t+1)=u[j]+[j]\n%\nf(t)=t*3\nx(t+1)=f(u2)+t\n@ T0=1",
    ],
)
def test_a_file_means_what_it_does_to_xppaut(text):
    found = by_scanner(ode(text), 3)
    np.testing.assert_allclose(found, by_xppaut(3), rtol=1e-6)  # its output is in float32


_EXPRESSIONS = st.recursive(
    st.sampled_from(["0", "1", "2", "3.5", "a", "x", "(-2)"]),
    lambda x: st.one_of(
        st.tuples(x, st.sampled_from([*"+-*<>&|", "==", "<=", "!="]), x).map("".join),
        st.tuples(st.sampled_from(["", "not", "heav", "flr", "sign"]), x).map(
            "{0[0]}({0[1]})".format
        ),
        st.tuples(x, st.sampled_from(["3", "-3", "a", "x"])).map("mod({0[0]},{0[1]})".format),
        st.tuples(x, x, x).map("if({0[0]})then({0[1]})else({0[2]})".format),
        x.map("(-{})".format) | x.map("{}^2".format) | x.map("{}/4".format),
    ),
    max_leaves=8,
)


@needs_xppaut
@settings(max_examples=150)
@given(_EXPRESSIONS)
def test_any_expression_has_xppauts_value_or_is_refused(text):
    try:
        job = ode(f"par a=-1.5\ninit x=-0.75\nx(t+1)={text}")
    except scanner.InputError as error:
        assert "line 3" in str(error)
        return
    if (wanted := by_xppaut(1)) is not None and wanted.size:
        np.testing.assert_allclose(by_scanner(job, 1), wanted, rtol=1e-6)
