"""How a search is run: on several cores, from the cache, within a bound, and from every seed."""

import numpy as np
import pytest
from helpers import span

import scanner
from scanner.analysis.bifurcation import budget, continuation, keeping, sharing
from scanner.backend import compiling

HENON = {"model": "henon", "axes": {"a": span(0, 1.4, 48), "b": span(0.05, 0.4, 48)}}


@pytest.fixture
def kept(monkeypatch):
    """Stands in for the cache of curves, so that each test begins with none."""
    monkeypatch.setattr(keeping, "recall", (entries := {}).__getitem__)
    monkeypatch.setattr(keeping, "keep", entries.__setitem__)
    return entries


def test_the_curves_do_not_depend_on_the_cores(kept, monkeypatch):
    result, found = scanner.scan(HENON), []
    for cores in ("1", "3"):
        kept.clear()
        monkeypatch.setenv("SCANNER_THREADS", cores)
        found.append(scanner.bifurcations(result))
    assert found[0] == found[1] and {curve["period"] for curve in found[0]} >= {1, 2, 4}


def test_an_interrupted_search_goes_on_from_its_finished_curves(monkeypatch, tmp_path):
    monkeypatch.setenv("SCANNER_THREADS", "1")
    monkeypatch.setattr(keeping, "_sources", lambda: str(tmp_path))  # so that none is there yet
    result, traced, steps_from = scanner.scan(HENON), [], continuation._steps_from

    def watched(start):
        if type(start.condition).__name__ == "Critical":
            traced.append(start.cycles.period)
            if traced.count(2) == 1:
                raise KeyboardInterrupt
        return steps_from(start)

    monkeypatch.setattr(continuation, "_steps_from", watched)
    with pytest.raises(KeyboardInterrupt):
        scanner.bifurcations(result, periods=[1, 2])
    before = traced.count(1)
    curves = scanner.bifurcations(result, periods=[1, 2])
    assert before == traced.count(1) > 0 and {curve["period"] for curve in curves} == {1, 2}


def test_what_a_copy_of_the_process_cannot_do_is_done_by_the_first(monkeypatch, caplog):
    def work(number):
        if number == 2:
            compiling.refuse_in_fork()
        budget.log.warning("number %d", number)
        return number**2

    monkeypatch.setenv("SCANNER_THREADS", "2")
    monkeypatch.setattr(sharing, "_WORTH_A_FORK", 0)
    assert sharing.Cores(work, in_threads=False).share(work, range(5)) == [0, 1, 4, 9, 16]
    assert sorted(caplog.messages) == [f"number {i}" for i in range(5)]


def test_a_search_with_too_many_branches_ends_and_says_so(kept, monkeypatch, caplog):
    job = {"model": "logistic", "axes": {"r": [3.5, 4]}}
    whole = scanner.bifurcations(job, periods=[7])
    assert "too many" not in caplog.text
    monkeypatch.setattr(budget, "_IN_ALL", 1500)
    monkeypatch.setattr(budget, "_LEAST", 0)
    assert 0 < len(scanner.bifurcations(job, periods=[7])) < len(whole)
    assert "too many branches of period 7" in caplog.text


def test_branches_are_switched_at_a_branch_point():
    """The orbit stays at 0, and so finds no cycle. The 2-cycle x -> -x, which doubles from there,
    splits at r = 2. Each of its halves then doubles at sqrt(5)."""
    job = {"model": {"equations": "x[n+1] = x^3 - r x"}, "axes": {"r": span(0.5, 2.26, 16)}}
    found = [x for x in scanner.bifurcations(scanner.scan(job, start={"x": 0})) if x["period"] == 2]
    assert [x["kind"] for x in found] == ["branch", "flip", "flip"]
    expected = pytest.approx([2, 5**0.5, 5**0.5], rel=1e-9)
    assert [x["parameters"]["r"] for x in found] == expected


@pytest.mark.parametrize(
    "tables",
    [
        {"measure": "coexistence", "coexistence": {"box": {"x": [0, 1]}}},
        {"orbit": {"follow": "r"}},
    ],
)
def test_a_cycle_that_the_start_does_not_reach_is_a_seed(tables):
    """Beyond 1.05 the map is a basin of its own, which holds the start once r is above 3.8. The
    window of period 3 has its fold at 1 + sqrt(8)."""
    equations = "x[n+1] = r x (1 - x) if x < 1.05 else (0.5 if r < 3.8 else 2)"
    job = {"model": {"equations": equations}, "axes": {"r": span(3.79, 3.845, 64)}}
    plain, result = (scanner.scan(job, start={"x": 2}, **given) for given in ({}, tables))
    assert not any(x["period"] == 3 for x in scanner.bifurcations(plain))
    born = next(x for x in scanner.bifurcations(result) if x["period"] == 3)
    assert born["parameters"]["r"] == pytest.approx(1 + np.sqrt(8), rel=1e-9)
