"""Which devices a scan takes, among mock cards."""

import logging
import os
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest
from helpers import COMMAND, HENON_OPTIONS, run

import scanner
from scanner.backend import fleet, hardware
from scanner.backend.cache import cache_in
from scanner.backend.device import UnfitError
from scanner.backend.hardware import Hardware
from scanner.backend.host import Host
from scanner.backend.llvm import machine
from scanner.backend.opencl import discovery
from scanner.backend.opencl.device import opened

NVIDIA, AMD, INTEL = 0x10DE, 0x1002, 0x8086
DRIVERS = {NVIDIA: "NVIDIA Corporation", AMD: "Advanced Micro Devices, Inc.", INTEL: "Intel(R)"}


def card(name, maker=NVIDIA, *, gain=10, doubles=True, integrated=False, driver=None):
    """`gain` is its speed over the CPU's, or the error that it gives."""
    return SimpleNamespace(
        name=name,
        vendor_id=maker,
        platform=SimpleNamespace(vendor=driver or DRIVERS[maker]),
        extensions="cl_khr_icd" + " cl_khr_fp64" * doubles,
        host_unified_memory=integrated,
        max_compute_units=40,
        max_clock_frequency=1500,
        gain=gain,
        backend="opencl",
    )


@pytest.fixture
def choose(monkeypatch, tmp_path):
    """The names of each set of devices that a scan would try, given each driver's cards."""
    for name in [n for n in os.environ if n.startswith("SLURM") or "VISIBLE_DEVICES" in n]:
        monkeypatch.delenv(name)
    Path("dev").mkdir()
    Path("dev/nvidia0").touch()
    monkeypatch.setattr(hardware, "_DEVICE_FILES", Path("dev"))
    monkeypatch.setattr(fleet, "opened", lambda device, _: device)

    def speed(device, precision):
        if isinstance(gain := getattr(device, "gain", 1), Exception):
            raise gain
        return gain

    def no_gpus():
        raise RuntimeError("Unknown backend")

    monkeypatch.setattr(fleet, "speed", speed)
    monkeypatch.setattr(fleet.runtime, "gpus", no_gpus)

    def names(*drivers, device="auto", backend="auto", precision="float64"):
        monkeypatch.setattr(discovery, "_by_driver", lambda kind: list(drivers) * (kind == "GPU"))
        found = fleet.alternatives(Hardware.read(device, backend), precision)
        return [[one.name for one in devices] for devices in found]

    with cache_in(tmp_path / "kernels"):
        yield names


def test_auto_takes_only_gpus_that_beat_the_cpu(choose, caplog):
    caplog.set_level(logging.INFO, "scanner")
    assert choose([card("a"), card("old", gain=0.7), card("b")]) == [["a", "b"], ["cpu"]]
    laptop = [card("Iris", INTEL, gain=0.6, integrated=True)]
    assert choose(laptop) == [["cpu"]] and "Iris would be no faster" in caplog.text
    assert choose(laptop, device="gpu") == [["Iris"]]
    assert choose([card("odd", gain=UnfitError("it disagrees"))]) == [["cpu"]]
    assert "cannot use odd: it disagrees" in caplog.text


def test_a_card_is_used_once_and_before_integrated_graphics(choose):
    drivers = (
        [card("Iris", INTEL, integrated=True)],
        [card("Radeon by Mesa", AMD, driver="Mesa/X.org")],
        [card("Vega", AMD, integrated=True), card("Radeon", AMD)],
    )
    assert choose(*drivers, device="gpu") == [["Radeon"]]


def test_a_card_without_float64(choose, caplog):
    caplog.set_level(logging.INFO, "scanner")
    arc = [card("Arc", INTEL, doubles=False)]
    assert choose(arc, precision="float32") == [["Arc"], ["cpu"]]
    assert choose(arc) == [["cpu"]] and "--precision float32" in caplog.text
    with pytest.raises(scanner.InputError, match=r"Arc has no float64.*--precision float32"):
        choose(arc, device="gpu")


def test_a_card_that_does_not_start(choose, monkeypatch):
    def refuse(*_):
        raise UnfitError("its driver reports DEVICE_NOT_AVAILABLE")

    monkeypatch.setattr(fleet, "opened", refuse)
    assert choose([card("a")]) == [["cpu"]]
    with pytest.raises(scanner.InputError, match="DEVICE_NOT_AVAILABLE"):
        choose([card("a")], device="gpu")


