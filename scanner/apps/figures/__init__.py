"""The `figures` function: figures of several panels, from your own files or the papers'."""

import gc
import logging
import multiprocessing
import os
import shutil
import signal
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, cast

import tomli_w
from matplotlib.figure import Figure

from scanner.apps.figures import page
from scanner.apps.figures.drawing import STYLE, Scans, draw_figure
from scanner.apps.figures.library import compare_numbers, select_figures, select_papers
from scanner.apps.figures.reading import read_figure
from scanner.backend.hardware import Hardware
from scanner.common.errors import InputError
from scanner.common.files import PathLike, prepare_output, replacing, write_text
from scanner.common.tables import Table, as_integer
from scanner.common.text import read_toml
from scanner.common.wording import as_command
from scanner.graphics.saving import check_picture, save_picture
from scanner.graphics.style import Style, read_size, read_style, styled

log = logging.getLogger(__name__)


class _Task(NamedTuple):
    path: Path
    stem: str  # of its pictures, within the output folder
    prefix: str  # of its title
    selection: list[str]  # the arguments that choose it alone


class _Looks(NamedTuple):
    dpi: int
    width: float | None
    style: Table


def figures(
    output: PathLike,
    files: Sequence[PathLike] | PathLike = (),
    *,
    papers: Sequence[str] | str = (),
    numbers: Sequence[int] | int = (),
    quick: bool = False,
    compare: bool | None = None,
    dpi: int | None = None,
    device: str = "auto",
    backend: str = "auto",
    progress: bool = False,
    processes: int = 1,
    width: float | None = None,
    style: Style = None,
) -> Table:
    """Build figures as PNG and PDF, with a page that shows them. Finished scans are reused.

    >>> built = figures("figures", papers="liu-2023", numbers=1, quick=True)
    >>> [picture.name for picture in built["pictures"]]
    ['fig-01.png']

    Args:
        output: The folder to write to.
        files: Your own figure files. With none, the built-in papers' figures are built.
        papers: Only these papers, such as "liu-2023".
        numbers: Only the figures with these numbers.
        quick: Compute and draw at low resolution.
        compare: Whether to check the printed numbers; by default, unless `numbers` is given.
        dpi: The resolution; by default 300, or 120 if quick.
        device: "auto", "cpu" or "gpu".
        backend: "auto", "native", "opencl" or "xla".
        progress: Report each scan's progress on standard error.
        processes: Figures to build at once. Above 1, a script needs the usual `__main__` guard.
        width: In inches, in place of each file's own size. The panels are laid out again for it.
        style: A Matplotlib style, as for `plot`, which goes on top of each file's own.

    Returns:
        A dict of `index` (the page's path), `pictures` (the PNG files' paths) and `comparison`
        (for each printed number, a dict with `printed`, `computed` and `verdict`).
    """
    dpi = dpi if dpi is not None else 120 if quick else 300
    check_picture(None, dpi)
    hardware = Hardware.read(device, backend)
    looks = _Looks(dpi, read_size(width)[0], read_style(style))
    chosen = select_papers(_listed(papers)) if papers or numbers or not files else []
    tasks = [_Task(Path(file), Path(file).stem, "", [str(file)]) for file in _listed(files)]
    for paper, number in select_figures(chosen, _listed(numbers)):
        path, selection = paper.files[number], ["--paper", paper.name, "--figure", str(number)]
        tasks.append(_Task(path, f"{paper.name}/{path.stem}", f"Fig. {number}. ", selection))
    if len({task.stem for task in tasks}) < len(tasks):
        raise InputError("two figure files have one name, and so would their pictures. Rename one.")
    for task in tasks:
        read_figure(task.path, quick)
    processes = as_integer(processes, "processes", 1, 256)
    folder = prepare_output(Path(output, "page.html")).parent

    scans = Scans(folder / "scans", hardware, progress and min(processes, len(tasks)) == 1)
    ending = [
        *["--quick"] * quick,
        *(["--width", f"{width:g}"] if width else []),
        "-o",
        str(output),
    ]
    # Figures of one paper share kernels and scans, so they are kept apart in time.
    work: dict[str, Callable[[], Any]] = {
        task.stem: partial(_build, task, scans, folder, looks, quick, ending)
        for task in sorted(tasks, key=lambda task: task.path.name)
    }
    checked = chosen if compare or (compare is None and not numbers) else []
    work |= {f"{paper.name}/numbers": partial(compare_numbers, paper) for paper in checked}
    names, records = list(work), {}
    try:
        with closing(as_finished(list(work.values()), processes)) as finished:
            for place, record in finished:
                records[names[place]] = record
                page.keep_record(folder, names[place], record)
                log.info("[%d/%d] %s", len(records), len(work), names[place])
    finally:
        index = page.write_index(folder)
    for paper in [] if numbers else chosen:
        for number, reason in paper.omitted.items():
            log.info("%s, Fig. %d is not rebuilt. %s", paper.name, number, reason)
    return {
        "index": index,
        "pictures": [folder / f"{task.stem}.png" for task in tasks],
        "comparison": [row for paper in checked for row in records[f"{paper.name}/numbers"]],
    }


def _listed(given: Any) -> list[Any]:
    return [given] if isinstance(given, str | int | os.PathLike) else list(given)


def _build(
    task: _Task, scans: Scans, folder: Path, looks: _Looks, quick: bool, ending: list[str]
) -> page.Record:
    gc.collect()  # the last figure's images are in cycles, too few objects to set a collection off
    file, dpi = read_figure(task.path, quick), looks.dpi
    file = replace(file, size=looks.width) if looks.width else file
    try:
        with styled([file.style, looks.style], file.size, STYLE):
            ax = draw_figure(file, scans)
            save_picture(ax, folder / f"{task.stem}.png", dpi)
            cast(Figure, ax.figure).set_layout_engine("none")  # the layout is found; keep it
            save_picture(ax, folder / f"{task.stem}.pdf", dpi)
    except InputError as error:
        raise InputError(f"{task.path}: {error}") from None
    # Beside each copy go the model files that it names, so that it works where it lies.
    copied = Path("sources", task.stem).with_name(task.path.name)
    named = {Path(str(panel.tables.get("model"))) for panel in file.panels}
    for source in [task.path, *(path for path in named if path.suffix == ".toml")]:
        with replacing(prepare_output(folder / copied.with_name(source.name))) as temporary:
            shutil.copyfile(source, temporary)
    if file.base:  # the copy must name a job that lies beside it
        beside = folder / copied.with_name(f"{task.path.stem}-job.toml")
        shutil.copyfile(file.base, beside)
        write_text(folder / copied, tomli_w.dumps(read_toml(task.path) | {"job": beside.name}))
    return {
        "stem": task.stem,
        "source": copied.as_posix(),
        "title": task.prefix + file.title,
        "notes": file.notes,
        "panels": page.describe_panels(file),
        "command": as_command("scanner", "figures", *task.selection, *ending),
        "quick": quick,
    }


def as_finished(
    work: Sequence[Callable[[], Any]], processes: int
) -> Generator[tuple[int, Any], None, None]:
    """Each call's place in the list, and what it returned.

    Drawing and continuation are Python, so they need processes: threads would not help.
    """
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
