"""The `figures` function."""

import logging
import os
import shlex
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib import rc_context

from scanner.errors import InputError
from scanner.plots.saving import check_picture, save_picture
from scanner.publishing import index
from scanner.publishing.comparing import compare_numbers
from scanner.publishing.computing import Scans
from scanner.publishing.drawing import STYLE, draw_figure
from scanner.publishing.library import select_figures, select_papers
from scanner.publishing.reading import FigureFile, read_figure
from scanner.store.files import PathLike, prepare_output
from scanner.text.tables import as_choice

log = logging.getLogger(__name__)


class _Task(NamedTuple):
    file: FigureFile
    stem: str  # of its pictures, within the output folder
    title: str
    selection: list[str]  # the arguments that choose it alone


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
    progress: bool = False,
) -> dict[str, Any]:
    """Build figures as PNG and PDF, with a page that shows them. Finished scans are reused.

    Args:
        output: The folder to write to.
        files: Your own figure files. With none, the built-in papers' figures are built.
        papers: Only these papers, such as "liu-2023".
        numbers: Only the figures with these numbers.
        quick: Compute and draw at low resolution.
        compare: Whether to check the printed numbers; by default, unless `numbers` is given.
        dpi: The resolution; by default 300, or 120 if quick.
        device: "auto", "cpu" or "gpu".
        progress: Report each scan's progress on standard error.

    Returns:
        A dict of `index` (the page's path), `pictures` (the PNG files' paths) and `comparison`
        (for each printed number, a dict with `printed`, `computed` and `verdict`).
    """
    dpi = dpi if dpi is not None else 120 if quick else 300
    check_picture(None, dpi)
    as_choice(device, "device", ("auto", "cpu", "gpu"))
    chosen = select_papers(_listed(papers)) if papers or numbers or not files else []
    tasks = [_own_task(Path(file), quick) for file in _listed(files)]
    for paper, number in select_figures(chosen, _listed(numbers)):
        file = read_figure(paper.files[number], quick)
        stem, selection = (
            f"{paper.name}/{file.path.stem}",
            ["--paper", paper.name, "--figure", str(number)],
        )
        tasks.append(_Task(file, stem, f"Fig. {number}. {file.title}", selection))
    if len({task.stem for task in tasks}) < len(tasks):
        raise InputError("two figure files have one name, and so would their pictures. Rename one.")
    folder = prepare_output(Path(output, "index.html")).parent

    scans, comparison = Scans(folder / "scans", device, progress), []
    try:
        for count, task in enumerate(tasks, 1):
            log.info("[%d/%d] %s", count, len(tasks), task.stem)
            _build(task, scans, folder, dpi)
            command = [
                "scanner",
                "figures",
                *task.selection,
                *["--quick"] * quick,
                "-o",
                str(output),
            ]
            index.keep_record(folder, task.stem, _record(task, shlex.join(command), quick))
        for paper in chosen:
            for number, reason in ({} if numbers else paper.omitted).items():
                log.info("%s, Fig. %d is not rebuilt: %s", paper.name, number, reason)
            if compare or (compare is None and not numbers):
                log.info("Checking the printed numbers of %s.", paper.name)
                comparison += (rows := compare_numbers(paper))
                index.keep_record(folder, f"{paper.name}/numbers", rows)
    finally:
        page = index.write_index(folder)
    pictures = [folder / f"{task.stem}.png" for task in tasks]
    return {"index": page, "pictures": pictures, "comparison": comparison}


def _listed(given: Any) -> list[Any]:
    return [given] if isinstance(given, str | int | os.PathLike) else list(given)


def _own_task(path: Path, quick: bool) -> _Task:
    file = read_figure(path, quick)
    return _Task(file, path.stem, file.title, [str(path)])


def _build(task: _Task, scans: Scans, folder: Path, dpi: int) -> None:
    try:
        with rc_context(STYLE):
            ax = draw_figure(task.file, scans)
            for suffix in (".png", ".pdf"):
                save_picture(ax, folder / f"{task.stem}{suffix}", dpi)
    except InputError as error:
        raise InputError(f"{task.file.path}: {error}") from None
    # Beside each copy go the model files that it names, so that it works where it lies.
    named = {Path(str(panel.tables.get("model"))) for panel in task.file.panels}
    for source in [task.file.path, *(path for path in named if path.suffix == ".toml")]:
        copy = prepare_output((folder / "sources" / task.stem).with_name(source.name))
        if not (copy.exists() and copy.samefile(source)):
            shutil.copyfile(source, copy)


def _record(task: _Task, command: str, quick: bool) -> dict[str, Any]:
    return {
        "stem": task.stem,
        "source": Path("sources", task.stem).with_name(task.file.path.name).as_posix(),
        "title": task.title,
        "notes": task.file.notes,
        "panels": index.describe_panels(task.file),
        "command": command,
        "quick": quick,
    }
