"""Lattices and networks against closed forms, and against dense linear algebra in NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import regimes
from matplotlib.figure import Figure

import scanner

RANDOM = np.random.default_rng(1)


def scan(equations, sites, axes, start, model=None, **tables):
    indices = sites if isinstance(sites, dict) else {"i": sites, "j": sites}
    about = {"equations": equations, "indices": indices, **(model or {})}
    result = scanner.scan(model=about, axes=axes, start=start, device="cpu", **tables)
    assert "xla" not in result.info()["backend"]
    return result


def ring(sites, axes, **tables):
    parameters = {"N": sites} | tables.pop("parameters", {})
    return scanner.scan(model="logistic-ring", parameters=parameters, axes=axes, **tables)


def modes(sites, eps):
    return 1 - np.multiply.outer(eps, 1 - np.cos(2 * np.pi * np.arange(sites) / sites))


def assert_within_errors(result, wanted, cells=slice(None)):
    """The errors must cover the gaps, and be small."""
    gaps, errors = np.abs(result["lyapunov"][cells] - wanted), result["lyapunov_error"][cells]
    assert (gaps <= 3 * errors + 1e-12).all() and (errors < 1e-4).all()


@pytest.mark.parametrize("sites", [40, 4096])
def test_a_rings_synchronous_cycles(sites):
    result = ring(sites, {"r": [2.5, 2.99, 3.2]})
    assert result["period"].tolist() == [1, 1, 2]
    assert_within_errors(result, [np.log(0.5), np.log(0.99), np.log(0.16) / 2])
    assert result.fields[4:] == ("mean_x", "min_x", "max_x")
    assert result["mean_x"][0] == pytest.approx(0.6, abs=1e-10)


def test_a_uniform_start_does_not_hide_an_unstable_mode():
    """The checkerboard has the multiplier (2 - r)(1 - 2 e), which reaches 1 at e = 1.5."""
    text = "x[i]' = (1 - e) f(x[i]) + e/2 (f(x[i-1]) + f(x[i+1]))"
    let = {"let": {"f(u)": "2.5 u (1 - u)"}}
    result = scan(text, 64, {"e": [1.45, 1.499, 1.505, 1.55]}, {"x": 0.3}, let)
    assert_within_errors(result, np.log([0.95, 0.999]), slice(2))
    is_uniform = result["max_x"] - result["min_x"] < 1e-6
    assert is_uniform[:2].all() and not (is_uniform & (result["period"] > 0))[2:].any()


def test_a_random_network_from_a_table_and_from_python():
    """Its leading multipliers are a complex pair, among others nearly as large."""
    links = RANDOM.normal(size=(50, 50)) * (RANDOM.random((50, 50)) < 0.15)
    links /= np.abs(np.linalg.eigvals(links)).max()
    axes, start = {"g": [0.5, 0.9, 0.99]}, RANDOM.random(50)
    tables = {"tables": {"A": links}, "measure": "spectrum", "spectrum": {"exponents": 4}}
    typed = scan("x[i]' = g sum(j, A[i,j] tanh(x[j]))", 50, axes, {"x": start}, **tables)
    model = scanner.Model(
        lambda x, p: p["g"] * links @ jnp.tanh(x), start=start, parameters={"g": 1}
    )
    for result in (typed, scanner.scan(model=model, axes=axes)):
        assert result["period"].tolist() == [1, 1, 1]
        assert_within_errors(result, np.log(axes["g"]))
    wanted = np.log(np.outer(axes["g"], np.sort(np.abs(np.linalg.eigvals(links)))[:-5:-1]))
    # The frame's vectors turn within each complex pair, and are averaged over 2,000 steps.
    np.testing.assert_allclose(typed["spectrum"], wanted, atol=2e-3)


def test_age_classes_against_their_leslie_matrix():
    births, survival = np.exp(-0.02 * (np.arange(30) - 8.0) ** 2), 0.9
    text = "x[1]' = b sum(j, f[j] x[j]) exp(-sum(x))\nx[i]' = 0.9 x[i-1]"
    tables = {"tables": {"f": births}, "measure": ["orbit", "equilibrium"]}
    result = scan(text, 30, {"b": [0.1, 0.5]}, {"x": 0.01}, {"populations": ["x"]}, **tables)
    shares = survival ** np.arange(30)
    total = np.log(0.5 * births @ shares)
    first = 0.5 * births * np.exp(-total) - total / shares.sum()
    tops = (0.1 * births, first)
    radii = [abs(np.linalg.eigvals(np.vstack([x, survival * np.eye(30)[:-1]]))).max() for x in tops]
    assert result["period"].tolist() == [1, 1] and result["extinct"].tolist() == [1, 0]
    assert_within_errors(result, np.log(radii))
    assert result["equilibrium_x"][1] == pytest.approx(total / 30, rel=1e-10)
    assert result["spectral_radius"][1] == pytest.approx(radii[1], rel=1e-10)


def test_synchrony_of_five_chaotic_maps():
    eps = np.array([0.2, 0.7, 0.74, 0.78, 0.82, 0.85])
    tables = {"parameters": {"r": 4}, "measure": ["synchrony", "spectrum"]}
    result, exact = ring(5, {"eps": eps}, **tables), np.log(2 * np.abs(modes(5, eps)))
    # At r = 4 the growth in n steps is 2^n times a bounded factor, so averages converge as 1/n.
    np.testing.assert_allclose(result["transverse_lyapunov"], exact[:, 1:].max(axis=1), atol=2e-3)
    assert result["synchrony"].tolist() == [0, 0, 1, 1, 1, 0]
    assert (result["sync_error"][2:5] < 1e-10).all() and (
        result["sync_error"][[0, 1, 5]] > 1e-3
    ).all()
    np.testing.assert_allclose(result["spectrum"][2:5], -np.sort(-exact[2:5]), atol=5e-3)


def test_rounding_does_not_lock_sites_whose_synchrony_is_unstable():
    same, apart = (
        ring(5, {"eps": [0.2]}, parameters={"r": 4}, start={"x": x}, measure="synchrony")
        for x in (0.3, "0.3 + 0.01 i")
    )
    assert same["sync_error"][0] > 0.1
    error = np.hypot(same["lyapunov_error"], apart["lyapunov_error"])
    assert abs(same["lyapunov"] - apart["lyapunov"]) < 4 * error < 0.1  # in step it would be 0.69


def test_unlike_sites_have_no_transverse_exponent(caplog):
    text = "x[i]' = (r + 0.1 i) x[i] (1 - x[i])"
    result = scan(text, 3, {"r": [2]}, {"x": 0.3}, measure="synchrony")
    assert np.isnan(result["transverse_lyapunov"][0]) and "do not stay so" in caplog.text
    assert result["sync_error"][0] == pytest.approx(np.std(1 - 1 / np.array([2.1, 2.2, 2.3])))


def test_a_metapopulation_in_step_is_its_one_patch():
    axes, tables = {"r": [1.2, 9.0]}, {"start": {"x": 2.5}, "parameters": {"b": 0.003}}
    one = scanner.scan(model="host-parasitoid", axes=axes, **tables)
    tables["parameters"] |= {"N": 12, "mx": 0.5, "my": 0.5}
    many = scanner.scan(model="metapopulation", axes=axes, **tables)
    assert (many["period"][0], many["extinct"].tolist()) == (
        one["period"][0],
        one["extinct"].tolist(),
    )
    assert_within_errors(many, one["lyapunov"][0], 0)


def test_tiny_populations_survive_a_sum_over_sites(caplog):
    """Ricker's map at r = 9 falls to about exp(-2965), and comes back."""
    text, model = "x[i]' = mean(j, x[j] exp(r (1 - x[j])))", {"populations": ["x"]}
    result = scan(text, 3, {"r": [9]}, {"x": 0.7}, model)
    assert result["extinct"][0] == 0 and result["max_x"][0] > 1 and "underflow" not in caplog.text


