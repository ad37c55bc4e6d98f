"""What the explorer computes, with no browser."""

import threading
from concurrent.futures import CancelledError
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from helpers import HENON, assert_identical, span, wait_until
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import scanner
from scanner.apps.explorer import downloads, editing, opening, probing
from scanner.apps.explorer import workshop as workshop_module
from scanner.apps.explorer.frames import FrameCache
from scanner.apps.explorer.painting import paint
from scanner.apps.explorer.refining import Refinement
from scanner.apps.explorer.scene import Span
from scanner.apps.explorer.tasks import Lane, Task
from scanner.apps.explorer.workshop import Workshop
from scanner.backend.hardware import Hardware
from scanner.backend.host import Host
from scanner.run.local import LocalRunner
from scanner.store.result import Result

PYTHON_MODEL = """
import scanner
def step(state, p):
    return 1 - p["a"] * state[0] ** 2 + state[1], p["b"] * state[0]
model = scanner.Model(step, start={"x": 0.1, "y": 0.1}, parameters={"a": 1.4, "b": 0.3})
"""
JOBS = {
    "plain": HENON,
    "basins": {
        "model": "henon",
        "parameters": {"a": 1.07},
        "axes": {"x": span(-2, 2, 9), "y": span(-1, 1, 9)},
    },
    "followed": HENON | {"orbit": {"follow": "a"}},
    "log and listed": HENON
    | {"axes": {"a": span(0.1, 1.4, 9) | {"scale": "log"}, "b": [0.3, 0, 0.1]}},
    "helper": {
        "model": "henon",
        "parameters": {"a": "2*s"},
        "axes": {"s": [0, 1], "b": span(0, 0.3, 2)},
    },
    "complex": {
        "model": {"equations": "z' = z^2 + c", "complex": ["z"]},
        "parameters": {"c": "a + b*i"},
        "start": {"z": 0},
        "axes": {"a": span(-2, 0.5, 9), "b": span(-1, 1, 9)},
    },
}


@pytest.fixture
def workshop():
    return Workshop(Hardware.read("cpu", "auto"))


def scene_of(job, **overrides):
    return opening.open_any(job, overrides).scene


def typed(equations, parameters, start):
    return editing.edited(editing.Texts(equations, "", parameters, start))


def last(workshop, scene, size, stored=None):
    return list(workshop.stages(scene, size, stored, Task()))[-1]


def zoomed(scene, across, up):
    return scene.with_spans(
        *(s.between(*e, (-9, 9)) for s, e in zip(scene.spans, (across, up), strict=True))
    )


@pytest.mark.parametrize("name", JOBS)
def test_a_views_job_and_file_equal_its_plain_scan(workshop, name):
    scene = scene_of(JOBS[name])
    frame = last(workshop, scene, (131, 77)).frame
    Path("view.toml").write_bytes(downloads.as_job(scene, frame.header.job["axes"]))
    Path("view.h5").write_bytes(downloads.as_hdf5(frame))
    wanted = scanner.scan("view.toml")
    assert_identical(Result(frame), wanted)
    assert_identical(scanner.scan("view.toml", "view.h5"), wanted)  # taken as already finished
    assert all(paint(frame, field).field == field for field in paint(frame, None).fields)


def test_pictures_refine_and_no_cell_is_computed_twice(workshop, monkeypatch):
    visits, compute = np.zeros((301, 203), int), LocalRunner.compute

    def counting(runner, region):
        visits[region] += 1
        return compute(runner, region)

    monkeypatch.setattr(LocalRunner, "compute", counting)
    stages = list(workshop.stages(scene_of(HENON), visits.shape, None, Task()))
    first, *_, final = (Result(stage.frame) for stage in stages if stage.frame)
    assert (visits == 1).all() and first["period"].size < visits.size / 3
    cells = np.ix_(*(np.isin(final[name], first[name]) for name in "ab"))
    assert_array_equal(first["lyapunov"], final["lyapunov"][cells])


