"""The listing of an unforced flow that was given a forcing period T all the same.

Its map over T has the steady states as fixed points, with the multipliers exp(λT). That map would
also have resonances wherever ωT happens to divide a turn. So the steady states are followed
themselves, and only put into a map's terms.
"""

import logging
from collections.abc import Collection

import numpy as np

from scanner.analysis.bifurcation import normal_forms as forms
from scanner.analysis.bifurcation.spectra import HOPF, NEIMARK_SACKER
from scanner.common.tables import Table
from scanner.job.job import Job
from scanner.model.expression import evaluate_all
from scanner.model.map import DURATION, Flowing

log = logging.getLogger(__name__)

_NAMES = {
    forms.BOGDANOV_TAKENS: "1:1",
    forms.BAUTIN: forms.CHENCINER,
    forms.FOLD_HOPF: forms.FOLD_NS,
    forms.HOPF_HOPF: forms.NS_NS,
}


def is_dummy(flow: Flowing) -> bool:
    return flow.can_rest and not (flow.has_section or flow.events)


def listing(job: Job, found: list[Table], periods: Collection[int]) -> list[Table]:
    """Takes that of the steady states."""
    if 0 in periods:
        return found
    log.warning(
        "nothing forces this flow, so its forcing_period only renames its steady states, as period "
        "1. Leave it out: they are then period 0, with Hopf points, and its cycles are found too."
    )
    return [_renamed(job, item) for item in found] if 1 in periods or not periods else []


def _renamed(job: Job, item: Table) -> Table:
    item = item | {"kind": NEIMARK_SACKER} if item["kind"] == HOPF else dict(item)
    if "period" in item:
        item["period"] = 1
    for key in item.keys() & {"points", "special"}:
        item[key] = [_renamed(job, point) for point in item[key]]
    if "eigenvalues" not in item:
        return item
    time = float(evaluate_all(job.definitions, item["parameters"])[DURATION])
    values = np.array(item.pop("eigenvalues")) @ [1, 1j]
    multipliers = np.exp(time * values)
    item["multipliers"] = np.column_stack([multipliers.real, multipliers.imag]).tolist()
    # Lyapunov's coefficients are for a radian, and the others for a unit of time.
    frequency = np.abs(values.imag[np.where(values.imag, np.abs(values.real), np.inf).argmin()])
    angle = float(time * frequency)
    if item["coefficient"] is not None:
        item["coefficient"] *= angle if item["kind"] == NEIMARK_SACKER else time
    if name := item.get("name"):
        factor = angle if name == forms.BAUTIN else time
        form = {key: x and x * factor for key, x in item["normal_form"].items()}
        if name == forms.BOGDANOV_TAKENS and None not in form.values():
            form = {"a": form["a"] * time, "b": form["b"] + 2 * form["a"] * time}
        item["name"], item["normal_form"] = _NAMES.get(name, name), form
        item["label"] = "criticality" if name == forms.BAUTIN else item["name"]
    return item
