import os
import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from helpers import COMMAND, ROOT, assert_identical, run, running, span, tile_files
from hypothesis import given
from hypothesis import strategies as st

import scanner
from scanner.job.tiles import Tiling, owners


def shard(job, number, *more):
    done = run("scan", job, "-o", "out.h5", "--shard", f"{number}/3", *more)
    assert done.exit_code == 0, done.stderr
    return done.stderr


def written():
    return {path.name: path.stat().st_ino for path in tile_files()}


@given(st.lists(st.integers(1, 60), min_size=1, max_size=3), st.integers(3, 20), st.integers(1, 40))
def test_shares_differ_by_at_most_one_tile(shape, side, shards):
    tiling = Tiling(tuple(shape), side)
    owner = owners(tiling, shards)
    cells = np.bincount(owner, [tiling.cells(tile) for tile in range(len(tiling))], shards)
    assert np.ptp(np.bincount(owner, minlength=shards)) <= 1
    assert np.ptp(cells) <= np.prod(tiling.tile_shape)


def test_no_shard_is_left_with_one_stripe_of_the_grid():
    owner = owners(Tiling((32, 32), 1), 8).reshape(32, 32)
    for part in (owner[:16], owner[:, :16], owner[:, ::8]):
        assert np.bincount(part.ravel(), minlength=8).min() >= part.size / 8 / 2


def test_merge_names_what_is_wrong_and_only_that_is_computed_again(job, reference):
    for number in (0, 2):
        assert "scanner merge out.h5" in shard(job, number)
    partial = scanner.open_result("out.h5")
    assert 0.3 < partial["period"].mask.mean() < 0.37
    assert (partial["period"] == reference["period"]).all()

    scanner.scan(job, "other.h5", shard=(0, 3), start={"x": 0.2})
    foreign = tile_files("other.h5")[0]
    shutil.copy(foreign, Path("out.h5.tiles/00000", foreign.name))
    cut = tile_files()[-1]
    cut.write_bytes(cut.read_bytes()[:2000])
    before = written()
    merged = run("merge", "out.h5")
    assert merged.exit_code == 1 and "tiles are missing (" in merged.stderr
    assert f"{foreign.name} comes from another job" in merged.stderr
    assert f"{cut.name} is damaged" in merged.stderr

    for number in range(3):
        shard(job, number)
    assert {name for name in before if written()[name] != before[name]} == {foreign.name, cut.name}
    assert_identical(scanner.merge("out.h5"), reference)
    assert "already holds" in shard(job, 1) and not Path("out.h5.tiles").exists()


def test_a_shard_mends_its_own_tiles_and_refuses_changed_equations(job):
    shard(job, 0)
    cut = tile_files()[0]
    whole = cut.read_bytes()
    cut.write_bytes(whole[:-1])
    assert f"{cut.name} is damaged" in shard(job, 0) and cut.read_bytes() == whole

    changed = scanner.open_result("out.h5").job
    changed["model"]["equations"]["y"] = "2*b*x"
    with pytest.raises(scanner.InputError, match=r"model.equations.y is 'b\*x' there"):
        scanner.scan(changed, "out.h5", shard="1/3")


def test_simultaneous_shards_with_one_run_twice_replace_another_job(job, reference):
    shard(job, 0, "--set", "x=0.2")
    command = [*COMMAND, "scan", job, "-o", "out.h5", "--overwrite", "-q", "--shard"]
    with ExitStack() as stack:
        tasks = [stack.enter_context(running([*command, s])) for s in ("0/2", "1/2", "1/2")]
        assert [task.wait() for task in tasks] == [0, 0, 0]
        merges = [stack.enter_context(running([*COMMAND, "merge", "out.h5"])) for _ in range(2)]
        assert [merge.wait() for merge in merges] == [0, 0]
    assert_identical(scanner.open_result("out.h5"), reference)
    assert sorted(path.name for path in Path().iterdir()) == ["job.toml", "out.h5"]


def test_basins_get_one_set_of_labels_and_spare_shards_do_no_harm():
    job = {"model": "henon", "axes": {name: span(-2, 2, 16) for name in "xy"}}
    for number in reversed(range(6)):
        scanner.scan(job, "out.h5", shard=(number, 6), tile=8)
    assert_identical(scanner.merge("out.h5"), scanner.scan(job))


@pytest.mark.parametrize("text", ["3/3", "1", "-1/2", "a/b", "0/0"])
def test_a_bad_shard(job, text):
    done = run("scan", job, "-o", "out.h5", f"--shard={text}")
    assert done.exit_code == 2 and "I from 0 to N - 1" in done.stderr


@pytest.mark.parametrize(
    ("name", "index"), [("shards.sbatch", "SLURM_ARRAY_TASK_ID"), ("shards.pbs", "PBS_ARRAY_INDEX")]
)
def test_the_example_scripts_run_their_shard(job, name, index):
    environment = os.environ | {
        index: "5",
        "JOB": str(job),
        "OUTPUT": "a b.h5",
        "PBS_O_WORKDIR": ".",
    }
    environment["PATH"] = f"{Path(COMMAND[0]).parent}{os.pathsep}{environment['PATH']}"
    done = subprocess.run(["bash", ROOT / "jobs" / name], env=environment, capture_output=True)
    assert b"Shard 5/16 is done" in done.stderr and tile_files("a b.h5")
