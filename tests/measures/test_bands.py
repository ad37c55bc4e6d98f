import numpy as np
import pytest
from helpers import assert_identical, regimes, scan_map, span

import scanner


def plain_bands(a, steps=30_000):
    """Of Hénon's map: all times spent in one box of side 1e-4 differ by multiples of the count."""
    x = y = np.full(a.size, 0.1)
    boxes = []
    for _ in range(5000 + steps):
        x, y = 1 - a * x * x + y, 0.3 * x
        boxes.append(np.floor(1e4 * x) * 1e5 + np.floor(1e4 * y))
    found = []
    for visited in np.transpose(boxes[-steps:]):
        times = np.argsort(visited, kind="stable")
        found.append(np.gcd.reduce(np.diff(times)[np.diff(visited[times]) == 0]))
    return np.array(found)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_the_logistic_maps_bands_merge_in_pairs(precision):
    # Beyond these: one band, the three of the window at 3.85, a cycle, and escape.
    axes = {"r": [3.573, 3.58, 3.65, 3.9, 3.8562, 3.2, 5]}
    result = scanner.scan(model="logistic", axes=axes, measure="bands", precision=precision)
    assert result["bands"].tolist() == [8, 4, 2, 1, 3, 0, 0]
    assert result.info()["bands"] == pytest.approx(dict.fromkeys("12348", 1 / 7))


@pytest.mark.parametrize("scale", [1, 1e-12, 1e9])
def test_the_tent_map_has_two_to_the_n_bands_below_the_slope_two_to_the_two_to_the_minus_n(scale):
    mergings = 2 ** (0.5 ** np.arange(1, 5))
    axes = {"s": np.outer(mergings, [1.002, 0.998]).ravel()}
    tables = {"parameters": {"L": scale}, "measure": "bands"}
    result = scan_map({"x": "L - s*abs(x)"}, axes, {"x": "0.01*L"}, **tables)
    assert result["bands"].tolist() == [1, 2, 2, 4, 4, 8, 8, 16]


def test_a_line_of_henons_plane_against_a_long_plain_run():
    a = np.linspace(1.058, 1.16, 200)
    result = scanner.scan(model="henon", axes={"a": a}, measure="bands", tile=37)
    wanted = plain_bands(a)
    is_chaotic = np.array(regimes(result)) == "chaotic"
    assert {1, 2, 4, 8} <= set(wanted[is_chaotic]) and not result["bands"][~is_chaotic].any()
    # Either method can miss a gap or a rare jump, in the cell or two next to each merging.
    assert (result["bands"] != wanted)[is_chaotic].sum() <= 4
    assert_identical(scanner.scan(result.job, "out.h5"), result)


def test_the_thirteen_bands_of_liu_and_lius_third_attractor():
    job = {"model": "host-parasitoid", "parameters": {"r": 1.492, "b": 0.007585}}
    basins = scanner.scan(job, axes=dict.fromkeys("xy", span(0.025, 4.975, 30)), measure="bands")
    (chaos,) = [found for found in scanner.attractors(basins) if found["kind"] == "chaotic"]
    assert set(basins["bands"][basins["attractor"] == chaos["label"]]) == {13}


def test_a_band_may_lie_across_the_seam_of_a_circle():
    model = {"equations": {"x": "c + 3.65*mod(x - c, 1)*(1 - mod(x - c, 1))"}, "wrap": {"x": 1}}
    axes = {"c": np.linspace(0, 0.9, 10)}
    result = scanner.scan(model=model, axes=axes, start={"x": "c + 0.3"}, measure="bands")
    assert result["bands"].tolist() == [2] * 10


def test_a_cycle_behind_a_chaotic_transient_is_not_taken_for_bands():
    orbit = {"transient": 32, "samples": 64, "max_period": 4, "basins": False}
    job = {"model": "logistic", "axes": {"x": span(0.01, 0.99, 300)}, "parameters": {"r": 3.83}}
    result = scanner.scan(job, orbit=orbit, measure="bands")
    assert set(result["bands"][np.array(regimes(result)) == "chaotic"]) == {0, 1}


def test_a_window_that_is_too_short_counts_nothing_and_the_chart_says_so():
    axes = {"r": [3.2, 3.573, 3.65, 5], "x": [0.3, 0.4]}
    result = scanner.scan(model="logistic", axes=axes, measure="bands", bands={"window": 40})
    legend = scanner.plot(result).get_legend()
    texts = [text.get_text() for text in (legend.get_title(), *legend.get_texts())]
    assert texts == ["Bands", "2", "not counted", "not chaotic", "divergent"]
    with pytest.raises(scanner.InputError, match=r"\[bands\] window"):
        scanner.scan(model="logistic", axes=axes, bands={"window": 0})
