"""How hard it is to foresee an orbit's fate from its start: two measures of a basin chart."""

import logging
import math

import numpy as np

from scanner.common.arrays import Values
from scanner.common.errors import InputError
from scanner.common.files import PathLike
from scanner.common.tables import Table, as_integer
from scanner.measures.basins.attractors import FIELD, OUTCOMES
from scanner.store.result import Result, source_of

log = logging.getLogger(__name__)

_UNDECIDED = OUTCOMES.index("undecided")
_MOST_CELLS = 2**26
_SHIFTS = 5  # doublings of the distance between two starts, from one cell
_WIDEST = 1 / 32  # of an axis; at a greater distance a basin's own size would show
_LEAST_PAIRS = 30
_BENT = (
    0.1  # a change of the slope, from the least distances to the greatest, that is worth a warning
)


def basin_entropy(result: Result | PathLike, box: int = 5) -> Table:
    """Find a basin scan's basin entropy, and the uncertainty exponent of its boundaries.

    The chart is cut into boxes, and the entropy of the fates within a box is averaged (Daza et al.
    2016, doi:10.1038/srep31416). The share of starts whose fate changes under a shift of ε goes as
    ε to the uncertainty exponent (Grebogi et al. 1983, doi:10.1016/0375-9601(83)90945-3). Escape
    counts as a fate, and undecided starts are left out.

    >>> axes = {name: {"from": -1, "to": 1, "points": 256} for name in "xy"}
    >>> equations = {"x": "tanh(2 x)", "y": "y/2"}
    >>> found = basin_entropy(scan(model={"equations": equations}, axes=axes))
    >>> round(found["boundary_dimension"], 1)
    1.0

    Args:
        result: A `Result` of a scan over starts, or the path of one.
        box: The cells along a box's side.

    Returns:
        A dict of `basin_entropy`, over all boxes; `boundary_entropy`, over those with several
        fates, which above ln 2 means a fractal boundary; `uncertainty_exponent`, its
        `uncertainty_error`, and `boundary_dimension`; `uncertain`, pairs of a shift in cells and
        its share; and the share that is `undecided`. What cannot be found is None.
    """
    source = source_of(result)
    header, box = source.header, as_integer(box, "box", 2, 1024)
    if not any(field.name == FIELD for field in header.fields):
        raise InputError("this result has no basins. Scan with state variables as the axes.")
    if header.cells > _MOST_CELLS:
        raise InputError(f"the limit for basin entropy is {_MOST_CELLS:,} cells. Scan fewer.")
    for axis in (axis for axis in header.axes if len(axis) > 1):
        if len(axis) < box or np.ptp(np.diff(axis.place_of(axis.values))) > 1e-6 / len(axis):
            raise InputError(f"axis '{axis.name}' needs at least {box} evenly spaced points.")
    stored = source.select(FIELD, [np.arange(len(axis)) for axis in header.axes])
    fates = stored.filled(_UNDECIDED).squeeze()
    entropies = _box_entropies(fates, box)
    if not entropies.size:
        raise InputError(
            "no start has a fate. Give [orbit] a longer transient, or finish the scan."
        )
    if (undecided := float(np.mean(fates == _UNDECIDED))) > 0.01:
        log.warning(
            "%.0f%% of the starts are undecided. They tend to lie on the boundaries, so these may "
            "seem smoother than they are. Raise [orbit] transient.",
            100 * undecided,
        )
    shares = _uncertain_shares(fates)
    exponent, error = _slope(shares)
    return {
        "basin_entropy": float(entropies.mean()),
        "boundary_entropy": float(entropies[entropies > 0].mean()) if entropies.any() else None,
        "uncertainty_exponent": exponent,
        "uncertainty_error": error,
        "boundary_dimension": None if exponent is None else fates.ndim - exponent,
        "uncertain": [list(pair) for pair in shares],
        "undecided": undecided,
    }


def _box_entropies(fates: Values, box: int) -> Values:
    """Returns one for each whole box that has a decided start."""
    counts = [length // box for length in fates.shape]
    whole = fates[tuple(slice(count * box) for count in counts)]
    split = whole.reshape([n for count in counts for n in (count, box)])
    order = [*range(0, split.ndim, 2), *range(1, split.ndim, 2)]
    boxes = np.sort(split.transpose(order).reshape(math.prod(counts), -1), axis=1)
    is_first = np.ones(boxes.shape, bool)
    is_first[:, 1:] = boxes[:, 1:] != boxes[:, :-1]
    firsts = np.flatnonzero(is_first)
    sizes = np.diff(firsts, append=boxes.size) * (boxes.flat[firsts] != _UNDECIDED)
    owners, sizes = firsts[sizes > 0] // boxes.shape[1], sizes[sizes > 0]
    totals = np.bincount(owners, sizes)
    shares = sizes / totals[owners]
    return np.bincount(owners, shares * np.log(1 / shares))[totals > 0]


def _uncertain_shares(fates: Values) -> list[tuple[int, float]]:
    """Returns the share with unlike fates, of the pairs of starts that are each shift apart."""
    found = []
    for shift in (2**k for k in range(_SHIFTS) if 2**k <= _WIDEST * min(fates.shape)):
        unlike = pairs = 0
        for axis in range(fates.ndim):
            one, other = (
                np.moveaxis(fates, axis, 0)[x] for x in (slice(shift, None), slice(-shift))
            )
            are_decided = (one != _UNDECIDED) & (other != _UNDECIDED)
            unlike += int(np.sum(are_decided & (one != other)))
            pairs += int(are_decided.sum())
        if unlike >= _LEAST_PAIRS:
            found.append((shift, float(unlike / pairs)))
    return found


def _slope(shares: list[tuple[int, float]]) -> tuple[float | None, float | None]:
    """Returns the fitted exponent, and half the range of the slopes from one shift to the next."""
    if len(shares) < 3:
        log.warning(
            "there is too little boundary for an uncertainty exponent. Scan a window that has "
            "some, with at least %d points along each axis.",
            4 / _WIDEST,
        )
        return None, None
    shifts, values = np.log(shares).T
    local = np.diff(values) / np.diff(shifts)
    if np.ptp(local) > _BENT:
        log.warning(
            "the uncertain share is no power of the shift here: its slope runs from %.2f to %.2f. "
            "Scan a smaller window on the boundary, or more points.",
            *local[[0, -1]],
        )
    return float(np.polyfit(shifts, values, 1)[0]), float(np.ptp(local) / 2)
