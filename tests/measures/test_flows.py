"""Flows against published values and closed forms.

The default tolerance is 1e-8 a step, and a tangent gets a hundred times that. So states and times
are held to 1e-6, which allows for the steps of a lap, and exponents of cycles to 1e-5.
"""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_identical, regimes, run, span
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import scanner
from scanner.cli.printing import advice, share_lines

STATE, EXPONENT = {"rtol": 1e-6, "atol": 1e-6}, {"rtol": 1e-5, "atol": 1e-5}
# Circles of radius sqrt(m), which turn at rate w and attract at rate 2m.
HOPF = "dx/dt = m x - w y - x (x^2 + y^2) \n dy/dt = w x + m y - y (x^2 + y^2)"


def scan(equations, axes, start, model=None, **tables):
    model = {"equations": equations} | (model or {})
    return scanner.scan(model=model, axes=axes, start=start, **tables)


def reset(crossing, direction="up", **pulse):
    return {"section": {"crossing": crossing, "direction": direction}, "pulse": pulse}


def causes(result):
    return np.array(result.classes("cause"))[result["cause"]].tolist()


def test_duffings_published_periods_and_its_damping():
    axes = {"gamma": [0.2, 0.28, 0.29, 0.37, 0.65, 0.5]}
    result = scanner.scan(model="duffing", axes=axes, measure="spectrum")
    assert result["period"].tolist() == [1, 2, 4, 5, 2, 0]
    assert regimes(result)[-1] == "chaotic"
    assert_allclose(result["spectrum"].sum(axis=1), -0.3, **STATE)
    assert_allclose(result["return_time"], 2 * math.pi / 1.2, rtol=1e-12)


@pytest.mark.parametrize(
    ("model", "axes", "published"),
    [
        ("lorenz", {"r": [28]}, [0.9056, 0, -14.5723]),
        ("rossler", {"c": [5.7]}, [0.0714, 0, -5.3943]),
    ],
)
def test_sprotts_spectra(model, axes, published):
    result = scanner.scan(model=model, axes=axes, measure="spectrum", orbit={"samples": 120_000})
    (error,) = result["lyapunov_error"]
    assert error < 0.003 * max(published[0], 0.3)
    # Three errors, and the published values' own last digits.
    assert_allclose(result["spectrum"][0], published, atol=3 * error + 2e-4)
    assert result["spectrum"][0, 1] == 0 and result["lyapunov"] == result["spectrum"][0, 0]
    assert 2 < result["kaplan_yorke"] < 2.1


def test_rosslers_unstable_cycle_as_in_chaosbook():
    tables = {"measure": "equilibrium", "flow": {"tolerance": 1e-12}}
    result = scanner.scan(model="rossler", axes={"c": [5.7]}, **tables)
    # ChaosBook's own multiplier along the orbit misses 1 by 3e-9.
    assert_allclose(result["equilibrium_return_time"], 5.88108845586, atol=1e-9)
    assert_allclose(result["multiplier1_real"], -2.403953527, atol=1e-8)
    assert "multiplier3_real" not in result


def test_a_spiral_is_steady_however_slow_and_a_cycle_has_its_closed_forms():
    growths = np.array([-30, -1, -1e-2, -1e-4, 1e-3, 0.25, 30])
    tables = {"parameters": {"w": 2}, "measure": "spectrum"}
    result = scan(HOPF, {"m": growths.tolist()}, {"x": 0.3, "y": 0}, **tables)
    assert regimes(result) == ["steady"] * 4 + ["periodic"] * 3
    assert result["period"].tolist() == [0] * 4 + [1] * 3 and not result["cause"].any()
    exponents, radius = np.where(growths < 0, growths, -2 * growths), np.sqrt(growths.clip(0))
    assert_allclose(result["lyapunov"], exponents, **EXPONENT)
    assert_allclose(result["spectrum"].T, [growths.clip(max=0), exponents], **EXPONENT)
    assert_allclose(result["return_time"], [np.nan] * 4 + [math.pi] * 3, **STATE)
    assert result["kaplan_yorke"].tolist() == [0] * 4 + [1] * 3
    # Every sample has y = 0, so these can only come from the time between them.
    for field, wanted in {"min_y": -radius, "max_y": radius, "mean_x": 0}.items():
        assert_allclose(result[field], wanted, atol=2e-5)  # the weakest cycle amplifies 160 times


