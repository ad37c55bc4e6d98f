"""Where a chaotic attractor suddenly vanishes, widens or loses bands, on lines across the axes."""

import logging
import math
from typing import NamedTuple

import numpy as np

from scanner.analysis.bifurcation.plain_map import PlainMap
from scanner.analysis.bifurcation.seeds import cells_at, on_line, spread
from scanner.common.arrays import Values
from scanner.job.job import Job
from scanner.measures.base import Known, Pass, Passes, compute_all
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.settings import Regime

log = logging.getLogger(__name__)

VANISHES, WIDENS, MERGES = "chaos vanishes", "chaos widens", "bands join"

# By the number of axes.
_CELLS, _LINES = {1: 4096, 2: 1024}, 10
_WIDER = 0.15  # of the attractor's extent
_LEAST_JUMP = 0.02  # of a variable's typical size
_STEADY = 3  # cells in a row that must show the same attractor
_MOST_BANDS = 32


class Change(NamedTuple):
    what: str
    bands: int  # before it, in steps of the plain map
    place: Values  # the last before it
    step: Values  # to the first after it
    run: int  # the cells before it that have as many bands


def survey(job: Job, plain: PlainMap) -> tuple[list[Change], Values]:
    """Returns the changes, the most prominent first, and each variable's typical size in chaos."""
    axes = len(job.axes)
    along = spread(_CELLS[axes] // plain.thrift)[1:-1]
    others = spread(_LINES // min(plain.thrift, 3))
    lines = (
        [(0, 0.0)]
        if axes == 1
        else [(axis, x) for axis in (0, 1) for x in others.clip(0.004, 0.996)]
    )
    places = np.array([on_line(axis, other, along) for axis, other in lines])
    known, measures = Known(), [x for x in job.measures if x.name in ("orbit", "bands")]
    compute_all(plain.engine, measures, cells_at(job, places.reshape(-1, 2)), known, Pass.FIRST)
    fates, is_left = plain.engine.fetch(known[Fates]), known[Passes].cells != Pass.FIRST
    if is_left.mean() > 0.02:
        log.warning(
            "in about %.0f%% of the cells the orbit underflows or is stiff. No crisis is "
            "sought there.",
            100 * is_left.mean(),
        )
    rows = [job.model.variables.index(name) for name in plain.job.model.variables]
    low, high = (x[rows].T.reshape(*places.shape[:2], -1) for x in (fates.low, fates.high))
    regime = np.where(is_left, Regime.UNDECIDED, fates.regime).reshape(places.shape[:2])
    bands = np.where(regime == Regime.CHAOTIC, known.fields["bands"].reshape(regime.shape), 0)
    sizes = np.maximum(-low, high)[bands > 0]
    typical = np.median(sizes, axis=0) if len(sizes) else np.ones(len(rows))
    typical = np.where(typical > 1e-9 * typical.max(), typical, typical.max())
    low, high = low / typical, high / typical
    found = [
        change._replace(bands=change.bands // math.gcd(change.bands, plain.steps))
        for line in zip(places, regime, bands, low, high, strict=True)
        for way in (1, -1)
        for change in _along(*(part[::way] for part in line))
    ]
    found.sort(key=lambda x: (x.what != VANISHES or x.bands > 1, -x.run))
    return found, typical


def _along(
    places: Values, regime: Values, bands: Values, low: Values, high: Values
) -> list[Change]:
    step, found = places[1] - places[0], []
    # Chaos whose bands could not be counted is a long transient.
    is_clear = (bands > 0) | ~np.isin(regime, (Regime.CHAOTIC, Regime.UNDECIDED))
    places, regime, bands, low, high = (x[is_clear] for x in (places, regime, bands, low, high))
    for last in np.flatnonzero((bands > 0) & (bands <= _MOST_BANDS)):
        before, after = slice(max(last + 1 - _STEADY, 0), last + 1), slice(last + 1, last + 3)
        if last + 3 > len(bands) or (bands[before] != bands[last]).any():
            continue
        bottom, top = low[before].min(axis=0), high[before].max(axis=0)
        slack = _WIDER * (top - bottom) + _LEAST_JUMP
        is_outside = ((low[after] < bottom - slack) | (high[after] > top + slack)).any(axis=1)
        dies = ((bottom > 0) & (high[after] < 1e-6 * bottom)).any(axis=1).all()
        if (
            regime[last + 1] == Regime.DIVERGENT
            or dies
            or (is_outside.all() and not bands[last + 1])
        ):
            what = VANISHES
        elif 0 < bands[last + 1] < bands[last]:
            what = MERGES
        elif is_outside.all():
            what = WIDENS
        else:
            continue
        others = np.flatnonzero((bands[:last] != bands[last]) & (bands[:last] > 0))
        run = int((bands[others.max(initial=0) : last + 1] == bands[last]).sum())
        found.append(Change(what, int(bands[last]), places[last], step, run))
    return found
