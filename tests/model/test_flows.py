"""Writing flows: as equations, in Python and in XPPAUT's files. Nothing here is compiled."""

import math
import pickle

import jax
import numpy as np
import pytest
from helpers import ROOT, run

import scanner
from scanner.cli.printing import advice
from scanner.job.reading import read_job
from scanner.model.lowering import ARRAYS
from scanner.model.map import DURATION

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
        ({"equations": "dx/dt = -x[n-1]"}, {}, "A flow's delay is"),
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