@pytest.mark.parametrize("tolerance", [1e-4, 1e-6])
def test_a_loose_tolerance_makes_no_period_false(tolerance):
    """Beside the doublings at 2.8324 and 3.8374 a cycle amplifies the integrator's noise most."""
    places = np.concatenate([np.linspace(2.7, 2.95, 60), np.linspace(3.75, 3.95, 60)])
    result = scanner.scan(model="rossler", axes={"c": places}, flow={"tolerance": tolerance})
    true, period = 2 ** np.searchsorted([2.8324450, 3.8373582], places), result["period"]
    is_clear = np.abs(places[:, None] - [2.8324450, 3.8373582]).min(axis=1) > 30 * tolerance
    assert ((period == true) | (period == 0))[is_clear].all() and (period > 0).mean() > 0.9


def test_lorenz_rests_cycles_and_has_coexisting_attractors():
    result = scanner.scan(model="lorenz", axes={"r": [0.5, 10, 100.5, 350]}, measure="coexistence")
    assert regimes(result) == ["steady", "steady", "periodic", "periodic"]
    # Sparrow (1982): a mirror pair of cycles x²y at 100.5, and one symmetric cycle xy beyond 313.
    assert result["period"].tolist() == [0, 0, 3, 2]
    assert result["coexisting"].tolist() == [1, 2, 2, 1]
    at_origin = (-11 + math.sqrt(121 - 40 * 0.5)) / 2
    at_focus = np.roots([1, 41 / 3, 20 * 8 / 3, 20 * 9 * 8 / 3]).real.max()
    assert_allclose(result["lyapunov"][:2], [at_origin, at_focus], rtol=1e-12)


def test_basins_of_two_equilibria_and_chaos():
    """All three attract between r = 24.06 and 24.74."""
    axes = {"x": span(-12, 12, 12), "y": span(-12, 12, 12)}
    result = scanner.scan(model="lorenz", axes=axes, parameters={"r": 24.4}, start={"z": 23})
    one, other, chaos = scanner.attractors(result)
    assert [one["kind"], other["kind"], chaos["kind"]] == ["steady", "steady", "chaotic"]
    assert_allclose([-one["point"]["x"], other["point"]["x"]], math.sqrt(23.4 * 8 / 3), rtol=1e-12)
    assert one["cells"] == other["cells"]
    scanner.plot(result, "basins.png", dpi=40)


def test_a_neuron_that_resets():
    currents = np.array([1.001, 1.5, 3])
    result = scan("dv/dt = I - v", {"I": [0.5, *currents]}, {"v": 0}, reset("v - 1", v=0))
    # The equilibrium above the threshold is stable too, but no orbit reaches it.
    assert regimes(result) == ["steady"] + ["periodic"] * 3
    times = np.log(currents / (currents - 1))
    assert_allclose(result["return_time"][1:], times, rtol=1e-5)  # the first barely crosses
    assert_allclose(result["mean_v"], [0.5, *(currents - 1 / times)], rtol=1e-5)
    assert_allclose([result["min_v"], result["max_v"]], [[0.5, 0, 0, 0], [0.5, 1, 1, 1]], **STATE)


def test_spraying_at_a_threshold_shifts_the_crossing_time():
    """The pest's return takes ln(2)/y, and each release maps y to 1 + k y. So y* = 1/(1 - k) and
    the multiplier is k, which the pulse alone gives. z decays at rate 1 and gains the pest at each
    spray."""
    equations = "dx/dt = y x \n dy/dt = 0 \n dz/dt = -z"
    model = reset("x - 1", x="x/2", y="1 + k y", z="z + x")
    start, shares = {"x": 0.5, "y": 1, "z": 0}, np.array([0.1, 0.5, 0.9])
    result = scan(equations, {"k": shares.tolist()}, start, model, measure="spectrum")
    time = math.log(2) * (1 - shares)
    assert result["period"].tolist() == [1] * 3
    assert_allclose(result["return_time"], time, **STATE)
    wanted = [0 * time, -1 + 0 * time, np.log(shares) / time]
    assert_allclose(result["spectrum"], np.transpose(wanted), **EXPONENT)


