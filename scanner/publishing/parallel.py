"""Sharing work among processes. Drawing and continuation are Python, so threads would not help."""

import multiprocessing
import signal
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from typing import Any


def as_finished(
    work: Sequence[Callable[[], Any]], processes: int
) -> Generator[tuple[int, Any], None, None]:
    """Each call's place in the list, and what it returned."""
    if min(processes, len(work)) <= 1:
        yield from ((place, call()) for place, call in enumerate(work))
        return
    others = set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")  # JAX deadlocks after a fork
    deaf = (signal.SIGINT, signal.SIG_IGN)
    with ProcessPoolExecutor(processes, context, signal.signal, deaf) as pool:
        try:
            places = {pool.submit(call): place for place, call in enumerate(work)}
            for future in as_completed(places):
                yield places[future], future.result()
        except BaseException:
            for process in set(multiprocessing.active_children()) - others:
                process.terminate()
            raise