def test_a_square_lattice_with_forcing_a_delay_and_noise():
    """It is linear, with x = a x[n-1] on its slowest mode, which the boundary's zeros shape."""
    near = "(x[i-1,j][n-1] + x[i+1,j][n-1] + x[i,j-1][n-1] + x[i,j+1][n-1])/4"
    sites, model = {"i": 4, "j": 5}, {"boundary": 0}
    result = scan(f"x[i,j][n+1] = a {near} + cos(2 pi n/3)", sites, {"a": [0.8]}, {"x": 0}, model)
    assert result["period"][0] == 3
    assert_within_errors(result, np.log(0.4 * (np.cos(np.pi / 5) + np.cos(np.pi / 6))) / 2)
    noisy = scan("x[i]' = s randn()", 400, {"s": [2]}, {"x": 0}, measure="synchrony")
    assert noisy["sync_error"][0] == pytest.approx(2, rel=0.01)  # of 800,000 independent draws


@pytest.mark.parametrize("sites", [8, 48])
def test_turing_instability_of_a_ring_of_brusselators(sites):
    equations = """
    du[i]/dt = 2 - (B + 1) u[i] + u[i]^2 v[i] + 0.1 (u[i-1] - 2 u[i] + u[i+1])
    dv[i]/dt = B u[i] - u[i]^2 v[i] + 1.6 (v[i-1] - 2 v[i] + v[i+1])
    """
    axes, start = {"B": [1.5, 2.1, 2.6]}, {"u": "2 + 0.01 sin(i^2)", "v": "B/2"}
    result = scan(equations, sites, axes, start, measure="synchrony")
    waves = 2 - 2 * np.cos(2 * np.pi * np.arange(sites) / sites)
    blocks = [[[[b - 1 - 0.1 * k, 4], [-b, -4 - 1.6 * k]] for k in waves] for b in axes["B"]]
    rates = np.linalg.eigvals(blocks).real.max(axis=-1)
    assert regimes(result) == ["steady"] * 3 and result["synchrony"].tolist() == [1, 1, 0]
    assert_within_errors(result, rates[:2].max(axis=1), slice(2))
    np.testing.assert_allclose(result["transverse_lyapunov"], rates[:, 1:].max(axis=1), atol=2e-3)


