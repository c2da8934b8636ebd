"""What each selected column adds to the alignment of those before it."""

import numpy as np

from cdmafs._align.objective import Objective
from cdmafs._core.arrays import indicator
from cdmafs._core.types import Floats, Indices

# Each measurement is a pass over all pairs. So only the first columns are measured one by one, and
# later ones in runs that each make the selection this much longer.
_SINGLE_COLUMNS, _GROWTH = 16, 1.25


def measure_gains(objective: Objective, order: Indices, width: int) -> Floats:
    """Return the rises along this order. The columns of one run share its rise equally."""
    sizes = list(range(min(len(order), _SINGLE_COLUMNS) + 1))
    while sizes[-1] < len(order):
        sizes.append(min(round(_GROWTH * sizes[-1]), len(order)))
    values = [objective.value(indicator(order[:size], width), order) for size in sizes[1:]]
    return np.diff(np.interp(np.arange(len(order) + 1), sizes, [0, *values]))


def share_out(alignment: float, linear_path: Floats) -> Floats:
    """Divide an alignment among the columns, by the rises of their path under a linear kernel."""
    rises = np.diff(linear_path, prepend=0) if linear_path[-1] > 0 else np.ones(len(linear_path))
    return alignment * rises / rises.sum()
