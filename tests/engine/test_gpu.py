"""The GPU plan: on the CPU, lowered for CUDA, and on a GPU where there is one."""

import dataclasses
from types import SimpleNamespace

import jax
import pytest
from helpers import EVERYTHING, HENON, assert_agree, assert_identical
from scanner.engine import building, devices, xla

import scanner
from scanner.backend.engine import start_engines

KERNELS = {
    *("advance", "sample", "newton", "lap", "amplitude", "accumulate", "closest", "jump", "record"),
    *("average", "damped_newton", "jacobian", "parameter_slope", "lift"),
}
OUT_OF_MEMORY = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")


def test_the_gpu_plan_gives_the_cpu_plans_answers(monkeypatch):
    job = HENON | {"measure": ["spectrum", "trajectory"]}
    on_cpu = scanner.scan(job, device="cpu")
    narrow = dataclasses.replace(devices.GPU_PLAN, block=256, sparse_block=128)
    monkeypatch.setattr(devices, "CPU_PLAN", narrow)
    assert_agree(scanner.scan(job, device="cpu"), on_cpu)


def test_every_kernel_lowers_for_cuda(monkeypatch):
    calls = {}

    def noting(program, device, call):
        calls[call] = (program, device)
        return building.executable_for(program, device, call)

    monkeypatch.setattr("scanner.backend.engine.executable_for", noting)
    scanner.scan(EVERYTHING, device="cpu")
    scanner.scan(model="circle", measure="rotation", axes={"omega": [0.1592, 0.3, 0.5]})
    assert {call.kernel.__name__ for call in calls} == KERNELS

    plan = devices.GPU_PLAN
    for call, (program, device) in calls.items():
        on_gpu = call._replace(plan=plan, block=plan.block, capacity=plan.block)
        with jax.enable_x64(True):
            function = xla.over_blocks(program, on_gpu)
            shapes = xla.argument_shapes(program, device, on_gpu)
            text = jax.jit(function).trace(*shapes).lower(lowering_platforms=("cuda",)).as_text()
        assert f"x{plan.block}xf64" in text and "callback" not in text


def test_batches_fit_the_devices_memory():
    def fitted(dimension, gigabytes):
        return devices.GPU_PLAN.fitted_to(dimension, 10 * dimension, gigabytes * 2**30)

    assert fitted(2, 40).block == devices.GPU_PLAN.block > fitted(2, 1).block
    for dimension in (2, 16, 128):
        plan = fitted(dimension, 8)
        jacobians = plan.batch * dimension**2 * 8 * devices.THREADS_A_GPU
        assert plan.sparse_block <= plan.block <= plan.batch and jacobians < 2**30


def test_a_small_job_gets_a_narrow_block(monkeypatch):
    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 40 * 2**30})
    monkeypatch.setattr("scanner.backend.engine.find_devices", lambda _: [gpu, gpu])
    model = scanner.list_models()["henon"]
    for cells, block in ((100, 2**14), (2**16, 2**16), (10**7, 2**18)):
        assert [e.plan.block for e in start_engines(model, "float64", "gpu", cells)] == [block] * 2


def test_out_of_memory_halves_the_batch(monkeypatch, caplog):
    job = {"model": "logistic", "axes": {"r": [2.5, 3.2]}}
    wanted, most = scanner.scan(job), [1100]

    def limited(program, device, call):
        if call.capacity > most[0]:
            raise OUT_OF_MEMORY
        return building.executable_for(program, device, call)

    monkeypatch.setattr("scanner.backend.engine.executable_for", limited)
    assert_identical(scanner.scan(job), wanted)
    assert caplog.text.count("ran out of memory") == 2
    most[0] = 0
    with pytest.raises(scanner.ScannerError, match="no memory left"):
        scanner.scan(job)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_real_gpu_agrees_with_the_cpu(precision):
    if "gpu" not in devices.device_kinds():
        pytest.skip("no GPU here")
    on_gpu, on_cpu = (
        scanner.scan(EVERYTHING, device=d, precision=precision) for d in ("gpu", "cpu")
    )
    if precision == "float64":
        assert_agree(on_gpu, on_cpu)
    assert (on_gpu["period"] == on_cpu["period"]).mean() > 0.98
    assert_identical(scanner.scan(EVERYTHING, device="gpu", precision=precision, tile=7), on_gpu)
