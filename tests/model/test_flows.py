"""Writing flows: as equations, in Python and in XPPAUT's files. Nothing here is compiled."""

import math
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import ROOT, run
from hypothesis import given
from hypothesis import strategies as st

import scanner
from scanner.cli.printing import advice
from scanner.job.reading import read_job
from scanner.model.expression import as_expression
from scanner.model.lowering import ARRAYS
from scanner.model.map import DURATION
from scanner.model.xppaut_expression import translated

DECAY = {"equations": "dx/dt = -a x"}


def read(model, **tables):
    return read_job({"model": model, "parameters": {"a": 2}, "start": {"x": 1}} | tables, {}, 0)


def equations_at(job, *state):
    """The rates, the crossing and the pulse; for a map, the image."""
    values = job.evaluate([axis.values[0] for axis in job.axes]) | {ARRAYS: np}
    return [float(x) for x in job.model.step(tuple(map(np.float64, state)), values)]


@pytest.mark.parametrize(
    "left", ["dx/dt", "d x / d t", "dx(t)/dt", r"\frac{dx}{dt}", r"\dot{x}", r"\dot x", "ẋ"]
)
def test_spellings_of_a_rate(left):
    job = read({"equations": f"{left} = -a x(t)"})
    assert job.fingerprint == read(DECAY).fingerprint
    assert job.describe()["model"]["equations"] == {"dx/dt": "-a x(t)"}


def test_latex_with_greek_and_subscripts():
    text = r"\dot{\theta}_1 &= \omega \\ \frac{\mathrm{d}\omega}{\mathrm{d}t} &= -\sin\theta_1"
    job = read_job({"model": {"equations": text}, "start": {"theta_1": 1, "omega": 2}}, {}, 0)
    assert equations_at(job, 1, 2, 0)[:2] == [2, -math.sin(1)]


def test_everything_that_changes_the_numbers_changes_the_fingerprint():
    jobs = [
        read({"equations": "x' = -a x"}),
        read(DECAY),
        read(DECAY, flow={"tolerance": 1e-9}),
        read(DECAY, flow={"max_steps": 500}),
        read(DECAY | {"forcing_period": 1}),
        read(DECAY | {"forcing_period": 1, "pulse": {"x": "x + 1"}}),
        read(DECAY | {"section": {"crossing": "x - 0.5"}}),
        read(DECAY | {"section": {"crossing": "x - 0.5", "direction": "down"}}),
    ]
    assert len({job.fingerprint for job in jobs}) == len(jobs)
    for job in jobs:
        assert read_job(job.describe(), {}, 0).fingerprint == job.fingerprint
        assert pickle.loads(pickle.dumps(job.model.given)).describe() == job.model.given.describe()


def test_a_job_can_sample_a_named_model_in_its_own_way():
    flow = {"section": {"crossing": "z - level", "direction": "down"}, "pulse": {"x": "-x"}}
    job = read_job({"model": "lorenz", "flow": flow, "axes": {"level": [27]}}, {})
    assert equations_at(job, 1, 2, 3, 0)[3:] == [24, -1, 2, 3]


def test_a_forcings_period_is_found_and_said(caplog):
    job = read({"equations": "dx/dt = -x + cos(a t) + sin(3 t)^2"})
    assert job.evaluate([])[DURATION] == pytest.approx(math.pi)
    assert "period is taken as 3.14159" in caplog.text and "at the maxima of x" in caplog.text


def test_an_axis_may_change_the_period_alone(caplog):
    read_job({"model": "pest-predator", "axes": {"T": [1, 2]}}, {})
    assert not caplog.text


