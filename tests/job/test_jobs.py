import math
from pathlib import Path

import numpy as np
import pytest
from helpers import HENON, ROOT, span
from hypothesis import given
from hypothesis import strategies as st

from scanner import InputError
from scanner.job.reading import read_job
from scanner.job.tiles import Tiling, choose_tiling


def own(equations, **about):
    return {"model": {"equations": equations, **about}, "start": dict.fromkeys(equations, 0.1)}


def test_axes_feed_expressions_and_starts():
    axes = {"p": span(0.2, 1, 5), "N": {"from": 0.01, "to": 1, "points": 3, "scale": "log"}}
    tables = {"parameters": {"q": "1 - p", "k": "q + N"}, "start": {"Q": "k/2"}}
    job = read_job({"model": "budmoth-spray", "axes": axes, **tables}, {})
    cells = job.cells([np.array([1]), np.array([1])])
    values = dict(zip(job.model.parameters, cells.parameters[:, 0], strict=True))
    assert (values["q"], values["k"], values["r"]) == pytest.approx((0.6, 0.7, 3))
    assert cells.start[:, 0] == pytest.approx([0.1, 0.35])


def test_overrides_keep_the_axis_order_and_can_pin_an_axis():
    assert read_job(HENON, {"axes": {"a": [1, 2]}}).shape == (2, 12)
    pinned = read_job(HENON, {"parameters": {"a": 1.2, "x": 0.3}}).describe()
    assert (list(pinned["axes"]), pinned["parameters"], pinned["start"]["x"]) == (
        ["b"],
        {"a": 1.2},
        0.3,
    )


def test_a_model_file_is_found_beside_the_job():
    Path("work").mkdir()
    Path("work/mine.toml").write_text(
        '[model.equations]\nx = "a*x*(1 - x) + c"\n[parameters]\nc = 0\n[start]\nx = 0.2'
    )
    Path("work/job.toml").write_text('model = "mine.toml"\n[axes]\na = { values = [1] }')
    assert read_job("work/job.toml", {}).model.parameters == ("c", "a")


@pytest.mark.parametrize("path", sorted((ROOT / "jobs").glob("*.toml")), ids=lambda p: p.name)
def test_the_example_jobs_are_valid(path):
    job = read_job(path, {})
    assert job.size * (len(job.model.variables) if job.model.sites else 1) >= 512**2


@pytest.mark.parametrize(
    "change",
    [
        {"parameters": {"b": 0.1}},
        {"start": {"x": 0.2}},
        {"orbit": {"transient": 2001}},
        {"precision": "float32"},
        {"axes": {"a": span(0, 2, 21)}},
    ],
)
def test_any_change_that_affects_numbers_changes_the_fingerprint(change):
    assert read_job(HENON, change).fingerprint != read_job(HENON, {}).fingerprint


def test_spelling_out_defaults_keeps_the_fingerprint():
    same = {"start": {"x": "1/10"}, "orbit": {"samples": 2e3}, "measure": ["orbit"]}
    assert read_job(HENON, same).fingerprint == read_job(HENON, {}).fingerprint


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": "henno"}, "Did you mean 'henon'"),
        ({"model": None}, "no model"),
        ({"model": 3}, "model must be"),
        ({"paramters": {}}, "Did you mean 'parameters'"),
        ({"equations": {}}, "Did you mean 'model.equations'"),
        ({"measure": ["orbits"]}, "Did you mean 'orbit'"),
        ({"measure": []}, "empty"),
        ({"precision": "float16"}, "Choose from: float64, float32"),
        ({"orbit": {"transeint": 1}}, "Did you mean 'transient'"),
        ({"orbit": {"samples": 0}}, "whole number from 1"),
        ({"orbit": {"samples": 2.5}}, "whole number"),
        ({"orbit": {"max_period": True}}, "whole number"),
        ({"orbit": {"escape": -1}}, "above 0"),
        ({"orbit": 3}, "must be a table"),
        ({"parameters": {"A": 1}}, "Did you mean 'a'"),
        ({"parameters": {"x": 1}}, r"Move it .* to \[start\]"),
        ({"start": {"z": 1}}, "unknown state variable 'z'"),
        ({"start": {"x": math.nan}}, "finite"),
        ({"start": {"x": [1]}}, "must be a number"),
        ({"start": {"x": "1/0"}}, "never gives a finite number"),
        ({"start": {"x": "y", "y": "x"}}, "in terms of itself"),
        ({"start": {"x": "2*aa"}}, "column 3: unknown name 'aa'. Did you mean 'a'"),
        ({"axes": {}}, "has 0 axes"),
        ({"axes": {name: [1] for name in "abxy"}}, "has 4 axes"),
        ({"axes": {"aa": [1]}}, "unknown axis 'aa'.*Did you mean 'a'"),
        ({"axes": {"a/b": [1]}}, "not a name"),
        ({"axes": {"a": 1}}, "must be {"),
        ({"axes": {"a": []}}, "list of 1 to"),
        ({"axes": {"a": {"from": 0, "to": 1}}}, "has from, to"),
        ({"axes": {"a": {"from": 0, "to": 1, "point": 3}}}, "Did you mean 'points'"),
        ({"axes": {"a": span(0, 1, 1)}}, "both ends"),
        ({"axes": {"a": span(1, 1, 5)}}, "repeats a value"),
        ({"axes": {"a": span(0, 1, 5) | {"scale": "log"}}}, "above 0"),
        ({"axes": {"a": span(0, 1, 10**12)}}, "limit of 10,000,000"),
        ({"axes": {name: span(0, 1, 10**5) for name in "abx"}}, "the limit is 1,000,000,000,000"),
        ({"axes": {"period": [1]}, "start": {"x": "period"}}, "name of a result field"),
        ({"model": "budmoth-spray", "axes": {"q": span(0, 1.5, 99)}}, r"valid range \[0, 1\]"),
        (own({"x": "a*x + b*z"}), "column 9: unknown name 'z'"),
        (own({"x": "a*b*x"}) | {"start": {}}, r"'x' has no value.*\[start\]"),
        (own({"x": "a*b*x"}, let={"a": "1"}), r"'a' is defined under \[model.let\]"),
        (own({"x": "a*b*x"}, wrap={"x": 0}), "above 0"),
        (own({"x": "a*b*x"}, populations=["y"]), "unknown state variable 'y'"),
        (own({"x[i]": "a*b"}, indices={"i": 3}), "Leave the index out"),
        (own({"x[i]": "a*b"}, indices={"i": 16_385}) | {"start": {"x": 1}}, "limit of 16,384"),
        (own({"x": "+".join("a" * 20_000)}), "limit of 20,000 operations"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_gets_its_cause_and_remedy(change, message):
    with pytest.raises(InputError, match=message):
        read_job(HENON | change, {})


@given(st.lists(st.integers(1, 12), min_size=1, max_size=3), st.integers(1, 15))
def test_tiles_cover_each_cell_once(shape, side):
    tiling, visits = Tiling(tuple(shape), side), np.zeros(shape, int)
    for tile in range(len(tiling)):
        visits[tiling.region(tile)] += 1
    assert (visits == 1).all()


@pytest.mark.parametrize(
    "shape", [(10**6,), (1024, 1024), (10**6, 3), (200, 200, 200), (10**6, 10**6)]
)
def test_default_tiles_are_of_a_useful_size(shape):
    assert 2**16 <= math.prod(choose_tiling(shape, None, 4000).tile_shape) <= 2**19