def test_changing_values_compiles_nothing(workshop, monkeypatch):
    scene = typed("x' = c - a x^2 + y\ny' = b x", "a = 1.2, b = 0.3, c = 1", "").scene
    programs = {workshop.program(scene.job(scene.axes((2, 2))))}
    first = last(workshop, scene, (64, 64)).frame
    compiled, compile_ = [], Host.compile
    monkeypatch.setattr(Host, "compile", lambda *x: compiled.append(x) or compile_(*x))
    scene = scene.with_values({"c": 0.99, "x": 0.11}).with_settings("orbit", transient=2100)
    second = last(workshop, scene, (64, 64)).frame
    assert not compiled and {workshop.program(scene.job(scene.axes((2, 2))))} == programs
    assert (first.whole("period") != second.whole("period")).any()


def test_the_cache_is_bounded_and_keeps_what_was_used_last(workshop):
    scenes = [zoomed(scene_of(HENON), (0, 1 + i / 10), (0, 0.3)) for i in range(3)]
    last(workshop, scenes[0], (16, 16))
    workshop.cache = FrameCache(room := 2 * workshop.cache.size)
    origins = [last(workshop, scenes[i], (16, 16)).origin for i in (0, 1, 0, 2, 0, 1)]
    assert origins == ["scan", "scan", "cache", "scan", "cache", "scan"]
    assert workshop.cache.size == room


def test_a_new_view_ends_the_old_one_even_within_a_long_orbit(workshop):
    endless = zoomed(scene_of(HENON), (1.39, 1.4), (0.29, 0.3)).with_settings(
        "orbit", transient=10**9
    )
    lane, events, began = Lane(lambda change: change(), pytest.fail), [], threading.Event()

    def old(task):
        began.set()
        with pytest.raises(CancelledError):
            list(workshop.stages(endless, (512, 512), None, task))
        task.show(events.append, "stale")
        events.append("ended")

    lane.start(old)
    began.wait()
    wait_until(lambda: any(t.name.startswith("helper") for t in threading.enumerate()))
    lane.start(lambda task: task.show(events.append, "new"))
    wait_until(lambda: "new" in events)
    lane.close()
    assert events == ["ended", "new"]


@pytest.mark.parametrize("field", ["period", "regime", "lyapunov", "mean_x", "lyapunov_error"])
def test_the_colours_are_the_charts_own(workshop, field):
    frame = last(workshop, scene_of(HENON), (40, 30)).frame
    painting, ax = paint(frame, field), scanner.plot(Result(frame), field=field)
    wanted = np.zeros((30, 40, 4))
    for image in ax.images:
        colours = image.to_rgba(image.get_array(), bytes=True)
        wanted = np.where(colours[..., 3:] > 0, colours, wanted)
    # Matplotlib truncates a colour to its byte, where the page rounds.
    assert_allclose(painting.pixels.view(np.uint8).reshape(wanted.shape), wanted, atol=1)
    legend = ax.get_legend()
    assert [s.legend for s in painting.swatches] == [t.get_text() for t in legend.get_texts()]


def test_a_result_is_read_where_it_is_fine_enough_and_only_there(workshop, monkeypatch):
    job = HENON | {"axes": {"a": span(0, 1, 601), "b": span(0.3, 0, 601)}}
    result = scanner.scan(job, "big.h5", tile=50, orbit={"statistics": False})
    scene, stored, _ = opening.open_any("big.h5", {})
    assert last(workshop, scene, (900, 900), stored).origin == "file"

    sizes, read = [], h5py.Dataset.__getitem__
    corner = last(workshop, zoomed(scene, (0, 0.2), (0.2, 0.3)), (100, 100), stored)
    with monkeypatch.context() as patch:
        patch.setattr(
            h5py.Dataset, "__getitem__", lambda *x: sizes.append(read(*x).size) or read(*x)
        )
        periods = corner.frame.whole("period")
    assert corner.origin == "file" and sum(sizes) < 601**2 / 2
    shown = Result(corner.frame)
    assert_array_equal(
        periods, result["period"][np.ix_(*(np.isin(result[n], shown[n]) for n in "ab"))]
    )
    Path("view.toml").write_bytes(downloads.as_job(scene, corner.frame.header.job["axes"]))
    assert_identical(scanner.scan("view.toml"), shown)

    for other in (
        zoomed(scene, (0.5, 0.52), (0.2, 0.3)),
        zoomed(scene, (0.5, 1.5), (0, 0.3)),
        scene.with_values({"x": 0.2}),
        scene.with_settings("orbit", samples=999),
    ):
        assert last(workshop, other, (100, 100), stored).origin == "scan"


