"""Which devices a scan takes, among mock cards."""

import json
import logging
import os
import re
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest
from helpers import COMMAND, HENON_OPTIONS, run

import scanner
from scanner.backend import choosing, hardware
from scanner.backend.cache import cache_in
from scanner.backend.choosing import race, search
from scanner.backend.choosing.inventory import take_inventory
from scanner.backend.device import UnfitError
from scanner.backend.hardware import AMD, INTEL, NVIDIA, Hardware
from scanner.backend.host import Host
from scanner.backend.llvm import machine
from scanner.backend.opencl import discovery, drivers
from scanner.backend.opencl.device import opened
from scanner.backend.xla import plugins, runtime

DRIVERS = {NVIDIA: "NVIDIA Corporation", AMD: "Advanced Micro Devices, Inc.", INTEL: "Intel(R)"}
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="device files are Linux's")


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
        threads=3,
        model=name,
        client=SimpleNamespace(platform_version="cuda 13000"),
    )


def write(path, text=""):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


def plug_in(slot, maker, model=0x20B0, kind="0x030200"):
    for name, text in {"class": kind, "vendor": hex(maker), "device": hex(model)}.items():
        write(f"sys/bus/pci/devices/{slot}/{name}", f"{text}\n")


@pytest.fixture
def choose(monkeypatch, tmp_path):
    """The names of each set of devices that a scan would try, given each driver's cards."""
    for name in [n for n in os.environ if n.startswith("SLURM") or "VISIBLE_DEVICES" in n]:
        monkeypatch.delenv(name)
    write("dev/nvidia0")
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    monkeypatch.setattr(hardware, "ROOT", tmp_path)
    monkeypatch.setattr(drivers, "located", dict)
    monkeypatch.setattr(discovery, "import_failure", str)
    monkeypatch.setattr(search, "opened", lambda device, _: device)

    def speed(device, precision):
        if isinstance(gain := getattr(device, "gain", 1), Exception):
            raise gain
        return gain

    monkeypatch.setattr(race, "speed", speed)
    monkeypatch.setattr(plugins, "are_installed", lambda: False)

    def names(*drivers, device="auto", backend="auto", precision="float64"):
        monkeypatch.setattr(discovery, "_by_driver", lambda kind: list(drivers) * (kind == "GPU"))
        found = choosing.alternatives(Hardware.read(device, backend), precision)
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
    assert "odd fails a trial, since it disagrees" in caplog.text
    assert "old would hold faster cards up" in caplog.text


def test_cards_race_the_cpu_together(choose):
    four = [card("A100", gain=0.9) for _ in range(4)]
    assert choose(four) == [["A100"] * 4, ["cpu"]]
    assert choose(four[:1]) == [["cpu"]]