@pytest.mark.parametrize(
    ("model", "tables", "words"),
    [
        ({"equations": "dx/dt = y \n y' = x"}, {}, "Write dy/dt"),
        ({"equations": "d^2x/dt^2 = -x"}, {}, "two equations"),
        ({"equations": "dx/dt = -x(t-1)"}, {}, "no delays"),
        ({"equations": "dx/dt = randn()"}, {}, "cannot have noise"),
        ({"equations": "dx/dt = n x"}, {}, "unknown name 'n'"),
        ({"equations": "dx/dt = t x"}, {}, "does not repeat"),
        ({"equations": "dx/dt = sin(t) + sin(pi t)"}, {}, "angle of its own"),
        ({"equations": "dx/dt = sin(a t)", "forcing_period": 3.14}, {}, "do not repeat"),
        (
            {"equations": "dx/dt = sin(a t)", "forcing_period": "pi"},
            {"axes": {"a": [2, 3]}},
            "do not",
        ),
        (DECAY | {"forcing_period": "1 - a"}, {}, "above 0"),
        (DECAY | {"section": {"crossing": "x == 1"}}, {}, 'write "x - 1"'),
        (DECAY | {"section": {"crossing": "y"}}, {}, "unknown name 'y'"),
        (DECAY | {"section": {"direction": "up"}}, {}, "either crossing"),
        (DECAY | {"section": {"crossing": "x", "direction": "both"}}, {}, "up, down"),
        (DECAY | {"section": {"maxima": "q"}}, {}, "state variable 'q'"),
        (DECAY | {"pulse": {"a": 1}}, {}, "state variable 'a'"),
        (DECAY, {"flow": {"tolerance": 0.1}}, "1e-14 to 0.0001"),
        (DECAY, {"flow": {"tolerance": 1e-9}, "precision": "float32"}, "in float32"),
        (DECAY, {"control": {"kind": "hybrid"}}, "is for maps"),
        ({"equations": "x' = a x", "pulse": {"x": 1}}, {}, "belongs to a flow"),
        ({"equations": "x' = a x"}, {"flow": {"tolerance": 1e-9}}, "this one is a map"),
    ],
)
def test_refusals(model, tables, words):
    with pytest.raises(scanner.InputError, match=words):
        read(model, **tables)


@pytest.mark.parametrize(
    ("events", "words"),
    [
        ([{"set": {"x": 0}}], "needs either a time"),
        ([{"at": 1, "when": "x", "set": {"x": 0}}], "needs either a time"),
        ([{"when": "x > 1", "set": {"x": 0}}], "no comparison"),
        ([{"when": "x", "direction": "left", "set": {"x": 0}}], "direction"),
        ([{"when": "x", "set": {"a": 0}}], "state variable"),
        ([{"when": "x"}], "does nothing"),
        ([{"when": "x", "name": "n"}] * 2, "two events are named"),
        ([{"when": "x", "set": {"x": 0}}] * 33, "the limit is 32"),
        ([{"at": 1, "set": {"x": 0}}], "forcing_period"),
        ("x = 0", "must be tables"),
    ],
)
def test_refusals_of_events(events, words):
    with pytest.raises(scanner.InputError, match=words):
        read(DECAY | {"events": events})


def test_events_are_stored_with_the_job():
    event = {"name": "cut", "when": "x - 1", "direction": "both", "set": {"x": "x/2"}}
    job = read(DECAY | {"events": [event]})
    assert job.describe()["model"]["events"] == [event]
    assert read_job(job.describe(), {}, 0).fingerprint == job.fingerprint
    other = read(DECAY | {"events": [event | {"direction": "up"}]})
    assert len({job.fingerprint, other.fingerprint, read(DECAY).fingerprint}) == 3


@pytest.mark.parametrize(
    ("stimulus", "over_by"),
    [
        ("heav(t - 50)", 50),
        ("heav(t - 50) heav(51 - t)", 51),
        ("exp(-((t - 700)/0.01)^2)", 700.1),
        ("exp(-t/3) sin(t)", 60),
        ("1/(1 + exp(40 - t))", 60),
    ],
)
def test_a_stimulus_that_does_not_repeat_is_waited_for(stimulus, over_by, caplog):
    job = read({"equations": f"dx/dt = -a x + {stimulus}"})
    assert over_by <= job.model.flow.prelude <= 8 * over_by  # it is sought at times that double
    assert not job.model.flow.is_forced and "does not repeat" in caplog.text


