import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import HENON, HENON_OPTIONS, assert_identical, run

import scanner


def test_scan_info_and_plot_with_default_paths():
    scanned = run("scan", *HENON_OPTIONS)
    assert (scanned.exit_code, scanned.stdout) == (0, "")
    result = scanner.open_result("results/henon.h5")
    assert_identical(result, scanner.scan(HENON))

    info = json.loads(run("info", "results/henon.h5", "--json").stdout)
    chaotic = np.mean(result["regime"] == result.classes("regime").index("chaotic"))
    assert info["complete"] and info["regimes"]["chaotic"] == chaotic
    assert info["periods"]["2"] == np.mean(result["period"] == 2)
    assert f"{chaotic:.2%}" in scanned.stderr
    assert "x' = 1 - a*x^2 + y" in run("info", "results/henon.h5").stdout

    assert run("merge", "results/henon.h5").exit_code == 0
    assert run("plot", "results/henon.h5", "--field", "lyapunov", "--dpi", 40).exit_code == 0
    assert Path("results/henon-lyapunov.png").exists()


def test_options_override_a_job():
    Path("job.toml").write_text(
        'model = "henon"\n[axes]\na = { values = [1] }\nb = { values = [0] }'
    )
    options = ["--axis", "a=0.1:1:3:log", "--set", "b=−a/4", "--set", "x=0.2"]
    assert run("scan", "job.toml", *options, "--set", "orbit.samples=64", "-q").stderr == ""
    job = scanner.open_result("results/job.h5").job
    assert job["axes"] == {"a": {"from": 0.1, "to": 1, "points": 3, "scale": "log"}}
    assert (job["parameters"]["b"], job["start"]["x"], job["orbit"]["samples"]) == ("−a/4", 0.2, 64)


def test_advice_comes_only_when_it_is_needed():
    def advice(*options):
        return run("scan", "--model", "logistic", "--overwrite", *options).stderr

    assert "Advice" not in advice("--axis", "r=2.5,3.9")
    assert "many cells are divergent" in advice("--axis", "r=2.5,5")
    assert "many cells are undecided" in advice("--axis", "r=2.5,3.9", "--set", "x=0")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["scan"], "no model"),
        (["scan", "nowhere.toml"], "does not exist"),
        (["scan", "."], "Give a text file"),
        (["scan", "--model", "henon", "--axis", "a"], "must have the form"),
        (["scan", "--model", "henon", "--axis", "a=0:1"], "must have the form"),
        (["scan", "--model", "henon", "--axis", "a=0:1:2.5"], "whole number"),
        (["scan", *HENON_OPTIONS, "--axis", "a=1,2"], "twice"),
        (["scan", *HENON_OPTIONS, "--set", "a=1"], "both an axis and a value"),
        (["scan", *HENON_OPTIONS, "--set", "x=nan"], "finite"),
        (["scan", *HENON_OPTIONS, "--set", "orbt.samples=1"], "Did you mean 'orbit'"),
        (["scan", *HENON_OPTIONS, "--tile", "0"], "tile side"),
        (["scan", *HENON_OPTIONS, "--device", "cuda"], "Choose from: auto, cpu, gpu"),
        (["info", "nowhere.h5"], "does not exist"),
        (["info", "."], "not a scanner result"),
        (["merge", "nowhere.h5"], "does not exist"),
        (["plot", "nowhere.h5"], "does not exist"),
        (["models", "logistc"], "Did you mean 'logistic'"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(arguments, message):
    done = run(*arguments)
    assert (done.exit_code, done.stdout, list(Path().iterdir())) == (2, "", [])
    assert message in done.stderr


def test_an_unexpected_failure_exits_with_1_and_no_traceback(monkeypatch):
    monkeypatch.setattr(scanner, "scan", lambda *_, **__: 1 / 0, raising=False)
    done = run("scan")
    assert done.exit_code == 1
    assert "SCANNER_DEBUG" in done.stderr and "Traceback" not in done.stderr


def test_models_lists_equations_defaults_and_sources():
    listing = run("models").stdout
    assert all(f"{name}: " in listing for name in scanner.list_models())
    assert "y' = x*(1 - exp(-attacks))" in listing and "Liu and Liu" in listing
    assert json.loads(run("models", "--json").stdout)["henon"]["parameters"] == {"a": 1.4, "b": 0.3}


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], {"jax", "numpy", "h5py", "matplotlib"}),
        (["scan", "--help"], {"jax", "numpy", "h5py", "matplotlib"}),
        (["scan", "--model", "henon", "--axis", "c=1"], {"jax", "matplotlib"}),
    ],
)
def test_help_and_refusals_load_nothing_heavy(arguments, unwanted):
    command = [sys.executable, "-X", "importtime", "-m", "scanner", *arguments]
    lines = subprocess.run(command, capture_output=True, text=True).stderr.splitlines()
    loaded = {line.rpartition("|")[2].strip() for line in lines}
    assert "click" in loaded and not loaded & unwanted


def test_an_interrupted_command_without_tiles_promises_none(monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(scanner, "bifurcations", interrupted)
    done = run("bifurcations", *HENON_OPTIONS)
    assert done.exit_code == 1 and done.stderr == (
        "Error: interrupted. Finished curves are kept; run the same command to go on.\n"
    )