def test_any_two_of_three_stored_axes_and_an_unfinished_scan(workshop):
    axes = {"x": [0.1, 5], "a": span(0, 2, 8), "b": span(0, 0.3, 6)}
    result = scanner.scan(HENON | {"axes": axes}, "solid.h5")
    scene, stored, spans = opening.open_any("solid.h5", {})
    scene = scene.with_spans(spans[2], spans[1]).with_values({"x": stored.nearest("x", 0.3)})
    stage = last(workshop, scene, (99, 99), stored)
    assert stage.origin == "file"
    assert_array_equal(stage.frame.whole("lyapunov"), result["lyapunov"][0].T)

    scanner.scan(HENON, "part.h5", tile=6, shard=(0, 2))
    scene, stored, _ = opening.open_any("part.h5", {})
    frame = last(workshop, scene, (99, 99), stored).frame
    assert paint(frame, None).swatches[-1].legend == "not computed"
    with pytest.raises(scanner.InputError, match="not computed all"):
        downloads.as_hdf5(frame)


def test_a_python_models_result_is_browsed_and_computed_only_with_its_code(workshop):
    Path("mine.py").write_text(PYTHON_MODEL)
    scanner.scan(HENON, "mine.h5", model="mine.py:model")
    scene, stored, _ = opening.open_any("mine.h5", {})
    assert last(workshop, zoomed(scene, (1, 1.5), (0, 0.3)), (99, 99), stored).origin == "file"
    with pytest.raises(scanner.InputError, match=r"--model mine\.py:name"):
        last(workshop, scene.with_values({"x": 0.3}), (16, 16), stored)
    with pytest.raises(scanner.InputError, match="not the model of this result"):
        opening.open_any("mine.h5", {"model": "henon"})
    scene, stored, _ = opening.open_any("mine.h5", {"model": "mine.py:model"})
    frame = last(workshop, scene := zoomed(scene, (1, 1.5), (0, 0.3)), (32, 32), stored).frame
    Path("view.toml").write_bytes(downloads.as_job(scene, frame.header.job["axes"]))
    assert_identical(scanner.scan("view.toml"), Result(frame))


def test_the_multipliers_of_a_cycle_and_of_the_fixed_point_within_chaos(workshop):
    scene, (a, b) = scene_of(HENON), (0.7, 0.3)
    found = probing.probe(workshop, scene, (a, b), Task())
    # Hénon's 2-cycle has this trace and determinant. Newton's method stops at steps below 1e-9.
    wanted = np.roots([1, -(4 * (1 - b) ** 2 - 4 * a + 2 * b), b**2])
    assert found.period == 2 and found.multipliers_of == "the cycle"
    assert_allclose(np.sort_complex(found.multipliers), np.sort_complex(wanted), rtol=1e-8)

    found = probing.probe(workshop, scene, (1.4, b), Task())
    x = (b - 1 + np.sqrt((1 - b) ** 2 + 4 * 1.4)) / 2.8
    assert found.verdict.startswith("chaotic") and found.multipliers_of.endswith("a saddle")
    assert_allclose(found.multipliers, np.roots([1, 2.8 * x, -b]), rtol=1e-8)


def test_a_flows_multipliers_obey_liouvilles_formula(workshop):
    found = probing.probe(workshop, opening.built_in("duffing").scene, (1.2, 0.28), Task())
    # Areas shrink at the rate of the damping. The integrator's tolerance allows 1e-5 over two laps.
    assert found.period == 2 and found.times[-1] > 10 * 2 * np.pi / 1.2
    assert_allclose(found.multipliers.prod(), np.exp(-0.3 * 2 * 2 * np.pi / 1.2), rtol=1e-5)


