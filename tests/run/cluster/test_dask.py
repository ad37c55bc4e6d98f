"""Against a real scheduler and real workers, on loopback, each in a folder of its own."""

import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import distributed
import pytest
from helpers import COMMAND, assert_identical, free_port, run, running, span, tile_files, wait_until

import scanner
from scanner.backend.choosing.inventory import take_inventory
from scanner.job.reading import read_job
from scanner.run import dask

DASK = [sys.executable, "-m", "dask"]
LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


@contextmanager
def scheduler(folder):
    port = free_port()
    file = folder / "scheduler.json"
    # The scheduler's machine need not have the package.
    without = "import sys; sys.modules['scanner'] = None; import dask.__main__ as m; m.main()"
    command = [sys.executable, "-c", without, "scheduler", *LOCAL, "--port", port]
    command += ["--scheduler-file", file]
    with running(command, cwd=folder, **QUIET) as process:
        wait_until(file.exists)
        yield f"tcp://127.0.0.1:{port}", process


def worker(address, folder):
    command = [*DASK, "worker", address, *LOCAL, "--no-nanny", "--nthreads", 1]
    return running(command, cwd=folder, **QUIET)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    with ExitStack() as stack:
        address, _ = stack.enter_context(scheduler(folder))
        stack.enter_context(worker(address, folder))
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        client.wait_for_workers(1, timeout=120)
        yield address, client, folder


def test_a_lost_worker_loses_nothing(job, reference, cluster):
    address, client, folder = cluster
    command = [*COMMAND, "scan", job, "-o", "out.h5", "--tile", "10", "--scheduler", address]
    with worker(address, folder) as doomed:
        client.wait_for_workers(2, timeout=120)
        with running(command) as scan:
            wait_until(lambda: len(tile_files()) > 20 and all(client.processing().values()))
            doomed.kill()
            assert scan.wait() == 0
    assert_identical(scanner.open_result("out.h5"), reference)
    assert not list(folder.glob("*.h5*"))


def test_few_tiles_are_in_flight(job, reference, cluster, monkeypatch):
    address, client, _ = cluster
    held, collect = [], dask._collect

    def watching(*arguments):
        held.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
        return collect(*arguments)

    monkeypatch.setattr(dask, "_collect", watching)
    assert_identical(scanner.scan(job, scheduler=address, tile=20), reference)
    # Three for the one thread, and a few whose release has not reached the scheduler yet.
    assert len(held) == 40 and max(held) <= 8


def test_a_python_model_travels_with_its_neighbour(python_job, cluster):
    file = cluster[2] / "scheduler.json"
    assert scanner.scan(python_job, scheduler=file)["period"].tolist() == [1, 2, 4]


def test_basins_through_a_client_that_stays_open(cluster):
    job = {"model": "henon", "axes": {name: span(-2, 2, 16) for name in "xy"}}
    assert_identical(scanner.scan(job, "out.h5", scheduler=cluster[1], tile=8), scanner.scan(job))
    assert cluster[1].status == "running"


def test_a_workers_complaint_reaches_the_user(job, cluster, monkeypatch):
    done = run("scan", job, "-o", "out.h5", "--scheduler", cluster[0], "--device", "gpu")
    if any(device.kind == "gpu" for device in take_inventory().devices):  # the worker is here too
        assert done.exit_code == 0 and scanner.open_result("out.h5").info()["device"] != "cpu"
    else:
        assert done.exit_code == 2 and "nor JAX finds one" in done.stderr and not tile_files()
    monkeypatch.setattr(dask, "__version__", "0.0")
    with pytest.raises(scanner.ScannerError, match="Install the same"):
        scanner.scan(job, scheduler=cluster[0])


def test_a_lost_scheduler_ends_the_scan_and_keeps_its_tiles(job, reference, tmp_path):
    with scheduler(tmp_path) as (address, process), worker(address, tmp_path):
        command = [*COMMAND, "scan", job, "-o", "out.h5", "--tile", "10", "--scheduler", address]
        with running(command, stderr=subprocess.PIPE, text=True) as scan:
            wait_until(tile_files)
            process.kill()
            messages = scan.communicate(timeout=120)[1]
    assert scan.returncode == 1 and "lost contact" in messages and "Traceback" not in messages
    assert_identical(scanner.scan(job, "out.h5"), reference)


def test_no_scheduler(job, monkeypatch):
    monkeypatch.setattr(dask, "_CONNECT_SECONDS", 0.2)
    for address, status in ((f"127.0.0.1:{free_port()}", 1), ("no port", 2), ("absent.json", 2)):
        done = run("scan", job, "-o", "out.h5", "--scheduler", address)
        assert done.exit_code == status and "scheduler" in done.stderr
    assert not Path("out.h5.tiles").exists()


@pytest.mark.parametrize("name", scanner.list_models())
@pytest.mark.parametrize("control", [{}, {"control": {"kind": "exponential"}}])
def test_every_job_survives_the_journey(name, control):
    parameter = scanner.list_models()[name].variables[0]
    if control and read_job({"model": name}, {}, 0).model.flow:
        control = {"flow": {"tolerance": 1e-6}}
    elif control and read_job({"model": name}, {}, 0).model.orders:
        control = {"parameters": {"nu": 0.5}}
    elif control and "indices" in scanner.list_models()[name].describe()["model"]:
        control = {"control": {"kind": "hybrid"}}
    job = read_job({"model": name, "axes": {parameter: [0.2, 0.3]}} | control, {})
    assert read_job(job.describe(), {}).fingerprint == job.fingerprint
