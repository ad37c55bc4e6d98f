"""What happens to a cycle when one of its points meets a border of a piecewise map.

If the map is continuous there, the same cycle belongs to the piece beyond as well. It goes on
through the border if both pieces give it equally many real multipliers above 1, counted modulo 2.
If not, two cycles meet there and vanish, as at a fold. This is Feigin's rule (di Bernardo, Budd,
Champneys and Kowalczyk 2008, doi:10.1007/978-1-84628-708-4, ch. 3).
"""

from typing import NamedTuple

import numpy as np

from scanner.analysis.bifurcation.cycles import Cycles
from scanner.analysis.bifurcation.spectra import (
    FOLD,
)
from scanner.common.arrays import Values

PERSISTENCE, JUMP = "persistence", "jump"


class Collisions(NamedTuple):
    kinds: Values  # PERSISTENCE, FOLD or JUMP
    edge: Values  # positive where a stable cycle begins or ends


def collisions(cycles: Cycles, points: Values) -> Collisions:
    here = cycles.evaluate(points)
    beyond = cycles.across(points, here).evaluate(points)
    spectra = cycles.spectra
    own, other = (spectra.of(local.jacobians) for local in (here, beyond))
    is_joined = cycles.is_joined(here, beyond, smoothly=False)
    goes_on = spectra.test(FOLD, own) * spectra.test(FOLD, other) >= 0
    stable, stable_beyond = spectra.stability(own), spectra.stability(other)
    cases = [~is_joined, goes_on]
    return Collisions(
        np.select(cases, [JUMP, PERSISTENCE], FOLD),
        np.select(cases, [stable, -stable * stable_beyond], np.maximum(stable, stable_beyond)),
    )