def test_a_travelling_wave_of_phase_oscillators():
    """In step they turn once in 2 pi, and the slowest difference dies at 2 K (1 - cos(2 pi/N))."""
    text = "dp[i]/dt = 1 + K (sin(p[i-1] - p[i]) + sin(p[i+1] - p[i]))"
    model = {"wrap": {"p": "2 pi"}, "section": {"crossing": "p[1] - 3"}}
    tables = {"measure": ["synchrony", "spectrum"], "spectrum": {"exponents": 3}}
    result = scan(text, 20, {"K": [0.5]}, {"p": "0.1 sin(i)"}, model, **tables)
    rate = np.cos(2 * np.pi / 20) - 1
    assert result["period"][0] == 1 and result["return_time"][0] == pytest.approx(2 * np.pi)
    assert_within_errors(result, rate)
    np.testing.assert_allclose(result["spectrum"][0], [0, rate, rate], atol=1e-4)
    assert result["transverse_lyapunov"][0] == pytest.approx(rate, abs=1e-4)


def test_lorenz_96_as_an_array_in_python():
    """Lorenz and Emanuel (1998) give a doubling time of 0.42 for 40 sites at F = 8."""

    def rates(state, p):
        (x,) = state
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + p["F"]

    start = {"x": 0.3 + 0.01 * np.sin(np.arange(40) ** 2)}
    model = scanner.Model(rates, start=start, parameters={"F": 8}, flow=True)
    result = scanner.scan(model=model, axes={"F": [0.5, 8]})
    assert regimes(result) == ["steady", "chaotic"] and result.info()["backend"] == "native"
    k = 2 * np.pi * np.arange(40) / 40
    assert_within_errors(result, (0.5 * (np.cos(k) - np.cos(2 * k)) - 1).max(), 0)
    assert abs(result["lyapunov"][1] - np.log(2) / 0.42) < 3 * result["lyapunov_error"][1] + 0.03


def test_the_space_time_picture_holds_every_site():
    ax, job = Figure().add_subplot(), {"model": "logistic-ring", "parameters": {"N": 40}}
    found = scanner.orbit(job, ax=ax, steps=30, data="orbit.csv")
    early, late = (found["sites"][part]["x"] for part in ("series", "attractor"))
    grown = 3.8 * early[0] * (1 - early[0])
    wanted = 0.7 * grown + 0.15 * (np.roll(grown, 1) + np.roll(grown, -1))
    np.testing.assert_allclose(early[1], wanted, rtol=1e-14)
    np.testing.assert_array_equal(ax.images[0].get_array(), late)
    table = np.genfromtxt("orbit.csv", delimiter=",", skip_header=1)[:, 2:]
    np.testing.assert_array_equal(table, np.vstack([early, late]))


def test_patches_free_of_disease_have_the_right_multipliers():
    """Nothing in the state limits the steps, and I is 0. It would grow at the year's mean rate."""
    equations = """
    dS[i]/dt = 0.02 (1 - S[i]) - force S[i] I[i] + 0.1 (S[i+1] - S[i])
    dI[i]/dt = force S[i] I[i] - 28 I[i] + 0.1 (I[i-1] - I[i])
    """
    model = {"forcing_period": 1, "let": {"force": "28 R0 (1 + 0.8 sin(2 pi t))"}}
    result = scan(equations, 12, {"R0": [0.5, 0.999, 0.9999]}, {"S": 1, "I": 0}, model)
    assert result["period"].tolist() == [1, 1, 1]
    assert_within_errors(result, [-0.02, -0.02, -0.0028])
