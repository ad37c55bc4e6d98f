"""What the leading exponents of a model with memory can tell."""

import numpy as np

from scanner.measures.history import least_exponent
from scanner.measures.orbit.fates import Fates
from scanner.measures.spectrum import Chaos
from scanner.measures.spectrum.exponents import Spectrum
from scanner.model.map import Map


def with_memory(model: Map, found: Spectrum, fates: Fates) -> Spectrum:
    """A fractional map forgets as a power of the time, so each exponent that is not positive is 0,
    and there is no end of those. A history resolves no exponent below its `least_exponent`."""
    if model.lines:
        least = least_exponent(model, fates)
        resolved = np.minimum(found.spectrum_resolved, (found.spectrum >= least).sum(axis=0))
        return found._replace(spectrum_resolved=resolved)
    counts = {Chaos.CHAOTIC: 1, Chaos.HYPERCHAOTIC: (found.spectrum > 0).sum(axis=0)}
    positive = np.select([found.hyperchaos == kind for kind in counts], list(counts.values()))
    is_zero = (np.arange(len(found.spectrum))[:, None] >= positive) & fates.is_bounded
    return found._replace(
        spectrum=np.where(is_zero, 0, found.spectrum),
        kaplan_yorke=np.where(fates.period > 0, 0, np.nan),
        spectrum_resolved=positive,
        torus_dimension=np.zeros_like(positive),
    )
