"""Launches on a card with a watchdog: bounded, waited for quietly, and survived when they fail."""

import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import EVERYTHING, PLANE, assert_identical, span
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import scanner
from scanner.backend.device import OutOfMemoryError, UnfitError
from scanner.backend.host import Host
from scanner.backend.meter import metering
from scanner.backend.opencl import device as opencl_device
from scanner.backend.opencl import pace
from scanner.backend.opencl.device import OpenClDevice, opened
from scanner.backend.opencl.discovery import opencl
from scanner.backend.opencl.executable import OpenClKernel

LOGISTIC = {"model": "logistic", "axes": {"r": span(2.8, 4, 700)}}
FLOW = {
    "model": {"equations": "dx/dt = -k*x - x^3 + cos(t)", "forcing_period": "2*pi"},
    "axes": {"k": [0.1, 1, 300]},  # the last needs many more steps than is typical
    "flow": {"method": "explicit"},
    "start": {"x": 0.3},
    "orbit": {"transient": 16, "samples": 32, "max_period": 4, "retries": 0},
}


@pytest.fixture
def spending(monkeypatch):
    """Lists each launch's budget, with what its first threads spent."""
    launches, record = [], pace.Pace.record

    def noting(self, threads, mean_spent, seconds):
        launches.append((self.budget(threads), mean_spent))
        record(self, threads, mean_spent, seconds)

    monkeypatch.setattr(pace.Pace, "record", noting)
    return launches


@pytest.mark.parametrize(
    "job",
    [
        EVERYTHING | {"equilibrium": {"ogy": "a"}},
        LOGISTIC | {"axes": {"r": [3.9, 3.56994]}, "orbit": {"max_period": 4096, "samples": 8192}},
        FLOW,
    ],
    ids=["every measure", "long periods", "a flow"],
)
def test_no_thread_outruns_its_budget_and_no_result_changes(
    pocl, use_devices, monkeypatch, spending, job
):
    use_devices([Host(is_portable=True)])
    wanted = scanner.scan(job)
    monkeypatch.setattr(pace, "_MOST_BUDGET", 20_000)
    use_devices([OpenClDevice(pocl, is_gpu=True)])
    assert_identical(scanner.scan(job), wanted)
    budgets, spent = np.transpose(spending)
    # A thread ends the turn of the loop that it is in, and these kernels' turns are shorter.
    assert (spent >= budgets - 16).sum() > 10 and (spent < budgets + 5000).all()


def test_a_cards_launches_are_split_and_its_binaries_kept(pocl, use_devices, monkeypatch):
    use_devices([opened(pocl, False)])
    with metering() as whole:
        wanted = scanner.scan(LOGISTIC)
    monkeypatch.setattr(pace, "_MOST_BUDGET", 2**20)
    monkeypatch.setattr(pace, "_MOST_GROWTH", 1)
    monkeypatch.setattr(pace, "_THREADS_A_UNIT", 1)
    for _ in range(2):  # the second time from the binaries that a GPU's driver gave
        use_devices([OpenClDevice(pocl, is_gpu=True)])
        with metering() as split:
            assert_identical(scanner.scan(LOGISTIC), wanted)
        assert split.launches > 2 * whole.launches


def test_a_step_with_a_long_loop_of_its_own_is_bounded_too(
    pocl, use_devices, monkeypatch, spending
):
    def step(state, p):
        return jax.lax.fori_loop(0, 3001, lambda _, x: p["r"] * x * (1 - x), state[0])

    job = {"model": scanner.Model(step, start={"x": 0.3}, parameters={"r": 3})}
    job |= {"axes": {"r": [2.5, 3.2, 3.5]}, "orbit": FLOW["orbit"]}
    monkeypatch.setattr(pace, "_MOST_BUDGET", 200_000)
    use_devices([OpenClDevice(pocl, is_gpu=True)])
    result = scanner.scan(job)
    assert result["period"].tolist() == [1, 2, 4] and result.info()["backend"] == "opencl"
    assert 199_000 < max(spent for _, spent in spending) < 205_000


def test_a_usual_map_needs_no_kernel_that_can_pause(pocl, use_devices, monkeypatch):
    asked, variant = set(), OpenClKernel._variant
    monkeypatch.setattr(OpenClKernel, "_variant", lambda *a: asked.add(a[1]) or variant(*a))
    monkeypatch.setattr(pace, "SECONDS", 1e9)  # a CPU is slower than any card
    use_devices([OpenClDevice(pocl, is_gpu=True)])
    scanner.scan(PLANE, orbit={"retries": 0})
    assert asked == {False}


