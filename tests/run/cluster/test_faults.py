import multiprocessing
import random
import runpy
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import pytest
from helpers import COMMAND, assert_identical, running, tile_files, wait_until

import scanner


def written():
    return {path: path.stat().st_ino for path in tile_files()}


@contextmanager
def killed_afterwards(arguments):
    """The command in a new process, forked from one that has only imported its modules."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["scanner.run.local", "scanner.run.scan", "llvmlite.binding"])
    process = context.Process(
        target=runpy.run_module, args=("scanner",), kwargs={"run_name": "__main__"}
    )
    with mock.patch.object(sys, "argv", ["scanner", *arguments]):
        process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


def test_twenty_kills_lose_nothing(job, reference):
    arguments = ["scan", str(job), "-o", "out.h5", "--tile", "10", "-q"]
    moments, kept = random.Random(0), {}
    for kill in range(20):
        with killed_afterwards(arguments) as process:
            if kill == 0:
                wait_until(lambda: len(list(Path().iterdir())) > 1)  # while it claims the output
            elif kill < 17:
                wanted = min(len(kept) + moments.randint(1, 4), 150)
                wait_until(lambda wanted=wanted: len(tile_files()) >= wanted)
            else:
                stale = set(Path("out.h5.tiles").glob(".*.part"))
                wait_until(lambda stale=stale: set(Path("out.h5.tiles").glob(".*.part")) - stale)
            # A tile takes only a millisecond or two, and the kills should not run out of them.
            time.sleep(moments.uniform(0, 0.003 if 0 < kill < 17 else 0.03))
        assert process.exitcode == -signal.SIGKILL and not Path("out.h5").exists()
        assert kept.items() <= written().items()
        kept = written()
    assert len(kept) == 150  # so the last three died while merging
    subprocess.run([*COMMAND, *arguments], check=True)
    assert_identical(scanner.open_result("out.h5"), reference)


@pytest.mark.parametrize("sent", [signal.SIGTERM, signal.SIGINT])
def test_an_interrupt_ends_tidily(job, reference, interruptible, sent):
    command = [*COMMAND, "scan", job, "-o", "out.h5", "--tile", "20"]
    with running(command, stderr=subprocess.PIPE, text=True) as process:
        wait_until(lambda: len(tile_files()) >= 5)
        process.send_signal(sent)
        messages = process.communicate()[1]
    assert process.returncode == 1 and "tiles are kept" in messages and "Traceback" not in messages
    assert 5 <= len(tile_files()) < 40 and not list(Path().rglob("*.part"))
    assert_identical(scanner.scan(job, "out.h5"), reference)


@pytest.mark.parametrize(("kilobytes", "tiles"), [(8, 0), (200, 24)])
def test_a_write_that_fails_part_way(job, reference, kilobytes, tiles):
    """A limit on file size fails a write just as a full disk does: in a tile, or in the merge."""
    limited = ["bash", "-c", f'ulimit -f {kilobytes} && exec "$@"', "bash"]
    done = subprocess.run(
        [*limited, *COMMAND, "scan", job, "-o", "out.h5", "--tile", "25", "-q"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "too large" in done.stderr
    assert len(tile_files()) == tiles and not list(Path().rglob("*.part"))
    assert_identical(scanner.scan(job, "out.h5"), reference)


def test_a_scan_that_another_process_finishes_first(job, reference):
    with running([*COMMAND, "scan", job, "-o", "out.h5", "--tile", "25", "-q"]) as slower:
        wait_until(tile_files)
        slower.send_signal(signal.SIGSTOP)
        scanner.scan(job, "out.h5")
        slower.send_signal(signal.SIGCONT)
        assert slower.wait() == 0
    assert_identical(scanner.open_result("out.h5"), reference)
    assert not Path("out.h5.tiles").exists()


def test_what_a_kill_leaves_of_a_folder_being_removed_is_cleared(job):
    scanner.scan(job, "out[1].h5")
    Path(f".out[1].h5.tiles.{'0' * 32}.removed/00000").mkdir(parents=True)
    scanner.merge("out[1].h5")
    assert sorted(path.name for path in Path().iterdir()) == ["job.toml", "out[1].h5"]
