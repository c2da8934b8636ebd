"""How large an eigenvalue chance alone gives, by the theory of random matrices."""

import numpy as np
from scipy.optimize import brentq

from cdmafs._core.types import Floats


def noise_edge(variances: Floats, n: int) -> tuple[float, float]:
    """Return the top eigenvalue of n samples of independent columns, and its Tracy-Widom scale.

    This is what shuffling each column would give, without the shuffling. For column variances v,
    the edge is the minimum of 1 / t + sum(v / (1 - t v)) / n over 0 < t < 1 / max(v).
    """
    unit = variances.max()
    inverses = unit / variances[variances > unit * np.finfo(float).eps]

    def slope(t: float) -> float:
        terms = 1 / (inverses - t)
        return float(t * t * (terms @ terms) / n - 1)

    # The largest column alone makes the slope positive at the upper end.
    t = brentq(slope, 0, 1 - 0.5 / (1 + np.sqrt(n)), rtol=1e-6)
    terms = 1 / (inverses - t)
    scale = np.cbrt((t**-3 + terms @ terms**2 / n) / n**2)
    return float(unit * (1 / t + terms.sum() / n)), float(unit * scale)