def test_xla_takes_a_gpu_that_opencl_cannot(choose, monkeypatch):
    monkeypatch.setattr(fleet.runtime, "gpus", lambda: [card("by XLA")])
    monkeypatch.setattr(fleet, "XlaDevice", lambda device: device)
    monkeypatch.setattr(fleet, "find_spec", lambda _: True)
    assert choose() == choose([card("a")], backend="xla") == [["by XLA"], ["cpu"]]
    assert choose([card("a")], device="gpu", backend="opencl") == [["a"], ["by XLA"]]
    assert choose([card("a")], backend="native") == [["cpu"]]
    assert {("gpu", "opencl"), ("gpu", "xla"), ("cpu", "xla")} <= set(fleet.present("float64"))


@pytest.mark.parametrize(
    ("variables", "wanted"),
    [
        ({}, []),
        ({"CUDA_VISIBLE_DEVICES": "NoDevFiles"}, []),
        ({"ROCR_VISIBLE_DEVICES": "0", "SLURM_JOB_GPUS": "0"}, []),
        # The driver has hidden the others, and these numbers are the node's.
        ({"CUDA_VISIBLE_DEVICES": "4,5,6", "SLURM_JOB_GPUS": "4,5,6"}, ["a", "b", "c"]),
        ({"SLURM_JOB_GPUS": "4,5,6"}, ["a", "b", "c"]),
        ({"SLURM_JOB_GPUS": "0,2", "SLURM_STEP_GPUS": "2"}, ["c"]),
    ],
)
def test_a_slurm_job_keeps_to_its_own_gpus(choose, monkeypatch, variables, wanted):
    for name, value in (variables | {"SLURM_JOB_ID": "7"}).items():
        monkeypatch.setenv(name, value)
    assert choose([*map(card, "abc")]) == [wanted] * bool(wanted) + [["cpu"]]


def test_a_driver_that_ignores_slurms_variables(choose, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("ROCR_VISIBLE_DEVICES", "1")
    assert choose([card(name, AMD, driver="Mesa/X.org") for name in "ab"])[0] == ["b"]


def test_no_driver_is_loaded_for_the_cpu_or_where_there_is_no_gpu(choose, monkeypatch):
    monkeypatch.setattr(discovery, "gpus", lambda: pytest.fail("it looked"))
    assert choose(device="cpu") == [["cpu"]]
    monkeypatch.setattr(hardware.sys, "platform", "linux")
    Path("dev/nvidia0").unlink()
    assert choose() == [["cpu"]]


def test_the_race_runs_on_real_devices(pocl):
    assert min(fleet.speed(device, "float64") for device in (Host(), opened(pocl, False))) > 0


def test_a_back_end_that_is_not_there(choose, monkeypatch):
    with pytest.raises(scanner.InputError, match="pocl-binary-distribution"):
        choose(backend="opencl")
    monkeypatch.setattr(machine, "this_processor", lambda: None)
    with pytest.raises(scanner.InputError, match="--backend xla"):
        choose(backend="native")


@pytest.mark.parametrize("command", ["scan", "diagram", "submit", "figures"])
def test_bad_back_ends(command):
    job = [] if command == "figures" else ["--model", "logistic", "--axis", "r=3:4:5"]
    job += ["--shards", "2"] * (command == "submit")
    done = run(command, *job, "--backend", "opncl")
    assert done.exit_code == 2 and "Did you mean 'opencl'" in done.stderr
    done = run(command, *job, "--device", "gpu", "--backend", "native")
    assert done.exit_code == 2 and "CPU alone" in done.stderr


def test_asking_for_a_gpu_never_falls_back():
    hidden = {"JAX_PLATFORMS": "cpu", "CUDA_VISIBLE_DEVICES": "", "ROCR_VISIBLE_DEVICES": ""}
    command = [*COMMAND, "scan", *HENON_OPTIONS, "--device", "gpu"]
    done = subprocess.run(command, env=os.environ | hidden, capture_output=True, text=True)
    assert (done.returncode, os.listdir()) == (2, [])  # noqa: PTH208
    assert "OpenCL finds none" in done.stderr and "JAX finds none" in done.stderr