def test_a_forced_neuron_locks_to_its_forcing():
    """Its exponent is -1 plus the mean logarithm of its speeds' ratio across a reset (Coombes 1999,
    doi:10.1016/S0375-9601(99)00172-3)."""
    model = {"forcing_period": 1} | reset("v - 1", v=0)
    axes, tables = {"I": [1.58, 2.54]}, {"measure": "rotation"}
    result = scan("dv/dt = -v + I + 0.5 sin(2 pi t)", axes, {"v": 0}, model, **tables)
    assert result["period"].tolist() == [1, 2] and result["rotation_q"].tolist() == [1, 2]
    assert_allclose(result["return_time"], [1, 0.5], **STATE)
    phase = math.atan(2 * math.pi) + math.asin(
        (1 / (1 - math.exp(-1)) - 1.58) * 2 * math.hypot(1, 2 * math.pi)
    )
    speed = 1.58 + 0.5 * math.sin(phase)
    assert_allclose(result["lyapunov"][0], -1 + math.log(speed / (speed - 1)), **EXPONENT)


def test_a_jump_in_the_rates_enters_the_exponent():
    """Each half turn of this clock shrinks an offset as the damping alone would, by exp(-t/10).
    The divergence is twice that, and the jumps make up the difference. Dry friction sticks."""
    equations = "dx/dt = y \n dy/dt = -x - 0.2 y + a sign(y)"
    result = scan(equations, {"a": [1, -0.3]}, {"x": 2, "y": 0}, reset("x"))
    assert_allclose(result["lyapunov"][0], -0.1, **EXPONENT)
    assert regimes(result) == ["periodic", "steady"] and abs(result["mean_x"][1]) <= 0.3


def test_a_section_on_a_circle():
    """The theta neuron fires every pi/sqrt(I), and spends as long before pi as after it."""
    model = {"wrap": {"q": "2 pi"}} | reset("q - pi")
    result = scan("dq/dt = 1 - cos(q) + I (1 + cos(q))", {"I": [0.25, 4]}, {"q": 0}, model)
    assert_allclose(result["return_time"], [2 * math.pi, math.pi / 2], **STATE)
    assert_allclose(result["mean_q"], math.pi, atol=1e-4)  # the wrap's time is only interpolated
    assert_allclose(result["max_q"], 2 * math.pi)


def test_a_state_that_stands_still_has_the_right_multipliers():
    """Free of disease, nothing in the state limits the steps. I grows at the year's mean rate."""
    numbers, losses = np.array([0.5, 0.9999]), 365 / 13 + 0.02
    tables = {"start": {"S": 1, "I": 0}, "parameters": {"beta1": 0.8}}
    result = scanner.scan(model="seasonal-sir", axes={"R0": numbers.tolist()}, **tables)
    assert_allclose(result["lyapunov"], np.maximum((numbers - 1) * losses, -0.02), **EXPONENT)


def test_an_epidemic_is_followed_through_its_deepest_troughs():
    """Against SciPy in the logarithm of I."""
    parameters = {"R0": 3, "beta1": 0.3}
    found = scanner.orbit(model="seasonal-sir", parameters=parameters, steps=40)["series"]

    def rates(t, state):
        losses, (s, i) = 365 / 13 + 0.02, (state[0], math.exp(state[1]))
        force = 3 * losses * (1 + 0.3 * math.sin(2 * math.pi * t)) * s
        return 0.02 * (1 - s) - force * i, force - losses

    options = {"t_eval": range(41), "method": "DOP853", "rtol": 1e-12, "atol": 1e-12}
    true = solve_ivp(rates, (0, 40), [0.06, math.log(0.001)], **options).y[1]
    assert true.min() < math.log(1e-70)
    # Some 2,000 steps, each good to 1e-6 of I, lead to an outbreak that amplifies their sum.
    assert_allclose(np.log(found["I"]), true, atol=0.01)


