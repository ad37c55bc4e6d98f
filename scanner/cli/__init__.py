"""The `scanner` command. Commands import their machinery only when run, so help is instant."""

import atexit
import gc
import io
import logging
import os
import signal
import sys
import threading
from functools import partial
from typing import Any

import click

from scanner.backend import compiling
from scanner.cli.bifurcations import bifurcations
from scanner.cli.pictures import diagram, explore, figures, manifolds, orbit
from scanner.cli.results import attractors, basin_entropy, info, merge, models, plot, tongues
from scanner.cli.scanning import bench, devices, scan, submit
from scanner.common.errors import InputError, ScannerError
from scanner.common.files import windows_cause
from scanner.version import __version__

_COMMANDS = [scan, submit, merge, devices, bench, diagram, orbit, manifolds, figures, explore]
_COMMANDS += [info, plot, bifurcations, tongues, attractors, basin_entropy, models]

_RESUMING = (scan.name, figures.name)
_GRACE = 0.5  # seconds


class _Messages(logging.Handler):
    """A command may read its job several times, but warns of each thing once."""

    def __init__(self) -> None:
        super().__init__()
        self._warnings: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if record.levelno < logging.WARNING:
            click.echo(message, err=True)
        elif message not in self._warnings:
            self._warnings.add(message)
            click.echo(f"Warning: {message}", err=True)


class _Scanner(click.Group):
    """Turns every failure into one message and an exit status."""

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        # Python would spend half a second searching JAX's modules for garbage, as they load
        # and again at exit.
        gc.set_threshold(1_000_000)
        atexit.register(gc.freeze)
        return super().__call__(*arguments, **options)

    def invoke(self, ctx: click.Context) -> Any:
        _prepare_process(ctx)
        try:
            return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
            raise
        except KeyboardInterrupt:
            failure = click.ClickException(_interruption(ctx))
        except Exception as error:
            if os.environ.get("SCANNER_DEBUG"):
                raise
            failure = _as_failure(error)
        raise failure


class _BadInput(click.ClickException):
    exit_code = 2


def _as_failure(error: Exception) -> click.ClickException:
    if isinstance(error, InputError):
        return _BadInput(str(error))
    if isinstance(error, OSError) and (cause := windows_cause(error)):
        return click.ClickException(f"cannot write {error.filename2 or error.filename}: {cause}.")
    if isinstance(error, ScannerError | OSError):
        return click.ClickException(str(error))
    if isinstance(error, MemoryError):
        return click.ClickException("out of memory. Use a smaller --tile, or fewer cores.")
    return click.ClickException(
        f"unexpected {type(error).__name__}: {str(error)[:500]}\n"
        "Set SCANNER_DEBUG=1 to see where it arose."
    )


def _interruption(ctx: click.Context) -> str:
    if ctx.invoked_subcommand in _RESUMING:
        return "interrupted. Finished tiles are kept; run the same command to resume."
    if ctx.invoked_subcommand == bifurcations.name:
        return "interrupted. Finished curves are kept; run the same command to go on."
    return "interrupted."


def _interrupt(ctx: click.Context, *_: object) -> None:
    timer = threading.Timer(_GRACE, _leave_if_compiling, [ctx])
    timer.daemon = True
    timer.start()
    ctx.call_on_close(timer.cancel)
    raise KeyboardInterrupt


def _leave_if_compiling(ctx: click.Context) -> None:
    """JAX and a GPU's driver cannot be stopped while they compile. Every file is renamed into
    place, so none is left half written."""
    if compiling.current():
        click.echo(f"Error: {_interruption(ctx)}", err=True)
        os._exit(1)


def _prepare_process(ctx: click.Context) -> None:
    from scanner.backend.xla.plugins import hide_stale

    hide_stale()
    logger, handler = logging.getLogger("scanner"), _Messages()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    ctx.call_on_close(lambda: logger.removeHandler(handler))
    if threading.current_thread() is threading.main_thread():
        # Batch systems end a job with SIGTERM, and Windows has Ctrl-Break. Stop as for Ctrl-C.
        numbers = {signal.SIGTERM, getattr(signal, "SIGBREAK", signal.SIGTERM)}
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            numbers.add(signal.SIGINT)
        for number in numbers:
            previous = signal.signal(number, partial(_interrupt, ctx))
            ctx.call_on_close(partial(signal.signal, number, previous))
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Windows gives a pipe a code page without Greek letters. A log may lack them anywhere.
            is_code_page = sys.platform == "win32" and "PYTHONIOENCODING" not in os.environ
            stream.reconfigure(
                encoding="utf-8" if is_code_page else None, errors="backslashreplace"
            )


@click.group(
    cls=_Scanner,
    commands=_COMMANDS,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="scanner")
def main() -> None:
    """Periods, Lyapunov exponents and regimes of maps and flows over parameter planes.

    \b
      scanner scan --model henon --axis a=0:2:512 --axis b=-0.5:0.5:512 -o henon.h5
      scanner plot henon.h5 -o henon.png
    """
