"""Helper processes, which these tests call in at once and on any number of cores."""

import os
import sys
import time
from collections import deque
from pathlib import Path

import pytest
from helpers import assert_identical, running, span, tile_files, wait_until

import scanner
from scanner.backend import hardware
from scanner.run import helper, node
from scanner.store.tile_folder import TileFolder

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has helpers")
AT_ONCE = {"FEWEST_CORES": 1, "CROWDED_RATE": 0, "LEAST_SECONDS_LEFT": 0, "_BYTES_A_HELPER": 1}


@pytest.fixture
def answered(monkeypatch):
    """Lists the helper of each tile that came from one."""
    found, answer = [], helper.Helper.answer

    def noting(self):
        tile = answer(self)
        found.append(self)
        return tile

    monkeypatch.setenv("SCANNER_THREADS", "2")
    monkeypatch.setattr(helper.Helper, "answer", noting)
    for name, value in AT_ONCE.items():
        monkeypatch.setattr(node, name, value)
    return found


def processes(helpers):
    return [one._process for one in dict.fromkeys(helpers)]


@pytest.mark.parametrize("output", ["out.h5", None])
def test_helpers_give_the_same_result_and_then_end(job, reference, answered, output):
    assert_identical(scanner.scan(job, output, tile=20), reference)
    assert len(answered) == 40 - 4
    assert [process.poll() is None for process in processes(answered)] == [False, False]


def test_a_python_model_and_a_catalogue_of_attractors(python_job, answered):
    python_job.write_text('model = "mine.py:model"')
    tables = {"axes": {"x": span(0.1, 0.9, 40)}, "parameters": {"r": 3.2}, "measure": "basins"}
    found = scanner.scan(python_job, tile=4, **tables)
    assert answered
    assert_identical(found, scanner.scan(python_job, **tables))


def test_the_tiles_of_helpers_that_die_fall_to_the_threads(job, reference, answered, monkeypatch):
    write = TileFolder.write

    def killing(*given):
        for process in processes(answered):
            process.kill()
        write(*given)

    monkeypatch.setattr(TileFolder, "write", killing)
    assert_identical(scanner.scan(job, "out.h5", tile=20), reference)
    assert 0 < len(answered) < 10


def test_so_do_all_if_none_can_start(job, reference, answered, monkeypatch):
    for command in (["no such program"], [sys.executable, "-c", "1/0"]):
        monkeypatch.setattr(helper, "_COMMAND", command)
        assert_identical(scanner.scan(job, tile=20), reference)
    assert not answered


def test_a_full_disk_ends_the_helpers_and_loses_nothing(job, reference, answered, monkeypatch):
    write = TileFolder.write

    def failing(*given):
        if len(answered) > 5:
            raise OSError(28, "No space left on device")
        write(*given)

    with monkeypatch.context() as patch, pytest.raises(scanner.ScannerError, match="are kept"):
        patch.setattr(TileFolder, "write", failing)
        scanner.scan(job, "out.h5", tile=20)
    assert len(tile_files()) > 4 and all(x.poll() is not None for x in processes(answered))
    assert_identical(scanner.scan(job, "out.h5"), reference)


def test_a_warning_that_only_helpers_meet_is_given_once(answered, caplog):
    axes = {"r": [1.2, 1.21, 1.22, 1.23, 1.98, 1.985, 1.99, 1.995]}
    given = {"model": "fractional-host-parasitoid", "parameters": {"b": 0.004, "nu": 0.8}}
    scanner.scan(given, axes=axes, tile=1)
    heard = [x.name for x in caplog.records if "a population is negative" in x.getMessage()]
    assert heard == [node.__name__]


def test_helpers_end_when_their_scan_is_killed(job):
    script = f"import scanner, scanner.run.node as n; vars(n).update({AT_ONCE})\n"
    script += f"scanner.scan({str(job)!r}, 'out.h5', tile=3)"
    with running([sys.executable, "-c", script], env=os.environ | {"SCANNER_THREADS": "2"}) as scan:
        wait_until(lambda: len(tile_files()) > 30)
        children = Path(f"/proc/{scan.pid}/task/{scan.pid}/children").read_text().split()

    def is_running(child):
        try:
            return "zombie" not in Path(f"/proc/{child}/status").read_text()
        except OSError:
            return False

    assert len(children) == 2
    wait_until(lambda: not any(map(is_running, children)))


@pytest.mark.parametrize(
    ("seconds_a_tile", "batches", "tiles", "left"),
    [(0.002, 1, 9000, 8992), (0.002, 1, 2000, 0), (0.02, 1, 9000, 0), (0.02, 4, 9000, 8992)],
)
def test_only_a_long_run_of_quick_tiles_calls_for_them(
    monkeypatch, seconds_a_tile, batches, tiles, left
):
    waiting = deque(range(tiles))
    monkeypatch.setattr(time, "perf_counter", lambda: -len(waiting) * seconds_a_tile)
    assert list(node._until_crowded(waiting, 8, batches)) == list(range(tiles - left))


@pytest.mark.parametrize(
    ("own", "files", "slurm", "megabytes"),
    [
        ("0::/a", {"a/memory.max": "max"}, {}, 8192),
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": str(2**30)}, {}, 1024),
        ("5:memory:/f", {"memory/f/memory.limit_in_bytes": str(2**31)}, {}, 2048),
        ("0::/", {}, {"SLURM_MEM_PER_CPU": "100", "SCANNER_THREADS": "8"}, 800),
        ("0::/", {}, {"SLURM_MEM_PER_NODE": "0"}, 8192),
    ],
)
def test_the_memory_that_they_may_take(monkeypatch, own, files, slurm, megabytes):
    for name, path in (("_CGROUPS", "."), ("_OWN_CGROUPS", "own"), ("_MEMORY", "free")):
        monkeypatch.setattr(hardware, name, Path(path))
    for name, text in {"own": own, "free": "MemAvailable:  8388608 kB", **files}.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text + "\n")
    for name, value in slurm.items():
        monkeypatch.setenv(name, value)
    assert hardware.free_memory() == megabytes * 2**20


def test_none_starts_without_that_memory(job, answered, monkeypatch):
    monkeypatch.setattr(node, "free_memory", lambda: 1)
    assert scanner.scan(job, tile=20).complete and not answered
