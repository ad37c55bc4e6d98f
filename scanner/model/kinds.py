"""What differs between maps and flows in the defaults and in the effort that a scan spends."""

from typing import NamedTuple


class Kind(NamedTuple):
    """All counts are of steps, which for a flow are its samplings.

    A flow's step costs some hundred steps of a map, and it stretches and contracts far more.
    """

    effort: int  # of one step, in steps of a typical map
    transient: int
    samples: int
    trajectory_points: int
    portrait_points: int
    explorer_points: int
    bands_window: int
    quick_scan: tuple[int, int]  # the points along each axis, of one or two, that seed curves
    # An orbit is sampled beyond the job's retries only if the last of those is so long.
    least_last_retry: int
    longest_window: int
    largest_zero: float  # an exponent above this is never taken for 0, however short the window
    roughness: float  # an exponent's error may be so many times a map's before it is sampled again


MAP = Kind(
    effort=1,
    transient=2000,
    samples=2000,
    trajectory_points=2000,
    portrait_points=10_000,
    explorer_points=3000,
    bands_window=2048,
    quick_scan=(8192, 256),
    least_last_retry=2000,
    longest_window=2**17,
    largest_zero=3e-4,
    roughness=1,
)
FLOW = Kind(
    effort=128,
    transient=300,
    samples=300,
    trajectory_points=500,
    portrait_points=2000,
    explorer_points=300,
    bands_window=256,
    quick_scan=(1024, 48),
    least_last_retry=1000,
    longest_window=5000,
    largest_zero=1.5e-3,
    roughness=3,
)
