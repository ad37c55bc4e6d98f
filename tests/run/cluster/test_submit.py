"""The scripts that submit writes, with no Slurm."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from helpers import run, span

import scanner


def test_a_dry_run_writes_nothing_and_its_script_needs_no_other_file(python_job):
    done = run("submit", python_job, "-o", "it's $HOME/out.h5", "--shards", 1, "--dry-run")
    assert done.exit_code == 0 and [path.name for path in Path().iterdir()] == ["my models"]
    shutil.rmtree(python_job.parent)
    environment = os.environ | {"SLURM_ARRAY_TASK_ID": "0"}
    subprocess.run(["bash"], input=done.stdout, text=True, env=environment, check=True)
    assert scanner.merge("it's $HOME/out.h5")["period"].tolist() == [1, 2, 4]


def test_gpus_go_to_the_tasks_alone(job):
    options = {"gpus": "a100:2", "at_once": 3, "sbatch": ["-C avx512", "--mem-per-gpu=8G"]}
    array, merge = scanner.submit(
        job, "out.h5", shards=4, dry_run=True, merge_sbatch=["--partition=cpu"], **options
    )["scripts"]
    for line in (
        "--array=0-3%3",
        "--gres=gpu:a100:2",
        "-C avx512",
        "--mem-per-gpu=8G",
        "--requeue",
    ):
        assert f"#SBATCH {line}\n" in array
    assert "--device gpu" in array and "--partition" not in array
    assert "gpu" not in merge.partition("set -e")[0] and "-C avx512" in merge and "=cpu" in merge


@pytest.mark.parametrize(
    ("options", "cores"),
    [
        ({"gpus": 1}, ["--cpus-per-task=4"]),
        ({"gpus": "a100:2"}, ["--cpus-per-task=8"]),
        ({"gpus": 1, "cpus": 2}, ["--cpus-per-task=2"]),
        ({"gpus": 1, "sbatch": ["--cpus-per-gpu=6"]}, ["--cpus-per-gpu=6"]),
        ({"gpus": 4, "sbatch": ["--exclusive"]}, []),
        ({"device": "gpu"}, []),  # whole nodes, at a site without GRES
    ],
)
def test_a_task_gets_enough_cores_to_feed_its_gpus(job, options, cores):
    array, merge = scanner.submit(job, "out.h5", shards=2, dry_run=True, **options)["scripts"]
    assert re.findall(r"#SBATCH (--cpus.*)", array) == cores and "--cpus-per-gpu" not in merge
    assert "--device gpu" in array and ("--gres" in array) == ("gpus" in options)


def test_more_shards_than_an_array_can_hold():
    axes = {name: span(0, 1, 3000) for name in "ab"}
    scripts = scanner.submit(None, "out.h5", model="henon", axes=axes, shards=2200, dry_run=True)
    first, _, last, merge = scripts["scripts"]
    assert "--array=0-999\n" in first and "--array=0-199\n" in last
    assert '"$((SLURM_ARRAY_TASK_ID + 2000))/2200"' in last and merge.count("ARRAY_JOB_ID") == 3
    assert "--dependency" not in last


def test_a_dry_run_warns_of_variables_that_would_override_it(job, monkeypatch):
    monkeypatch.setenv("SBATCH_TIMELIMIT", "1")
    assert "SBATCH_TIMELIMIT" in run("submit", job, "--shards", 2, "--dry-run").stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--time", "soon"], "H:MM:SS"),
        (["--memory", "lots"], "such as 4G"),
        (["--partition", "a\nrm -r ."], "needs a name"),
        (["--sbatch", "--comment=a\nrm -r ."], "one line"),
        (["--sbatch", "--array=1-2"], "--shards"),
        (["--sbatch", "qos"], "--qos=long"),
        (["--shards", "0"], "from 1"),
    ],
)
def test_bad_options(job, options, message):
    done = run("submit", job, "--shards", 2, "--dry-run", *options)
    assert done.exit_code == 2 and message in done.stderr


def test_without_slurm_nothing_is_left_behind(job, monkeypatch):
    monkeypatch.setenv("PATH", "")
    done = run("submit", job, "--shards", 2)
    assert done.exit_code == 1 and "--dry-run" in done.stderr and not Path("results").exists()


def test_a_model_that_cannot_be_copied_is_refused():
    model = scanner.Model(lambda state, _: state[0] / 2, start={"x": 1})
    with pytest.raises(scanner.InputError, match="Put it in a file"):
        scanner.submit(None, "out.h5", shards=1, dry_run=True, model=model, axes={"x": [1]})


def test_the_tasks_get_the_back_end(job):
    done = run("submit", job, "-o", "out.h5", "--shards", 2, "--backend", "opencl", "--dry-run")
    assert "--device auto --backend opencl" in done.stdout