def nested_loops(x, counts):
    """Has loops in a loop's test and in its body, with values of each type live across them."""

    def collatz_length(n):
        def step(state):
            return jnp.where(state[0] % 2 == 0, state[0] // 2, 3 * state[0] + 1), state[1] + 1

        return jax.lax.while_loop(lambda state: state[0] > 1, step, (n, 0))[1]

    def turn(state):
        n, y, z = state
        is_large, small = y > 0.5, y.astype(jnp.float32)
        w = jax.lax.fori_loop(0, n % 5, lambda _, w: 3.9 * w * (1 - w), y)
        v = jax.lax.fori_loop(0, 3, lambda i, v: (v + z) / (i + 2), w)
        return n + 1, jnp.where(is_large, v, w), small.astype(y.dtype)

    def cell(x, n):
        goes_on = lambda state: collatz_length(state[0]) % 7 != 0  # noqa: E731
        n_after, y, z = jax.lax.while_loop(goes_on, turn, (n, x, -x))
        return n_after - n, y + x, z

    return jax.vmap(cell)(x, counts)


@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, 3000), st.integers(0, 2**31))
def test_a_thread_can_pause_anywhere(on_opencl, portably, monkeypatch, budget, seed):
    random = np.random.default_rng(seed)
    cells = random.uniform(0.1, 0.9, 9), random.integers(2, 30, 9)
    monkeypatch.setattr(pace.Pace, "budget", lambda *_: budget)
    np.testing.assert_array_equal(on_opencl(nested_loops, *cells), portably(nested_loops, *cells))


@pytest.mark.parametrize("rate", [4e9, 1e11, 1e13])
@pytest.mark.parametrize("typical", [1e3, 1e9])
def test_launches_settle_at_their_intended_length(rate, typical):
    """The device executes `rate` instructions a second. After cells of a `typical` cost come some
    that would never end, and those must not overrun."""
    pacing = pace.Pace(units=4, has_watchdog=True)
    lengths = []
    for cost in [typical] * 8 + [np.inf] * 8:
        threads = pacing.threads(pace.LEAST_BUDGET)
        spent = min(cost, pacing.budget(threads))
        lengths.append(threads * spent / rate)
        pacing.record(threads, spent, lengths[-1])
    assert max(lengths) < 2 and lengths[-1] == pytest.approx(pace.SECONDS, rel=0.01)


class Command:
    """Stands for an event that runs for a second, on a clock that only sleeping moves."""

    def __init__(self, outcome):
        self.outcome, self.naps = outcome, []

    @property
    def command_execution_status(self):
        return 1 if sum(self.naps) < 1 else self.outcome

    def wait(self):
        assert self.command_execution_status == 0, "a driver would spin here"


def wait_for(command, device, monkeypatch):
    clock = SimpleNamespace(sleep=command.naps.append, perf_counter=lambda: sum(command.naps))
    monkeypatch.setattr(opencl_device, "time", clock)
    with device.explaining():
        device.wait(command)


def test_waiting_sleeps_and_wakes_in_time(pocl, monkeypatch):
    wait_for(command := Command(0), OpenClDevice(pocl, is_gpu=True), monkeypatch)
    assert len(command.naps) < 1000 and sum(command.naps) < 1.01


def test_a_command_that_fails_as_it_runs(pocl, monkeypatch):
    codes, device = opencl().status_code, OpenClDevice(pocl, is_gpu=True)
    with pytest.raises(OutOfMemoryError):
        wait_for(Command(codes.MEM_OBJECT_ALLOCATION_FAILURE), device, monkeypatch)
    with pytest.raises(UnfitError, match="OUT_OF_RESOURCES"):
        wait_for(Command(codes.OUT_OF_RESOURCES), device, monkeypatch)


def out_of_resources(routine):
    cl = opencl()
    code = cl.status_code.OUT_OF_RESOURCES
    return cl.RuntimeError(cl._cl._ErrorRecord(msg="", code=code, routine=routine))


@pytest.mark.parametrize("has_alternative", [True, False])
def test_a_reset_card_is_replaced_and_no_tile_is_lost(
    pocl, use_devices, monkeypatch, caplog, has_alternative
):
    use_devices([Host(is_portable=True)])
    wanted, card = scanner.scan(LOGISTIC), opened(pocl, True)
    use_devices([card])
    with metering() as whole:
        scanner.scan(LOGISTIC, tile=50)
    launch, launches = opencl().enqueue_nd_range_kernel, iter(range(whole.launches // 2))

    def failing(*arguments):
        if next(launches, None) is None:
            raise out_of_resources("clEnqueueNDRangeKernel")
        return launch(*arguments)

    monkeypatch.setattr(opencl(), "enqueue_nd_range_kernel", failing)
    host = Host(is_portable=True)
    if has_alternative:
        use_devices([card], [host])
    else:
        with pytest.raises(scanner.ScannerError, match=r"a fault or a reset.*tiles are kept"):
            scanner.scan(LOGISTIC, "out.h5", tile=50)
        use_devices([host])
    found = scanner.scan(LOGISTIC, "out.h5", tile=50)
    assert_identical(found, wanted)
    assert set(found.info()["backend"].split(", ")) == {"native", "opencl"}
    assert "memory" not in caplog.text
    assert len(re.findall("OUT_OF_RESOURCES.*Going on with native", caplog.text)) == has_alternative
    assert opened(pocl, True) is not card  # a later scan gets a new context


def test_the_same_error_from_an_allocation_is_a_lack_of_memory(pocl):
    def refuse(_):
        raise out_of_resources("clCreateBuffer")

    device = OpenClDevice(pocl, is_gpu=True)
    device._pool = SimpleNamespace(allocate=refuse)
    with pytest.raises(OutOfMemoryError):
        device.allocate(8)
