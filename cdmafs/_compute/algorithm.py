"""What every stage knows about how the fit runs."""

from dataclasses import dataclass

from cdmafs._compute.workers import Workers

#: The default and panels compare all pairs of this many rows. Beyond that they sample pairs.
MOST_WHOLE_ROWS = 2048
#: Features are chosen on at most this many rows, unless the fit is exact.
SOLVED_ROWS = 4096


@dataclass(frozen=True)
class Algorithm:
    """Where the kernels run, the seed of all random draws, and whether every pair is visited."""

    workers: Workers
    seed: int
    is_exact: bool