def test_the_race_counts_what_the_threads_deliver_together(monkeypatch):
    """On a clock of its own: 64 threads that share one core are no faster than one thread."""
    clock, lock, host = [0.0], threading.Lock(), Host()

    def compute(*_, steps):
        with lock:
            clock[0] += steps * race._CPU_CELLS / 1e8

    monkeypatch.setattr(race.Engine, "compute", compute)
    monkeypatch.setattr(race, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    for host.threads in (1, 64):
        assert race.speed(host, "float64") == pytest.approx(1e8)


def test_a_card_is_used_once_and_before_integrated_graphics(choose, caplog):
    caplog.set_level(logging.INFO, "scanner")
    drivers = (
        [card("Iris", INTEL, integrated=True)],
        [card("Radeon by Mesa", AMD, driver="Mesa/X.org")],
        [card("Vega", AMD, integrated=True), card("Radeon", AMD)],
    )
    assert choose(*drivers, device="gpu") == [["Radeon"]]
    assert re.findall(r"(\w+) is passed over for Radeon", caplog.text) == ["Vega", "Iris"]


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

    monkeypatch.setattr(search, "opened", refuse)
    assert choose([card("a")]) == [["cpu"]]
    with pytest.raises(scanner.InputError, match="DEVICE_NOT_AVAILABLE"):
        choose([card("a")], device="gpu")


def test_xla_takes_a_gpu_that_opencl_cannot(choose, monkeypatch):
    monkeypatch.setattr(runtime, "gpus", lambda: [card("by XLA")])
    monkeypatch.setattr(search, "XlaDevice", lambda device: device)
    monkeypatch.setattr(plugins, "are_installed", lambda: True)
    assert choose() == choose([card("a")], backend="xla") == [["by XLA"], ["cpu"]]
    assert choose([card("a")], device="gpu", backend="opencl") == [["a"], ["by XLA"]]
    assert choose([card("a")], backend="native") == [["cpu"]]
    listed = [entry[:3] for entry in take_inventory().devices]
    assert listed[-2:] == [("a", "gpu", "opencl"), ("by XLA", "gpu", "xla")]


@pytest.mark.parametrize(
    ("variables", "wanted"),
    [
        ({}, []),
        ({"CUDA_VISIBLE_DEVICES": "NoDevFiles"}, []),
        ({"ROCR_VISIBLE_DEVICES": "0", "SLURM_JOB_GPUS": "0"}, []),
        # The driver has hidden the others, and these numbers are the node's.
        ({"CUDA_VISIBLE_DEVICES": "4,5,6", "SLURM_JOB_GPUS": "4,5,6"}, ["a", "b", "c"]),
        ({"SLURM_JOB_GPUS": "4,5,6"}, ["a", "b", "c"]),
        # A site that hands out whole nodes, and never mentions their GPUs.
        ({"SLURM_CPUS_ON_NODE": "48"}, ["a", "b", "c"]),
        ({"SLURM_CPUS_ON_NODE": "47"}, []),
        ({"SLURM_JOB_GPUS": "0,2", "SLURM_STEP_GPUS": "2"}, ["c"]),
    ],
)
def test_a_slurm_job_keeps_to_its_own_gpus(choose, monkeypatch, caplog, variables, wanted):
    monkeypatch.setattr(os, "cpu_count", lambda: 48)
    for name, value in (variables | {"SLURM_JOB_ID": "7"}).items():
        monkeypatch.setenv(name, value)
    assert choose([*map(card, "abc")]) == [wanted] * bool(wanted) + [["cpu"]]
    assert ("this Slurm job was not given it" in caplog.text) == (not wanted)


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


def in_colab(monkeypatch):
    write("bin/nvidia-smi", "#!/bin/sh\necho 'GPU 0: Tesla T4 (UUID: GPU-1)'\n")
    Path("bin/nvidia-smi").chmod(0o755)


def in_wsl(monkeypatch):
    in_colab(monkeypatch)
    Path("dev/nvidia0").rename("dev/dxg")


def in_docker_without_gpus(monkeypatch):
    Path("dev/nvidia0").unlink()
    plug_in("0000:01:00.0", NVIDIA)
    plug_in("0000:02:00.0", NVIDIA)
    plug_in("0000:03:00.0", 0x1A03, kind="0x030000")  # a server's display adapter
    plug_in("0000:04:00.0", INTEL, kind="0x020000")  # a network card
    ids = "1002  AMD\n\t20b0  Another\n10de  NVIDIA\n# note\n\t0001  Old\n\t20b0  GA100 [A100]\n"
    write("usr/share/misc/pci.ids", ids)


def hidden_by_a_variable(monkeypatch):
    plug_in("0000:01:00.0", NVIDIA)
    write("proc/driver/nvidia/gpus/0000:01:00.0/information", "Model: \t NVIDIA H100\nIRQ: 1\n")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")


def outside_the_render_group(monkeypatch):
    Path("dev/nvidia0").rename("dev/kfd")
    monkeypatch.setattr(os, "access", lambda path, _: Path(path).name != "kfd")


def with_a_broken_driver(monkeypatch):
    library = drivers.Library("libnvidia-opencl.so.1", False, "libnvidia-nvvm.so is missing")
    monkeypatch.setattr(drivers, "located", lambda: {NVIDIA: library})


def with_a_driver_that_is_too_old(monkeypatch):
    Path("dev/nvidia0").unlink()
    plug_in("0000:00:02.0", INTEL, 0x7D55, "0x030000")
    write("dev/dri/renderD128")
    monkeypatch.setattr(drivers, "located", lambda: {INTEL: drivers.Library("igd.so", True, "")})


@on_linux
@pytest.mark.parametrize(
    ("machine_is", "what", "remedy"),
    [
        (in_colab, "^Tesla T4 cannot be used: no OpenCL driver", "jax.cuda13"),
        (in_wsl, "^Tesla T4 .* no OpenCL under WSL", "jax.cuda13"),
        (in_docker_without_gpus, r"^2 x NVIDIA GA100 \[A100\] .* no device file", "--gpus all"),
        (hidden_by_a_variable, "^NVIDIA H100 .* CUDA_VISIBLE_DEVICES hides it", "Unset"),
        (outside_the_render_group, "AMD GPU .* may not open .*kfd", "render"),
        (with_a_broken_driver, "NVIDIA GPU .*libnvidia-nvvm.so is missing", "Install"),
        (with_a_driver_that_is_too_old, "Intel GPU 8086:7d55 .* does not offer it", "supports"),
    ],
)
def test_an_unused_card_is_named_with_the_reason_and_the_remedy(
    choose, monkeypatch, caplog, machine_is, what, remedy
):
    machine_is(monkeypatch)
    assert choose() == [["cpu"]]
    (obstacle,) = json.loads(run("devices", "--json").stdout)["obstacles"]
    assert re.search(what, obstacle["what"]) and re.search(remedy, obstacle["remedy"])
    with pytest.raises(scanner.InputError) as refusal:
        choose(device="gpu")
    for text in (caplog.text, str(refusal.value), run("devices").stdout):
        assert obstacle["what"] in text and obstacle["remedy"] in text
    assert [record.levelname for record in caplog.records] == ["WARNING"]


@on_linux
def test_bench_names_an_unused_card(choose, monkeypatch):
    in_colab(monkeypatch)
    choose()
    Path("job.toml").write_text('model = "logistic"\n[axes]\nr = [3, 4]\nx = [0.1, 0.2]')
    done = run("bench", "--job=job.toml", "--sizes=8", "--repeats=1", "--backend=native", "-o", "b")
    (obstacle,) = json.loads(Path("b/bench.json").read_text())["obstacles"]
    assert "Tesla T4" in obstacle["what"] and obstacle["remedy"] in done.stderr


def test_a_card_that_the_driver_leaves_out_is_named(choose, caplog):
    caplog.set_level(logging.INFO, "scanner")
    write("dev/nvidia1")
    assert choose([card("a")])[0] == ["a"] and "offers only 1 of" in caplog.text


@on_linux
def test_nothing_is_said_where_there_is_no_card(choose, caplog):
    Path("dev/nvidia0").unlink()
    write("dev/dri/renderD128")
    write("sys/class/drm/renderD128/device/virtio_gpu")
    Path("sys/class/drm/renderD128/device/driver").symlink_to("virtio_gpu")
    assert choose() == [["cpu"]] and not caplog.records
    assert run("devices").stdout.endswith("No GPU was found.\n")


def test_devices_asks_the_drivers_whatever_the_device_files_say(choose):
    Path("dev/nvidia0").unlink()
    choose([card("Arc", INTEL, doubles=False)])
    found = json.loads(run("devices", "--json").stdout)
    pairs = [(device["kind"], device["backend"]) for device in found["devices"]]
    assert pairs[-2:] == [("cpu", "xla"), ("gpu", "opencl")]
    assert found["devices"][-1]["name"] == "Arc"
    assert [obstacle["what"] for obstacle in found["obstacles"]] == ["Arc has no float64"]


def test_the_race_runs_on_real_devices(pocl):
    assert min(race.speed(device, "float64") for device in (Host(), opened(pocl, False))) > 0


def test_a_back_end_that_is_not_there(choose, monkeypatch, caplog):
    with pytest.raises(scanner.InputError, match="pocl-binary-distribution"):
        choose(backend="opencl")
    monkeypatch.setattr(machine, "this_processor", lambda: None)
    with pytest.raises(scanner.InputError, match="--backend xla"):
        choose(backend="native")
    assert choose(device="cpu") == [["cpu"]] and "using XLA, which is slower" in caplog.text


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
    assert "a GPU was asked for" in done.stderr and done.stderr.count("\n") == 1
