"""How many features a view needs: the fewest that align nearly as well as any number does."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from cdmafs._core.types import Floats

# The path's very peak comes too late, since even noise adds a little.
_ENOUGH = 0.98
# The path is followed this far beyond the included features.
_LONGEST_PATH = 500


def choose_count(path: Iterator[tuple[int, float]], n_included: int) -> tuple[int, Floats]:
    """Return the count, and the alignment of 1, 2, ... features as a share of the best."""
    alignments = np.array([value for _, value in islice(path, n_included + _LONGEST_PATH)])
    least = max(n_included, 1)
    best = alignments[least - 1 :].max()
    if best <= 0:
        return least, np.zeros(len(alignments))
    return least + int(np.argmax(alignments[least - 1 :] >= _ENOUGH * best)), alignments / best