def test_curves_lie_on_henons_closed_forms_and_can_be_stopped(workshop):
    scene, parts = zoomed(scene_of(HENON), (0.2, 0.6), (0.1, 0.4)), []
    frame = last(workshop, scene, (48, 48)).frame
    (stroke,) = probing.find_curves(scene, frame, Task(), parts.append)
    assert_allclose(stroke.line[0], 0.75 * (1 - stroke.line[1]) ** 2, atol=1e-8)
    assert downloads.as_picture(frame, "pdf", "period", [stroke.curve]).startswith(b"%PDF")
    (task := Task()).cancelled.set()
    with pytest.raises(CancelledError):
        probing.find_curves(scene, frame, task, parts.append)


@pytest.mark.parametrize("name", scanner.list_models())
def test_every_built_in_model_opens_on_a_valid_plane(name):
    scene = opening.built_in(name).scene
    assert scene.tables["model"] == name and scene.job(scene.axes((9, 7))).shape == (9, 7)
    for axis in scene.choices:
        assert axis in scene.with_axis(0, axis, {}).names


def test_a_browsers_text_is_never_a_path():
    Path("mine.py").write_text("raise SystemExit('it ran')")
    with pytest.raises(scanner.InputError, match="unknown model"):
        opening.built_in("mine.py:model")
    with pytest.raises(scanner.InputError, match="is no equation"):
        typed("mine.py:model", "", "")
    with pytest.raises(scanner.InputError, match="must be NAME = VALUE"):
        typed("x' = r x", "r 3", "")
    scene = typed("x' = r x (1 - x)", "r = max(3, s), s = 2,", "x = 1/4").scene
    assert scene.number("r") == 3 and scene.number("x") == 0.25


@given(st.floats(-1e6, 1e6), st.floats(1e-6, 1e6))
def test_rounding_a_views_ends_moves_them_by_far_less_than_a_pixel(low, width):
    found = Span("a", -np.inf, np.inf).between(low, low + width, (-np.inf, np.inf))
    assert_allclose([found.low, found.high], [low, low + width], rtol=0, atol=width / 4096)


@pytest.mark.parametrize("name", [n for n in scanner.list_models() if n != "budmoth-multispray"])
def test_a_model_comes_back_from_its_boxes_as_the_same_job(name):
    scene = scene_of({"model": name}, orbit={"transient": 77})
    again = editing.edited(editing.texts_of(scene), scene).scene
    assert again.about["name"] == f"{name} (edited)" and again.spans == scene.spans
    assert again.job(again.axes((2, 2))).fingerprint == scene.job(scene.axes((2, 2))).fingerprint


def test_quantities_and_settings_are_typed_and_charted(workshop):
    scene = scene_of(HENON, parameters={"price": 2}, quantities={"income": "price x"})
    scene = editing.with_quantities(scene, editing.quantities_of(scene) + "\nhigh = max(x, y) >= 1")
    scene = editing.with_settings(scene, 'itinerary.of = "x > 0"\ncomplexity.only = ["zero_one"]')
    assert editing.with_settings(scene, editing.settings_of(scene)) == scene
    scene.tables["measure"] += ["itinerary", "complexity"]
    fields = paint(last(workshop, scene, (8, 8)).frame, None).fields
    assert {"mean_income", "max_high", "itinerary", "zero_one"} <= fields.keys()
    plain = editing.with_quantities(scene, "")
    assert "price" not in plain.job(plain.axes((2, 2))).definitions


def test_a_slow_view_ends_at_a_coarser_picture_and_says_the_time_left(workshop, monkeypatch):
    """Its clock gains a millisecond for each cell, so all would take over a minute."""
    now, keep = [0.0], Refinement._keep

    def timed(self, region, tile):
        now[0] += tile.values["period"].size / 1000
        keep(self, region, tile)

    monkeypatch.setattr(Refinement, "_keep", timed)
    monkeypatch.setattr(workshop_module, "time", SimpleNamespace(monotonic=lambda: now[0]))
    scene = scene_of(HENON, orbit={"transient": 20_000, "samples": 32, "retries": 0})
    *early, final = workshop.stages(scene, (256, 256), None, Task(), seconds=20)
    assert final.is_final and final.is_coarse and final.frame.header.tiling.shape == (128, 128)
    known = [stage for stage in early if stage.seconds_left]
    assert known and all(x.seconds_left == pytest.approx(16.384 * (1 - x.share)) for x in known)
    assert next(workshop.stages(scene, (256, 256), None, Task(), seconds=20)).origin == "cache"
