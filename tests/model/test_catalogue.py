"""Each built-in map against values that were computed from its paper's equations alone."""

import math
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import run

import scanner
from scanner.job.reading import read_job


def image(model, state, **parameters):
    variable = scanner.list_models()[model].variables[0]
    job = read_job(None, {"model": model, "axes": {variable: [1]}, "parameters": parameters})
    with jax.enable_x64(True):
        return np.array(job.model.step(tuple(state), job.evaluate([np.ones(1)])))


@pytest.mark.parametrize(
    ("model", "parameters", "point"),
    [
        (
            "host-parasitoid",
            {"K": 3, "b": 0.0015, "r": 2.15},
            (2.8001361819291386, 0.37367882424799953),
        ),
        ("budmoth-spray", {"q": 0.05}, (0.4672358505472763, 0.9092343153279053)),
        ("budmoth-holling", {}, (5.108937363086424, 0.953887168399729)),
        ("spruce-aphid", {}, (4.314952805522941, 1.3700943889541184)),
        ("logistic", {"r": 2.5}, (0.6,)),
        ("henon", {"a": 0.3}, (1.0, 0.3)),
        ("circle", {"omega": 0.5 / math.pi}, (0.25,)),
    ],
)
def test_known_fixed_points(model, parameters, point):
    np.testing.assert_allclose(image(model, point, **parameters), point, rtol=1e-12)


def test_ivlev_response():
    x, y = 3.0, 0.8
    wanted = x * math.exp(200 * (1 - math.exp(-y / 88.14)) - 0.4 * x), 0.9 - 0.7 * x / 153
    np.testing.assert_allclose(image("budmoth-ivlev", (x, y)), wanted, rtol=1e-12)


@pytest.mark.parametrize("theta", [0, 0.35, 1])
def test_one_spray_is_the_single_spray_model(theta):
    np.testing.assert_allclose(
        image("budmoth-multispray", (0.4, 0.8), sprays=1, theta=theta, q=0.3),
        image("budmoth-spray", (0.4, 0.8), theta=theta, q=0.3),
        rtol=1e-15,
    )


@pytest.mark.parametrize("sprays", [2, 5, 40])
def test_many_sprays_against_the_papers_sums(sprays):
    rng = np.random.default_rng(sprays)
    times, kills = np.sort(rng.random(sprays)), rng.random(sprays) / 4
    given = {f"theta{i}": time for i, time in enumerate(times, 1)}
    given |= {f"q{i}": kill for i, kill in enumerate(kills, 1)}
    n, quality = 0.4, 0.8
    alive, widths = n * np.cumprod([1, *(1 - kills)]), np.diff([0, *times, 1])
    wanted = (
        alive[-1] * widths @ np.exp(3 * (quality - alive / 0.5)),
        0.9 + 0.1 * quality - widths @ (0.1 * alive / (0.1 + alive)),
    )
    found = image("budmoth-multispray", (n, quality), sprays=sprays, **given)
    np.testing.assert_allclose(found, wanted, rtol=1e-13)


def test_sprays_must_be_in_order():
    with pytest.raises(scanner.InputError, match=r"theta2 reaches 0.2.*\[theta1, 1\]"):
        image("budmoth-multispray", (0.4, 0.8), theta1=0.5, theta2=0.2)


@pytest.mark.parametrize("name", scanner.list_models())
def test_a_model_is_described_in_full_and_can_be_copied(name):
    model = scanner.list_models()[name]
    tables = model.describe()
    assert tables["model"]["source"] and tables["model"]["description"]
    assert set(tables["model"]["meanings"]) == {*tables["parameters"], *tables["start"]}
    assert set(tables["model"]["ranges"]) >= set(model.parameters)

    Path("copy.toml").write_text(run("models", name, "--toml").stdout, encoding="utf-8")
    axes = {model.variables[0]: [0.5]}
    original = read_job(None, {"model": name, "axes": axes})
    assert read_job(None, {"model": "copy.toml", "axes": axes}).fingerprint == original.fingerprint
    assert read_job(original.describe(), {}).fingerprint == original.fingerprint
