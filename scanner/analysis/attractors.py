"""The `attractors` function."""

from scanner.common.errors import InputError
from scanner.common.files import PathLike
from scanner.common.types import Table
from scanner.measures.basins.attractors import FIELD, GROUP, listing
from scanner.store.result import Result, source_of


def attractors(result: Result | PathLike) -> list[Table]:
    """List the attractors of a basin scan, in the order of their labels.

    Returns:
        For each, a dict of `label` (its value in the `attractor` field), `name`, `kind` (a
        regime), `period`, `pieces` (the bands or circles that it visits in turn), `lyapunov`,
        `cells`, `share` of the computed cells, `point` (one state on it) and `points` (an array
        of successive states for each variable).
    """
    source = source_of(result)
    if GROUP not in source.entries:
        raise InputError(
            "this result has no basins. Scan with state variables as the only axes, as in "
            "--axis x=0:5:512 --axis y=0:5:512."
        )
    header = source.header
    return listing(source.entries[GROUP], header.field(FIELD), header.variables, source.cells_done)