def test_volterras_principle_and_the_paradox_under_pulses():
    """With no crowding and no handling time, a spray raises the pest's mean to
    (d - ln(1 - harm q)/T)/(c a). Slight crowding makes the cycle attract, and changes no term."""
    doses, tables = np.array([0.1, 0.3, 0.301, 0.299]), {"parameters": {"h": 0, "T": 2}}
    measures = ["orbit", "paradox"]
    result = scanner.scan(model="pest-predator", axes={"q": doses}, measure=measures, **tables)
    assert_allclose(result["mean_N"], (0.3 - np.log(1 - doses / 2) / 2) / 0.5, **STATE)
    pests = result["equilibrium_N"]
    assert_allclose(result["sensitivity"][1], (pests[2] - pests[3]) / 0.002, rtol=1e-3)
    assert result.classes("paradox")[result["paradox"][0]] == "stable_paradox"
    assert_allclose(np.log(result["spectral_radius"]) / 2, result["lyapunov"], **EXPONENT)


def test_conserved_quantities_are_neutral():
    equations = "dS/dt = -2 S I + k S \n dI/dt = 2 S I - I"
    result = scan(equations, {"k": [0, 1]}, {"S": 0.99, "I": 0.01}, {"populations": ["I"]})
    assert regimes(result) == ["steady", "neutral"] and result["lyapunov"].tolist() == [0, 0]
    assert result["extinct"].tolist() == [1, 0]
    left = result["mean_S"][0]
    assert_allclose(math.log(left / 0.99), -2 * (1 - left), **STATE)  # the epidemic's final size


def test_each_failure_is_counted_under_its_cause_and_spares_its_neighbours():
    """Van der Pol's oscillator: sound, stiff, inside the section, and running backwards."""
    equations = "dx/dt = y \n dy/dt = m (1 - x^2) y - x"
    axes, start = {"m": [1, 1e4, -1], "level": [0, 5]}, {"x": 2.5, "y": 0}
    result = scan(equations, axes, start, reset("x - level"), flow={"method": "explicit"})
    assert causes(result) == [["none", "stopped_crossing"], ["too_stiff"] * 2, ["blew_up"] * 2]
    assert regimes(result) == [["periodic"] * 2, ["undecided"] * 2, ["divergent"] * 2]
    assert np.isnan(result["lyapunov"]).sum() == np.isnan(result["mean_x"]).sum() == 4
    assert_allclose(result["return_time"][0], 6.6632868593, **STATE)  # Urabe's period
    alone = scan(
        equations, {"m": [1], "level": [0]}, start, reset("x - level"), flow={"method": "explicit"}
    )
    assert all(alone[field] == result[field][0, 0] for field in result)
    text = "\n".join(share_lines(result.info()) + advice(result.info()))
    assert "too_stiff           33.33%" in text and "did not meet the section" in text
    assert "chatter" not in text and "many cells are undecided" not in text


def test_a_bouncing_ball_chatters():
    model = reset("x", "down", v="-k v")
    result = scan("dx/dt = v \n dv/dt = -1", {"k": [0.1, 0.9, 0.995, 1]}, {"x": 1, "v": 0}, model)
    assert causes(result)[:2] == ["chatter"] * 2 and result["period"].tolist() == [0, 0, 0, 1]
    assert_allclose(result["return_time"][-1], math.sqrt(8), **STATE)


def test_a_python_flow_equals_the_typed_one_in_any_tiles():
    def rates(state, p, t):
        x, y = state
        return y, x - x**3 - 0.3 * y + p["g"] * jnp.cos(1.2 * t)

    given = {"start": {"x": 1, "y": 0}, "parameters": {"g": None}, "forcing_period": "2*pi/1.2"}
    model = scanner.Model(rates, flow=True, pulse={"y": "y"}, **given)
    places = [0.2, 0.28, 0.37, 0.5]
    result = scanner.scan(model=model, axes={"g": places})
    typed = scanner.scan(model="duffing", axes={"gamma": places})
    assert result["period"].tolist() == typed["period"].tolist()
    assert_allclose(result["lyapunov"][:3], typed["lyapunov"][:3], **EXPONENT)
    assert_identical(result, scanner.scan(None, "out.h5", model=model, axes={"g": places}, tile=1))
    assert "once in every period of 2*pi/1.2" in run("info", "out.h5").output


