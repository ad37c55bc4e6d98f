"""Timings as a table and a plot, with each run's agreement with the first."""

from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scanner.common.palette import LINE_COLOURS
from scanner.common.tables import Table
from scanner.common.wording import plain

Run = Table


def _place(run: Run) -> str:
    parts = (run["label"] or run["machine"]["processor"], run["device"], run.get("backend"))
    return ", ".join(filter(None, parts))


def _counts(run: Run) -> list[str]:
    """An older bench.json has none."""
    last = run["timings"][-1]
    if "launches" not in last:
        return ["-"] * 3
    return [
        f"{last['launches'] / last['tiles']:,.0f}",
        f"{last['bytes_moved'] / last['cells']:,.0f}",
        f"{last['host_share']:.0%}",
    ]


def _rates(run: Run) -> dict[int, float]:
    """Cells a second in the fastest repeat, which leaves out any late compile."""
    return {timing["cells"]: timing["cells"] / min(timing["seconds"]) for timing in run["timings"]}


def add_agreement(runs: list[Run]) -> None:
    """With the first run in float64 on a CPU, or else the first run."""
    reference = min(runs, key=lambda run: (run["precision"] != "float64", run["kind"] != "cpu"))
    for run in runs:
        own, theirs = ({k: np.array(v) for k, v in r["answers"].items()} for r in (run, reference))
        shared = (own["period"] == theirs["period"]) & (own["period"] > 0)
        gaps = np.abs(own["lyapunov"] - theirs["lyapunov"])[shared]
        run["agreement"] = {
            "with": f"{_place(reference)}, {reference['precision']}",
            **{name: float((own[name] == theirs[name]).mean()) for name in ("regime", "period")},
            "cycle_exponent": float(np.median(gaps)) if gaps.size else None,
        }


def table(runs: list[Run]) -> list[list[str]]:
    sizes = sorted({cells for run in runs for cells in _rates(run)})
    rows = [
        [
            *("device", "precision", "compile s"),
            *(f"cells/s at {round(cells**0.5)}^2" for cells in sizes),
            *("launches a tile", "bytes moved a cell", "host's share"),
            *("same regime", "same period", "exponent gap"),
        ]
    ]
    for run in runs:
        rates, agreement = _rates(run), run["agreement"]
        gap = agreement["cycle_exponent"]
        rows.append(
            [
                *(_place(run), run["precision"], f"{run['compile_seconds']:.1f}"),
                *(f"{rates[cells]:,.0f}" if cells in rates else "-" for cells in sizes),
                *_counts(run),
                *(f"{agreement[name]:.2%}" for name in ("regime", "period")),
                "-" if gap is None else f"{gap:.0e}",
            ]
        )
    return rows


def draw(runs: list[Run], model: str) -> Axes:
    ax = Figure(figsize=(6.4, 4.8), layout="constrained").add_subplot()
    colours = dict(zip(dict.fromkeys(map(_place, runs)), cycle(LINE_COLOURS)))
    for run in runs:
        style = "o-" if run["precision"] == "float64" else "s--"
        label = plain(f" {_place(run)}, {run['precision']}")
        ax.plot(
            *zip(*sorted(_rates(run).items()), strict=True),
            style,
            color=colours[_place(run)],
            label=label,
        )
    ax.set(xscale="log", yscale="log", xlabel="Cells in the plane", ylabel="Cells a second")
    ax.set_title(f"{plain(model)}, compile time left out", fontsize="medium")
    ax.grid(which="both", linewidth=0.4, color="0.9")
    ax.figure.legend(loc="outside lower center", frameon=False, fontsize="small")
    return ax
