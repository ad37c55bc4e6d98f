"""Compiling printed modules, each only once, and long ones on all cores.

llvmlite takes one lock round every call, and nothing can interrupt it. So a long compile goes to
child processes, which run this module and load nothing but llvmlite.
"""

import pickle
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from queue import Empty, SimpleQueue

from scanner.backend import compiling
from scanner.backend.llvm import machine
from scanner.backend.llvm.machine import Processor

_COMMAND = [sys.executable, "-P", "-m", "scanner.backend.llvm.workers"]
_LINES_A_CHILD = 8000  # take about half a second, which repays its start
_HEEDING_SECONDS = 0.1


def compile_all(modules: list[str], processor: Processor) -> list[bytes]:
    """Returns their object files. Those are kept under their text, whatever else has changed."""
    from scanner.backend.cache import keep, recall
    from scanner.backend.hardware import usable_cores

    found: dict[str, bytes] = {}
    missing: SimpleQueue[str] = SimpleQueue()
    lines = 0
    for module in sorted(modules, key=len, reverse=True):
        try:
            found[module] = recall(f"{processor} {module}", is_printed=True)
        except LookupError:
            missing.put(module)
            lines += module.count("\n")

    def save(module: str, code: bytes) -> None:
        found[module] = code
        keep(f"{processor} {module}", code, is_printed=True)

    if children := min(lines // _LINES_A_CHILD, missing.qsize(), usable_cores()):
        _in_children(children, missing, processor, save)
    for module in modules:  # also those of a child that failed, so that its error shows
        if module not in found:
            compiling.stop_if_cancelled()
            save(module, machine.compile_(module, processor))
    return [found[module] for module in modules]


def _in_children(
    count: int, missing: SimpleQueue[str], processor: Processor, save: Callable[[str, bytes], None]
) -> None:
    def feed(child: "subprocess.Popen[bytes]") -> None:
        assert child.stdin and child.stdout
        with suppress(Empty, OSError, EOFError, pickle.UnpicklingError), child.stdin:
            while True:
                module = missing.get_nowait()
                pickle.dump((module, processor), child.stdin)
                child.stdin.flush()
                save(module, pickle.load(child.stdout))

    pipe, quiet = subprocess.PIPE, subprocess.DEVNULL
    with ExitStack() as stack:
        children = []
        with suppress(OSError):
            for _ in range(count):
                started = subprocess.Popen(_COMMAND, stdin=pipe, stdout=pipe, stderr=quiet)
                children.append(stack.enter_context(started))
        threads = stack.enter_context(ThreadPoolExecutor(count))
        for child in children:
            stack.callback(child.kill)
        feeding = [threads.submit(feed, child) for child in children]
        while wait(feeding, _HEEDING_SECONDS).not_done:
            compiling.stop_if_cancelled()


def _serve() -> None:
    with suppress(EOFError):
        while True:
            pickle.dump(machine.compile_(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
            sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