def test_spikes_of_a_burst_against_scipy():
    found = scanner.orbit(model="hindmarsh-rose", output="orbit.png", data="orbit.csv", dpi=40)

    def rates(t, state):
        x, y, z = state
        return y - x**3 + 2.8 * x * x - z + 3, 1 - 5 * x * x - y, 0.01 * (4 * (x + 1.6) - z)

    def spike(t, state):
        return state[0]

    spike.direction = 1
    (times,) = solve_ivp(rates, (0, 1500), [-1, -4, 2], "DOP853", events=spike, rtol=1e-10).t_events
    spikes = np.diff(np.flatnonzero(np.diff(times) > 50))[-1]
    assert found["period"] == spikes == 5
    assert_allclose(found["return_time"], (times[-1] - times[-6]) / 5, rtol=1e-4)  # SciPy's atol
    path = found["paths"]["attractor"]
    assert_allclose(path["state"]["x"][path["samples"]], 0, atol=1e-8)
    assert_allclose(path["time"][-1], 10 * found["return_time"], rtol=1e-6)
    assert path["state"]["x"].max() > 1.5
    assert np.genfromtxt("orbit.csv", names=True, delimiter=",").dtype.names[1:3] == (
        "time",
        "sample",
    )


def test_a_cascade_of_a_flow_and_its_coefficient():
    """Sampled once a turn, the Hopf cycle carries z through a pulse that is the logistic map. So
    the flips, and the first one's coefficient, are the logistic map's own."""
    model = {"equations": HOPF + "\n dz/dt = 0"} | reset("y", z="r z (1 - z)")
    tables = {"parameters": {"m": 0.25, "w": 2}, "start": {"x": 0.5, "y": 0.01, "z": 0.4}}
    axes = {"r": [2.8, 3.5]}
    found = scanner.bifurcations(model=model, axes=axes, periods=[1, 2], **tables)
    assert [(x["kind"], x["period"]) for x in found] == [("flip", 1), ("flip", 2)]
    assert_allclose([x["parameters"]["r"] for x in found], [3, 1 + math.sqrt(6)], atol=1e-8)
    (own,) = scanner.bifurcations(model="logistic", axes=axes)
    assert_allclose(found[0]["coefficient"], own["coefficient"], rtol=1e-7)
    assert len(found[0]["multipliers"]) == 2


def test_rosslers_first_flip():
    (flip,) = scanner.bifurcations(model="rossler", axes={"c": [2.5, 3]})
    assert (flip["kind"], flip["criticality"]) == ("flip", "supercritical")

    def varied(t, u):
        (x, y, z), c = u[:3], flip["parameters"]["c"]
        jacobian = np.array([[0, -1, -1], [1, 0.2, 0], [z, 0, x - c]])
        return [-y - z, x + 0.2 * y, 0.2 + z * (x - c), *(jacobian @ u[3:].reshape(3, 3)).ravel()]

    start = [*flip["state"].values(), *np.eye(3).ravel()]
    options = {"events": lambda t, u: u[1] + u[2], "rtol": 1e-12, "atol": 1e-12}
    end = solve_ivp(varied, (0, 7), start, "DOP853", **options).y_events[0][-1]
    assert_allclose(end[:3], start[:3], atol=1e-9)
    assert_allclose(np.linalg.eigvals(end[3:].reshape(3, 3)).real.min(), -1, atol=1e-8)


def test_a_population_of_exactly_0_at_the_finest_tolerance():
    """The continuation works at such a tolerance, where a branch meets extinction."""
    model = {"equations": "dx/dt = -x + cos(t) \n dy/dt = a y", "forcing_period": "2 pi"}
    tables = {"start": {"x": 0, "y": 0}, "flow": {"tolerance": 1e-14}}
    result = scanner.scan(model=model | {"populations": ["y"]}, axes={"a": [-0.5]}, **tables)
    assert regimes(result) == ["periodic"] and result["lyapunov"] == pytest.approx(-0.5, abs=1e-9)
