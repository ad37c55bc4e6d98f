"""Finding out whether the GPUs together would be faster than the CPU's cores together."""

import datetime
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from jax import Array

from scanner.backend.blocks import BlockMap
from scanner.backend.cache import cached
from scanner.backend.compiler import trace
from scanner.backend.device import Device, OutOfMemoryError, UnfitError
from scanner.backend.engine import Engine
from scanner.backend.host import Host
from scanner.common.errors import Obstacle
from scanner.model.catalogue import list_models
from scanner.model.model import as_map

# Plain steps flatter a GPU, which loses more than a CPU to the stages that few cells reach.
_LEAST_GAIN = 1.5
_LEAST_SHARE = 0.25  # of the fastest card's speed; a slower one would hold the last tile up
_CPU_CELLS, _GPU_CELLS = 2**13, 2**18  # for each of a device's threads
_FIRST_STEPS, _MOST_STEPS = 64, 2**20
_LEAST_SECONDS = 0.05  # a shorter run would time the launch, and not the device
_lock = threading.Lock()


def worth_using(
    gpus: list[Device], precision: str, note: Callable[[Obstacle], None]
) -> list[Device]:
    """Returns the GPUs that should share a scan, and notes why any other should not."""
    speeds: list[tuple[Device, float]] = []
    for gpu in gpus:
        try:
            speeds.append((gpu, _todays_speed(gpu, precision)))
        except OutOfMemoryError:
            note(Obstacle(f"{gpu.name} has no memory left", "End the other programs that use it"))
        except UnfitError as error:
            note(Obstacle(f"{gpu.name} fails a trial, since {error}", "Try another driver"))
    if not speeds:
        return []
    least = _LEAST_SHARE * max(speed for _, speed in speeds)
    chosen = [gpu for gpu, speed in speeds if speed >= least]
    host = Host()
    gain = sum(speed for _, speed in speeds if speed >= least) / _todays_speed(host, precision)
    for gpu, speed in speeds:
        if speed < least:
            note(Obstacle(f"{gpu.name} would hold faster cards up", "--device gpu uses them all"))
        elif gain < _LEAST_GAIN:
            company = " with the other cards" if len(chosen) > 1 else ""
            what = (
                f"{gpu.name}{company} would be no faster in {precision}: it steps a plain map at "
                f"{gain:.2g} times the speed of {host.threads} cores"
            )
            note(Obstacle(what, "--device gpu uses it anyway, and --device cpu does not ask"))
    return chosen if gain >= _LEAST_GAIN else []


def _todays_speed(device: Device, precision: str) -> float:
    """A card that was busy, or a laptop on its battery, gets another chance each day."""
    about = f"{device.name} {device.backend} {device.threads} {precision} {datetime.date.today()}"
    with _lock:
        return cached(f"race {about}", partial(speed, device, precision))


def _race(step: BlockMap, start: Array, steps: Array) -> Array:
    return step.iterate(start, steps)


def speed(device: Device, precision: str) -> float:
    """Measures the steps a second of a typical map, with all of the device's threads at work.

    One thread's speed says little of that, since threads share cores, and a busy processor slows.
    """
    model = list_models()["host-parasitoid"]
    engine, defaults = Engine(trace(as_map(model), precision), device), model.describe()
    cells = min(_GPU_CELLS if device.is_gpu else _CPU_CELLS, engine.batch)
    parameters, start = (
        device.spread(
            [np.array(defaults[table][n], precision) for n in names], (cells,), range(cells)
        )
        for table, names in (("parameters", model.parameters), ("start", model.variables))
    )

    def run(steps: int) -> None:
        engine.compute(_race, parameters, (start,), (steps,), steps=steps)

    with ThreadPoolExecutor(device.threads) as threads:

        def seconds(steps: int) -> float:
            began = time.perf_counter()
            list(threads.map(run, [steps] * device.threads))
            return time.perf_counter() - began

        run(steps := _FIRST_STEPS)  # it compiles
        while (first := seconds(steps)) < _LEAST_SECONDS and steps < _MOST_STEPS:
            steps *= 4
        return device.threads * cells * steps / min(first, seconds(steps))