def test_a_clock_that_is_kept_as_a_variable_gives_the_forcing(caplog):
    model = {"equations": "dx/dt = -x + cos(a s) \n ds/dt = 1"}
    job = read(model, start={"x": 0, "s": 0}, axes={"a": [1, 4]}, parameters={})
    assert job.model.flow.is_forced and "taken as a clock" in caplog.text
    assert job.evaluate([np.array([1.0, 4.0])])[DURATION] == pytest.approx([math.tau, math.tau / 4])


def test_what_cannot_be_seen_in_a_python_flow_is_named(caplog):
    def rates(state, p, t):
        return (jax.lax.cond(t % 5 < 1, jax.numpy.sin, jax.numpy.cos, t % 5) - p["a"] * state[0],)

    read(scanner.Model(rates, start={"x": 1}, parameters={"a": 1}, flow=True, forcing_period=5))
    assert "cond" in caplog.text and "longest_step" in caplog.text


def test_a_python_flow_needs_its_period():
    with pytest.raises(scanner.InputError, match="flow=True"):
        scanner.Model(lambda s, p: s, start={"x": 1}, pulse={"x": 0})
    model = scanner.Model(lambda s, p, t: t, start={"x": 1}, parameters={"a": 1}, flow=True)
    with pytest.raises(scanner.InputError, match="forcing_period"):
        read(model)


def test_a_map_that_diverges_everywhere_may_be_a_flow():
    info = {"job": read({"equations": "x' = -a x"}).describe(), "regimes": {"divergent": 0.95}}
    assert "write dx/dt" in advice(info)[-1]
    assert "dx/dt" not in "".join(advice(info | {"job": read(DECAY).describe()}))


@pytest.mark.parametrize(
    "path", sorted((ROOT / "jobs" / "flows").glob("*.toml")), ids=lambda p: p.stem
)
def test_each_built_in_flow_has_a_job_that_is_explained(path):
    output = run("models", path).output
    assert output.startswith(path.stem) and "/dt = " in output and "Sampled" in output


def ode(text, **tables):
    Path("model.ode").write_text(text)
    return read_job({"model": "model.ode"} | tables, {}, 0)


def test_an_ode_file():
    job = ode(
        """# A comment, and a line for XPPAUT's own window:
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
        w(0)=half
        b v-v'
        set other {gain=3}
        @ total=100, meth=cvode
        Done
        anything at all
        """,
        axes={"iapp": [0.25]},
    )
    assert job.model.shown == ("V", "W") and job.model.flow.is_at_maxima
    assert job.describe()["start"] == {"V": -1, "W": "half"} and job.evaluate([0])["idle"] == 0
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
    ],
)
def test_xppauts_operators_bind_in_its_own_way(text, value):
    assert as_expression(translated(text, str), "").evaluate({}) == value


_ARITHMETIC = st.recursive(
    st.sampled_from(["2", "3.5", ".7"]),
    lambda x: st.tuples(x, st.sampled_from("+-*/"), x).map("".join) | x.map("({})".format),
)


@given(_ARITHMETIC)
def test_plain_arithmetic_keeps_its_meaning(text):
    wanted = as_expression(text, "").evaluate({})
    np.testing.assert_equal(as_expression(translated(text, str), "").evaluate({}), wanted)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("wiener w", "'wiener' is not supported"),
        ("TABLE f data.tab", "'table'"),
        ("markov z 2", "'markov'"),
        ("special k=conv(even,1,1,w,x)", "'special'"),
        ("0=x-1", "algebraic"),
        ("u(t)=int{exp(-t)#u}", "Volterra"),
        ("y'=delay(x,1)", "'delay'"),
        ("#include other.ode", "#include"),
        ("global 0 x {x=0}", "'global'"),
        ("y'=k*x", "unknown name 'k'"),
        ("y'=(x", "expected '\\)'"),
        ("par X=1", "already taken"),
        ("par a=b", "a name and a number"),
        ("init q=1", "'q' has no equation"),
        ("y[1..99999]'=0", "over the limit"),
    ],
)
def test_what_an_ode_file_may_not_hold_is_named_with_its_line(line, words):
    with pytest.raises(scanner.InputError, match=f"model.ode, line 3: .*{words}"):
        ode(f"x'=-x\n\n{line}\n")
