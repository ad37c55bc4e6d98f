import os
import pty
import re
import subprocess
import termios
import threading
import tracemalloc

import numpy as np
import pytest
from helpers import COMMAND, HENON, HENON_OPTIONS, assert_identical, span

import scanner
from scanner.backend.engine import Engine
from scanner.backend.host import Host
from scanner.measures.orbit import OrbitMeasure

PLANE = {"model": "host-parasitoid", "axes": {"r": span(1, 2, 37), "b": span(0.0025, 0.01, 29)}}


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_results_do_not_depend_on_tile_size_or_order(precision):
    whole = scanner.scan(**PLANE, precision=precision)
    assert_identical(scanner.scan(**PLANE, precision=precision, tile=7), whole)
    turned = {name: values[::-1] for name, values in reversed(whole.axes.items())}
    other = scanner.scan(**PLANE | {"axes": turned}, precision=precision, tile=16)
    for field in whole:
        np.testing.assert_array_equal(other[field][::-1, ::-1].T, whole[field])


def test_a_cell_alone_is_the_cell_in_company():
    whole = scanner.scan(model="host-parasitoid", axes={"b": span(0.0028, 0.006, 40)})
    assert_identical(scanner.scan(whole.job, tile=1), whole)


def test_settled_and_divergent_cells_retire_early(monkeypatch):
    steps, launch = [], Engine.launch

    def counting(self, task, operands, queues=None, *route):
        assert not route or task.kernel.__name__ in ("advance", "search")
        steps.append(route[0].number * task.steps if task.kernel.__name__ == "advance" else 0)
        return launch(self, task, operands, queues, *route)

    monkeypatch.setattr(Host, "run_stages", lambda *_: 0)  # so that every launch is seen
    monkeypatch.setattr(Engine, "launch", counting)
    scanner.scan(model="henon", axes={"a": [0.1, 0.6, 2, 3]}, orbit={"transient": 10**6})
    assert 0 < sum(steps) <= 4 * 256


def test_even_one_tile_is_shared_among_all_cores(monkeypatch):
    meeting, compute = threading.Barrier(4, timeout=60), OrbitMeasure.compute
    arrivals = []

    def together(*arguments):
        arrivals.append(meeting.wait())
        return compute(*arguments)

    monkeypatch.setenv("SCANNER_THREADS", "4")
    monkeypatch.setattr(OrbitMeasure, "compute", together)
    scanner.scan(model="henon", axes={"a": span(0, 2, 64), "b": span(0, 0.3, 64)})
    assert sorted(arrivals) == [0, 1, 2, 3]


@pytest.mark.parametrize(("cores", "batches"), [(1, [4096] * 3), (2, [2048, 2048, 4096, 4096])])
def test_the_last_tile_is_shared_among_the_cores(monkeypatch, cores, batches):
    counts, compute = [], OrbitMeasure.compute

    def counting(measure, engine, cells, known):
        counts.append(cells.count)
        return compute(measure, engine, cells, known)

    monkeypatch.setenv("SCANNER_THREADS", str(cores))
    monkeypatch.setattr(OrbitMeasure, "compute", counting)
    scanner.scan(model="henon", axes={"a": span(0, 2, 192), "b": span(0, 0.3, 64)}, tile=64)
    assert sorted(counts) == batches


def test_memory_does_not_grow_with_the_plane(monkeypatch):
    monkeypatch.setenv("SCANNER_THREADS", "1")

    def peak(points):
        axes = {"a": span(3, 4, points), "b": span(0, 0.3, points)}
        tracemalloc.start()
        scanner.scan(output=f"{points}.h5", model="henon", axes=axes, tile=128).info()
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(8)
    # Sixteen times the cells. Holding the larger result would take 70 MB.
    assert peak(1024) < 1.5 * peak(256)


def test_a_result_too_large_for_memory_is_refused():
    with pytest.raises(scanner.InputError, match="Give an output file"):
        scanner.scan(model="henon", axes={name: span(0, 1, 10**6) for name in "ab"})


def test_a_log_gets_plain_lines(capsys):
    scanner.scan(**HENON, tile=4, progress=True)
    lines = capsys.readouterr().err.splitlines()
    assert 5 <= len(lines) <= 11
    assert all(
        re.fullmatch(r" *\d+%  \d+ of 240 cells, [\d,]+ cells/s, [\d:]+ left", x) for x in lines
    )


def test_a_terminal_gets_a_bar():
    controller, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    subprocess.run([*COMMAND, "scan", *HENON_OPTIONS], stderr=terminal, check=True)
    shown = os.read(controller, 10**5).decode()
    os.close(controller)
    os.close(terminal)
    assert re.search(r"\r100%\|.*\| 240/240 \[.*<.* cells/s\]", shown)
