"""Drivers and plugins as people find them installed. PoCL stands in for each maker's driver."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import COMMAND, HENON, HENON_OPTIONS, assert_agree

import scanner
from scanner.backend import hardware
from scanner.backend.hardware import AMD, INTEL, NVIDIA
from scanner.backend.opencl import drivers

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the files are Linux's")


@pytest.fixture
def pocl_library(pocl):
    """The system's PoCL, which this process has loaded. The one from PyPI registers itself."""
    lines = Path("/proc/self/maps").read_text().splitlines()
    found = [line.split()[-1] for line in lines if "/libpocl.so" in line]
    if not found:
        assert not os.environ.get("REQUIRE_POCL")
        pytest.skip("install pocl-opencl-icd")
    return Path(found[0])


def platforms(environment):
    script = (
        "from scanner.backend.opencl.discovery import opencl\n"
        "for platform in opencl().get_platforms(): print(platform.version)"
    )
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    return done.stdout.decode().splitlines()


def without_icd_files(pocl_library, name):
    Path("vendors").mkdir()
    Path("lib").mkdir()
    Path("lib", name).symlink_to(pocl_library)
    folders = {"OPENCL_VENDOR_PATH": "vendors", "LD_LIBRARY_PATH": "lib"}
    return os.environ | {key: str(Path(folder).absolute()) for key, folder in folders.items()}


@pytest.mark.parametrize("name", ["libnvidia-opencl.so.1", "libamdocl64.so.2", "libigdrcl.so"])
def test_a_driver_without_its_icd_file_is_loaded_once_and_hides_no_other(pocl_library, name):
    environment = without_icd_files(pocl_library, name)
    others, found = platforms(environment | {"LD_LIBRARY_PATH": ""}), platforms(environment)
    assert len(found) == len(others) + 1 and set(others) < set(found)
    Path("vendors/own.icd").write_text(f"{name}\n")
    assert sorted(platforms(environment)) == sorted(found)


def test_a_scan_through_a_driver_without_its_icd_file(pocl_library):
    environment = without_icd_files(pocl_library, "libnvidia-opencl.so.1")
    command = [*COMMAND, "scan", *HENON_OPTIONS, "--device=cpu", "--backend=opencl", "-o", "out.h5"]
    subprocess.run(command, env=environment, check=True)
    assert scanner.open_result("out.h5").info()["backend"] == "opencl"
    assert_agree(scanner.open_result("out.h5"), scanner.scan(HENON, device="cpu"))


def test_libraries_are_found_in_the_makers_own_folders(monkeypatch, tmp_path):
    # Under other names, since a real driver would be found first.
    renamed = {maker: (f"my{name}", at) for maker, (name, at) in drivers._LIBRARIES.items()}
    monkeypatch.setattr(drivers, "_LIBRARIES", renamed)
    loadable = Path(np.__file__).parent.glob("random/*.so")
    for path, original in {
        "usr/lib64-nvidia/mylibnvidia-opencl.so.1": next(loadable),
        "opt/rocm-7.14/lib/opencl/mylibamdocl64.so.2": next(loadable),
        "usr/lib/x86_64-linux-gnu/intel-opencl/mylibigdrcl.so": __file__,
    }.items():
        Path(path).parent.mkdir(parents=True)
        shutil.copy(original, path)
    # This file names a library that is not on the linker's path, as ROCm's does.
    Path("etc/OpenCL/vendors").mkdir(parents=True)
    Path("etc/OpenCL/vendors/amdocl64.icd").write_text("mylibamdocl64.so\n")
    monkeypatch.setattr(hardware, "ROOT", tmp_path)
    monkeypatch.setattr(drivers, "located", drivers.located.__wrapped__)
    monkeypatch.setenv("OCL_ICD_FILENAMES", "mine.so")
    found = drivers.located()
    assert [bool(found[maker].failure) for maker in (NVIDIA, AMD, INTEL)] == [False, False, True]
    for _ in range(2):  # a child process adds nothing more
        drivers.offer_unregistered()
        names = [Path(name).name for name in os.environ["OCL_ICD_FILENAMES"].split(":")]
        assert names == ["mine.so", "mylibnvidia-opencl.so.1", "mylibamdocl64.so.2"]


def with_cuda_plugin(version):
    """A plugin that, like the real one without a card, raises when JAX starts it."""
    files = {
        "jax_plugins/xla_cuda12/__init__.py": "def initialize(): raise RuntimeError('No CUDA')",
        "jax_cuda12_plugin/__init__.py": "",
        "jax_cuda12_plugin/_versions.py": "",
        "jax_cuda12_plugin/version.py": f"__version__ = '{version}'",
        f"jax_cuda12_plugin-{version}.dist-info/METADATA": (
            f"Name: jax-cuda12-plugin\nVersion: {version}\n"
        ),
    }
    for name, text in files.items():
        Path("site", name).parent.mkdir(parents=True, exist_ok=True)
        Path("site", name).write_text(text)
    return os.environ | {"PYTHONPATH": str(Path("site").absolute())}


@pytest.mark.parametrize("is_stale", [True, False])
def test_a_plugin_that_cannot_work_is_explained_in_one_line(is_stale):
    from jaxlib import __version__ as newest

    environment = with_cuda_plugin("0.7.2" if is_stale else newest)
    wanted = f"Run: pip install 'jax[cuda12]=={newest}'" if is_stale else "No CUDA"
    command = [*COMMAND, "scan", *HENON_OPTIONS, "--device=gpu", "--backend=xla"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 2 and wanted in done.stderr and done.stderr.count("\n") == 1
    done = subprocess.run([*COMMAND, "devices", "--json"], env=environment, capture_output=True)
    assert wanted in ". ".join(json.loads(done.stdout)["obstacles"][-1].values())
    assert done.stderr == b""
